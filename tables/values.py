"""The chosen columns as numbers: the decimal mark is settled, and each bad cell is named."""

import math
import re
import shlex
from collections.abc import Sequence
from itertools import chain

from ..values.typed import MARKS
from .cells import guess, has_number, is_broken, is_missing, is_number, packed, parse, plain_floats
from .model import Cell, Number, Reading, Table, quote

Values = Sequence[Number]

_MARK_NAMES = {".": "point", ",": "comma"}
# These too stand for no reading, if no other number is negative.
_LONE_MARK = re.compile(r"-(\d00+|9\.9+|(\d)\2\2+)")


def read_columns(table: Table, indices: list[int], reading: Reading) -> list[Values]:
    """Read the columns at `indices`. A missing cell is NaN, if the user allows any."""
    proofs = {index: _proof(table.columns[index]) for index in indices}
    # Columns that were not picked still show how the file writes its numbers.
    heads = (cells[:100] for index, cells in enumerate(table.columns) if index not in proofs)
    proven = {_proof(head) for head in heads if all(is_number(c) or is_missing(c) for c in head)}
    shared = next((m for m in ".," if proven.union(proofs.values()) - {None} == {m}), None)
    given = reading.options.decimal
    marks = (given or _decimal(table, i, proofs[i] or shared, reading) for i in indices)
    return [_read(table, i, mark, reading) for i, mark in zip(indices, marks, strict=True)]


def _proof(cells: Sequence[Cell]) -> str | None:
    """The decimal mark of the first cell that can be read with only one of the two."""
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    fitting = ([mark for mark in ".," if parse(cell, mark) is not None] for cell in marked)
    return next((marks[0] for marks in fitting if len(marks) == 1), None)


def _decimal(table: Table, index: int, proven: str | None, reading: Reading) -> str:
    cells, label = table.columns[index], table.label(index)
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    decimal = proven or ("," if reading.delimiter == ";" else ".")
    row = _first_with("," if decimal == "." else ".", cells, proven or ".")
    if row is not None and not proven:
        first, second = (f"{parse(cells[row], mark) or 0:.15g}" for mark in ".,")
        cure = "pass --decimal . for the first or --decimal , for the second"
        cause = f"{quote(cells[row])} may be {first} or {second}"
        raise reading.error(f"{cause}; {cure}", table.lines[row], label)
    if row is None and decimal == "," and (not proven or len(table.columns) == 1):
        row = _first_with(",", cells, ",")
    if row is not None:
        reading.note(
            f"column {label} is read with a decimal {_MARK_NAMES[decimal]}, so {quote(cells[row])} "
            f"is {parse(cells[row], decimal) or 0:.15g}; --decimal overrides this"
        )
    return decimal if proven or row is not None else "."


def _first_with(mark: str, cells: Sequence[Cell], decimal: str) -> int | None:
    rows = (row for row, cell in enumerate(cells) if isinstance(cell, str) and mark in cell)
    return next((row for row in rows if parse(cells[row], decimal) is not None), None)


def _read(table: Table, index: int, decimal: str, reading: Reading) -> Values:
    cells, label = table.columns[index], table.label(index)
    marks = {guess(text, decimal) for text in reading.options.missing} - {None}
    if decimal == "." and (plain := plain_floats(cells)) and marks.isdisjoint(plain):
        note_marks(plain, cells, f"column {label}", reading)
        return plain
    values: list[Number] = []
    for cell, line in zip(cells, table.lines, strict=True):
        value = parse(cell, decimal)
        if value is None or value in marks or not math.isfinite(value):
            is_absent = value in marks or is_missing(cell)
            if not (is_absent and reading.options.skip_missing):
                can_skip = has_number(cells) and not reading.hint
                raise reading.error(_complaint(cell, decimal, is_absent, can_skip), line, label)
            value = math.nan
        values.append(value)
    note_marks(values, cells, f"column {label}", reading)
    if (row := _first_with("(", cells, decimal)) is not None:
        example = f"{quote(cells[row])} on {reading.places([table.lines[row]])}"
        reading.note(f"brackets mean a negative number, so {example} is {values[row]:.15g}")
    return packed(values)


def _complaint(cell: Cell, decimal: str, is_absent: bool, can_skip: bool) -> str:
    text = str(cell).strip()
    if is_absent:
        found = f" ({quote(cell)})" if text else ""
        return f"the value is missing{found}; fill it in" + ", or pass --skip-missing" * can_skip
    if text.startswith("="):
        return f"the formula {quote(cell)} has no saved result; save it from a spreadsheet program"
    if parse(cell, decimal) is None and is_number(cell):
        cure = "use one decimal mark throughout, and name it with --decimal"
        return f"{quote(cell)} is not a number with a decimal {_MARK_NAMES[decimal]}; {cure}"
    cause = "a finite float64 number" if is_number(cell) or is_broken(cell) else "a number"
    # A cell that a message cannot show whole cannot be copied from it.
    can_skip = can_skip and quote(cell)[1:-1] == text
    skip = f", or leave it out with {_missing_flags(cell)}" if can_skip else ""
    return f"{quote(cell)} is not {cause}; correct the cell{skip}"


def _missing_flags(cell: Cell) -> str:
    return f"--missing {shlex.quote(str(cell).strip())} --skip-missing"


def note_marks(values: Values, cells: Sequence[Cell], of: str, reading: Reading) -> None:
    """Point out a logger's mark for no reading, such as -9999, if it stands apart from the rest."""
    found, least = MARKS.intersection(values), min(chain([0.0], values))
    if _LONE_MARK.fullmatch(f"{least:g}") and not any(least < v < 0 for v in values):
        found.add(least)
    if not found:
        return
    low = min((v for v in values if v == v and v not in found), default=0)
    high = max((v for v in values if v == v and v not in found), default=0)
    for mark in sorted(found):
        if mark < 0 <= low or not 2 * low - high <= mark <= 2 * high - low:
            cell = next(cell for cell, value in zip(cells, values, strict=True) if value == mark)
            reading.note(
                f"{str(cell).strip()} in {of} is averaged as a number; if it stands for no "
                f"reading, pass {_missing_flags(cell)}"
            )
