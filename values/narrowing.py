"""An input to an average in a narrow precision. Its copy is no wider than what travels."""

import hashlib
from typing import Any

import numpy as np

from ..algorithm.arithmetic import Estimate
from ..algorithm.narrow import NARROW, ROW
from ..algorithm.plan import Rounds, Trader
from ..algorithm.schedules import Schedule
from ..algorithm.segments import RepeatedPlan, Segment, SegmentTrader
from ..protocol.errors import BadValueError
from ..protocol.specs import Operation, Spec, digest
from . import limits, memory, starts
from .contribution import Contribution, Finished
from .figures import MAX_WHOLE_NUMBERS, Tally
from .forms import Pieces, put_together
from .leaves import Part
from .rows import Unpacker, packed

# Large enough that a round trip is little beside it, and small enough to stay near the CPU.
_SEGMENT_ROWS = 2**19 // ROW
# Weights are added up.
_MAX_WEIGHT = 1e300


class Narrowing(Contribution):
    """Its leaves of an integer type are a segment of their own, in float64, which comes first.

    With `is_text`, as on the command line, a number that is written whole is a float all the same.
    """

    hidden_bound, is_private, has_zero_weight = None, False, False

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
        pieces = Pieces(value, passes_through=True, keeps_bfloat16=True)
        self._form, parts = pieces.form, pieces.parts
        self.count = sum(array.size for _, array in parts)
        _check_count(self.count)
        memory.prepare_for(self.count)
        if not parts or (isinstance(value, list | tuple) and not value):
            raise BadValueError("the value holds no numbers", "; give at least one")
        self.precision, self._narrow_arithmetic = precision, NARROW[precision]
        factor, limit = (
            _checked_weight(weight),
            None if bound is None else limits.checked_bound(bound),
        )
        whole = [part for part in parts if not is_text and _is_whole(part)]
        paths = {leaf.path for leaf, _ in whole}
        floats = [part for part in parts if part[0].path not in paths]
        self._leaves = [leaf for leaf, _ in floats]
        self._infinite = [leaf for leaf in self._leaves if leaf.infinities is not None]
        if is_text and self._infinite:
            raise BadValueError("the value holds infinity", "; give finite numbers")
        self.start = Estimate(packed(floats, factor, limit, self._narrow_arithmetic))
        self._whole = None
        if whole or not len(self.start.lanes):
            self._whole = Contribution(
                Pieces.of_parts(whole or parts), operation, weight, bound=bound
            )
        shapes = (
            leaf.described_with_type("integer") if leaf.path in paths else leaf.described
            for leaf, _ in parts
        )
        self.spec = Spec(operation, False, limits.checked_tag(tag), 1, tuple(shapes))
        self.digest = hashlib.sha256(digest(self.spec) + precision.encode()).digest()[:8]

    def has_numbers_of(self, other: Contribution) -> bool:
        if not (isinstance(other, Narrowing) and len(self.start.lanes) == len(other.start.lanes)):
            return False
        if self._whole and other._whole and not self._whole.has_numbers_of(other._whole):
            return False
        segments = zip(self._segments(), other._segments(), strict=True)
        return all(np.array_equal(a.view(np.uint8), b.view(np.uint8)) for a, b in segments)

    def _segments(self) -> list[Any]:
        lanes = self.start.lanes
        if len(lanes) <= 2 * _SEGMENT_ROWS:  # To cut this would save little, and double the rounds.
            return [lanes] if len(lanes) else []
        return np.array_split(lanes, -(-len(lanes) // _SEGMENT_ROWS))

    def begin(self, schedule: Schedule, place: int) -> tuple[Rounds, Trader]:
        times = schedule.size if self.spec.operation == "sum" else 1
        progress = _Progress(
            Unpacker(self._leaves, self._narrow_arithmetic, times, tally := Tally()), tally
        )
        segments = [
            Segment(Estimate(s), self._narrow_arithmetic, progress.floats.take)
            for s in self._segments()
        ]
        if whole := self._whole:

            def finish_whole(estimate: Estimate) -> None:
                finished = whole.finish(estimate, schedule.size)
                assert finished.flat is not None
                progress.whole = finished.result
                tally.add(finished.flat)

            segments.insert(0, Segment(whole.start, whole.arithmetic, finish_whole))
        plan = RepeatedPlan(schedule.plan_with_equal_bits(self.count), len(segments))
        return plan, _Trader(plan, place, segments, progress)

    def finish_seats(self, seats: "_Trader", size: int) -> Finished:
        seats.finish()
        floats, whole = seats.progress.floats, seats.progress.whole
        result = put_together(
            self._form,
            lambda leaf: whole[leaf.path] if leaf.path in whole else floats.result_of(leaf),
        )
        if self.count > MAX_WHOLE_NUMBERS:
            return Finished(result, figures=seats.progress.tally.figures())
        return Finished(result, np.array(seats.progress.tally.few))


class _Progress:
    """What one attempt has finished so far."""

    def __init__(self, floats: Unpacker, tally: Tally) -> None:
        self.floats, self.tally = floats, tally
        self.whole: dict[str, Any] = {}


class _Trader(SegmentTrader):
    def __init__(
        self, plan: RepeatedPlan, place: int, segments: list[Segment], progress: _Progress
    ) -> None:
        super().__init__(plan, place, segments)
        self.progress = progress


def check_narrow(precision: str, exact: bool | None, private: bool) -> None:
    if exact:
        problem, cure = (
            f"an exact average is not rounded to {precision}",
            "; leave out one of the two",
        )
        raise BadValueError(problem, cure, "precision")
    if private:
        raise BadValueError(
            f"a private average cannot travel as {precision}",
            ", since masks cancel only if nothing is rounded on the way; leave out precision",
            "precision",
        )


def _is_whole(part: Part) -> bool:
    """A table's integer columns count, but not the whole numbers in a list of floats."""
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
    factor = float(starts.unweighted_lanes(starts.checked_weight(weight, []).parts)[0])
    if factor > _MAX_WEIGHT:
        raise BadValueError(f"the weight is over {_MAX_WEIGHT:g}", "; scale the weights", "weight")
    return factor
