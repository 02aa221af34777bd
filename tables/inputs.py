"""The inputs of a ring or of one agent: a table's numbers and weights, in the shape they take."""

import contextlib
import logging
from collections.abc import Sequence
from fractions import Fraction
from itertools import compress, zip_longest
from math import isnan
from operator import mul
from typing import Any, NamedTuple

from ..algorithm.scalar import widened
from ..protocol.errors import InputError
from ..protocol.text import counted
from ..settings.inputs import RingInputSettings, TableSettings
from ..values.typed import parse_number
from .cells import packed
from .columns import choose_columns, read_column
from .formats import load
from .model import Input, Reading, Table, Values
from .rows import choose_rows


def ring_inputs(
    source: RingInputSettings, limit: int, cure: str, median: bool = False
) -> list[Input]:
    """One input for each agent. `cure` says what to use for more agents than `limit`."""
    source.check_has_one_source()
    if source.file is not None:
        return _read(Reading(source), median, limit, cure)
    if (count := len(source.values)) > limit:
        raise InputError(f"{count:,} values are more than the limit of {limit:,}; {cure}")
    return [Input(parse_number(word)) for word in source.values]


def own_input(source: TableSettings, median: bool = False) -> Input:
    """The whole file as one agent's value."""
    return _read(Reading(source, is_one_value=True), median, 1, "pass --agents 1 for its mean")[0]


def _read(reading: Reading, median: bool, limit: int, cure: str) -> list[Input]:
    # The last error is raised outside the handler, which holds on to all that was read.
    with contextlib.suppress(MemoryError):
        inputs = _inputs(reading, limit, cure)
        if median and any(own.weight is not None for own in inputs):
            raise reading.error("--median cannot leave out single cells; take one --column only")
        for note in reading.notes:
            logging.getLogger("ringavg").info("%s", note)
        return inputs
    raise reading.error("there is too little memory to read it; split the table")


def _inputs(reading: Reading, limit: int, cure: str) -> list[Input]:
    agents = reading.options.agents
    if agents and agents > limit:
        raise reading.error(f"--agents {agents} is over the limit of {limit:,}; {cure}")
    if isinstance(table := load(reading), Input):
        return [table]
    numbers = _numbers(table, reading)
    rows = counted(count := len(numbers.columns[0]), "row")
    if agents and agents > count:
        raise reading.error(f"has {rows}, too few for --agents {agents}; give each agent a row")
    if agents:
        return numbers.dealt(agents)
    if reading.is_one_value and count > 1 and reading.options.weight_column is None:
        return [numbers.whole()]
    if count > limit:
        raise reading.error(f"has {rows}, over the limit of {counted(limit, 'agent')}; {cure}")
    return numbers.by_row()


class Numbers(NamedTuple):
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


def _numbers(table: Table, reading: Reading) -> Numbers:
    if not table.lines or not table.columns:
        raise reading.error("has no rows of numbers; add some")
    table = choose_rows(table, reading)
    chosen, weight = choose_columns(table, reading)
    columns = [read_column(table, index, reading) for index in chosen]
    weights = [] if weight is None else [read_column(table, weight, reading)]
    if negative := [row for shares in weights for row, share in enumerate(shares) if share < 0]:
        raise reading.error("the weight is negative; use 0 or more", table.lines[negative[0]])
    names = [table.names[i] or f"column {i + 1}" for i in chosen] if any(table.names) else None
    if missing := sum(sum(map(isnan, column)) for column in columns + weights):
        reading.note(f"left out {counted(missing, 'missing cell')}")
        _, columns, weights = _without_missing(Numbers(names, columns, weights), reading)
    for index, shares in zip(chosen, weights or columns, strict=False):
        if not shares or (weights and not any(shares)):
            cause = "every value is missing or has weight 0, so there is no average"
            raise reading.error(f"{cause}; give one a positive weight", column=table.label(index))
    return Numbers(names, columns, weights)


def _without_missing(numbers: Numbers, reading: Reading) -> Numbers:
    """Drop the rows with nothing left, and give any other missing cell value 0 and weight 0."""
    names, columns, weights = numbers
    base = weights[0] if weights else [1.0] * len(columns[0])
    kept = [not (isnan(w) or all(isnan(c[n]) for c in columns)) for n, w in enumerate(base)]
    if reading.is_one_value and not reading.options.agents:
        kept = [True] * len(kept)  # The lists of all agents must stay aligned.

    def filled(values: Values, gaps: Values) -> Values:
        pairs = compress(zip(values, gaps, strict=True), kept)
        return packed([0.0 if isnan(gap) or isnan(value) else value for value, gap in pairs])

    has_gaps = any(any(map(isnan, compress(column, kept))) for column in columns)
    shares = [filled(base, gaps) for gaps in (columns if has_gaps else weights)]
    return Numbers(names, [filled(column, column) for column in columns], shares)
