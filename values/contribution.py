"""One agent's checked input to one average, and how its last estimate becomes a result."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ..algorithm.arithmetic import Estimate, Floats, Rounded, arithmetic_for
from ..algorithm.modular import widened
from ..algorithm.plan import Plan, Seats
from ..algorithm.whole import Integers, make_whole
from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.specs import Operation, Spec, digest
from .figures import MAX_WHOLE_NUMBERS, Figures, figures_of
from .forms import Pieces, put_together
from .limits import check_count, check_private, check_within, checked_bound, checked_tag
from .starts import (
    all_finite,
    as_floats,
    described,
    exact_start,
    rounded_start,
    unweighted_start,
    weight_parts,
)


class Finished(NamedTuple):
    # In the form of the input.
    result: Any
    # The same as a row of float64, unless it is a plain number.
    flat: Floats | None = None
    # Set if it has too many numbers to be reported whole.
    figures: Figures | None = None
    # Whether a minimum or maximum of integers may be a value that nobody gave.
    has_rounded_an_extreme: bool = False


class Contribution:
    """Holds a copy of the input, from which the average can start over at any time.

    `weight` is one number or, for tables with gaps, one for each number of the value. For a
    `private` agent, `start` is as in exact mode, or with a bound holds the numbers unweighted.
    """

    def __init__(
        self,
        value: object,
        operation: Operation = "average",
        weight: object = None,
        exact: bool = False,
        tag: str | int | None = None,
        bound: object = None,
        private: bool = False,
        by_label: bool = True,
    ) -> None:
        pieces = Pieces(value, by_label)
        self._form, parts = pieces.form, pieces.parts
        self._lanes: dict[str, slice] = {}
        self._narrow: list[slice] = []
        self._integers: Integers = []
        self.count = 0
        for leaf, array in parts:
            lanes = self._lanes[leaf.path] = slice(self.count, self.count + array.size)
            self.count += array.size
            if leaf.dtype.itemsize < 8:
                self._narrow.append(lanes)
            if leaf.integers is not False:
                self._integers.append((lanes, leaf.integers))
        if not parts or (isinstance(value, list | tuple) and not value):
            raise BadValueError("the value holds no numbers", "; give at least one")
        weights = weight_parts(weight, parts, by_label)
        limit = None if bound is None else checked_bound(bound)
        if private:
            check_private(operation, exact, limit, self.count, weights)
        check_count(self.count, exact)
        self.is_private = private
        # The bound that a private average is scaled by. Otherwise one is only checked.
        self.hidden_bound = limit if private else None
        is_in_integers = bool(exact) or (private and limit is None)
        self.arithmetic = arithmetic_for(operation, is_in_integers)
        self._is_rounded = type(self.arithmetic) is Rounded and not private
        if is_in_integers:
            self.start = exact_start(parts, weights, self.count)
        elif private:
            self.start = unweighted_start(parts, weights, self.count)
        else:
            integers = self._integers if self._is_rounded else []
            self.start = rounded_start(parts, weights, self.count, integers)
        if limit is not None:
            check_within(self.start.lanes[: self.count] if private else as_floats(parts), limit)
        # What a schedule chooses its plan by.
        self.extent = (len(self.start.lanes), is_in_integers)
        self.spec = Spec(
            operation,
            bool(exact),
            checked_tag(tag),
            len(self.start.lanes) - self.count,
            tuple([(described(leaf), leaf.shape) for leaf, _ in parts]),
        )
        self.digest = digest(self.spec, self.hidden_bound)
        self._by_position: Contribution | None = None
        if pieces.has_labels and not private:
            self._by_position = Contribution(value, operation, weight, exact, tag, by_label=False)

    @property
    def has_labels(self) -> bool:
        return self._by_position is not None

    def for_revision_0(self) -> "Contribution":
        """The same input as version 0.1 would send it: by position, and with no `negatives`."""
        plain = copy.copy(self._by_position or self)
        plain.start = plain.start._replace(negatives=None)
        return plain

    def has_numbers_of(self, other: "Contribution") -> bool:
        ours, theirs = self.start, other.start
        return ours.exponent == theirs.exponent and np.array_equal(ours.lanes, theirs.lanes)

    def seats(self, plan: Plan, place: int) -> Seats:
        return plan.seats(place, self.start, self.arithmetic)

    def wide_lanes(self) -> list[int]:
        """What a private agent masks, if there is no bound."""
        return widened(self.start)

    def finish_seats(self, seats: Seats, size: int) -> Finished:
        return self.finish(seats.outcome(), size)

    def finish(self, estimate: Estimate, size: int) -> Finished:
        """Raises UndefinedError if there is no result."""
        times = size if self.spec.operation == "sum" and self.hidden_bound is None else 1
        flat = self.arithmetic.ratio(estimate, self.count, times, self._narrow)
        if self._integers and self._is_rounded and all_finite(flat):
            flat = flat.copy() if estimate.is_offered else flat
            make_whole(flat, self._integers, estimate.negatives, size, times)
        is_large = self.count > MAX_WHOLE_NUMBERS
        figures = figures_of(flat) if is_large else None
        if not (figures if is_large else all_finite(flat)):
            raise UndefinedError("the result overflows float64; scale the inputs down")
        return Finished(self.restore(flat), flat, figures, self._has_rounded_an_extreme(flat))

    def _has_rounded_an_extreme(self, flat: Floats) -> bool:
        if self.spec.operation not in ("min", "max"):
            return False
        return any(((abs(flat[lanes]) >= 2**53) & mask).any() for lanes, mask in self._integers)

    def restore(self, flat: Floats) -> Any:
        return put_together(self._form, flat, self._lanes)
