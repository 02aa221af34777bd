"""A table's numbers and weights, shaped into the inputs of agents."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .columns import choose_columns
from .dealing import weighted_mean
from .model import Input, Number, Reading, Table, counted
from .summaries import without_totals
from .values import Values, read_columns


@dataclass(frozen=True)
class Numbers:
    """Numbers by column. `weights` has no column, one for whole rows, or one for each column."""

    names: list[str] | None
    columns: list[Sequence[Number]]
    weights: list[Sequence[Number]]

    def __len__(self) -> int:
        return len(self.columns[0])

    def by_row(self) -> list[Input]:
        values = map(self._shape, zip(*self.columns, strict=True))
        if not self.weights:
            return [Input(value) for value in values]
        weights = map(self._shape, zip(*self.weights, strict=True))
        return [Input(*pair) for pair in zip(values, weights, strict=True)]

    def dealt(self, agents: int) -> list[Input]:
        """Deal the rows like cards, and reduce each hand to its exact mean and total weight."""
        each = len(self.weights) > 1
        inputs = []
        for agent in range(agents):
            hands = [column[agent::agents] for column in self.weights]
            means, totals = zip(
                *(
                    weighted_mean(column[agent::agents], hands[i * each] if hands else None)
                    for i, column in enumerate(self.columns)
                ),
                strict=True,
            )
            inputs.append(Input(self._shape(means), self._shape(totals) if each else totals[0]))
        return inputs

    def whole(self) -> Input:
        """The table as one agent's value."""
        if len(self) == 1:
            return self.by_row()[0]
        return Input(self._lists(self.columns), self._lists(self.weights) if self.weights else None)

    def _lists(self, columns: list[Sequence[Number]]) -> Any:
        if self.names is None and len(columns) > 1:
            return [list(row) for row in zip(*columns, strict=True)]
        return self._shape([list(column) for column in columns])

    def _shape(self, row: Sequence[Any]) -> Any:
        if len(row) == 1:
            return row[0]
        return list(row) if self.names is None else dict(zip(self.names, row, strict=True))


def read_numbers(table: Table, reading: Reading, *, keep_places: bool = False) -> Numbers:
    """Read a table's numbers.

    With `keep_places`, a row with nothing left stays, with weight 0: taking it out of an agent's
    list would shift the rest against the other agents' lists.
    """
    if not table.lines or not table.columns:
        found = "a header but no rows" if table.names else "no rows"
        raise reading.error(f"has {found} of numbers; add some, or check --delimiter")
    table = without_totals(table, reading)
    chosen, weight = choose_columns(table, reading)
    columns = read_columns(table, chosen if weight is None else [*chosen, weight], reading)
    row_weights = None
    if weight is not None:
        row_weights = columns.pop()
        _refuse_negative(row_weights, table, weight, reading)
    names = None
    if table.names is not None:
        names = [table.names[i] or f"column {i + 1}" for i in chosen]
    numbers = _without_missing(names, columns, row_weights, table, reading, keep_places)
    for index, weights in zip(chosen, numbers.weights, strict=False):
        if not any(weights):
            raise reading.error(
                "every value is missing or has weight 0, so there is no average; give at least "
                "one a positive weight",
                column=table.label(index if weight is None or len(numbers.weights) > 1 else weight),
            )
    return numbers


def _refuse_negative(weights: Values, table: Table, index: int, reading: Reading) -> None:
    for weight, line in zip(weights, table.lines, strict=True):
        if weight is not None and weight < 0:
            raise reading.error(
                f"the weight {weight:g} is negative; use 0 or more", line, table.label(index)
            )


def _without_missing(
    names: list[str] | None,
    columns: list[Values],
    row_weights: Values | None,
    table: Table,
    reading: Reading,
    keep_places: bool,
) -> Numbers:
    def filled(column: Values, rows: Sequence[int]) -> Sequence[Number]:
        return [0.0 if (value := column[n]) is None else value for n in rows]

    rows: Sequence[int] = range(len(table.lines))
    given = [] if row_weights is None else [row_weights]
    if missing := sum(column.count(None) for column in columns + given):
        empty = {n for n in rows if columns[0][n] is None and all(c[n] is None for c in columns)}
        empty.update(n for column in given for n in rows if column[n] is None)
        if len(empty) == len(rows):
            raise reading.error("every row is missing its values or its weight; fill some in")
        text = f"left out {counted(missing, 'missing cell')}"
        if empty and not keep_places:
            rows = [n for n in rows if n not in empty]
            places = reading.places([table.lines[n] for n in sorted(empty)])
            text += f", and {counted(len(empty), 'row')} with nothing left ({places})"
        reading.note(text)
    weights = [filled(column, rows) for column in given]
    if missing and any(column[n] is None for column in columns for n in rows):
        base = weights[0] if weights else [1.0] * len(rows)
        weights = [
            [0.0 if column[n] is None else weight for n, weight in zip(rows, base, strict=True)]
            for column in columns
        ]
    return Numbers(names, [filled(column, rows) for column in columns], weights)
