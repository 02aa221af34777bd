"""Which columns are averaged, and their cells as numbers. Each bad cell is named."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Sequence

from ..values.typed import MARKS
from .cells import guess, is_meant_as_number, is_missing, is_number, packed, parse, plain_floats
from .model import Cell, Number, Reading, Table, Values, fold, listed, quote

ROW_LABELS = ("agent", "id")
_DATE_NAME = re.compile(r"(.*[ _])?(date|datetime|timestamp)")
_TIME_NAME = re.compile(r"(.*[ _])?(time|day|when|datum|zeit|at)")
# A spreadsheet counts days, and these are the years 1982 to 2064.
_SERIAL_DATE = re.compile(r"[345]\d{4}([.,]\d+)?")
# Beside the usual marks for no reading, loggers use such as -200, -9.99 and -888.
_ROUND_MARK = re.compile(r"-(\d00+|9\.9+|(\d)\2\2+)")


def choose_columns(table: Table, reading: Reading) -> tuple[list[int], int | None]:
    """Return the indices of the columns to average, and that of the weights."""
    options, wanted = reading.options, reading.options.weight_column
    weight = None if wanted is None else find_column(wanted, "--weight-column", table, reading)
    chosen = sorted({find_column(name, "--column", table, reading) for name in options.column})
    chosen = chosen or _number_columns(table, weight, reading)
    for name, count in Counter(filter(None, (table.names[i] for i in chosen))).items():
        if count > 1:
            find_column(name, "--column", table, reading)  # It refuses a name that two have.
    return chosen, weight


def find_column(wanted: str, flag: str, table: Table, reading: Reading) -> int:
    """By its name, or else by its position."""
    names, count = table.names, len(table.columns)
    for form in (str.strip, fold):
        found = [i + 1 for i, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) > 1:
            cause = f"columns {listed(map(str, found))} are all named {quote(wanted)}"
            raise reading.error(f"{cause}; rename them, or pick one, as in {flag} {found[0]}")
        if found:
            return found[0] - 1
    if re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= count:
        return int(wanted) - 1
    known = listed(quote(name) for name in names if name)
    choice = f"choose from {known}" if known else f"found no header, so give 1 to {count}"
    raise reading.error(f"{flag} {quote(wanted)} matches no column; {choice}")


def _number_columns(table: Table, weight: int | None, reading: Reading) -> list[int]:
    taken = {find_column(name, "--where", table, reading) for name, _ in reading.options.conditions}
    others = sorted(set(range(len(table.columns))) - taken - {weight})
    reasons = {i: _why_left_out(table, i, reading) for i in others}
    chosen = [i for i, why in reasons.items() if not why]
    told = (i for i, why in reasons.items() if why and (why != "empty" or table.names[i]))
    left_out = [f"column {table.label(i)} ({reasons[i]})" for i in told]
    if not chosen:
        cure = "pick one with --column, or name the --delimiter"
        raise reading.error(f"has no number column, only {listed(left_out) or 'gaps'}; {cure}")
    if left_out:
        reading.note(f"left out {listed(left_out)}; averaging {listed(map(table.label, chosen))}")
    return chosen


def _why_left_out(table: Table, index: int, reading: Reading) -> str | None:
    """A few bad cells must not pass a number column off as text, nor a few numbers the reverse."""
    name, cells = fold(table.names[index]), table.columns[index]
    if _DATE_NAME.fullmatch(name):
        return "dates"
    if name in ROW_LABELS or (index == 0 and any(table.names) and name in ("", "unnamed: 0")):
        return "row labels"
    is_serial = _TIME_NAME.fullmatch(name) and all(_SERIAL_DATE.fullmatch(str(c)) for c in cells)
    if is_serial and not reading.options.as_is:
        cure = "pick columns with --column, or pass --as-is"
        raise reading.doubt((cells[0],), "a spreadsheet's date or a number", cure, table.lines[0])
    if plain_floats(cells[:1000]) is not None:
        return None
    # An even spread stands for a long column; its numbers are checked one by one later.
    present = [cell for cell in cells if not is_missing(cell)]
    present = present[:: len(present) // 5000 + 1]
    numbers = sum(map(is_meant_as_number, present))
    if 2 * numbers < len(present):
        return "mostly text" if numbers else "text"
    return None if present else "empty"


def read_column(table: Table, index: int, reading: Reading) -> Values:
    """A missing cell is NaN, if the user allows any."""
    cells, label = table.columns[index], table.label(index)
    decimal = reading.options.decimal or _decimal_mark(table, index, reading)
    marks = {guess(text, decimal) for text in reading.options.missing} - {None}
    values = plain_floats(cells) if decimal == "." else None
    if values is None or not marks.isdisjoint(values):
        numbers: list[Number] = []
        for cell, line in zip(cells, table.lines, strict=True):
            value = parse(cell, decimal)
            if value is None or value in marks or not math.isfinite(value):
                is_absent = value in marks or is_missing(cell)
                if not (is_absent and reading.options.skip_missing):
                    raise reading.error(_complaint(cell, decimal, is_absent), line, label)
                value = math.nan
            numbers.append(value)
        values = packed(numbers)
    check_marks(values, reading, label, table.lines)
    return values


def _decimal_mark(table: Table, index: int, reading: Reading) -> str:
    """The column's own cells settle it, or else those of the other columns."""
    cells = table.columns[index]
    marked = [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]
    if proven := _proven_mark(marked) if marked else ".":
        return proven
    heads = (other[:100] for other in table.columns[:100])
    shown = {_proven_mark(head) for head in heads if all(map(is_number, head))} - {""}
    if len(shown) == 1:
        return shown.pop()
    # "1.250" has a decimal point, unless it is written as a spreadsheet writes thousands.
    is_mixed = reading.delimiter == "\t" and len(marked) < sum(map(is_number, cells))
    is_open = (is_mixed and table.columns[1:]) or reading.delimiter == ";" or reading.unit == "row"
    for cell in (cell for cell in marked if (is_open or "," in cell) and is_number(cell)):
        cause = f"{quote(cell)} may be {parse(cell, '.'):.15g} or {parse(cell, ','):.15g}"
        cure = "pass --decimal . for the first, or --decimal , for the second"
        raise reading.error(f"{cause}; {cure}", table.lines[cells.index(cell)], table.label(index))
    return "."


def _proven_mark(cells: Sequence[Cell]) -> str:
    """The decimal mark of the first cell that can be read with only one of the two."""
    fitting = ([mark for mark in ".," if parse(cell, mark) is not None] for cell in cells)
    return next((marks[0] for marks in fitting if len(marks) == 1), "")


def _complaint(cell: Cell, decimal: str, is_absent: bool) -> str:
    if is_absent:
        return "the value is missing; fill it in, or pass --skip-missing"
    if str(cell).startswith("="):
        return f"the formula {quote(cell)} has no saved result; save it from a spreadsheet program"
    if parse(cell, decimal) is None and is_number(cell):
        return f"{quote(cell)} has the other decimal mark; use only one, or pass --decimal"
    kind = "a finite number without a unit" if is_meant_as_number(cell) else "a number"
    return f"{quote(cell)} is not {kind}; correct it, pick another --column, or {_leave_out(cell)}"


def _leave_out(cell: Cell) -> str:
    return f"leave it out with --missing {shlex.quote(str(cell)[:100])} --skip-missing"


def check_marks(values: Values, reading: Reading, label: str, lines: Sequence[int]) -> None:
    """Refuse a logger's mark for no reading, such as -9999, that stands apart from the rest."""
    marks = MARKS.intersection(values)
    if _ROUND_MARK.fullmatch(f"{(least := min(filter(math.isfinite, values), default=0)):g}"):
        marks.add(least)
    if reading.options.as_is or not marks:
        return
    rest = [value for value in values if value not in marks and math.isfinite(value)]
    low, high = min(rest, default=0), max(rest, default=0)
    for mark in sorted(marks if rest else marks & MARKS):
        if mark < 0 <= low or max(low - mark, mark - high) > max(high - low, abs(mark) / 4):
            line = next((n for n, value in zip(lines, values, strict=False) if value == mark), 0)
            text = repr(float(mark)).removesuffix(".0")
            cause = f"{text} may be a mark for no reading, or a number"
            raise reading.error(f"{cause}; {_leave_out(text)}, or pass --as-is", line, label)
