"""What the stages of reading hand to one another, and how they speak to the user."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.inputs import MAX_ROWS, TableSettings

MAX_BYTES = 100 * 2**20
MAX_CELLS = 20_000_000
SAMPLE_ROWS = 200
NEAR_TOP_ROWS = 1000
# Equal cells share one object. Only short cells can be many, and short cells often repeat.
SHARED_CELLS = 2**17

Number = int | float
Cell = str | Number
Row = tuple[Cell, ...]


@dataclass(frozen=True)
class Input:
    """One agent's value. Its weight is None, a number, or shaped like the value."""

    value: Any
    weight: Any = None


@dataclass
class Reading:
    """One file being read. Errors end with `hint`, a flag for a table that may start elsewhere."""

    name: str
    options: TableSettings
    unit: str = "line"
    delimiter: str | None = None
    hint: str = ""
    # The first lines of a text, as they are written.
    top: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(printable(f"{self.name}: {text}"))

    def skipped(self, lines: Sequence[int], where: str, rows: Sequence[Row]) -> None:
        if lines:
            self.note(f"skipped {self.places(lines)} {where}: {show(rows[0])}")

    def error(self, text: str, line: int | None = None, column: str | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, {self.unit} {line}"
        place += "" if column is None else f", column {column}"
        return InputError(printable(f"{place}: {text}{self.hint}"))

    def places(self, lines: Sequence[int]) -> str:
        """Say "line 3" or "lines 3, 5"."""
        return f"{self.unit}{'s' * (len(lines) > 1)} {listed(map(str, lines))}"

    def wanted(self) -> set[str]:
        """The folded names that flags ask for, without those that may be positions."""
        names = (*self.options.column, self.options.weight_column or "")
        return {bare(name) for name in names if name and not name.isdecimal()}

    def check_size(self, rows: int, width: int = 1) -> None:
        if rows > MAX_ROWS or rows * width > MAX_CELLS:
            limits = f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells"
            raise self.error(f"over the limit of {limits}; split the table")


@dataclass(frozen=True)
class Table:
    """Raw cells by column, and where each row came from. An absent cell is ""."""

    names: list[str] | None
    columns: list[Sequence[Cell]]
    lines: Sequence[int]

    def name(self, index: int) -> str:
        return self.names[index] if self.names else ""

    def label(self, index: int) -> str:
        """A column's quoted name, or else its position."""
        return quote(self.name(index)) if self.name(index) else str(index + 1)


def tabulate(
    names: list[str] | None, rows: Sequence[Row], lines: Sequence[int], reading: Reading
) -> Table:
    """Turn rows of any length into columns of one length."""
    width = max(len(names or ()), max(map(len, rows), default=0))
    reading.check_size(len(rows), width)
    columns: list[Sequence[Cell]] = list(zip_longest(*rows, fillvalue=""))
    columns += [("",) * len(rows)] * (width - len(columns))
    return Table(None if names is None else names + [""] * (width - len(names)), columns, lines)


def fold(name: str) -> str:
    """Make names equal that differ only in letter case, spacing or the form of an accent."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare(name: Cell) -> str:
    """A folded name without the comment mark that may open a header line."""
    return fold(str(name)).lstrip("#%!;/ ") or str(name)


def quote(cell: Cell) -> str:
    return f'"{printable(str(cell).strip(), 40)}"'


def show(row: Row) -> str:
    return quote(", ".join(str(cell).strip() for cell in row[:50] if str(cell).strip()))


def listed(items: Iterable[str]) -> str:
    every = list(items)
    more = f" and {len(every) - 8:,} more" if len(every) > 8 else ""
    return ", ".join(every[:8]) + more
