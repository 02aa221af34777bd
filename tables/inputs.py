"""A table's numbers and weights, shaped into the inputs of agents."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import compress, zip_longest
from math import isnan
from operator import mul
from typing import Any

from ..algorithm.scalar import widened
from ..protocol.text import counted
from .cells import packed
from .columns import Values, choose_columns, read_column
from .model import Input, Reading, Table
from .rows import choose_rows


@dataclass(frozen=True)
class Numbers:
    """Numbers by column. `weights` has no column, one for whole rows, or one for each column."""

    names: list[str] | None
    columns: list[Values]
    weights: list[Values]

    def by_row(self) -> list[Input]:
        values = map(self._shape, zip(*map(_typed, self.columns), strict=True))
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
        return Input(self._lists(self.columns), self._lists(self.weights) if self.weights else None)

    def _lists(self, columns: list[Values]) -> Any:
        if self.names is None and len(columns) > 1:
            return [_typed(row) for row in zip(*columns, strict=True)]
        return self._shape([_typed(column) for column in columns])

    def _shape(self, row: Sequence[Any]) -> Any:
        if len(row) == 1:
            return row[0]
        return list(row) if self.names is None else dict(zip(self.names, row, strict=True))


def _typed(values: Values) -> list[Any]:
    """A file's numbers are read as floats. Give whole ones the type whose results stay whole."""
    return [int(value) if value % 1 == 0 and abs(value) < 2**53 else value for value in values]


def _exact_mean(values: Values, weights: Values | None) -> tuple[Fraction, int | Fraction]:
    """Return the mean and the total weight. With no weight at all the mean is 0."""
    if weights is None:
        return Fraction(sum(map(widened, values)), widened(len(values))), len(values)
    products = sum(map(mul, map(widened, values), map(widened, weights)))
    total = Fraction(sum(map(widened, weights)), widened(1))
    mean = Fraction(products, widened(1) ** 2) / (total or 1)
    return mean, total.numerator if total.denominator == 1 else total


def read_numbers(table: Table, reading: Reading) -> Numbers:
    if not table.lines or not table.columns:
        raise reading.error("has no rows of numbers; add some")
    table = choose_rows(table, reading)
    chosen, weight = choose_columns(table, reading)
    columns = [read_column(table, index, reading) for index in chosen]
    weights = [] if weight is None else [read_column(table, weight, reading)]
    for share, line in zip(*weights, table.lines, strict=True) if weights else ():
        if share < 0:
            raise reading.error(f"the weight {share:g} is negative; use 0 or more", line)
    if missing := sum(sum(map(isnan, column)) for column in columns + weights):
        reading.note(f"left out {counted(missing, 'missing cell')}")
        columns, weights = _without_missing(columns, weights, reading)
    for index, shares in zip(chosen, weights or columns, strict=False):
        if not shares or (weights and not any(shares)):
            cause = "every value is missing or has weight 0, so there is no average"
            raise reading.error(f"{cause}; give one a positive weight", column=table.label(index))
    names = [table.names[i] or f"column {i + 1}" for i in chosen] if any(table.names) else None
    return Numbers(names, columns, weights)


def _without_missing(
    columns: list[Values], weights: list[Values], reading: Reading
) -> tuple[list[Values], list[Values]]:
    """Drop the rows with nothing left, and give any other missing cell value 0 and weight 0."""
    base = weights[0] if weights else [1.0] * len(columns[0])
    kept = [not (isnan(w) or all(isnan(c[n]) for c in columns)) for n, w in enumerate(base)]
    if reading.is_one_value and not reading.options.agents:
        kept = [True] * len(kept)  # The lists of all agents must stay aligned.

    def filled(values: Values, gaps: Values) -> Values:
        pairs = compress(zip(values, gaps, strict=True), kept)
        return packed([0.0 if isnan(gap) or isnan(value) else value for value, gap in pairs])

    has_gaps = any(any(map(isnan, compress(column, kept))) for column in columns)
    shares = [filled(base, gaps) for gaps in (columns if has_gaps else weights)]
    return [filled(column, column) for column in columns], shares
