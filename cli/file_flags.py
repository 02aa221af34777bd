"""The flags that say how to read an input file."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from ..protocol.errors import InputError
from .options import text_flag


@dataclass(frozen=True)
class FileFlags:
    file: Annotated[
        str | None,
        text_flag(
            "FILE", "A list, CSV, TSV, JSON, JSON Lines, xlsx or .npy; - for stdin.", "--file"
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
    delimiter: Annotated[str | None, text_flag("CHAR", "What separates the cells.")] = None
    decimal: Annotated[str | None, text_flag("CHAR", "The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, text_flag("NAME", "The file's text encoding.")] = None

    def check(self) -> None:
        for name, value in vars(self).items():
            if self.file is None and value is not None and value is not False and value != []:
                raise InputError(f"--{name.replace('_', '-')} applies to a file; give --file too")
