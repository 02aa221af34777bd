"""Takes a large value through a plan in segments, one after another.

So the work between two messages is small, and so is every buffer but the input and the result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from .arithmetic import Arithmetic, Bytes, Estimate
from .plan import Move, Plan, Seats, Trader


class Segment(NamedTuple):
    start: Estimate
    arithmetic: Arithmetic
    # Gets its estimate of all inputs.
    finish: Callable[[Estimate], None]


class RepeatedPlan(NamedTuple):
    plan: Plan
    times: int

    @property
    def rounds(self) -> int:
        return self.plan.rounds * self.times

    @property
    def stride(self) -> int:
        """More than any step of the plan. A segment's steps are counted on from the last one's."""
        return self.plan.rounds + 2

    def move(self, place: int, round: int) -> Move | None:
        segment, rounds_before = divmod(round - 1, self.plan.rounds)
        move = self.plan.move(place, rounds_before + 1)
        return move and replace(move, step=segment * self.stride + move.step)


class SegmentTrader(Trader):
    def __init__(self, repeated: RepeatedPlan, place: int, segments: Sequence[Segment]) -> None:
        self._plan, self._stride, self._place = repeated.plan, repeated.stride, place
        self._segments = segments
        self._begin(0)

    def _begin(self, index: int) -> None:
        self._index, (start, arithmetic, _) = index, self._segments[index]
        self._seats: Seats = self._plan.seats(self._place, start, arithmetic)

    def _reach(self, index: int) -> None:
        """Finish every segment before this one."""
        while self._index < index:
            self._segments[self._index].finish(self._seats.outcome())
            self._index += 1
            if self._index < len(self._segments):
                self._begin(self._index)

    def _within(self, move: Move) -> Move:
        return Move(move.partner, move.step % self._stride, move.seat)

    def offer(self, move: Move) -> Bytes:
        self._reach(move.step // self._stride)
        return self._seats.offer(self._within(move))

    def max_bytes(self, move: Move) -> int:
        return self._seats.max_bytes(self._within(move))

    def room(self, move: Move, size: int) -> memoryview | None:
        return self._seats.room(self._within(move), size)

    def absorb(self, move: Move, received: Bytes) -> None:
        self._seats.absorb(self._within(move), received)

    def finish(self) -> None:
        self._reach(len(self._segments))
