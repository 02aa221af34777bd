"""From a value's arrays to the rows of a narrow precision, and back, a block at a time.

The arrays are laid end to end. In int8 each begins a new group, so that no two share a scale.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import blocks, no_weight_error
from ..algorithm.narrow import (
    NARROW,
    ROW,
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


class _Run(NamedTuple):
    """Some numbers of one leaf: where they lie in the leaf, and where in each row of a block."""

    leaf: Leaf
    in_leaf: slice
    in_row: slice


class Rows:
    """Where the numbers of these leaves lie among the rows."""

    def __init__(self, leaves: list[Leaf], narrow: Narrow) -> None:
        self.leaves, self.narrow = leaves, narrow
        sizes = [math.prod(leaf.shape) for leaf in leaves]
        padded = (size + -size % narrow.group for size in sizes)
        *self._starts, total = itertools.accumulate(padded, initial=0)
        self._ends = [start + size for start, size in zip(self._starts, sizes, strict=True)]
        self.count = -(-total // ROW)

    def _blocks(self, rows: range) -> Iterator[tuple[slice, list[_Run]]]:
        """Each block, counted from the first of `rows`, with its runs.

        A block is either some rows that one leaf fills, or a single row that leaves share.
        """
        row = rows.start
        while row < rows.stop:
            first = bisect.bisect_right(self._ends, start := row * ROW)
            filled = (self._ends[first] - start) // ROW
            length = min(max(filled, 1), self.narrow.block_rows, rows.stop - row)
            runs, stop = [], start + length * ROW
            for index in range(first, bisect.bisect_left(self._starts, stop)):
                offset = self._starts[index]
                low, high = max(offset, start), min(self._ends[index], stop)
                in_leaf = slice(low - offset, high - offset)
                runs.append(_Run(self.leaves[index], in_leaf, slice(low - start, high - start)))
            yield slice(row - rows.start, row - rows.start + length), runs
            row += length

    def packed(self, arrays: Arrays, weight: float, rows: range) -> Lanes:
        lanes = np.empty(len(rows), self.narrow.wire_type)
        for block, runs in self._blocks(rows):
            parts = [_as_float32(run.leaf, arrays[run.leaf.path][run.in_leaf]) for run in runs]
            if len(parts[0]) >= ROW:
                numbers = parts[0].reshape(-1, ROW)
            else:
                numbers = np.zeros((1, ROW), np.float32)
                for run, part in zip(runs, parts, strict=True):
                    numbers[0, run.in_row] = part
            self.narrow.pack(numbers, weight, lanes[block])
        return lanes

    def unpack(self, lanes: Lanes, rows: range, times: int, arrays: Arrays, tally: Tally) -> None:
        """Write `times` the means in these finished rows to `arrays`. Raises UndefinedError."""
        if not self.narrow.weight(lanes):
            raise no_weight_error()
        with np.errstate(all="ignore"):
            for block, runs in self._blocks(rows):
                numbers = self.narrow.unpack(lanes[block])
                numbers = numbers if times == 1 else numbers * np.float32(times)
                for run in runs:
                    _write(run, numbers[:, run.in_row], arrays[run.leaf.path], tally)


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
    for block in blocks(flat, narrow.block_rows * ROW):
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
    leaf, finite, target = run.leaf, numbers, array[run.in_leaf].reshape(numbers.shape)
    if leaf.infinities is not None:
        signs = leaf.infinities.reshape(-1)[run.in_leaf].reshape(numbers.shape)
        finite = numbers[signs == 0]
        numbers = np.where(signs, np.copysign(np.float32(np.inf), signs), numbers)
    target[...] = bfloat16_bits(numbers) if leaf.is_bfloat16 else numbers
    if finite is numbers and target.dtype == np.float32:
        finite = target  # The same numbers, but contiguous and in the cache.
    if not tally.add(finite):
        raise UndefinedError("the result overflows this precision; scale the inputs down")
    if leaf.is_bfloat16 or leaf.dtype.itemsize < 4:
        limit = NARROW["bfloat16"].max_magnitude if leaf.is_bfloat16 else np.finfo(leaf.dtype).max
        if finite.size and _magnitude(finite) > float(limit) * (1 + 2**-12):
            raise leaf.overflow()
