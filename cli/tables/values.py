"""The chosen columns as numbers: the decimal mark is settled, and each bad cell is named."""

import math
from collections.abc import Sequence

from .cells import guess, is_broken, is_missing, is_number, packed, parse, plain_floats
from .marks import missing_flags, note_marks
from .model import Cell, Number, Reading, Table, quote

Values = Sequence[Number]

_MARK_NAMES = {".": "point", ",": "comma"}


def read_columns(table: Table, indices: list[int], reading: Reading) -> list[Values]:
    """Read the columns at `indices`. A missing cell is NaN, if the user allows any."""
    proofs = {index: _proof(table.columns[index]) for index in indices}
    proven = {mark for mark in proofs.values() if mark}
    # Columns that were not picked still show how the file writes its numbers.
    for index, cells in enumerate(table.columns):
        head = [cell for cell in cells[:100] if not is_missing(cell)]
        if index not in proofs and all(map(is_number, head)) and (mark := _proof(head)):
            proven.add(mark)
    shared = proven.pop() if len(proven) == 1 else None
    return [
        _read(table, index, _decimal(table, index, proofs[index] or shared, reading), reading)
        for index in indices
    ]


def _proof(cells: Sequence[Cell]) -> str | None:
    """The decimal mark of the first cell that can be read with only one of the two."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def _decimal(table: Table, index: int, proven: str | None, reading: Reading) -> str:
    if reading.options.decimal:
        return reading.options.decimal
    cells = table.columns[index]
    if proven:
        grouping = "," if proven == "." else "."
        if (row := _first_with(grouping, cells, proven)) is not None:
            _note_reading(table, index, row, proven, reading)
        elif proven == "," and len(table.columns) == 1:
            _note_reading(table, index, _first_with(",", cells, ",") or 0, ",", reading)
        return proven
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    european = reading.delimiter == ";"
    row = _first_with("." if european else ",", cells, ".")
    if row is not None:
        cell = cells[row]
        raise reading.error(
            f"{quote(cell)} may be {parse(cell, '.'):.15g} or {parse(cell, ',') or 0:.15g}; pass "
            "--decimal . for the first or --decimal , for the second",
            table.lines[row],
            table.label(index),
        )
    if european and (row := _first_with(",", cells, ",")) is not None:
        _note_reading(table, index, row, ",", reading)
        return ","
    return "."


def _first_with(mark: str, cells: Sequence[Cell], decimal: str) -> int | None:
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and mark in cell and parse(cell, decimal) is not None:
            return row
    return None


def _note_reading(table: Table, index: int, row: int, decimal: str, reading: Reading) -> None:
    cell = table.columns[index][row]
    reading.note(
        f"column {table.label(index)} is read with a decimal {_MARK_NAMES[decimal]}, so "
        f"{quote(cell)} is {parse(cell, decimal) or 0:.15g}; --decimal overrides this"
    )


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
                raise reading.error(_complaint(cell, decimal, is_absent, reading), line, label)
            value = math.nan
        values.append(value)
    note_marks(values, cells, f"column {label}", reading)
    if (row := _first_with("(", cells, decimal)) is not None:
        reading.note(
            f"column {label} has brackets for negatives, so {quote(cells[row])} on "
            f"{reading.places([table.lines[row]])} is {values[row]:.15g}"
        )
    return packed(values)


def _complaint(cell: Cell, decimal: str, is_absent: bool, reading: Reading) -> str:
    text = str(cell).strip()
    if is_absent:
        found = f" ({quote(cell)})" if text else ""
        return f"the value is missing{found}; fill it in, or pass --skip-missing"
    if text.startswith("="):
        return (
            f"the formula {quote(cell)} has no saved result; open the file in a spreadsheet "
            "program and save it again"
        )
    cause = "a number"
    if parse(cell, decimal) is not None or is_broken(cell):
        cause = "a finite float64 number"
    elif is_number(cell):
        return (
            f"{quote(cell)} is not a number with a decimal {_MARK_NAMES[decimal]}; use one "
            "decimal mark throughout, and name it with --decimal"
        )
    # A cell that a message cannot show whole cannot be copied from it.
    can_skip = quote(cell)[1:-1] == text and not reading.other_header
    skip = f", or leave it out with {missing_flags(cell)}" if can_skip else ""
    return f"{quote(cell)} is not {cause}; correct the cell{skip}"
