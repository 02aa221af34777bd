"""From a value's arrays to the lanes of a narrow precision, and back, a block at a time.

The arrays are laid end to end. In int8 each begins a new group, so that no two share a scale. In
float32 the lanes of an array are that array, so a long one needs neither packing nor unpacking.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ..algorithm.arithmetic import blocks
from ..algorithm.narrow import (
    BLOCK,
    NARROW,
    Float32s,
    Lanes,
    Narrow,
    bfloat16_bits,
    from_bfloat16_bits,
)
from ..protocol.errors import UndefinedError
from .figures import Tally
from .leaves import Leaf, bad_leaf
from .limits import check_within

# Each leaf's numbers as one flat array, by its path. Those of bfloat16 are its raw bits.
Arrays = dict[str, NDArray[Any]]

_FLOAT32 = np.finfo(np.float32)
# It is quicker to copy a shorter array than to give it messages of its own.
_LONG_ARRAY = 2**19


class _Run(Struct):
    """Some numbers of one leaf: where they lie in the leaf, and where in a block."""

    leaf: Leaf
    in_leaf: slice
    in_block: slice


class Layout:
    """Where the numbers of these leaves lie among the lanes."""

    def __init__(self, leaves: list[Leaf], narrow: Narrow) -> None:
        self.narrow, self._is_float32 = narrow, narrow is NARROW["float32"]
        self.leaves = sorted(leaves, key=self._is_long, reverse=True)
        sizes = [math.prod(leaf.shape) for leaf in self.leaves]
        padded = (size + -size % narrow.group for size in sizes)
        *self._starts, total = itertools.accumulate(padded, initial=0)
        self._ends = [start + size for start, size in zip(self._starts, sizes, strict=True)]
        self.count = -(-total // narrow.per_lane)

    def _is_long(self, leaf: Leaf) -> bool:
        return self._is_float32 and math.prod(leaf.shape) >= _LONG_ARRAY

    def stretches(self) -> list[range]:
        """The lanes of each leaf that should travel apart, and then those of all the rest."""
        cuts = [0, *self._ends[: sum(map(self._is_long, self.leaves))], self.count]
        return [range(*ends) for ends in itertools.pairwise(cuts) if ends[0] < ends[1]]

    def view(self, arrays: Arrays, lanes: range) -> Lanes | None:
        """The part of one array that can serve as these lanes, if there is one."""
        index = bisect.bisect_right(self._ends, lanes.start)
        if not self._is_float32 or lanes.stop > self._ends[index]:
            return None
        leaf, offset = self.leaves[index], self._starts[index]
        if leaf.path not in arrays or leaf.infinities is not None:
            return None
        part = arrays[leaf.path][lanes.start - offset : lanes.stop - offset]
        return part if part.dtype == self.narrow.wire_type and part.flags.c_contiguous else None

    def _blocks(self, lanes: range) -> Iterator[tuple[slice, list[_Run]]]:
        """Each block, counted from the first of `lanes`, with its runs.

        A block is either some lanes that one leaf fills, or a single lane that leaves share.
        """
        lane, per_lane = lanes.start, self.narrow.per_lane
        while lane < lanes.stop:
            first = bisect.bisect_right(self._ends, start := lane * per_lane)
            at, leaf, offset = lane - lanes.start, self.leaves[first], self._starts[first]
            filled = min(self._ends[first] - start, BLOCK) // per_lane
            if length := min(filled, lanes.stop - lane):
                in_leaf = slice(start - offset, start - offset + length * per_lane)
                yield slice(at, at + length), [_Run(leaf, in_leaf, slice(None))]
            else:
                yield slice(at, at + 1), self._runs_in_lane(first, start)
            lane += length or 1

    def _runs_in_lane(self, first: int, start: int) -> list[_Run]:
        """The runs from leaf `first` on, in the lane that begins at the number `start`."""
        runs, stop = [], start + self.narrow.per_lane
        for index in range(first, bisect.bisect_left(self._starts, stop)):
            offset = self._starts[index]
            low, high = max(offset, start), min(self._ends[index], stop)
            in_leaf = slice(low - offset, high - offset)
            runs.append(_Run(self.leaves[index], in_leaf, slice(low - start, high - start)))
        return runs

    def packed(self, arrays: Arrays, lanes: range) -> Lanes:
        packed, per_lane = np.empty(len(lanes), self.narrow.wire_type), self.narrow.per_lane
        for block, runs in self._blocks(lanes):
            parts = [_as_float32(run.leaf, arrays[run.leaf.path][run.in_leaf]) for run in runs]
            if len(numbers := parts[0]) < per_lane:
                numbers = np.zeros(per_lane, np.float32)
                for run, part in zip(runs, parts, strict=True):
                    numbers[run.in_block] = part
            self.narrow.pack(numbers, packed[block])
        return packed

    def unpack(self, means: Lanes, lanes: range, times: int, arrays: Arrays, tally: Tally) -> None:
        """Write `times` the `means` of these lanes to `arrays`. Raises UndefinedError."""
        with np.errstate(all="ignore"):
            for block, runs in self._blocks(lanes):
                numbers = self.narrow.unpack(means[block])
                numbers = numbers if times == 1 else numbers * np.float32(times)
                for run in runs:
                    _write(run, numbers[run.in_block], arrays[run.leaf.path], tally)


def empty_array(leaf: Leaf) -> NDArray[Any]:
    return np.empty(math.prod(leaf.shape), np.uint16 if leaf.is_bfloat16 else leaf.dtype)


def _as_float32(leaf: Leaf, numbers: NDArray[Any]) -> Float32s:
    if leaf.is_bfloat16 and numbers.dtype == np.uint16:
        return from_bfloat16_bits(numbers)
    return numbers.astype(np.float32, copy=False)


def check_fits(leaf: Leaf, flat: NDArray[Any], bound: float | None, narrow: Narrow) -> None:
    """Raises BadValueError unless the leaf's numbers suit this precision and the bound."""
    is_bits = leaf.is_bfloat16 and flat.dtype == np.uint16
    type_fits = is_bits or (flat.dtype == np.float32 and narrow.max_magnitude >= _FLOAT32.max)
    # `forms` has checked that all is finite, except for a value that is one number.
    if type_fits and bound is None and leaf.shape:
        return
    largest = 0.0
    for block in blocks(flat, BLOCK):
        numbers = from_bfloat16_bits(flat[block]) if is_bits else flat[block]
        if not (magnitude := _magnitude(numbers)) <= narrow.max_magnitude:
            problem = "NaN" if magnitude != magnitude else "a number beyond this precision"
            cure = f"; it carries finite numbers up to {narrow.max_magnitude:.3g}"
            raise bad_leaf(leaf.path, f"holds {problem}", cure)
        if bound is not None and magnitude > bound:
            check_within(numbers.astype(float), bound, leaf.path)
        largest = max(largest, magnitude)
    if 0 < largest < float(_FLOAT32.smallest_normal) and leaf.dtype.itemsize > 4:
        raise bad_leaf(leaf.path, "is too small for this precision", "; scale it, or use float64")


def _magnitude(block: NDArray[Any]) -> float:
    try:
        numbers = block if block.dtype.kind == "f" else block.astype(float)
    except OverflowError:
        return np.inf
    return float(np.maximum(numbers.max(), -numbers.min()))


def _write(run: _Run, numbers: Float32s, array: NDArray[Any], tally: Tally) -> None:
    leaf, finite, target = run.leaf, numbers, array[run.in_leaf]
    if leaf.infinities is not None:
        signs = leaf.infinities.reshape(-1)[run.in_leaf]
        finite = numbers[signs == 0]
        numbers = np.where(signs, np.copysign(np.float32(np.inf), signs), numbers)
    if not np.may_share_memory(numbers, target):
        target[...] = bfloat16_bits(numbers) if leaf.is_bfloat16 else numbers
    if not tally.add(finite):
        raise UndefinedError("the result overflows this precision; scale the inputs down")
    if leaf.is_bfloat16 or leaf.dtype.itemsize < 4:
        limit = NARROW["bfloat16"].max_magnitude if leaf.is_bfloat16 else np.finfo(leaf.dtype).max
        if finite.size and _magnitude(finite) > float(limit) * (1 + 2**-12):
            raise leaf.overflow()
