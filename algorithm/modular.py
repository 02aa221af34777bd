"""Sums modulo 2**w, in which masks cancel exactly. Every estimate of one length has one size."""

import operator

import numpy as np

from .arithmetic import Arithmetic, Bytes, Estimate

# In units of 2**MIN_EXPONENT, this holds the sum of 10,000 products of two float64, with its sign.
WIDE_BYTES = 536
_ALL_BITS = (1 << 8 * WIDE_BYTES) - 1


class Words(Arithmetic):
    """Machine words, which wrap round by themselves."""

    wire_type = np.dtype("<i8")
    max_lane_bytes = 8

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        out = other.lanes if reuse and other.lanes.flags.writeable else None
        return Estimate(np.add(own.lanes, other.lanes, out=out))


class Wide(Words):
    """Python's integers. A lane may stray past the modulus until it is encoded."""

    max_lane_bytes = WIDE_BYTES

    def pool_encoded(self, own: Bytes, received: Bytes, lanes: int) -> Bytes:
        sums = map(operator.add, wide_integers(own, lanes), wide_integers(received, lanes))
        return wide_bytes(list(sums))

    def encode(self, estimate: Estimate) -> Bytes:
        return wide_bytes(estimate.lanes.tolist())

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        return Estimate(np.array(wide_integers(data, lanes), dtype=object))


def wide_bytes(lanes: list[int]) -> bytes:
    return b"".join([(lane & _ALL_BITS).to_bytes(WIDE_BYTES, "little") for lane in lanes])


def wide_integers(data: Bytes, lanes: int) -> list[int]:
    """Each lane as the integer nearest 0 that it stands for."""
    if len(data) != WIDE_BYTES * lanes:
        raise ValueError("wrong length")
    starts = range(0, len(data), WIDE_BYTES)
    return [int.from_bytes(data[at : at + WIDE_BYTES], "little", signed=True) for at in starts]
