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
    Rounded,
    blend,
    corrected,
    pooled_negatives,
)
from .plan import Plan, Seats
from .rule import whole_factors

_TWO_FLOATS = struct.Struct("<2d")
_START = EXACT_HEADER.size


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
        number, weight = estimate.lanes
        width = (abs(number) | weight).bit_length() // 8 + 1
        # Both lanes as one integer: the number, in two's complement, and the weight above it.
        both: int = weight << 8 * width | number % (1 << 8 * width)
        return EXACT_HEADER.pack(estimate.exponent, width) + both.to_bytes(2 * width, "little")

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        exponent, width = EXACT_HEADER.unpack_from(data) if len(data) > _START else (0, 0)
        if not (width and len(data) == _START + 2 * width and MIN_EXPONENT <= exponent <= 0):
            raise ValueError("wrong length or exponent")
        both, span = int.from_bytes(data[_START:], "little"), 1 << 8 * width
        weight, number = divmod(both, span)
        return Estimate([number - span if 2 * number >= span else number, weight], exponent)


_ONE_FLOAT, _ONE_EXACT = _OneFloat(), _OneExact()


def seats(plan: Plan, place: int, number: float, exact: bool) -> Seats:
    """A sliced plan parts the number from its weight, so it gets the arithmetic for arrays."""
    if not exact:
        if plan.is_sliced:
            return plan.seats(place, Estimate(np.array([number, 1.0])), Rounded())
        return plan.seats(place, Estimate([number, 1.0]), _ONE_FLOAT)
    top, bottom = number.as_integer_ratio()  # 0.75 with a weight of 1 is 3 and 4, in quarters.
    if plan.is_sliced:
        return plan.seats(place, Exact.start([(top, bottom), (1, 1)]), Exact())
    return plan.seats(place, Estimate([top, bottom], 1 - bottom.bit_length()), _ONE_EXACT)


def widened(number: float) -> int:
    """The number in units of 2**MIN_EXPONENT."""
    top, power = number.as_integer_ratio()
    return top << 1 - power.bit_length() - MIN_EXPONENT
