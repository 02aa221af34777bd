"""What passes through an average unchanged, if every agent has it in the same place.

A None or an infinity is left out of the numbers, and noted in the spec. So one that only some
agents have is a mismatch, which names its key.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.narrow import from_bfloat16_bits
from ..protocol.errors import BadValueError
from ..protocol.text import printable
from .leaves import Leaf, Part

_BLOCK = 2**18
_BFLOAT16_INFINITY = 0x7F80


def none_at(path: str) -> Part:
    return Leaf(path, (0,), np.dtype(float), lambda _: None, is_none=True), np.empty(0)


def without_infinities(leaf: Leaf, array: NDArray[Any]) -> Part:
    """Zeros take their place. Raises BadValueError for a NaN."""
    if leaf.is_bfloat16 and array.dtype == np.uint16:
        flat = array.reshape(-1)
        blocks = (flat[at : at + _BLOCK] & 0x7FFF for at in range(0, len(flat), _BLOCK))
        if all(block.max() < _BFLOAT16_INFINITY for block in blocks):
            return leaf, array
        array = from_bfloat16_bits(flat).reshape(array.shape)
    if array.dtype.kind == "O":  # As in a table that has long integers beside its floats.
        floats = [x if isinstance(x, float | np.floating) else 0.0 for x in array.flat]
        leaf, _ = without_infinities(leaf, np.array(floats).reshape(array.shape))
        return leaf, array if leaf.infinities is None else np.where(leaf.infinities, 0, array)
    if array.dtype.kind != "f":
        return leaf, array
    with np.errstate(all="ignore"):
        # A finite sum shows in one pass, and with no array of answers, that there is none.
        if math.isfinite(np.einsum(array, range(array.ndim), [])):
            return leaf, array
    if np.isnan(array).any():
        raise BadValueError(
            f"the value{printable(leaf.path, 200)} holds NaN", "; give finite numbers"
        )
    if not (is_infinite := np.isinf(array)).any():
        return leaf, array
    signs = np.asarray(np.sign(array) * is_infinite, np.int8)
    return leaf._replace(infinities=signs), np.where(is_infinite, 0, array).astype(array.dtype)
