"""A table's numbers and weights, shaped into the inputs of agents."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import compress, zip_longest
from math import isnan
from operator import mul
from typing import Any

from ..protocol.text import counted
from .cells import marked_missing, packed
from .columns import choose_columns, delimiter_cure
from .model import Input, Reading, Table
from .summaries import without_totals
from .values import Values, read_columns


@dataclass(frozen=True)
class Numbers:
    """Numbers by column. `weights` has no column, one for whole rows, or one for each column."""

    names: list[str] | None
    columns: list[Values]
    weights: list[Values]

    def __len__(self) -> int:
        return len(self.columns[0])

    def by_row(self) -> list[Input]:
        values = map(self._shape, zip(*self.columns, strict=True))
        weights = map(self._shape, zip(*self.weights, strict=True))
        return [Input(*pair) for pair in zip_longest(values, weights)]

    def dealt(self, agents: int) -> list[Input]:
        """Deal the rows like cards, and reduce each hand to its exact mean and total weight."""
        each = len(self.weights) > 1
        inputs = []
        for hand in (slice(agent, None, agents) for agent in range(agents)):
            shares: Sequence[Values | None] = [column[hand] for column in self.weights] or [None]
            parts = (_exact_mean(c[hand], shares[i * each]) for i, c in enumerate(self.columns))
            means, totals = zip(*parts, strict=True)
            inputs.append(Input(self._shape(means), self._shape(totals) if each else totals[0]))
        return inputs

    def whole(self) -> Input:
        """The table as one agent's value."""
        if len(self) == 1:
            return self.by_row()[0]
        return Input(self._lists(self.columns), self._lists(self.weights) if self.weights else None)

    def _lists(self, columns: list[Values]) -> Any:
        if self.names is None and len(columns) > 1:
            return [list(row) for row in zip(*columns, strict=True)]
        return self._shape([list(column) for column in columns])

    def _shape(self, row: Sequence[Any]) -> Any:
        if len(row) == 1:
            return row[0]
        return list(row) if self.names is None else dict(zip(self.names, row, strict=True))


def _exact_mean(values: Values, weights: Values | None) -> tuple[Fraction, int | Fraction]:
    """Return the mean and the total weight. With no weight at all the mean is 0."""
    from ..algorithm.scalar import widened  # It imports numpy, which reading text does not need.

    if weights is None:
        return Fraction(sum(map(widened, values)), widened(len(values))), len(values)
    products = sum(map(mul, map(widened, values), map(widened, weights)))
    total = Fraction(sum(map(widened, weights)), widened(1))
    mean = Fraction(products, widened(1) ** 2) / (total or 1)
    return mean, total.numerator if total.denominator == 1 else total


def read_numbers(table: Table, reading: Reading, keep_places: bool) -> Numbers:
    """With `keep_places`, an empty row stays with weight 0, so that agents' lists stay aligned."""
    if not table.lines or not table.columns:
        found = "a header but no rows" if table.names else "no rows"
        raise reading.error(f"has {found} of numbers; add some{delimiter_cure(table, reading)}")
    table.columns[:] = [marked_missing(c, reading.options.missing, "") for c in table.columns]
    table = without_totals(table, reading)
    chosen, weight = choose_columns(table, reading)
    columns = read_columns(table, chosen if weight is None else [*chosen, weight], reading)
    weights = [] if weight is None else [columns.pop()]
    for share, line in zip(*weights, table.lines, strict=True) if weights else ():
        if share < 0:
            cause = f"the weight {share:g} is negative; use 0 or more"
            raise reading.error(cause, line, table.label(weight or 0))
    names = table.names and [table.name(i) or f"column {i + 1}" for i in chosen]
    numbers = _without_missing(Numbers(names, columns, weights), table, reading, keep_places)
    for index, shares in zip(chosen, numbers.weights, strict=False):
        if not any(shares):
            label = table.label(index if weight is None or len(numbers.weights) > 1 else weight)
            cause = "every value is missing or has weight 0, so there is no average"
            raise reading.error(f"{cause}; give at least one a positive weight", column=label)
    return numbers


def _without_missing(read: Numbers, table: Table, reading: Reading, keep_places: bool) -> Numbers:
    """Drop the rows with nothing left, and give any other missing cell value 0 and weight 0."""
    missing = sum(sum(map(isnan, column)) for column in read.columns + read.weights)
    if not missing:
        return read
    base = read.weights[0] if read.weights else [1.0] * len(read)
    kept = [not (isnan(w) or all(isnan(c[n]) for c in read.columns)) for n, w in enumerate(base)]
    if not any(kept):
        raise reading.error("every row is missing its values or its weight; fill some in")
    text = f"left out {counted(missing, 'missing cell')}"
    if keep_places:
        kept = [True] * len(kept)
    elif empty := [line for line, is_kept in zip(table.lines, kept, strict=True) if not is_kept]:
        text += f", and {counted(len(empty), 'row')} with nothing left ({reading.places(empty)})"
    reading.note(text)

    def filled(values: Values, gaps: Values) -> Values:
        pairs = compress(zip(values, gaps, strict=True), kept)
        return packed([0.0 if isnan(gap) or isnan(value) else value for value, gap in pairs])

    has_gaps = any(any(map(isnan, compress(column, kept))) for column in read.columns)
    weights = [filled(base, gaps) for gaps in (read.columns if has_gaps else read.weights)]
    return Numbers(read.names, [filled(column, column) for column in read.columns], weights)
