"""Picks the command, and turns errors into one line and an exit code."""

import importlib
import logging
import sys
from typing import Annotated, Any

import typer

from ..protocol.errors import InputError, RingError
from ..settings.model import without_secrets
from .display.outlets import STDERR, STDOUT, LogHandler

_COMMANDS = (
    "run",
    "agent",
    "coordinator",
    "broker",
    "launch",
    "simulate",
    "schedule",
    "status",
    "dashboard",
    "keygen",
    "deploy",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from .. import __version__

        print(f"ringavg {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Exact averages across devices on a ring, in a fixed number of rounds.

    \b
    Example:
      ringavg run 1 2 3 4 5 6
    """


def _build(first_word: str) -> typer.Typer:
    """Load only the command that was asked for: an agent imports nothing it does not use."""
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    names = [] if first_word == "--version" else _COMMANDS
    for name in [first_word] if first_word in _COMMANDS else names:
        module: Any = importlib.import_module(f".commands.{name}", __package__)
        if isinstance(module.command, typer.Typer):
            app.add_typer(module.command, name=name)
        else:
            context = getattr(module, "CONTEXT", {})
            app.command(name, context_settings=context)(module.command)
    return app


def _set_up_output() -> None:
    logger = logging.getLogger("ringavg")
    logger.addHandler(LogHandler())
    logger.setLevel(logging.INFO)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")


def dispatch(words: list[str]) -> int:
    """Run one command line, and give its exit code. A mistake in it raises InputError."""
    words = [*words, "--help"] if words in ([], ["deploy"]) else words
    try:
        return _build(words[0])(words, prog_name="ringavg", standalone_mode=False) or 0
    except typer.TyperException as error:
        mistake: Any = error
        cause = without_secrets(mistake.format_message().removesuffix("."), 200)
        command = mistake.ctx.command_path if getattr(mistake, "ctx", None) else "ringavg"
        raise InputError(f"{cause[:1].lower()}{cause[1:]}; see `{command} --help`") from None


def run_command(words: list[str]) -> None:
    _set_up_output()
    try:
        sys.exit(dispatch(words))
    except RingError as error:
        STDERR.print(f"ringavg: error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        if not STDOUT.close():
            STDERR.print("ringavg: the last of the output was lost, as nobody read it")
        STDERR.close()
