"""numpy's .npy files."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import guess, packed
from .columns import check_marks
from .model import Cell, Input, Reading, Table


def read_array(data: bytes, reading: Reading) -> Table | Input:
    reading.unit = "row"
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:
        # A damaged header fails with whatever numpy's tokenizer or allocator happens to raise.
        raise reading.error(
            "is damaged, or holds pickled objects; save it again as floats"
        ) from None
    names = list(array.dtype.names or ())
    if not array.size or not (names or array.dtype.kind in "iuf"):
        raise reading.error(f"holds {array.size:,} of {array.dtype.name}; give some real numbers")
    reading.check_size(1, array.size * (len(names) or 1))
    if reading.keeps_shape and not names and np.isfinite(value := _widened(array, reading)).all():
        check_marks(value.ravel().data, reading)
        return Input(value if value.ndim else value.item())
    array = np.atleast_1d(array)
    fields = [array[name] for name in names] or array.reshape(len(array), -1).T
    if array.ndim > 2 or any(field.ndim > 1 or field.dtype.names for field in fields):
        raise reading.error(
            f"has shape {array.shape}; give each agent a flat row of finite numbers"
        )
    reading.check_size(len(array))
    columns: list[Sequence[Cell]] = [
        packed(_widened(f, reading).tolist()) if f.dtype.kind in "iuf" else list(map(str, f))
        for f in fields
    ]
    return Table(names or [""] * len(columns), columns, range(1, len(array) + 1))


def _widened(array: NDArray[Any], reading: Reading) -> NDArray[Any]:
    """As float64, or as integers if it has those alone. What --missing names becomes NaN."""
    with np.errstate(over="ignore"):  # A long double becomes infinite, and is refused as that.
        wide = array.astype(float)
        for mark in {guess(text) for text in reading.options.missing} - {None}:
            # Compared in the array's own precision, in which -999.9 was stored.
            wide[array == (array.dtype.type(mark) if array.dtype.kind == "f" else mark)] = np.nan
    is_whole = array.dtype.kind != "f" and not np.isnan(wide).any()
    return array.astype(array.dtype.kind + "8") if is_whole else wide
