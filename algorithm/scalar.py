"""The quick path for one number, which is the commonest input.

It gives the same bits as the path for arrays, so agents on either path share a ring. Its lanes are
a list of two of Python's own numbers: the input and its weight. So it makes no call to numpy, each
of which is slow in a process that has just woken.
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
    blend,
    corrected,
    exact_header,
    pooled_negatives,
)
from .grid import GridPlan
from .plan import Move, Plan, Seats
from .rule import whole_factors

_TWO_FLOATS = struct.Struct("<2d")


class _OneFloat(Rounded):
    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        ours, theirs = own.lanes, other.lanes
        lanes = [corrected(ours[0], theirs[0], parts), corrected(ours[1], theirs[1], parts)]
        if not math.isfinite(lanes[0] + lanes[1]):
            lanes = blend(np.array(ours), np.array(theirs), parts).tolist()
        return Estimate(lanes, 0, pooled_negatives(own, other))

    def spare(self, start: Estimate) -> Estimate:
        return Estimate([0.0, 0.0])

    def encode(self, estimate: Estimate) -> Bytes:
        data = _TWO_FLOATS.pack(*estimate.lanes)
        return data if estimate.negatives is None else data + estimate.negatives.tobytes()

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        negatives = None if len(data) == _TWO_FLOATS.size else super().decode(data, lanes).negatives
        return Estimate(list(_TWO_FLOATS.unpack_from(data)), 0, negatives)


class _OneExact(Exact):
    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        (a, b), (c, d) = own.lanes, other.lanes
        if (shift := own.exponent - other.exponent) > 0:
            return Estimate([(a << shift) + c, (b << shift) + d], other.exponent)
        return Estimate([a + (c << -shift), b + (d << -shift)], own.exponent)

    def mix(
        self, own: Estimate, other: Estimate, step: int, steps: int, reuse: bool = False
    ) -> Estimate:
        times, surplus = whole_factors(step, steps)
        total = self.pool(own, Estimate([times * lane for lane in other.lanes], other.exponent), 2)
        return Estimate([lane // surplus for lane in total.lanes], total.exponent)

    def spare(self, start: Estimate) -> Estimate:
        return Estimate([0, 0], start.exponent)

    def encode(self, estimate: Estimate) -> Bytes:
        lanes: list[int] = estimate.lanes
        width = (abs(lanes[0]) | abs(lanes[1])).bit_length() // 8 + 1
        return (
            EXACT_HEADER.pack(estimate.exponent, width)
            + lanes[0].to_bytes(width, "little", signed=True)
            + lanes[1].to_bytes(width, "little", signed=True)
        )

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        exponent, width = exact_header(data, 2)
        number = int.from_bytes(data[-2 * width : -width], "little", signed=True)
        return Estimate([number, int.from_bytes(data[-width:], "little", signed=True)], exponent)


_ONE_FLOAT, _ONE_EXACT = _OneFloat(), _OneExact()


class _ExactSum(Seats):
    """A place on a grid that has no guest, and so only adds up what its partners send.

    It gives the same bytes as the grid's own seat does with `_OneExact`, in far fewer calls. In a
    process that has just woken, each call costs more than the arithmetic.
    """

    def __init__(self, number: int, weight: int, exponent: int) -> None:
        self._number, self._weight, self._exponent = number, weight, exponent

    def offer(self, move: Move) -> Bytes:
        width = (abs(self._number) | self._weight).bit_length() // 8 + 1
        # Both lanes as one integer: the number, in two's complement, and the weight above it.
        both = self._weight << 8 * width | self._number % (1 << 8 * width)
        return EXACT_HEADER.pack(self._exponent, width) + both.to_bytes(2 * width, "little")

    def max_bytes(self, move: Move) -> int:
        return _ONE_EXACT.max_bytes(2)

    def absorb(self, move: Move, received: Bytes) -> None:
        exponent, width = exact_header(received, 2)
        both, span = int.from_bytes(received[-2 * width :], "little"), 1 << 8 * width
        weight, number = divmod(both, span)
        if 2 * number >= span:
            number -= span
        unit = min(self._exponent, exponent)
        ours, theirs = self._exponent - unit, exponent - unit
        self._number = (self._number << ours) + (number << theirs)
        self._weight = (self._weight << ours) + (weight << theirs)
        self._exponent = unit

    def answers(self, count: int) -> list[Floats]:
        return [answers([self._number, self._weight], count)]

    def outcome(self) -> Estimate:
        return Estimate([self._number, self._weight], self._exponent)


def seats(plan: Plan, place: int, number: float, exact: bool) -> Seats:
    """A sliced plan parts the number from its weight, so it gets the arithmetic for arrays."""
    if not exact:
        if plan.is_sliced:
            return plan.seats(place, Estimate(np.array([number, 1.0])), Rounded())
        return plan.seats(place, Estimate([number, 1.0]), _ONE_FLOAT)
    top, bottom = number.as_integer_ratio()  # 0.75 with a weight of 1 is 3 and 4, in quarters.
    if plan.is_sliced:
        return plan.seats(place, Exact.start([(top, bottom), (1, 1)]), Exact())
    exponent = 1 - bottom.bit_length()
    if type(plan) is GridPlan and place <= plan.inside and not plan.has_guest(place):
        return _ExactSum(top, bottom, exponent)
    return plan.seats(place, Estimate([top, bottom], exponent), _ONE_EXACT)


def widened(number: float) -> int:
    """The number in units of 2**MIN_EXPONENT."""
    top, power = number.as_integer_ratio()
    return top << 1 - power.bit_length() - MIN_EXPONENT
