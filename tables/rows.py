"""Which rows are averaged: those that --where picks, of one quantity, and without their totals."""

import math
import re
import shlex
from collections.abc import Iterator
from itertools import compress, pairwise, takewhile

from .cells import guess, is_missing, is_number, is_unit, masked, plain_floats
from .columns import find_column
from .model import Cell, Reading, Table, fold, listed, quote

_SUMS = "(grand |sub[- ]?)?total[es]?|sum|summe|gesamt(ergebnis)?|somme|suma|totaal|итого|合计|合計"
_MEANS = "average|avg|mean|mittelwert|moyenne"
_STATISTICS = "min|max|minimum|maximum|median|count|std|stdev|sd|all|overall"
SUMMARY = re.compile(rf"\W*({_SUMS}|{_MEANS}|{_STATISTICS})\W*", re.I)
_MENTION = re.compile(rf"\b({_SUMS}|{_MEANS})\b", re.I)
DELETE_OR_KEEP = "delete it, or pass --as-is"
_QUANTITY_NAME = re.compile(r"quantity|variable|parameter|measurand|metric|_field")
_UNIT_NAME = re.compile(r"units?|uom|unit.of.measure(ment)?|einheit")


def choose_rows(table: Table, reading: Reading) -> Table:
    for name, value in reading.options.conditions:
        cells = table.columns[find_column(name, "--where", table, reading)]
        if not (matches := {cell for cell in set(cells) if _matches(cell, value)}):
            choices = listed(map(quote, dict.fromkeys(cells)))
            raise reading.error(f"--where finds no row with {quote(value)}; choose from {choices}")
        table = _only(table, [cell in matches for cell in cells])
    table.columns[:] = [masked(cells, reading.options.missing) for cells in table.columns]
    if reading.options.as_is:
        return table
    _check_one_quantity(table, reading)
    labels = _labels(table)
    data = [row for row in range(len(table.lines)) if row not in labels]
    _check_last_row(table, data, reading)
    if totals := {row: table.lines[row] for row in _totals(table, labels, data, reading)}:
        reading.note(f"left out {reading.places(*totals.values())} as a summary of other rows")
        return _only(table, [row not in totals for row in range(len(table.lines))])
    return table


def _only(table: Table, kept: list[bool]) -> Table:
    for index, cells in enumerate(table.columns):
        table.columns[index] = list(compress(cells, kept))
    return Table(table.names, table.columns, list(compress(table.lines, kept)))


def _matches(cell: Cell, value: str) -> bool:
    if is_unit(value):
        return cell == value  # Letter case tells mW from MW.
    is_equal = is_number(value) and guess(cell) == guess(value)
    return is_equal or fold(cell).rstrip(".") == fold(value).rstrip(".")


def _check_one_quantity(table: Table, reading: Reading) -> None:
    for index, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        words = () if is_number(cells[0]) else dict.fromkeys(cells)
        kinds = [word for word in words if not is_missing(word)]
        units = list(filter(is_unit, kinds))
        # Single letters may be phases as well as units, and a "unit" may be a flat or a generator.
        is_clear = any(not re.fullmatch("[A-Za-z]", str(unit)) for unit in units)
        signs = is_clear + (units == kinds) + bool(_UNIT_NAME.fullmatch(fold(name)))
        if len(kinds) > 1 and (signs >= 2 or _QUANTITY_NAME.fullmatch(fold(name))):
            cause = f"the rows may be of one quantity or of several ({listed(map(quote, kinds))})"
            example = shlex.quote(f"{name or index + 1}={kinds[0]}")
            cure = f"pick one, as in --where {example}, or pass --as-is to average them all"
            raise reading.error(f"{cause}; {cure}", column=table.label(index))


def _totals(table: Table, labels: dict[int, str], data: list[int], reading: Reading) -> list[int]:
    """The labelled rows that add up. One that does not may be data, and is refused."""
    totals: list[int] = []
    for previous, row in pairwise([-1, *sorted(labels)]):
        label, is_closing = labels[row], not data or row > data[-1]
        groups = [list(range(previous + 1, row)), data if is_closing or row == 0 else []]
        fits = [list(_fits(table, row, group, label, reading)) for group in groups]
        if is_bare := SUMMARY.fullmatch(label):
            is_empty = not any(is_number(cells[row]) for cells in table.columns)
            # Rows such as "Max" and "Count" stand or fall with the total above them.
            is_total = any(map(any, fits)) or is_empty or row - 1 in totals[-1:]
        else:  # It may be a name, such as "Total Energies", so it takes more proof.
            is_total = bool(fits[0]) and any(map(all, fits))
        if is_total and (is_bare or not re.search(_MEANS, label, re.I)):
            totals.append(row)
        elif is_total or is_bare or is_closing:
            raise reading.doubt((label,), "a total or data", DELETE_OR_KEEP, table.lines[row])
    return totals


def _check_last_row(table: Table, rows: list[int], reading: Reading) -> None:
    """A total may have no label. Among three values, though, one is often the sum by chance."""
    if len(rows) > 2 and all(_fits(table, rows[-1], rows[:-1], "", reading)):
        last, line = tuple(cells[rows[-1]] for cells in table.columns), table.lines[rows[-1]]
        counts = (sum(map(bool, map(guess, c))) for c in table.columns if guess(c[rows[-1]]))
        if max(counts, default=0) + (last[0] == "") > 3:
            raise reading.doubt(last, "the total of all rows or data", DELETE_OR_KEEP, line)


def _labels(table: Table) -> dict[int, str]:
    """The rows with a word for a total, and closing rows of statistics, unless all rows are so."""
    labels: dict[int, str] = {}
    for cells in (c for c in table.columns if plain_floats([*c[:100], *c[-100:]]) is None):
        found = {word for word in set(cells) if _MENTION.search(str(word))}
        closing = len(list(takewhile(SUMMARY.fullmatch, map(str, reversed(cells)))))
        rows = [n for n, cell in enumerate(cells) if cell in found or n >= len(cells) - closing]
        labels |= {row: str(cells[row]) for row in rows if len(rows) < len(cells)}
    return labels


def _fits(table: Table, row: int, parts: list[int], label: str, reading: Reading) -> Iterator[bool]:
    """For each number in the row, whether it is the others' sum, or their mean if so labelled."""
    decimal = reading.options.decimal or ("," if reading.delimiter == ";" else ".")
    for cells in table.columns:
        if value := guess(cells[row], decimal):
            numbers = [x for n in parts if (x := guess(cells[n], decimal)) is not None] or [0]
            total = sum(numbers) / (len(numbers) if re.search(_MEANS, label, re.I) else 1)
            # A total is often worked out from more digits than its parts show, and then rounded.
            yield math.isclose(value, total, rel_tol=0.01 if label else 1e-9)
