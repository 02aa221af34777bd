"""One agent's checked input to one average, and how its last estimate becomes a result."""

import functools
import math
from typing import Any

import numpy as np
from msgspec import Struct

from ..algorithm import scalar
from ..algorithm.arithmetic import (
    MIN_EXPONENT,
    Estimate,
    Exact,
    Floats,
    Integers,
    Rounded,
    arithmetic_for,
    make_whole,
)
from ..algorithm.plan import Plan, Rounds, Seats, Trader
from ..algorithm.schedules import Schedule
from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.specs import Operation, Spec, digest
from ..protocol.text import printable
from . import limits, starts
from .figures import MAX_WHOLE_NUMBERS, Figures, figures_of
from .forms import SplitValue, put_together
from .leaves import Leaf, all_finite

# From this many numbers on, the cost of page faults matters.
_LARGE_COUNT = 2**16


class Finished(Struct):
    # In the form of the input.
    result: Any
    # Its finite numbers as a row of float64, unless it is large or a plain number.
    flat: Floats | None = None
    # Set if it has too many numbers to be reported whole.
    figures: Figures | None = None


class Contribution:
    """Holds a copy of the input, from which the average can start over at any time.

    `weight` is one number or, for tables with gaps, one for each number of the value. `start` is
    the first estimate. For a private agent with a bound, its numbers are not yet weighted.
    """

    precision = "float64"
    is_private = False
    # Whether it may work in its caller's arrays instead. See `Borrowing`.
    borrows = False
    # The bound by which a private average is scaled. Any other bound is only checked.
    hidden_bound: float | None = None

    def __init__(
        self,
        value: object,
        operation: Operation = "average",
        weight: object = None,
        exact: bool | None = False,
        tag: str | int | None = None,
        bound: object = None,
        private: bool = False,
        passes_through: bool = False,
    ) -> None:
        split = split_wide(value, exact, passes_through)
        parts = split.parts
        self._lay_out(split)
        weights = None if weight is None else starts.checked_weight(weight, parts)
        limit = None if bound is None else limits.checked_bound(bound)
        if private:
            limits.check_private(operation, bool(exact), limit, self.count, weights)
            self.is_private, self.hidden_bound = True, limit
        limits.check_count(self.count, bool(exact))  # Some arrays tell their size only now.
        exact = limits.exactness(exact, operation, self.count, limit is not None)
        exact = True if private and limit is None else exact
        self.arithmetic = arithmetic_for(operation, exact)
        self._is_rounded = type(self.arithmetic) is Rounded and not private
        if exact:
            self.start = starts.exact_start(parts, weights, self.count)
        elif private:
            self.start = Estimate(starts.unweighted_lanes(parts, weights))
        else:
            integers = self._integers if self._is_rounded else []
            self.start = starts.rounded_start(parts, weights, self.count, integers)
        if limit is not None:
            given = self.start.lanes if private else starts.unweighted_lanes(parts)
            for path, lanes in self._lanes.items():
                limits.check_within(given[lanes], limit, path)
        # For a minimum or maximum: the lane and path of each integer that float64 has rounded.
        self._rounded: list[tuple[int, str]] = []
        for leaf, array in parts:
            if operation in ("min", "max") and leaf.integers is not False:
                lanes = self._lanes[leaf.path]
                is_integer = np.broadcast_to(leaf.integers, array.size)
                found = starts.rounded_at(array, self.start.lanes[lanes])
                self._rounded += [(lanes.start + at, leaf.path) for at in found if is_integer[at]]
        # A schedule chooses its plan by these two.
        self.extent = (len(self.start.lanes), bool(exact))
        self.spec = Spec(
            operation,
            exact,
            limits.checked_tag(tag),
            len(self.start.lanes) - self.count,
            tuple([leaf.described() for leaf, _ in parts]),
        )
        self.digest = digest(self.spec, self.hidden_bound)

    def _lay_out(self, split: SplitValue) -> None:
        """Give each leaf its lanes, and note those with short floats, integers or infinities."""
        whole = split.sources.get("")
        if not split.parts or (isinstance(whole, list | tuple) and not whole):
            raise BadValueError("the value holds no numbers", "; give at least one")
        self._form, self.count = split.form, 0
        self._lanes: dict[str, slice] = {}
        self._narrow: list[slice] = []
        self._integers: Integers = []
        self._infinite: list[Leaf] = []
        for leaf, array in split.parts:
            lanes = self._lanes[leaf.path] = slice(self.count, self.count + array.size)
            self.count = lanes.stop
            if leaf.dtype.itemsize < 8:
                self._narrow.append(lanes)
            if leaf.integers is not False:
                self._integers.append((lanes, leaf.integers))
            if leaf.infinities is not None:
                self._infinite.append(leaf)
        if self.count >= _LARGE_COUNT:
            _keep_freed_memory()

    @property
    def form(self) -> int:
        """A number that is equal for values of one form. If private, it tells only the count."""
        if self.is_private or self.spec.shapes == (("", ()),):
            return self.count
        return int.from_bytes(digest(Spec("average", False, None, 1, self.spec.shapes))[:6])

    def check_usable(self) -> None:
        """Raises AverageError if it has had to give back arrays of which it has no copy."""

    def has_numbers_of(self, other: "Contribution") -> bool:
        ours, theirs = self.start, other.start
        return ours.exponent == theirs.exponent and np.array_equal(ours.lanes, theirs.lanes)

    @property
    def is_too_large_to_keep(self) -> bool:
        return self.count > limits.MAX_KEPT_NUMBERS

    @property
    def has_infinities(self) -> bool:
        return bool(self._infinite)

    def begin(self, schedule: Schedule, place: int) -> tuple[Rounds, Trader]:
        """Choose the plan for this value, and take this agent's seats in it."""
        plan = schedule.plan(*self.extent)
        return plan, self.seats(plan, place)

    def seats(self, plan: Plan, place: int) -> Seats:
        return plan.seats(place, self.start, self.arithmetic)

    def wide_lanes(self) -> list[int]:
        """What a private agent masks, if there is no bound."""
        return list(Exact.rescale(self.start, MIN_EXPONENT))

    def finish_seats(self, seats: Any, size: int) -> Finished:
        """The result, once the seats that `begin` gave have had their last round."""
        return self.finish(seats.outcome(), size)

    def finish(self, estimate: Estimate, size: int) -> Finished:
        """The result, from the estimate of all `size` inputs. Raises UndefinedError if none."""
        times = size if self.spec.operation == "sum" and self.hidden_bound is None else 1
        flat = self.arithmetic.ratio(estimate, self.count, times, self._narrow)
        if self._integers and self._is_rounded and all_finite(flat):
            flat = flat.copy() if estimate.is_offered else flat
            make_whole(flat, self._integers, estimate.negatives, size, times)
        is_long = self.count > MAX_WHOLE_NUMBERS
        finite = self._without_infinities(flat) if self._infinite else flat
        figures = figures_of(finite) if is_long else None
        if not (figures if is_long else all_finite(flat)):
            raise UndefinedError("the result overflows float64; scale the inputs down")
        for at, path in self._rounded:
            if flat[at] == self.start.lanes[at]:  # No other agent can know that it was rounded.
                raise UndefinedError(
                    f"the {self.spec.operation}{printable(path, 200)} is an integer past 2**53, "
                    "which float64 would round; subtract a common offset, or give floats"
                )
        return Finished(self.restore(flat), finite, figures)

    def _without_infinities(self, flat: Floats) -> Floats:
        is_finite = np.ones(len(flat), bool)
        for leaf in self._infinite:
            is_finite[self._lanes[leaf.path]] = np.ravel(leaf.infinities == 0)
        return flat[is_finite]

    def restore(self, flat: Floats) -> Any:
        return put_together(self._form, lambda leaf: leaf.restore(flat[self._lanes[leaf.path]]))


def split_wide(value: object, exact: bool | None, passes_through: bool) -> SplitValue:
    if isinstance(value, SplitValue):
        return value
    limits.check_count(limits.count_numbers(value, {}), bool(exact))
    return SplitValue(value, passes_through)


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning, after each average, the memory that the next one needs.

    The page faults would take two fifths of an average's time. glibc keeps up to twice the largest
    block under 32 MiB that it has seen freed, so one such block is made and freed, untouched.
    """
    np.empty(31 * 2**20, np.uint8)


@functools.lru_cache(maxsize=16)
def _spec_of_number(exact: bool, tag: str | None) -> tuple[Spec, bytes]:
    spec = Spec("average", exact, tag, 1, (("", ()),))
    return spec, digest(spec)


class _OneNumber(Contribution):
    """The mean of one finite float with no weight or bound, on `scalar`'s quick path."""

    count, has_infinities = 1, False

    def __init__(self, number: float, exact: bool, tag: str | int | None, private: bool) -> None:
        self._number, self._is_exact, self.is_private = number, exact, private
        self.extent = (2, exact)
        self.spec, self.digest = _spec_of_number(exact, limits.checked_tag(tag))

    @functools.cached_property
    def _in_full(self) -> Contribution:
        """The same input on the general path, for repeated turns and for errors."""
        return Contribution(self._number, exact=self._is_exact, private=self.is_private)

    @property
    def start(self) -> Estimate:  # type: ignore[override]
        return self._in_full.start

    def seats(self, plan: Plan, place: int) -> Seats:
        return scalar.seats(plan, place, self._number, self._is_exact)

    def wide_lanes(self) -> list[int]:
        return [scalar.widened(self._number), scalar.widened(1.0)]

    def finish_seats(self, seats: Any, size: int) -> Finished:
        lanes = seats.outcome().lanes
        total, weight = lanes if isinstance(lanes, list) else lanes.tolist()
        try:
            mean = total / weight  # Python rounds a quotient of integers correctly.
        except (OverflowError, ZeroDivisionError):
            mean = math.nan
        if math.isfinite(mean):
            return Finished(mean)
        estimate = Estimate(np.array(lanes, self.start.lanes.dtype))
        return self._in_full.finish(estimate, size)  # It raises the right error.


def contribution_of(
    value: object,
    operation: Operation = "average",
    weight: object = None,
    exact: bool | None = False,
    tag: str | int | None = None,
    bound: object = None,
    private: bool = False,
    passes_through: bool = False,
) -> Contribution:
    """The same as `Contribution(...)`, and much quicker for one plain float."""
    is_plain = operation == "average" and weight is None and bound is None
    if is_plain and type(value) is float and math.isfinite(value):
        return _OneNumber(value, private or exact is None or bool(exact), tag, private)
    return Contribution(value, operation, weight, exact, tag, bound, private, passes_through)
