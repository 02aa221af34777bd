"""`ringavg deploy`."""
import typer

command = typer.Typer()
