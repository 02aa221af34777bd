"""Which columns are averaged, which one weighs, and which are left out."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse

from .cells import counts_rows, is_broken, is_missing, is_mistyped, is_number, plain_floats
from .model import Cell, Reading, Table, bare, fold, listed, quote

ROW_LABELS = ("agent", "id")
_MOSTLY_TEXT = "mostly text"
_DATE_NAME = re.compile(r"(.*[ _])?(date|datetime|timestamp)")
_INDEX_NAME = re.compile(r"(unnamed: 0|#)?")
_JOINED = re.compile(r"\w([^\w\s.+'\"/()-]|\s)\s*-?\d")


def choose_columns(table: Table, reading: Reading) -> tuple[list[int], int | None]:
    """Return the indices of the columns to average, and that of the weights."""
    options = reading.options
    wanted = options.weight_column
    weight = None if wanted is None else _find(wanted, "--weight-column", table, reading)
    chosen = sorted({_find(name, "--column", table, reading) for name in options.column})
    chosen = chosen or _number_columns(table, weight, reading)
    for name, count in Counter(filter(None, map(table.name, chosen))).items():
        if count > 1:
            raise _doubled(name, [i for i in chosen if table.name(i) == name], "--column", reading)
    return chosen, weight


def _doubled(name: str, indices: list[int], flag: str, reading: Reading) -> Exception:
    cause = f"columns {listed(str(i + 1) for i in indices)} are all named {quote(name)}"
    return reading.error(f"{cause}; rename them, or pick one, as in {flag} {indices[0] + 1}")


def _find(wanted: str, flag: str, table: Table, reading: Reading) -> int:
    names = table.names or []
    for form in (str.strip, fold, bare):
        found = [i for i, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) > 1:
            raise _doubled(wanted, found, flag, reading)
        if found:
            return found[0]
    width = len(table.columns)
    if re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    choice = f"there is no header, so give a position from 1 to {width}"
    if names:
        choice = "choose from " + listed(quote(name) for name in names if name)
    raise reading.error(f"{flag} {quote(wanted)} matches no column; {choice}")


def _number_columns(table: Table, weight: int | None, reading: Reading) -> list[int]:
    others = (i for i in range(len(table.columns)) if i != weight)
    reasons = {i: _why_not_numbers(table.columns[i]) or _why_only_labels(table, i) for i in others}
    chosen = [i for i, reason in reasons.items() if not reason]
    told = (i for i, why in reasons.items() if why and (why != "empty" or table.name(i)))
    left_out = [f"{table.label(i)} ({reasons[i]})" for i in told]
    # Reading these names the first bad cell, which helps more than "no number column".
    if not chosen and (mixed := [i for i, reason in reasons.items() if reason == _MOSTLY_TEXT]):
        return mixed
    if not chosen:
        raise _no_numbers(table, left_out, reading)
    if left_out:
        columns = f"column{'s' * (len(left_out) > 1)} {listed(left_out)}"
        reading.note(f"left out {columns}; averaging {listed(map(table.label, chosen))}")
    first = table.columns[0]
    if not table.names and chosen[0] == 0 < chosen[-1] and len(first) > 2 and counts_rows(first):
        reading.note("column 1 counts the rows but is averaged; pick others with --column 2")
    return chosen


def _why_only_labels(table: Table, index: int) -> str | None:
    name = fold(table.name(index))
    if name in ROW_LABELS or (table.names and index == 0 and _INDEX_NAME.fullmatch(name)):
        return "row labels"
    return "dates" if _DATE_NAME.fullmatch(name) else None


def _why_not_numbers(cells: Sequence[Cell]) -> str | None:
    """A few bad cells must not pass a number column off as text, nor a few numbers the reverse."""
    if plain_floats(cells[:1000]) is not None:
        return None
    # An even spread stands for a long column; its numbers are checked one by one later.
    present = list(filterfalse(is_missing, cells))
    present = present[:: len(present) // 5000 + 1]
    numbers = sum(is_number(cell) or is_broken(cell) for cell in present)
    if not numbers:
        return "text" if present else "empty"
    return None if 2 * numbers >= len(present) else _MOSTLY_TEXT


def _no_numbers(table: Table, left_out: list[str], reading: Reading) -> Exception:
    cure = delimiter_cure(table, reading)
    for index, cells in enumerate(table.columns):
        if is_number(cells[0]):
            cure = cure or f", or pick one with --column {index + 1}"
        elif is_mistyped(cells[0]):
            cause = f"{quote(cells[0])} is not a number, and no column holds any; remove units"
            return reading.error(f"{cause} and symbols{cure}", table.lines[0], table.label(index))
    found = f", only {listed(left_out)}" if left_out else ""
    return reading.error(f"has no number column to average{found}; add one{cure}")


def delimiter_cure(table: Table, reading: Reading) -> str:
    """Offer the mark that stands before a number, if the last line of a text stayed whole."""
    last = [*(table.names or ()), *(cells[-1] for cells in table.columns if cells)][-1:]
    joined = reading.delimiter and len(table.columns) == 1 and _JOINED.search(str(last[0]))
    mark = {" ": "space", "\t": "tab"}.get(joined[1], f"'{joined[1]}'") if joined else None
    return f", or pass --delimiter {mark} if that separates the cells" if mark else ""
