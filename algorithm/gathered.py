"""Carries every input to every seat unchanged, and finds the median of them.

An estimate is a table of float64, with a row for each place. A number that has not arrived has all
its bits set, which is a NaN and so no input. Pooling is then a bitwise AND: it never rounds, and
gives the same bits in any order.
"""

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Estimate, Floats

_NOT_ARRIVED = -1
_ALL_BUT_SIGN = 2**63 - 1


class Gathered(Arithmetic):
    wire_type = np.dtype("<i8")
    max_lane_bytes = 8

    @staticmethod
    def start(own: Floats, place: int, size: int) -> Estimate:
        table = np.full((size, len(own)), _NOT_ARRIVED, np.int64)
        table[place - 1] = own.view(np.int64)
        return Estimate(table.ravel())

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        out = other.lanes if reuse and other.lanes.flags.writeable else None
        return Estimate(np.bitwise_and(own.lanes, other.lanes, out=out))

    def spare(self, start: Estimate) -> Estimate:
        return Estimate(np.full_like(start.lanes, _NOT_ARRIVED))

    @staticmethod
    def table(estimate: Estimate, size: int) -> Floats:
        """A copy, since the estimate may yet be sent again."""
        return estimate.lanes.astype(np.int64).view(np.float64).reshape(size, -1)


def medians(table: Floats) -> Floats:
    """Of each column: the middle number, or the midpoint of the middle two."""
    middle = [(len(table) - 1) // 2, len(table) // 2]
    # As integers, -0.0 comes before 0.0, so every machine picks the same one of the two.
    ranked = np.partition(_in_order(table.view(np.int64)), middle, axis=0)
    low, high = _in_order(ranked[middle]).view(np.float64)
    with np.errstate(all="ignore"):
        midpoints = (low + high) / 2
        # Halving first would lose the last bit of a subnormal, so it is only for an overflow.
        found: Floats = np.where(np.isfinite(midpoints), midpoints, low / 2 + high / 2)
    return found


def _in_order(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """From the bits of floats to integers that sort as they do, or back again."""
    return bits ^ (bits >> 63 & _ALL_BUT_SIGN)
