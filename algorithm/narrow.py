"""Estimates that travel in fewer bits than float64 has.

Here the lanes are means, not products with a weight, so no weight can push one out of range. The
weight is the sum over the inputs that the estimate covers, and travels beside the lanes. Two
estimates are pooled in float32 and rounded again, to the same bits whichever of them is `own`.
"""

import contextlib
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate, Weighted, blocks, lanes_and_weight

Float32s = NDArray[np.float32]
Lanes = NDArray[Any]

# This many numbers are worked on at once, which keeps them and their temporaries in the cache.
BLOCK = 2**17

_FLOAT32 = np.finfo(np.float32)
# A smaller share would lose its own digits in float32.
_SMALL_SHARE = 2.0**-60


class Narrow(Arithmetic):
    # How many numbers a lane holds, and how many of those share a scale.
    per_lane = group = 1
    max_magnitude = float(_FLOAT32.max)

    def __init__(self, lane_type: Any) -> None:
        self.wire_type = np.dtype(lane_type)
        self.max_lane_bytes = self.wire_type.itemsize

    @abstractmethod
    def pack(self, numbers: Float32s, lanes: Lanes) -> None: ...

    @abstractmethod
    def unpack(self, lanes: Lanes) -> Float32s:
        """The numbers, which may be `lanes` themselves."""

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        ours, theirs = own.weight, other.weight
        if not (ours and theirs):
            return own if ours else other
        heavy, light = (own.lanes, other.lanes) if ours >= theirs else (other.lanes, own.lanes)
        share = None if ours == theirs else min(ours, theirs) / (ours + theirs)
        lanes = other.lanes if reuse and other.lanes.flags.writeable else np.empty_like(heavy)
        with np.errstate(all="ignore", over="raise"):
            for block in blocks(lanes, BLOCK // self.per_lane):
                self._blend(heavy[block], light[block], share, lanes[block])
        return Estimate(lanes, weight=ours + theirs)

    def _blend(self, heavy: Lanes, light: Lanes, share: float | None, out: Lanes) -> None:
        self.pack(_blended(self.unpack(heavy), self.unpack(light), share), out)

    def spare(self, start: Estimate) -> Estimate:
        """It has no weight, so any lanes will do."""
        return Estimate(start.lanes)

    def encode(self, estimate: Estimate) -> Bytes:
        return Weighted.of(super().encode(estimate), estimate.weight)

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        numbers, weight = lanes_and_weight(data)
        return Estimate(super().decode(numbers, lanes).lanes, weight=weight)


def _blended(
    heavy: Float32s, light: Float32s, share: float | None, out: Float32s | None = None
) -> Float32s:
    """The weighted mean, as a correction to the heavier side, so that equal numbers stay equal.

    `share` is the lighter side's part of the weight, or None in a tie. `out` may be either side:
    only the last operation writes to it, and that one cannot overflow. An earlier one that does
    must raise FloatingPointError.
    """
    out = np.empty_like(heavy) if out is None else out
    with contextlib.suppress(FloatingPointError):
        if share is None:
            np.multiply(heavy + light, 0.5, out=out)
            return out
        if share > _SMALL_SHARE:
            correction = light - heavy
            correction *= share
            np.add(heavy, correction, out=out)
            return out
    with np.errstate(all="ignore"):
        wide = heavy.astype(np.float64)
        out[...] = (wide + light) / 2 if share is None else wide + (light - wide) * share
    return out


class _Float32(Narrow):
    def pack(self, numbers: Float32s, lanes: Lanes) -> None:
        lanes[...] = numbers

    def unpack(self, lanes: Lanes) -> Float32s:
        return lanes

    def _blend(self, heavy: Lanes, light: Lanes, share: float | None, out: Lanes) -> None:
        _blended(heavy, light, share, out)


class _Bfloat16(Narrow):
    max_magnitude = (2 - 2.0**-7) * 2.0**127

    def pack(self, numbers: Float32s, lanes: Lanes) -> None:
        lanes[...] = bfloat16_bits(numbers)

    def unpack(self, lanes: Lanes) -> Float32s:
        return from_bfloat16_bits(lanes)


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

    per_lane, group = 512, 64
    _GROUPS = per_lane // group
    _LANE = np.dtype([("scales", "<f4", (_GROUPS, 1)), ("numbers", "i1", (_GROUPS, group))])
    # A scale within these limits gives no quotient over 127, and no product that overflows.
    _SCALES = (_FLOAT32.smallest_normal, np.float32(float(_FLOAT32.max) / 127.001))

    def __init__(self) -> None:
        # Plans only cut and copy lanes, which is quickest if they are plain bytes.
        super().__init__((np.void, self._LANE.itemsize))

    def pack(self, numbers: Float32s, lanes: Lanes) -> None:
        records, groups = lanes.view(self._LANE), numbers.reshape(len(lanes), -1, self.group)
        work = np.abs(groups)
        # As integers, magnitudes are in the same order, and numpy compares them faster.
        largest = work.view(np.int32).max(axis=2, keepdims=True).view(np.float32)
        with np.errstate(all="ignore"):
            records["scales"] = scales = np.clip(largest / 127, *self._SCALES)
            np.rint(np.divide(groups, scales, out=work), out=work)
            records["numbers"] = work

    def unpack(self, lanes: Lanes) -> Float32s:
        records = lanes.view(self._LANE)
        numbers: Float32s = records["numbers"].astype(np.float32)
        with np.errstate(all="ignore"):
            numbers *= records["scales"]
        return numbers.reshape(-1)


NARROW: dict[str, Narrow] = {
    "float32": _Float32("<f4"),
    "bfloat16": _Bfloat16("<u2"),
    "int8": _Int8(),
}
