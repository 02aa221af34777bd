"""Total rows, which would otherwise be averaged as one more agent."""

import math
import re
from collections.abc import Sequence
from itertools import compress

from .cells import guess, packed, plain_floats
from .model import Cell, Reading, Table, quote

_WORDS = (
    "(?:grand |sub[- ]?)?total[es]?|sum|summe|gesamt|gesamtergebnis|insgesamt|somme|suma|totaal"
    "|average|avg|mean|mittelwert|moyenne|итого|всего|合计|总计|合計|합계"
)
_STATISTICS = "min|max|minimum|maximum|median|count|std|stdev|sd|all|overall"
_LABEL = re.compile(rf"\W*(?:{_WORDS})\W*", re.I)
_STATISTIC = re.compile(rf"\W*(?:{_WORDS}|{_STATISTICS})\W*", re.I)
_MENTION = re.compile(rf"\b(?:{_WORDS})\b", re.I)


def without_totals(table: Table, reading: Reading) -> Table:
    """Leave out the rows that sum up others, and point out those that only may."""
    labels = _labelled_rows(table)
    count = len(table.lines)
    totals = _closing_rows(table, labels) if labels else set()
    doubtful = sorted(set(labels) - totals)
    # A word on most rows is a category, not a summary.
    if doubtful and 2 * len(doubtful) <= count:
        columns = list(map(_roughly, table.columns))
        grand = [sum(x for n, x in enumerate(column) if n not in labels) for column in columns]
        for previous, row in zip([-1, *doubtful], doubtful, strict=False):
            group = [sum(column[previous + 1 : row]) for column in columns]
            if _adds_up(columns, row, group) or _adds_up(columns, row, grand):
                totals.add(row)
        if kept := [n for n in doubtful if n not in totals and _LABEL.fullmatch(labels[n])]:
            rows = f"{reading.places([table.lines[n] for n in kept])} ({quote(labels[kept[0]])})"
            reading.note(f"kept {rows} as data; delete it if it is a summary")
    if not totals:
        if _ends_in_sum(table):
            fact = f"{reading.places([table.lines[-1]])} equals the sum of the rows above"
            reading.note(f"{fact} and is kept as data; delete it if it is a total")
        return table
    places = reading.places([table.lines[n] for n in sorted(totals)])
    reading.note(f"left out {places} as a summary of other rows: {quote(labels[max(labels)])}")
    kept_rows = [n not in totals for n in range(count)]
    for index, column in enumerate(table.columns):
        table.columns[index] = list(compress(column, kept_rows))
    return Table(table.names, table.columns, list(compress(table.lines, kept_rows)))


def _labelled_rows(table: Table) -> dict[int, str]:
    labels: dict[int, str] = {}
    for column in table.columns:
        # A label amid a long run of numbers is refused later, as any bad cell is.
        if plain_floats([*column[:100], *column[-100:]]) is not None:
            continue
        words = {cell for cell in column if isinstance(cell, str) and not cell[-1:].isdigit()}
        if found := {word for word in words if _MENTION.search(word)}:
            labels.update((n, str(cell)) for n, cell in enumerate(column) if cell in found)
    return labels


def _closing_rows(table: Table, labels: dict[int, str]) -> set[int]:
    """The last rows, if each bears a summary's name that no data row shares."""
    start = len(table.lines)
    for column in table.columns:
        end = len(column)
        while end and _STATISTIC.fullmatch(str(column[end - 1])):
            end -= 1
        closing = set(column[end:])
        named = any(n >= end for n in labels)
        if end and named and len(closing) == len(column) - end and closing.isdisjoint(column[:end]):
            start = min(start, end)
    return set(range(start, len(table.lines)))


def _roughly(column: Sequence[Cell]) -> Sequence[float]:
    return plain_floats(column) or packed([float(guess(cell) or 0) for cell in column])


def _adds_up(columns: Sequence[Sequence[float]], row: int, sums: Sequence[float]) -> bool:
    pairs = [(column[row], total) for column, total in zip(columns, sums, strict=True)]
    matches = [math.isclose(cell, total, rel_tol=1e-4) for cell, total in pairs if cell]
    return bool(matches) and 2 * sum(matches) >= len(matches)


def _ends_in_sum(table: Table) -> bool:
    """An unlabelled last row may equal the sum by chance, as is likely among three values."""
    numeric = [column for column in table.columns if guess(column[-1]) is not None]
    unnamed = any(column[-1] == "" != column[0] for column in table.columns)
    enough = numeric and len(table.lines) > (2 if unnamed or len(numeric) > 1 else 3)
    columns = map(_roughly, numeric)
    return bool(enough) and all(c[-1] and math.isclose(sum(c[:-1]), c[-1]) for c in columns)
