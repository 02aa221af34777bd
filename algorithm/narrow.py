"""Estimates that travel in fewer bits than float64 has.

Here a lane is a record: a float64 weight, and then a row of 512 numbers. The weight is the sum over
the inputs that the row covers. The numbers are means, not products with a weight, so no weight can
push one out of range. Two estimates are pooled in float32 and rounded again, to the same bits
whichever of them is `own`.
"""

import contextlib
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Estimate, blocks

Float32s = NDArray[np.float32]
Lanes = NDArray[np.void]

ROW = 512

_FLOAT32 = np.finfo(np.float32)
# A smaller share would lose its own digits in float32.
_SMALL_SHARE = 2.0**-60


class Narrow(Arithmetic):
    # Numbers that share a scale come in groups of this many.
    group = 1
    # This many rows are worked on at once, which keeps them and their temporaries in the cache.
    block_rows = 256
    max_magnitude = float(_FLOAT32.max)

    def __init__(self, *fields: tuple[Any, ...]) -> None:
        """The `fields` of a lane follow its weight."""
        self._record = np.dtype([("weight", "<f8"), *fields])
        self.max_lane_bytes = self._record.itemsize
        # Plans only cut and copy lanes, which is quickest if they are plain bytes.
        self.wire_type = np.dtype((np.void, self.max_lane_bytes))

    @abstractmethod
    def _pack(self, rows: Float32s, records: Lanes) -> None: ...

    @abstractmethod
    def _unpack(self, records: Lanes) -> Float32s: ...

    def pack(self, rows: Float32s, weight: float, lanes: Lanes) -> None:
        records = lanes.view(self._record)
        records["weight"] = weight
        self._pack(rows, records)

    def unpack(self, lanes: Lanes) -> Float32s:
        """The rows as float32. They may be a view of `lanes`."""
        return self._unpack(lanes.view(self._record))

    def weight(self, lanes: Lanes) -> float:
        return float(lanes.view(self._record)["weight"][0])

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        ours, theirs = self.weight(own.lanes), self.weight(other.lanes)
        if not (ours and theirs):
            return own if ours else other
        heavy, light = (own.lanes, other.lanes) if ours >= theirs else (other.lanes, own.lanes)
        share = min(ours, theirs) / (ours + theirs)
        # Even with `reuse`: to overwrite a side would take a temporary array, which is slower.
        lanes = np.empty_like(heavy)
        for block in blocks(lanes, self.block_rows):
            self._blend(heavy[block], light[block], None if ours == theirs else share, lanes[block])
        lanes.view(self._record)["weight"] = ours + theirs
        return Estimate(lanes)

    def _blend(self, heavy: Lanes, light: Lanes, share: float | None, out: Lanes) -> None:
        rows = np.empty((len(out), ROW), np.float32)
        _blend(self.unpack(heavy), self.unpack(light), share, rows)
        self._pack(rows, out.view(self._record))

    def spare(self, start: Estimate) -> Estimate:
        return Estimate(np.zeros(len(start.lanes), self.wire_type))


def _blend(heavy: Float32s, light: Float32s, share: float | None, out: Float32s) -> None:
    """The weighted mean, as a correction to the heavier side, so that equal numbers stay equal.

    `share` is the lighter side's part of the weight, or None in a tie. `out` must be neither side,
    since both are needed again if float32 overflows on the way.
    """
    if share is None or share > _SMALL_SHARE:
        with contextlib.suppress(FloatingPointError), np.errstate(all="ignore", over="raise"):
            if share is None:
                np.add(heavy, light, out=out)
                out *= 0.5
            else:
                np.subtract(light, heavy, out=out)
                out *= share
                out += heavy
            return
    with np.errstate(all="ignore"):
        wide = heavy.astype(np.float64)
        out[...] = (wide + light) / 2 if share is None else wide + (light - wide) * share


class _Float32(Narrow):
    block_rows = 512

    def _pack(self, rows: Float32s, records: Lanes) -> None:
        records["numbers"] = rows

    def _unpack(self, records: Lanes) -> Float32s:
        return records["numbers"]

    def _blend(self, heavy: Lanes, light: Lanes, share: float | None, out: Lanes) -> None:
        """It blends the weights' bytes too, since skipping them is slow. `pool` then sets those."""
        _blend(heavy.view("<f4"), light.view("<f4"), share, out.view("<f4"))


class _Bfloat16(Narrow):
    max_magnitude = (2 - 2.0**-7) * 2.0**127

    def _pack(self, rows: Float32s, records: Lanes) -> None:
        records["numbers"] = bfloat16_bits(rows)

    def _unpack(self, records: Lanes) -> Float32s:
        return from_bfloat16_bits(records["numbers"])


def bfloat16_bits(numbers: Float32s) -> NDArray[np.uint32]:
    """The upper half of each float32, rounded to the nearest, and in a tie to the even one."""
    bits = numbers.view(np.uint32)
    rounded: NDArray[Any] = bits >> 16
    rounded &= 1
    rounded += 0x7FFF
    rounded += bits
    rounded >>= 16
    return rounded


def from_bfloat16_bits(bits: NDArray[np.uint16]) -> Float32s:
    wide = bits.astype(np.uint32)
    wide <<= 16
    return wide.view(np.float32)


class _Int8(Narrow):
    """Each group has a scale, which is its largest magnitude over 127."""

    group = 64
    # A scale within these limits gives no quotient over 127, and no product that overflows.
    _SCALES = (_FLOAT32.smallest_normal, np.float32(float(_FLOAT32.max) / 127.001))

    def _pack(self, rows: Float32s, records: Lanes) -> None:
        groups = rows.reshape(len(rows), -1, self.group)
        work = np.abs(groups)
        # As integers, magnitudes are in the same order, and numpy compares them faster.
        largest = work.view(np.int32).max(axis=2, keepdims=True).view(np.float32)
        with np.errstate(all="ignore"):
            records["scales"] = scales = np.clip(largest / 127, *self._SCALES)
            np.rint(np.divide(groups, scales, out=work), out=work)
            records["numbers"] = work

    def _unpack(self, records: Lanes) -> Float32s:
        numbers: Float32s = records["numbers"].astype(np.float32)
        with np.errstate(all="ignore"):
            numbers *= records["scales"]
        return numbers.reshape(-1, ROW)


_GROUPS = ROW // _Int8.group
NARROW: dict[str, Narrow] = {
    "float32": _Float32(("numbers", "<f4", ROW)),
    "bfloat16": _Bfloat16(("numbers", "<u2", ROW)),
    "int8": _Int8(("scales", "<f4", (_GROUPS, 1)), ("numbers", "i1", (_GROUPS, _Int8.group))),
}
