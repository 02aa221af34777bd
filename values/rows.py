"""From a value's arrays to the rows of a narrow precision, and back, a block at a time.

The arrays follow each other. Each starts a new group, so that no two share a scale.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import Estimate
from ..algorithm.narrow import (
    NARROW,
    ROW,
    Lanes,
    Narrow,
    Singles,
    bfloat16_bits,
    from_bfloat16_bits,
)
from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.text import printable
from .figures import Tally
from .leaves import Leaf, Part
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
) -> Iterator[Singles]:
    flat, where = array.reshape(-1), f"the value{printable(leaf.path, 200)}"
    is_bits = leaf.is_bfloat16 and flat.dtype == np.uint16
    # `passing` has found such an array finite, unless it is the whole value and one number.
    fits = is_bits or (flat.dtype == np.float32 and narrow.most >= _FLOAT32.max)
    is_checked, largest = bound is not None or not fits or not leaf.shape, 0.0
    for at in range(0, len(flat), length := narrow.block_rows * ROW):
        block = flat[at : at + length]
        block = from_bfloat16_bits(block) if is_bits else block
        if is_checked:
            if not (magnitude := _magnitude(block)) <= narrow.most:
                problem = "NaN" if magnitude != magnitude else "a number beyond this precision"
                cure = f"; it carries finite numbers up to {narrow.most:.3g}"
                raise BadValueError(f"{where} holds {problem}", cure)
            if bound is not None and magnitude > bound:
                check_within(block.astype(float), bound, leaf.path)
            largest = max(largest, magnitude)
        yield block.astype(np.float32, copy=False)
    if 0 < largest < float(_FLOAT32.smallest_normal) and leaf.dtype.itemsize > 4:
        raise BadValueError(
            f"{where} is too small for this precision", "; scale it, or use float64"
        )
    yield np.zeros(-len(flat) % narrow.group, np.float32)


def _magnitude(block: NDArray[Any]) -> float:
    try:
        numbers = block if block.dtype.kind == "f" else block.astype(float)
    except OverflowError:
        return np.inf
    return float(np.maximum(numbers.max(), -numbers.min()))


def _in_rows(blocks: Iterator[Singles]) -> Iterator[Singles]:
    """Each must be used before the next is asked for. Zeros fill the last row."""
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

    def __init__(self, leaves: list[Leaf], narrow: Narrow, times: int, tally: Tally) -> None:
        self._leaves, self._narrow, self._times, self._tally = leaves, narrow, times, tally
        self._arrays = {
            leaf.path: np.empty(leaf.shape, np.uint16 if leaf.is_bfloat16 else leaf.dtype)
            for leaf in leaves
        }
        # Which leaf comes next, and how much of it has come.
        self._index = self._at = 0

    def take(self, estimate: Estimate) -> None:
        if not self._narrow.weight(estimate.lanes):
            message = "every weight is zero; give some agent a positive one"
            raise UndefinedError(message, field="weight")
        with np.errstate(all="ignore"):
            for at in range(0, len(estimate.lanes), self._narrow.block_rows):
                rows = self._narrow.unpack(estimate.lanes[at : at + self._narrow.block_rows])
                self._share_out(rows if self._times == 1 else rows * np.float32(self._times))

    def _share_out(self, block: Singles) -> None:
        while block.size and self._index < len(self._leaves):
            leaf = self._leaves[self._index]
            flat = self._arrays[leaf.path].reshape(-1)
            rest = flat[self._at :]
            # What lies well within this leaf need not be joined first, which would copy it.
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

    def _write(self, leaf: Leaf, numbers: Singles, target: NDArray[Any]) -> None:
        finite = numbers
        if leaf.infinities is not None:
            signs = leaf.infinities.reshape(-1)[self._at : self._at + numbers.size]
            finite, signs = numbers.reshape(-1)[signs == 0], signs.reshape(numbers.shape)
            numbers = np.where(signs, np.copysign(np.float32(np.inf), signs), numbers)
        target[...] = bfloat16_bits(numbers) if leaf.is_bfloat16 else numbers
        if finite is numbers and target.dtype == np.float32:
            finite = target  # It has no gaps, and is in the cache.
        if not self._tally.add(finite):
            raise UndefinedError("the result overflows this precision; scale the inputs down")
        if leaf.is_bfloat16 or leaf.dtype.itemsize < 4:
            most = NARROW["bfloat16"].most if leaf.is_bfloat16 else float(np.finfo(leaf.dtype).max)
            if finite.size and _magnitude(finite) > most * (1 + 2**-12):
                raise leaf.overflow()

    def result_of(self, leaf: Leaf) -> Any:
        return leaf.as_given(self._arrays[leaf.path])
