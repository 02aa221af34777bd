"""From a value's arrays to the rows of a narrow precision, and back, a block at a time.

The arrays are laid end to end. In int8 each begins a new group, so that no two share a scale.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import Estimate, no_weight_error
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
from .leaves import Leaf, Part, bad_leaf
from .limits import check_within

_FLOAT32 = np.finfo(np.float32)


def packed(parts: list[Part], weight: float, bound: float | None, narrow: Narrow) -> Lanes:
    count = sum(array.size + -array.size % narrow.group for _, array in parts)
    lanes, done = np.empty(-(-count // ROW), narrow.wire_type), 0
    for rows in _in_rows(block for part in parts for block in _blocks(*part, bound, narrow)):
        narrow.pack(rows, weight, lanes[done : done + len(rows)])
        done += len(rows)
    return lanes


def _blocks(
    leaf: Leaf, array: NDArray[Any], bound: float | None, narrow: Narrow
) -> Iterator[Float32s]:
    """A leaf's numbers as float32, checked, and then the zeros that fill its last group."""
    flat = array.reshape(-1)
    is_bits = leaf.is_bfloat16 and flat.dtype == np.uint16
    # `forms` has checked that all is finite, except for a value that is one number.
    fits = is_bits or (flat.dtype == np.float32 and narrow.max_magnitude >= _FLOAT32.max)
    is_checked, largest = bound is not None or not fits or not leaf.shape, 0.0
    for at in range(0, len(flat), length := narrow.block_rows * ROW):
        block = flat[at : at + length]
        block = from_bfloat16_bits(block) if is_bits else block
        if is_checked:
            if not (magnitude := _magnitude(block)) <= narrow.max_magnitude:
                problem = "NaN" if magnitude != magnitude else "a number beyond this precision"
                cure = f"; it carries finite numbers up to {narrow.max_magnitude:.3g}"
                raise bad_leaf(leaf.path, f"holds {problem}", cure)
            if bound is not None and magnitude > bound:
                check_within(block.astype(float), bound, leaf.path)
            largest = max(largest, magnitude)
        yield block.astype(np.float32, copy=False)
    if 0 < largest < float(_FLOAT32.smallest_normal) and leaf.dtype.itemsize > 4:
        raise bad_leaf(leaf.path, "is too small for this precision", "; scale it, or use float64")
    yield np.zeros(-len(flat) % narrow.group, np.float32)


def _magnitude(block: NDArray[Any]) -> float:
    try:
        numbers = block if block.dtype.kind == "f" else block.astype(float)
    except OverflowError:
        return np.inf
    return float(np.maximum(numbers.max(), -numbers.min()))


def _in_rows(blocks: Iterator[Float32s]) -> Iterator[Float32s]:
    """Regroup blocks into whole rows, and fill the last with zeros. One buffer is reused."""
    row, filled = np.empty((1, ROW), np.float32), 0
    for block in blocks:
        if filled:
            first, block = block[: ROW - filled], block[ROW - filled :]
            row[0, filled : filled + len(first)] = first
            if (filled := filled + len(first)) < ROW:
                continue
            yield row
        if whole := len(block) - (filled := len(block) % ROW):
            yield block[:whole].reshape(-1, ROW)
        row[0, :filled] = block[whole:]
    if filled:
        row[0, filled:] = 0
        yield row


class Unpacker:
    """Takes the finished segments in order, and fills an array for each leaf, of its own type."""

    def __init__(self, leaves: list[Leaf], narrow: Narrow, times: int) -> None:
        self._leaves, self._narrow, self._times, self.tally = leaves, narrow, times, Tally()
        self._arrays = {
            leaf.path: np.empty(leaf.shape, np.uint16 if leaf.is_bfloat16 else leaf.dtype)
            for leaf in leaves
        }
        # Which leaf comes next, and how much of it has come.
        self._index = self._at = 0

    def take(self, estimate: Estimate) -> None:
        if not self._narrow.weight(estimate.lanes):
            raise no_weight_error()
        with np.errstate(all="ignore"):
            for at in range(0, len(estimate.lanes), self._narrow.block_rows):
                rows = self._narrow.unpack(estimate.lanes[at : at + self._narrow.block_rows])
                self._share_out(rows if self._times == 1 else rows * np.float32(self._times))

    def _share_out(self, block: Float32s) -> None:
        while block.size and self._index < len(self._leaves):
            leaf = self._leaves[self._index]
            flat = self._arrays[leaf.path].reshape(-1)
            rest = flat[self._at :]
            # Rows that end before this leaf does are written as they are. To flatten them copies.
            if block.ndim > 1 and (inner := block[: max(0, len(rest) - 1) // ROW]).size:
                self._write(leaf, inner, rest[: inner.size].reshape(inner.shape))
                self._at, block = self._at + inner.size, block[len(inner) :]
                continue
            block = block.reshape(-1)
            self._write(leaf, part := block[: len(rest)], rest[: len(part)])
            if len(part) < len(rest):
                self._at += len(part)
                return
            # A block ends where a group does, so it holds the padding too.
            block = block[len(rest) + -len(flat) % self._narrow.group :]
            self._index, self._at = self._index + 1, 0

    def _write(self, leaf: Leaf, numbers: Float32s, target: NDArray[Any]) -> None:
        finite = numbers
        if leaf.infinities is not None:
            signs = leaf.infinities.reshape(-1)[self._at : self._at + numbers.size]
            finite, signs = numbers.reshape(-1)[signs == 0], signs.reshape(numbers.shape)
            numbers = np.where(signs, np.copysign(np.float32(np.inf), signs), numbers)
        target[...] = bfloat16_bits(numbers) if leaf.is_bfloat16 else numbers
        if finite is numbers and target.dtype == np.float32:
            finite = target  # The same numbers, but contiguous and in the cache.
        if not self.tally.add(finite):
            raise UndefinedError("the result overflows this precision; scale the inputs down")
        if leaf.is_bfloat16 or leaf.dtype.itemsize < 4:
            limit = (
                NARROW["bfloat16"].max_magnitude if leaf.is_bfloat16 else np.finfo(leaf.dtype).max
            )
            if finite.size and _magnitude(finite) > float(limit) * (1 + 2**-12):
                raise leaf.overflow()

    def result_of(self, leaf: Leaf) -> Any:
        return leaf.as_given(self._arrays[leaf.path])
