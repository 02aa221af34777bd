"""An input to an average in a narrow precision. Its copy is no wider than what travels.

A large value goes through the plan in segments, one after another. That keeps the work between two
messages small, and every buffer but the input and the result. Leaves of an integer type are not
narrowed: they go first, in float64, as a segment of their own.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ..algorithm.arithmetic import Arithmetic, Bytes, Estimate
from ..algorithm.narrow import NARROW, ROW
from ..algorithm.plan import Move, Plan, Rounds, Trader
from ..algorithm.schedules import Schedule
from ..protocol.errors import BadValueError
from ..protocol.specs import Operation, Spec, digest
from . import limits, starts
from .contribution import Contribution, Finished
from .figures import MAX_WHOLE_NUMBERS
from .forms import SplitValue, put_together
from .leaves import Part
from .rows import Unpacker, packed

# A segment is large enough to outweigh a round trip, and small enough to stay in the CPU's cache.
_SEGMENT_ROWS = 2**19 // ROW
# The sum of all agents' weights must stay within float64.
_MAX_WEIGHT = 1e300


class Narrowing(Contribution):
    """With `is_text`, as on the command line, a number that is written whole counts as a float."""

    def __init__(
        self,
        value: object,
        operation: Operation,
        weight: object,
        tag: str | int | None,
        bound: object,
        precision: str,
        is_text: bool = False,
    ) -> None:
        _check_count(limits.count_numbers(value, {}))
        split = SplitValue(value, passes_through=True, keeps_bfloat16=True)
        self._lay_out(value, split)
        _check_count(self.count)
        self.precision, parts, factor = precision, split.parts, _checked_weight(weight)
        limit = None if bound is None else limits.checked_bound(bound)
        integers = [part for part in parts if not is_text and _is_integer(part)]
        paths = {leaf.path for leaf, _ in integers}
        floats = [part for part in parts if part[0].path not in paths]
        self._leaves = [leaf for leaf, _ in floats]
        self._infinite = [leaf for leaf in self._leaves if leaf.infinities is not None]
        if is_text and self._infinite:
            raise BadValueError("the value holds infinity", "; give finite numbers")
        self.start = Estimate(packed(floats, factor, limit, NARROW[precision]))
        self._in_float64 = None
        if integers or not len(self.start.lanes):  # Even a value of empty arrays needs a segment.
            unnarrowed = SplitValue.of_parts(integers or parts)
            self._in_float64 = Contribution(unnarrowed, operation, weight, bound=bound)
        shapes = (
            leaf.described_with_type("integer") if leaf.path in paths else leaf.described
            for leaf, _ in parts
        )
        self.spec = Spec(operation, False, limits.checked_tag(tag), 1, tuple(shapes))
        self.digest = hashlib.sha256(digest(self.spec) + precision.encode()).digest()[:8]

    def has_numbers_of(self, other: Contribution) -> bool:
        if not (isinstance(other, Narrowing) and len(self.start.lanes) == len(other.start.lanes)):
            return False
        ours, theirs = self._in_float64, other._in_float64
        if ours and theirs and not ours.has_numbers_of(theirs):
            return False
        segments = zip(self._segments(), other._segments(), strict=True)
        return all(np.array_equal(a.view(np.uint8), b.view(np.uint8)) for a, b in segments)

    def _segments(self) -> list[Any]:
        lanes = self.start.lanes
        if len(lanes) <= 2 * _SEGMENT_ROWS:  # To cut this would save little, and double the rounds.
            return [lanes] if len(lanes) else []
        return np.array_split(lanes, -(-len(lanes) // _SEGMENT_ROWS))

    def begin(self, schedule: Schedule, place: int) -> tuple[Rounds, Trader]:
        narrow = NARROW[self.precision]
        segments: list[_Segment] = [(Estimate(lanes), narrow) for lanes in self._segments()]
        if self._in_float64:
            segments.insert(0, (self._in_float64.start, self._in_float64.arithmetic))
        plan = _RepeatedPlan(schedule.plan_with_equal_bits(self.count), len(segments))
        times = schedule.size if self.spec.operation == "sum" else 1
        unpacker = Unpacker(self._leaves, narrow, times)
        return plan, _SegmentTrader(plan, place, segments, self._in_float64, unpacker)

    def finish_seats(self, seats: "_SegmentTrader", size: int) -> Finished:
        seats.finish_segments()
        floats, integers = seats.unpacker, seats.integer_results
        result = put_together(
            self._form,
            lambda leaf: integers[leaf.path] if leaf.path in integers else floats.result_of(leaf),
        )
        if self.count > MAX_WHOLE_NUMBERS:
            return Finished(result, figures=floats.tally.figures())
        return Finished(result, np.array(floats.tally.few))


_Segment = tuple[Estimate, Arithmetic]


class _RepeatedPlan(NamedTuple):
    plan: Plan
    times: int

    @property
    def rounds(self) -> int:
        return self.plan.rounds * self.times

    @property
    def stride(self) -> int:
        """Segment i adds i times this to its steps. It is more than any step of the plan."""
        return self.plan.rounds + 2

    def move(self, place: int, round: int) -> Move | None:
        segment, rounds_before = divmod(round - 1, self.plan.rounds)
        move = self.plan.move(place, rounds_before + 1)
        return move and replace(move, step=segment * self.stride + move.step)


class _SegmentTrader(Trader):
    """Holds the seats of one segment at a time, and the results of those before it."""

    def __init__(
        self,
        repeated: _RepeatedPlan,
        place: int,
        segments: list[_Segment],
        in_float64: Contribution | None,
        unpacker: Unpacker,
    ) -> None:
        self._plan, self._stride, self._place = repeated.plan, repeated.stride, place
        self._segments, self._in_float64, self.unpacker = segments, in_float64, unpacker
        self.integer_results: dict[str, Any] = {}
        self._index, self._seats = 0, self._plan.seats(place, *segments[0])

    def finish_segments(self, before: int | None = None) -> None:
        """Finish those before this index, or else all."""
        while self._index < (len(self._segments) if before is None else before):
            if self._in_float64 and self._index == 0:
                finished = self._in_float64.finish(self._seats.outcome(), self._plan.size)
                assert finished.flat is not None
                self.integer_results = finished.result
                self.unpacker.tally.add(finished.flat)
            else:
                self.unpacker.take(self._seats.outcome())
            self._index += 1
            if self._index < len(self._segments):
                self._seats = self._plan.seats(self._place, *self._segments[self._index])

    def _within(self, move: Move) -> Move:
        return Move(move.partner, move.step % self._stride, move.seat)

    def offer(self, move: Move) -> Bytes:
        self.finish_segments(move.step // self._stride)
        return self._seats.offer(self._within(move))

    def max_bytes(self, move: Move) -> int:
        return self._seats.max_bytes(self._within(move))

    def room(self, move: Move, size: int) -> memoryview | None:
        return self._seats.room(self._within(move), size)

    def absorb(self, move: Move, received: Bytes) -> None:
        self._seats.absorb(self._within(move), received)


def check_narrow(precision: str, exact: bool | None, private: bool) -> None:
    if exact:
        problem = f"an exact average is not rounded to {precision}"
        raise BadValueError(problem, "; leave out one of the two", "precision")
    if private:
        raise BadValueError(
            f"a private average cannot travel as {precision}",
            ", since masks cancel only if nothing is rounded on the way; leave out precision",
            "precision",
        )


def _is_integer(part: Part) -> bool:
    """True also for a table with an integer column, but not for a list that has some floats."""
    leaf, array = part
    if isinstance(leaf.integers, bool):
        return leaf.integers
    return bool(leaf.integers.all() or (leaf.labels and array.ndim == 2 and leaf.integers.any()))


def _check_count(count: int) -> None:
    if count > limits.MAX_NARROW_NUMBERS:
        raise BadValueError(
            f"the value holds {count:,} numbers, and the limit is {limits.MAX_NARROW_NUMBERS:,}",
            "; average it in parts",
        )


def _checked_weight(weight: object) -> float:
    if weight is None:
        return 1.0
    # With no parts to compare it with, only a single number is accepted.
    factor = float(starts.unweighted_lanes(starts.checked_weight(weight, []))[0])
    if factor > _MAX_WEIGHT:
        raise BadValueError(f"the weight is over {_MAX_WEIGHT:g}", "; scale the weights", "weight")
    return factor
