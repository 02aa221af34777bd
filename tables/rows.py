"""Which rows are averaged: those that --where picks, of one quantity, and without their totals."""

import math
import re
import shlex
from collections.abc import Iterator, Sequence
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
    if totals := _totals(table, reading):
        reading.note(
            f"left out {reading.places(*(table.lines[n] for n in sorted(totals)))} as a summary"
        )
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
        kinds = (
            [] if is_number(cells[0]) else [c for c in dict.fromkeys(cells) if not is_missing(c)]
        )
        units = list(filter(is_unit, kinds))
        # Single letters may be phases as well as units, and a "unit" may be a flat or a generator.
        is_clear = any(not re.fullmatch("[A-Za-z]", str(unit)) for unit in units)
        signs = is_clear + (units == kinds) + bool(_UNIT_NAME.fullmatch(fold(name)))
        if len(kinds) > 1 and (signs >= 2 or _QUANTITY_NAME.fullmatch(fold(name))):
            cause = f"the rows may be of one quantity or of several ({listed(map(quote, kinds))})"
            example = shlex.quote(f"{name or index + 1}={kinds[0]}")
            cure = f"pick one, as in --where {example}, or pass --as-is to average them all"
            raise reading.error(f"{cause}; {cure}", column=table.label(index))


def _totals(table: Table, reading: Reading) -> set[int]:
    """The rows that are labelled as totals and add up. A row that does only either is refused."""
    labels, totals = _labels(table), set()
    data = [row for row in range(len(table.lines)) if row not in labels]
    for previous, row in pairwise([-1, *sorted(labels)]):
        label, is_bare = labels[row], SUMMARY.fullmatch(labels[row])
        is_empty = not any(is_number(cells[row]) for cells in table.columns)
        groups = (range(previous + 1, row), data)
        fits = (list(_sums_up(table, row, group, label, reading)) for group in groups)
        # A longer label, such as "Total Energies", takes more proof.
        adds_up = any(any(fit) and (is_bare or all(fit)) for fit in fits)
        # Closing rows such as "Max" and "Count" stand or fall with the total above them.
        if adds_up or (is_bare and (is_empty or row - 1 in totals)):
            totals.add(row)
        elif is_bare or row > max(data[-1:], default=0):
            raise reading.doubt((label,), "a total or data", DELETE_OR_KEEP, table.lines[row])
    if data[2:] and all(_sums_up(table, row := data[-1], data[:-1], "", reading)):
        last = tuple(cells[row] for cells in table.columns)
        counts = (
            sum(bool(guess(c)) for c in cells) for cells in table.columns if guess(cells[row])
        )
        # Among three values, one is often the sum of the others by chance.
        if max(counts, default=0) + (last[0] == "") > 3:
            raise reading.doubt(
                last, "the total of all rows or data", DELETE_OR_KEEP, table.lines[row]
            )
    return totals


def _labels(table: Table) -> dict[int, str]:
    """The rows with a word for a total, and closing rows of statistics, unless all rows are so."""
    labels: dict[int, str] = {}
    for cells in (c for c in table.columns if plain_floats([*c[:100], *c[-100:]]) is None):
        found = {word for word in set(cells) if _MENTION.search(str(word))}
        closing = len(list(takewhile(SUMMARY.fullmatch, map(str, reversed(cells)))))
        rows = [n for n, cell in enumerate(cells) if cell in found or n >= len(cells) - closing]
        labels |= {row: str(cells[row]) for row in rows if len(rows) < len(cells)}
    return labels


def _sums_up(
    table: Table, row: int, parts: Sequence[int], label: str, reading: Reading
) -> Iterator[bool]:
    """For each number in the row, whether it is the sum of `parts`, or their mean if so labelled."""
    decimal = reading.options.decimal or ("," if reading.delimiter == ";" else ".")
    for cells in table.columns:
        if value := guess(cells[row], decimal):
            numbers = [x for n in parts if (x := guess(cells[n], decimal)) is not None] or [0]
            total = sum(numbers) / (len(numbers) if re.search(_MEANS, label, re.I) else 1)
            # A total is often worked out from more digits than its parts show, and then rounded.
            yield math.isclose(value, total, rel_tol=0.01 if label else 1e-9)
