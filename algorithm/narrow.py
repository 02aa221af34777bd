"""Estimates that travel in fewer bits than float64 has.

A lane is a row of 512 numbers behind the sum of the weights that they cover, which is a float64.
The numbers are means, and not products with a weight, so no weight can push one out of range. Two
groups are pooled in float32, and rounded again. `pool` gives the same bits whichever is `own`.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate

Singles = NDArray[np.float32]
Lanes = NDArray[np.void]

ROW = 512

_FLOAT32 = np.finfo(np.float32)
# A smaller share would lose its own digits in float32.
_SMALL_SHARE = 2.0**-60


class Narrow(Arithmetic):
    # Numbers that share a scale come in groups of this many.
    group = 1
    # So many rows are worked on at once, which keeps them and their temporaries in the cache.
    block_rows = 256
    # The largest magnitude that it can carry.
    most = float(_FLOAT32.max)

    def __init__(self, *fields: tuple[Any, ...]) -> None:
        self._record = np.dtype([("weight", "<f8"), *fields])
        self.max_lane_bytes = self._record.itemsize
        # Plans only cut and copy lanes, which is quickest if they are plain bytes.
        self.wire_type = np.dtype((np.void, self.max_lane_bytes))

    @abstractmethod
    def _pack(self, rows: Singles, records: Lanes) -> None: ...

    @abstractmethod
    def _unpack(self, records: Lanes) -> Singles: ...

    def pack(self, rows: Singles, weight: float, lanes: Lanes) -> None:
        records = lanes.view(self._record)
        records["weight"] = weight
        self._pack(rows, records)

    def unpack(self, lanes: Lanes) -> Singles:
        """It may be a view of `lanes`."""
        return self._unpack(lanes.view(self._record))

    def weight(self, lanes: Lanes) -> float:
        return float(lanes.view(self._record)["weight"][0])

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        ours, theirs = self.weight(own.lanes), self.weight(other.lanes)
        if not (ours and theirs):
            return own if ours else other
        heavy, light = (own.lanes, other.lanes) if ours >= theirs else (other.lanes, own.lanes)
        share = min(ours, theirs) / (ours + theirs)
        lanes = other.lanes if reuse and other.lanes.flags.writeable else np.empty_like(heavy)
        for at in range(0, len(lanes), self.block_rows):
            block = slice(at, at + self.block_rows)
            self._blend(heavy[block], light[block], None if ours == theirs else share, lanes[block])
        lanes.view(self._record)["weight"] = ours + theirs
        return Estimate(lanes)

    def _blend(self, heavy: Lanes, light: Lanes, share: float | None, out: Lanes) -> None:
        rows = self.unpack(heavy)
        _blend(rows, self.unpack(light), share, rows)
        self._pack(rows, out.view(self._record))

    def spare(self, start: Estimate) -> Estimate:
        return Estimate(np.zeros(len(start.lanes), self.wire_type))

    def encode(self, estimate: Estimate) -> Bytes:
        return estimate.lanes.view(np.uint8).data

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        if len(data) != self.max_bytes(lanes):
            raise ValueError("wrong length")
        return Estimate(np.frombuffer(data, self.wire_type))


def _blend(heavy: Singles, light: Singles, share: float | None, out: Singles) -> None:
    """As a correction to the heavier side, so that equal numbers stay as they are.

    `share` is that of the lighter, or None in a tie. `out` may be either side.
    """
    if share is None or share > _SMALL_SHARE:
        try:
            with np.errstate(over="raise", under="ignore", invalid="ignore"):
                mixed = heavy + light if share is None else light - heavy
        except FloatingPointError:
            pass
        else:
            with np.errstate(all="ignore"):
                if share is None:
                    np.multiply(mixed, 0.5, out=out)
                else:
                    np.add(heavy, np.multiply(mixed, share, out=mixed), out=out)
            return
    with np.errstate(all="ignore"):
        wide = heavy.astype(np.float64)
        out[...] = (wide + light) / 2 if share is None else wide + (light - wide) * share


class _Float32(Narrow):
    block_rows = 512

    def __init__(self) -> None:
        super().__init__(("numbers", "<f4", ROW))

    def _pack(self, rows: Singles, records: Lanes) -> None:
        records["numbers"] = rows

    def _unpack(self, records: Lanes) -> Singles:
        return records["numbers"]

    def _blend(self, heavy: Lanes, light: Lanes, share: float | None, out: Lanes) -> None:
        """The bytes of the weights go along, since gaps would make numpy much slower."""
        _blend(heavy.view("<f4"), light.view("<f4"), share, out.view("<f4"))


class _Bfloat16(Narrow):
    most = (2 - 2.0**-7) * 2.0**127

    def __init__(self) -> None:
        super().__init__(("numbers", "<u2", ROW))

    def _pack(self, rows: Singles, records: Lanes) -> None:
        records["numbers"] = bfloat16_bits(rows)

    def _unpack(self, records: Lanes) -> Singles:
        return from_bfloat16_bits(records["numbers"])


def bfloat16_bits(numbers: Singles) -> NDArray[np.uint32]:
    """The upper half of each float32, rounded to the nearest, and in a tie to the even one."""
    bits = numbers.view(np.uint32)
    rounded: NDArray[Any] = bits >> 16
    rounded &= 1
    rounded += 0x7FFF
    rounded += bits
    rounded >>= 16
    return rounded


def from_bfloat16_bits(bits: NDArray[np.uint16]) -> Singles:
    wide = bits.astype(np.uint32)
    wide <<= 16
    return wide.view(np.float32)


class _Int8(Narrow):
    """Each group has a scale, which is its largest magnitude over 127."""

    group = 64
    # Within these, a quotient cannot pass 127, nor a product overflow.
    _SCALES = (_FLOAT32.smallest_normal, np.float32(float(_FLOAT32.max) / 127.001))

    def __init__(self) -> None:
        groups = ROW // self.group
        super().__init__(("scales", "<f4", (groups, 1)), ("numbers", "i1", (groups, self.group)))

    def _pack(self, rows: Singles, records: Lanes) -> None:
        groups = rows.reshape(len(rows), -1, self.group)
        work = np.abs(groups)
        # As integers, magnitudes are in the same order, and numpy compares them faster.
        largest = work.view(np.int32).max(axis=2, keepdims=True).view(np.float32)
        with np.errstate(all="ignore"):
            records["scales"] = scales = np.clip(largest / 127, *self._SCALES)
            np.rint(np.divide(groups, scales, out=work), out=work)
            records["numbers"] = work

    def _unpack(self, records: Lanes) -> Singles:
        numbers: Singles = records["numbers"].astype(np.float32)
        with np.errstate(all="ignore"):
            numbers *= records["scales"]
        return numbers.reshape(-1, ROW)


NARROW: dict[str, Narrow] = {"float32": _Float32(), "bfloat16": _Bfloat16(), "int8": _Int8()}
