"""The quick path for one number, which is the commonest input.

It gives the same bits as the path for arrays, so agents on either path share a ring. It computes
with Python's own numbers. On a grid that is not sliced it makes no call to numpy at all, since each
one is slow in a process that has just woken.
"""

import math
import struct
from collections.abc import Sequence

import numpy as np

from .arithmetic import MIN_EXPONENT, Bytes, Estimate, Rounded, corrected, pooled_negatives
from .grid import GridPlan, WholeSeat
from .modular import Wide, wide_bytes, wide_integers
from .plan import Plan, Seats

# One number and its weight, on the wire.
_LANES = struct.Struct("<2d")


class _OneFloat(Rounded):
    """It leaves slices, whole rings of seats and sums that overflow to `Rounded`."""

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


ONE_FLOAT = _OneFloat()


def float_seats(plan: Plan, place: int, number: float) -> Seats:
    if type(plan) is not GridPlan or plan.halvings:
        return plan.seats(place, Estimate(np.array((number, 1.0))), ONE_FLOAT)
    held: Bytes = _LANES.pack(number, 1.0)
    if plan.needs_spare(place):
        held = ONE_FLOAT.pool_encoded(held, bytes(len(held)), 2)
    return WholeSeat(plan, place, held, 2, ONE_FLOAT)


def float_totals(seats: Seats) -> Sequence[float]:
    if type(seats) is WholeSeat:
        return _LANES.unpack_from(seats.held)
    return tuple(seats.outcome().lanes.tolist())


def widened(number: float) -> int:
    """The number in units of 2**MIN_EXPONENT."""
    top, power = number.as_integer_ratio()
    return top << 1 - power.bit_length() - MIN_EXPONENT


def wide_seats(plan: Plan, place: int, lanes: list[int]) -> Seats:
    """It takes any count of lanes. On a grid it needs no spare seat, which would add nothing."""
    if type(plan) is not GridPlan or plan.halvings:
        return plan.seats(place, Estimate(np.array(lanes, dtype=object)), Wide())
    return WholeSeat(plan, place, wide_bytes(lanes), len(lanes), Wide())


def wide_totals(seats: Seats, lanes: int) -> list[int]:
    data = seats.held if type(seats) is WholeSeat else Wide().encode(seats.outcome())
    return wide_integers(data, lanes)


def mean(total: float, weight: float) -> float:
    """Not finite if there is none. Python rounds a quotient of integers correctly."""
    try:
        return total / weight
    except (OverflowError, ZeroDivisionError):
        return math.nan
