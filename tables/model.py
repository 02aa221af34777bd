"""What the stages of reading hand to one another, and how they speak to the user."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.inputs import MAX_ROWS, TableSettings

MAX_BYTES = 100 * 2**20
MAX_CELLS = 20_000_000
# The layout of a file is judged by this many of its first rows.
TOP_ROWS = 1000
# Equal cells share one object. Only short cells can be many, and short cells often repeat.
SHARED_CELLS = 2**17

Number = int | float
Values = Sequence[Number]
Cell = str | Number
Row = tuple[Cell, ...]
# The rows that are not blank, each by the number of its line.
Rows = dict[int, Row]


class Input(NamedTuple):
    """One agent's value. Its weight is None, a number, or shaped like the value."""

    value: Any
    weight: Any = None


class Table(NamedTuple):
    """Raw cells by column, and the line of each row. An absent cell or name is ""."""

    names: list[str]
    columns: list[Sequence[Cell]]
    lines: Sequence[int]

    def label(self, index: int) -> str:
        return quote(self.names[index]) if self.names[index] else str(index + 1)


class Reading:
    """One file being read: as a ring's inputs, or with `is_one_value` as one agent's."""

    def __init__(self, options: TableSettings, is_one_value: bool = False) -> None:
        self.options, self.is_one_value = options, is_one_value
        self.name = "standard input" if options.file == "-" else str(options.file)
        names = [*options.column, *filter(None, [options.weight_column])]
        # The names that flags ask for, without those that may be positions.
        self.wanted = {fold(name) for name in names if not name.isdecimal()}
        self.keeps_shape = is_one_value and not (names or options.agents or options.where)
        self.unit = "line"
        self.notes: list[str] = []
        # A text has a delimiter, and its first lines as they are written.
        self.delimiter = ""
        self.top: dict[int, str] = {}

    def note(self, text: str) -> None:
        self.notes.append(printable(f"{self.name}: {text}"))

    def error(self, text: str, line: int = 0, column: str = "") -> InputError:
        place = f", {self.unit} {line}" * bool(line) + f", column {column}" * bool(column)
        return InputError(printable(f"{self.name}{place}: {text}"))

    def doubt(self, row: Row, readings: str, cure: str, line: int = 0) -> InputError:
        return self.error(f"{quote(*row)} may be {readings}; {cure}", line)

    def places(self, *lines: int) -> str:
        return f"{self.unit}{'s' * (len(lines) > 1)} {listed(map(str, lines))}"

    def check_size(self, rows: int, width: int = 1) -> None:
        if rows > MAX_ROWS or rows * width > MAX_CELLS:
            raise self.error(f"has over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; split the table")


def tabulate(head: Row, rows: Collection[Row], lines: Sequence[int], reading: Reading) -> Table:
    """Turn rows of any length into columns of one length."""
    count = max(len(head), max(map(len, rows), default=0))
    reading.check_size(len(rows), count)
    columns: list[Sequence[Cell]] = list(zip_longest(*rows, fillvalue=""))
    columns += [("",) * len(rows)] * (count - len(columns))
    names = [" ".join(str(name).split()) for name in head]
    return Table(names + [""] * (count - len(names)), columns, lines)


def fold(name: Cell) -> str:
    """Make names equal that differ in letter case, spacing, an accent's form or a comment mark."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().lstrip("#%").split())


def quote(*cells: Cell) -> str:
    return '"' + printable(", ".join(str(cell) for cell in cells[:50] if cell != ""), 40) + '"'


def listed(items: Iterable[str]) -> str:
    every = list(items)
    return ", ".join(every[:8]) + (f" and {len(every) - 8:,} more" if every[8:] else "")
