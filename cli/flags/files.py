"""The flags that say how to read an input file, and their variables."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from typer import Option

from ...protocol.errors import InputError
from ...protocol.text import printable
from ...transport.settings import from_environment, switch, variable
from .common import several, text_flag


@dataclass(frozen=True)
class FileFlags:
    file: Annotated[
        str | None,
        Option(
            "--file",
            metavar="FILE",
            help="A list, CSV, TSV, JSON, JSON Lines, xlsx or .npy; - for stdin.",
            envvar=variable("file"),
            show_default=False,
        ),
    ] = None
    column: Annotated[
        list[str] | None, text_flag("NAME", "Average only this column; may be repeated.")
    ] = None
    weight_column: Annotated[str | None, text_flag("NAME", "Weigh rows by this column.")] = None
    agents: Annotated[int | None, text_flag("M", "Deal the rows among M agents.")] = None
    skip_missing: Annotated[
        bool, Option("--skip-missing", help="Leave out missing cells, and count them.")
    ] = False
    missing: Annotated[
        list[str] | None,
        text_flag("TEXT", "This too is a missing cell or reading; may be repeated."),
    ] = None
    header_line: Annotated[
        int | None, text_flag("N", "The line that names the columns; 0 for none.")
    ] = None
    skip_lines: Annotated[int | None, text_flag("N", "Ignore the first N lines.")] = None
    sheet: Annotated[str | None, text_flag("NAME", "The worksheet of an xlsx file.")] = None
    delimiter: Annotated[str | None, text_flag("CHAR", "What separates the cells.")] = None
    decimal: Annotated[str | None, text_flag("CHAR", "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, text_flag("NAME", "The file's text encoding.")] = None

    def check(self) -> None:
        for name, value in vars(self).items():
            if self.file is None and _is_given(value):
                raise InputError(f"--{name.replace('_', '-')} applies to a file; give --file too")

    def missing_in_messages(self) -> list[str]:
        text = from_environment("missing")
        return self.missing or (several(text) if text else [])

    def or_variables(self, *, has_other_input: bool = False) -> Self:
        """Fill each flag that was left out from its variable. With no file, all are ignored."""
        if self.file is None or (has_other_input and self.file == from_environment("file")):
            return replace(self, file=None)
        texts = {n: from_environment(n) for n, value in vars(self).items() if not _is_given(value)}
        return replace(self, **{name: _parsed(name, text) for name, text in texts.items() if text})


def _is_given(value: object) -> bool:
    return value is not None and value is not False and value != []


def _parsed(name: str, text: str) -> Any:
    if name in ("column", "missing"):
        return several(text)
    if name == "skip_missing":
        return switch(None, name)
    try:
        return int(text) if name in ("agents", "header_line", "skip_lines") else text
    except ValueError:
        shown = printable(text, 60)
        raise InputError(f"{variable(name)} must be a whole number, not '{shown}'") from None
