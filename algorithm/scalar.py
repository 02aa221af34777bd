"""The quick path for one number, which is the commonest input.

It gives the same bits as the path for arrays, so agents on either path share a ring. It computes
with Python's own numbers. On a grid that is not sliced it makes no call to numpy at all, since each
one is slow in a process that has just woken.
"""

import math
import struct

import numpy as np

from .arithmetic import (
    EXACT_HEADER,
    MIN_EXPONENT,
    Bytes,
    Estimate,
    Exact,
    Floats,
    Rounded,
    answers,
    corrected,
    exact_header,
    pooled_negatives,
)
from .grid import GridPlan, UnslicedSeat
from .pieces import NO_LANES
from .plan import Move, Plan, Seats
from .rule import whole_factors

# One number and its weight, on the wire.
_LANES = struct.Struct("<2d")
# One exact number, its weight, and the exponent of their unit.
_Total = tuple[int, int, int]


class _OneFloat(Rounded):
    """Quick for one number and its weight. Other shapes, and overflows, go to `Rounded`."""

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        if own.lanes.shape == (2,):
            ours, theirs = own.lanes.tolist(), other.lanes.tolist()
            lanes = corrected(ours[0], theirs[0], parts), corrected(ours[1], theirs[1], parts)
            if math.isfinite(lanes[0] + lanes[1]):
                return Estimate(np.array(lanes), 0, pooled_negatives(own, other))
        return super().pool(own, other, parts, reuse)

    def pool_encoded(self, own: Bytes, received: Bytes, lanes: int) -> Bytes:
        if len(own) == len(received) == _LANES.size:
            number, weight = _LANES.unpack(own)
            other, other_weight = _LANES.unpack(received)
            number, weight = number + other, weight + other_weight
            if math.isfinite(number + weight):
                return _LANES.pack(number * 0.5, weight * 0.5)
        return super().pool_encoded(own, received, lanes)


class _OneExact(Exact):
    """Quick for one number and its weight. Other shapes, such as a slice, go to `Exact`."""

    def mix(
        self, own: Estimate, other: Estimate, step: int, steps: int, reuse: bool = False
    ) -> Estimate:
        if own.lanes.shape != (2,):
            return super().mix(own, other, step, steps)
        (a, b), (c, d) = own.lanes.tolist(), other.lanes.tolist()
        times, surplus = whole_factors(step, steps)
        number, weight, exponent = _added(
            (a, b, own.exponent), (times * c, times * d, other.exponent)
        )
        return Estimate(np.array((number // surplus, weight // surplus), object), exponent)

    def pool_encoded(self, own: Bytes, received: Bytes, lanes: int) -> Bytes:
        return _encoded(_added(_decoded(own), _decoded(received)))

    def encode(self, estimate: Estimate) -> Bytes:
        if len(estimate.lanes) != 2:
            return super().encode(estimate)
        number, weight = estimate.lanes.tolist()
        return _encoded((number, weight, estimate.exponent))

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        if lanes != 2:
            return super().decode(data, lanes)
        number, weight, exponent = _decoded(data)
        return Estimate(np.array((number, weight), object), exponent)


class FloatSeat(UnslicedSeat):
    def totals(self) -> tuple[float, ...]:
        return _LANES.unpack_from(self.held)


class ExactSeat(Seats):
    """A place on a grid. It holds integers, so it need not decode its own bytes each round."""

    def __init__(self, plan: GridPlan, place: int, total: _Total) -> None:
        self._total = total
        self._giving, self._taking = plan.steps_with_guest(place)

    def offer(self, move: Move) -> Bytes:
        return NO_LANES if move.step == self._taking else _encoded(self._total)

    def max_bytes(self, move: Move) -> int:
        return ONE_EXACT.max_bytes(2)

    def absorb(self, move: Move, received: Bytes) -> None:
        if move.step == self._taking > 1:
            self._total = _decoded(received)
        elif move.step != self._giving:
            self._total = _added(self._total, _decoded(received))

    def answers(self, count: int) -> list[Floats]:
        return [answers(self.outcome().lanes, count)]

    def outcome(self) -> Estimate:
        return Estimate(np.array(self._total[:2], object), self._total[2])

    def totals(self) -> tuple[int, int]:
        return self._total[:2]


def _added(own: _Total, other: _Total) -> _Total:
    (a, b, ours), (c, d, theirs) = own, other
    if (shift := ours - theirs) > 0:
        return (a << shift) + c, (b << shift) + d, theirs
    return a + (c << -shift), b + (d << -shift), ours


def _encoded(total: _Total) -> bytes:
    number, weight, exponent = total
    width = (abs(number) | abs(weight)).bit_length() // 8 + 1
    return (
        EXACT_HEADER.pack(exponent, width)
        + number.to_bytes(width, "little", signed=True)
        + weight.to_bytes(width, "little", signed=True)
    )


def _decoded(data: Bytes) -> _Total:
    exponent, width = exact_header(data, 2)
    number = int.from_bytes(data[-2 * width : -width], "little", signed=True)
    return number, int.from_bytes(data[-width:], "little", signed=True), exponent


ONE_FLOAT, ONE_EXACT = _OneFloat(), _OneExact()


def float_seats(plan: Plan, place: int, number: float) -> Seats:
    if type(plan) is not GridPlan or plan.halvings:
        return plan.seats(place, Estimate(np.array((number, 1.0))), ONE_FLOAT)
    held: Bytes = _LANES.pack(number, 1.0)
    if plan.needs_spare(place):
        held = ONE_FLOAT.pool_encoded(held, bytes(len(held)), 2)
    return FloatSeat(plan, place, held, 2, ONE_FLOAT)


def exact_seats(plan: Plan, place: int, number: float) -> Seats:
    """On a grid it needs no spare seat, which would add nothing."""
    lanes = number.as_integer_ratio()  # 0.75 with a weight of 1 is (3, 4), in quarters.
    exponent = 1 - lanes[1].bit_length()
    if type(plan) is not GridPlan or plan.halvings:
        return plan.seats(place, Estimate(np.array(lanes, dtype=object), exponent), ONE_EXACT)
    return ExactSeat(plan, place, (*lanes, exponent))


def widened(number: float) -> int:
    """The number in units of 2**MIN_EXPONENT."""
    top, power = number.as_integer_ratio()
    return top << 1 - power.bit_length() - MIN_EXPONENT
