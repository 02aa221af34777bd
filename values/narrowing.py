"""An input to an average in a narrow precision. Its copy is no wider than what travels.

A large value goes through the plan in segments. That keeps the work between two messages small, and
every buffer but the input and the result. Two segments take their rounds in turn, so that the link
carries one while the agent works on the other. Leaves of an integer type are not narrowed: they go
first, in float64, as a segment of their own.
"""

import copy
import hashlib
import itertools
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ..algorithm.arithmetic import Estimate, no_weight_error
from ..algorithm.narrow import NARROW, Lanes
from ..algorithm.plan import Move, Plan, Relay, Rounds, Seats, Trader
from ..algorithm.schedules import Schedule
from ..protocol.errors import BadValueError
from ..protocol.specs import Operation, Spec, digest
from . import limits, starts
from .contribution import Contribution, Finished
from .figures import MAX_WHOLE_NUMBERS, Tally
from .forms import SplitValue, put_together
from .layout import Arrays, Layout, check_fits, empty_array
from .leaves import Leaf, Part

# Each exchange costs CPU time, so long offers are best. But an agent holds about twenty at once,
# and these must come to less than half of the value.
_OFFERS_IN_VALUE = 48
# A segment of this many numbers outweighs a round trip, and is too small for its memory to matter.
_SEGMENT = 2**18
# An offer of this many still fits in one message on a direct link.
_MAX_OFFER = 2**19
# To cut a value of up to this many would cost more in rounds than it saves.
_UNCUT = 2**20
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
        split = split_narrow(value)
        self._lay_out(split)
        limits.check_count(self.count, narrow=True)
        self.precision, parts, self._weight = precision, split.parts, _checked_weight(weight)
        limit = None if bound is None else limits.checked_bound(bound)
        integers = [part for part in parts if not is_text and _is_integer(part)]
        paths = {leaf.path for leaf, _ in integers}
        floats = [(leaf, array.reshape(-1)) for leaf, array in parts if leaf.path not in paths]
        self.layout = Layout([leaf for leaf, _ in floats], NARROW[precision])
        if is_text and self.has_infinities:
            raise BadValueError("the value holds infinity", "; give finite numbers")
        for leaf, flat in floats:
            check_fits(leaf, flat, limit, self.layout.narrow)
        self._hold({leaf.path: flat for leaf, flat in floats})
        self.in_float64 = None
        if integers or not self.layout.count:  # Even a value of empty arrays needs a segment.
            unnarrowed = SplitValue.of_parts(integers or parts)
            self.in_float64 = Contribution(unnarrowed, operation, weight, bound=bound)
        shapes = (leaf.described("integer" if leaf.path in paths else None) for leaf, _ in parts)
        self.spec = Spec(operation, False, limits.checked_tag(tag), 1, tuple(shapes))
        self.digest = hashlib.sha256(digest(self.spec) + precision.encode()).digest()[:8]

    def _hold(self, arrays: Arrays) -> None:
        self._copy = self.layout.packed(arrays, range(self.layout.count))

    def start_of(self, segment: range) -> Estimate:
        return Estimate(self._lanes_of(segment), weight=self._weight)

    def _lanes_of(self, segment: range) -> Lanes:
        return self._copy[segment.start : segment.stop]

    def place_of(self, segment: range, results: "Results") -> Lanes | None:
        """The part of `results` in which this segment can be finished, if there is one.

        A sum has none: its means are multiplied there, while partners may still ask for them.
        """
        is_mean = self.spec.operation == "average"
        return self.layout.view(results.places, segment) if is_mean else None

    def unpack(self, outcome: Estimate, segment: range, size: int, results: "Results") -> None:
        """Add a finished segment of `size` agents to `results`."""
        self.check_usable()
        if not outcome.weight:
            raise no_weight_error()
        times = size if self.spec.operation == "sum" else 1
        self.layout.unpack(outcome.lanes, segment, times, results.arrays, results.tally)

    def has_numbers_of(self, other: Contribution) -> bool:
        if not (isinstance(other, Narrowing) and self.layout.count == other.layout.count):
            return False
        ours, theirs = self.in_float64, other.in_float64
        if ours and theirs and not ours.has_numbers_of(theirs):
            return False
        pairs = ((self._lanes_of(at), other._lanes_of(at)) for at in self._segments(_SEGMENT))
        is_equal = (np.array_equal(a.view(np.uint8), b.view(np.uint8)) for a, b in pairs)
        return self._weight == other._weight and all(is_equal)

    def _segments(self, most_numbers: int) -> list[range]:
        count, per_lane = self.layout.count, self.layout.narrow.per_lane
        if count * per_lane <= _UNCUT:
            return [range(count)] if count else []
        longest = most_numbers // per_lane
        return [part for lanes in self.layout.stretches() for part in _cut_evenly(lanes, longest)]

    def _new_results(self) -> "Results":
        return Results(self.layout.leaves, {})

    def begin(self, schedule: Schedule, place: int) -> tuple[Rounds, Trader]:
        plan = schedule.plan_with_equal_bits(self.count)
        offer = min(-(-self.count // _OFFERS_IN_VALUE), _MAX_OFFER)
        longest = max(_SEGMENT, offer if plan.has_whole_offers else 2 * offer)
        segments = [None] * bool(self.in_float64) + [*self._segments(longest)]
        repeated = _RepeatedPlan(plan, len(segments))
        return repeated, _SegmentTrader(self, repeated, place, segments, self._new_results())

    def finish_seats(self, seats: "_SegmentTrader", size: int) -> Finished:
        seats.finish_segments()
        result, tally = self._result_of(seats.results), seats.results.tally
        if self.count > MAX_WHOLE_NUMBERS:
            return Finished(result, figures=tally.figures())
        return Finished(result, np.array(tally.few))

    def _result_of(self, results: "Results") -> Any:
        return put_together(self._form, results.of)


class Results:
    """What the finished segments have given. A leaf with none of the `arrays` gets a new one."""

    def __init__(self, leaves: list[Leaf], arrays: Arrays) -> None:
        self.arrays = {
            leaf.path: arrays[leaf.path] if leaf.path in arrays else empty_array(leaf)
            for leaf in leaves
        }
        # Those in which segments may be finished. Partners are then sent parts of them.
        self.places = {path: own for path, own in self.arrays.items() if path not in arrays}
        # The results of integer leaves, by path.
        self.integers: dict[str, Any] = {}
        self.tally = Tally()

    def of(self, leaf: Leaf) -> Any:
        if leaf.path in self.integers:
            return self.integers[leaf.path]
        return leaf.as_given(self.arrays[leaf.path].reshape(leaf.shape))


class _RepeatedPlan(NamedTuple):
    """A plan for each segment. Segments 0 and 1 take turns, then 2 and 3, and so on."""

    plan: Plan
    segments: int

    @property
    def at_once(self) -> int:
        return min(self.segments, 2)

    @property
    def rounds(self) -> int:
        """If the last segment has no other to take turns with, those turns are idle."""
        return self.plan.rounds * (self.segments + -self.segments % self.at_once)

    @property
    def stride(self) -> int:
        """Segment i adds i times this to its steps. It is more than any step of the plan."""
        return self.plan.rounds + 2

    def move(self, place: int, round: int) -> Move | None:
        turns, in_pair = divmod(round - 1, self.at_once)
        pair, rounds_before = divmod(turns, self.plan.rounds)
        segment = pair * self.at_once + in_pair
        move = self.plan.move(place, rounds_before + 1) if segment < self.segments else None
        return move and replace(move, step=segment * self.stride + move.step)


class _SegmentTrader(Relay):
    """Holds the seats of the segments under way. A segment is lanes, or None for integers."""

    def __init__(
        self,
        given: Narrowing,
        repeated: _RepeatedPlan,
        place: int,
        segments: list[range | None],
        results: Results,
    ) -> None:
        self._plan, self._stride, self._place = repeated.plan, repeated.stride, place
        self._given, self._segments, self.results = given, segments, results
        self.lead = repeated.at_once - 1
        # The seats of each segment under way, by its index, and how many segments are finished.
        self._seats: dict[int, Seats] = {}
        self._finished = 0

    def _seats_of(self, segment: range | None) -> Seats:
        given = self._given
        if segment is None:
            assert given.in_float64
            return given.in_float64.seats(self._plan, self._place)
        seats = self._plan.seats(self._place, given.start_of(segment), given.layout.narrow)
        if (place := given.place_of(segment, self.results)) is not None:
            seats.finish_in(place)
        return seats

    def _finish(self, segment: range | None, seats: Seats) -> None:
        given, results, size = self._given, self.results, self._plan.size
        if segment is None:
            assert given.in_float64
            finished = given.in_float64.finish(seats.outcome(), size)
            assert finished.flat is not None
            results.integers = finished.result
            results.tally.add(finished.flat)
        else:
            given.unpack(seats.outcome(), segment, size, results)

    def finish_segments(self, before: int | None = None) -> None:
        """Finish those before this index, or else all."""
        for index in range(self._finished, len(self._segments) if before is None else before):
            segment = self._segments[index]
            # An agent that is alone has no rounds, in which it would have taken its seats.
            seats = self._seats.pop(index, None) or self._seats_of(segment)
            self._finish(segment, seats)
            self._finished += 1

    def _route(self, move: Move) -> tuple[Seats, Move]:
        self._given.check_usable()
        index, step = divmod(move.step, self._stride)
        if index not in self._seats:
            self.finish_segments(index - self.lead)
            self._seats[index] = self._seats_of(self._segments[index])
        return self._seats[index], Move(move.partner, step, move.seat)

    def copy_seats(self) -> None:
        self._seats = copy.deepcopy(self._seats)


def _cut_evenly(lanes: range, longest: int) -> list[range]:
    count = -(-len(lanes) // longest)
    cuts = (len(lanes) * index // count for index in range(count + 1))
    return [lanes[start:stop] for start, stop in itertools.pairwise(cuts)]


def split_narrow(value: object) -> SplitValue:
    if isinstance(value, SplitValue):
        return value
    limits.check_count(limits.count_numbers(value, {}), narrow=True)
    return SplitValue(value, passes_through=True, keeps_bfloat16=True)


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


def _checked_weight(weight: object) -> float:
    if weight is None:
        return 1.0
    # With no parts to compare it with, only a single number is accepted.
    factor = float(starts.unweighted_lanes(starts.checked_weight(weight, []))[0])
    if factor > _MAX_WEIGHT:
        raise BadValueError(f"the weight is over {_MAX_WEIGHT:g}", "; scale the weights", "weight")
    return factor
