"""Sums modulo 2**w, in which masks cancel exactly. Every estimate of one length has one size."""

import operator
from collections.abc import Iterable

import numpy as np

from .arithmetic import MIN_EXPONENT, Arithmetic, Bytes, Estimate

# In units of 2**MIN_EXPONENT, this holds the sum of 10,000 products of two float64, with its sign.
WIDE_BYTES = 536
_ALL_BITS = (1 << 8 * WIDE_BYTES) - 1
_SIGN_BIT = 1 << 8 * WIDE_BYTES - 1
_WORD = np.dtype("<i8")


class Wide(Arithmetic):
    """Python's integers. A lane may stray past the modulus until it is encoded or read."""

    # The latest lanes to be encoded, and their bytes. The next round starts from those.
    _latest: tuple[list[int], Bytes] = ([], b"")

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        return Estimate(own.lanes + other.lanes)

    def pool_encoded(self, own: Bytes, received: Bytes, lanes: int) -> Bytes:
        if len(received) != len(own):
            raise ValueError("wrong length")
        sums = map(operator.add, self.listed(own, lanes), wide_integers(received))
        return self.encode_listed(list(sums))

    def encode(self, estimate: Estimate) -> Bytes:
        return self.encode_listed(estimate.lanes.tolist())

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        if len(data) != WIDE_BYTES * lanes:
            raise ValueError("wrong length")
        return Estimate(np.array(self.listed(data, lanes), dtype=object))

    def max_bytes(self, lanes: int) -> int:
        return WIDE_BYTES * lanes

    def encode_listed(self, lanes: list[int]) -> bytes:
        data = b"".join([(lane & _ALL_BITS).to_bytes(WIDE_BYTES, "little") for lane in lanes])
        self._latest = (lanes, data)
        return data

    def listed(self, data: Bytes, lanes: int) -> list[int]:
        return self._latest[0] if data is self._latest[1] else wide_integers(data)


def wide_integers(data: Bytes) -> list[int]:
    starts = range(0, len(data), WIDE_BYTES)
    return [int.from_bytes(data[at : at + WIDE_BYTES], "little") for at in starts]


def widened(start: Estimate) -> list[int]:
    """The wide lanes for an estimate of exact mode."""
    return [lane << start.exponent - MIN_EXPONENT for lane in start.lanes.tolist()]


def signed(lanes: Iterable[int]) -> list[int]:
    """The integers nearest 0 that wide lanes stand for."""
    return [((lane + _SIGN_BIT) & _ALL_BITS) - _SIGN_BIT for lane in lanes]


class Words(Arithmetic):
    """Machine words, which wrap round by themselves."""

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        out = other.lanes if reuse and other.lanes.flags.writeable else None
        return Estimate(np.add(own.lanes, other.lanes, out=out))

    def encode(self, estimate: Estimate) -> Bytes:
        return estimate.lanes.astype(_WORD, copy=False).data.cast("B")

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        if len(data) != _WORD.itemsize * lanes:
            raise ValueError("wrong length")
        return Estimate(np.frombuffer(data, _WORD))

    def max_bytes(self, lanes: int) -> int:
        return _WORD.itemsize * lanes
