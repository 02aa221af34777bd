"""numpy's .npy files. Only this module imports numpy, and it is imported only for such a file."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cells import guess, packed
from .model import Cell, Reading, Table
from .values import note_marks


def load_array(data: bytes, reading: Reading) -> NDArray[Any]:
    reading.unit = "row"
    try:
        with warnings.catch_warnings(action="ignore"):
            array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        # A damaged header fails with whatever numpy's tokenizer or allocator happens to raise.
        pickled = "holds pickled objects, which are never loaded; save it with dtype=float"
        damaged = "is a damaged or cut-off .npy file; save it again"
        raise reading.error(pickled if "allow_pickle" in str(error) else damaged) from None
    if array.dtype.names is None and array.dtype.kind not in "iuf":
        raise reading.error(f"holds {array.dtype.name}, not real numbers; save it with dtype=float")
    if not array.size:
        raise reading.error("is an empty array; give at least one number")
    reading.check_size(1, array.size * len(array.dtype.names or "1"))
    return array


def array_value(array: NDArray[Any], reading: Reading) -> Any | None:
    """The array as one agent's value, unless it has named fields or a cell that is not finite."""
    if array.dtype.names or not np.isfinite(value := _widened(array, reading)).all():
        return None
    note_marks(value.ravel().data, value.ravel().data, "the array", reading)
    return value if value.ndim else value.item()


def array_table(array: NDArray[Any], reading: Reading) -> Table:
    array = np.atleast_1d(array)
    names = array.dtype.names
    fields = [array[name] for name in names or ()]
    if array.ndim > 2 or any(field.ndim > 1 or field.dtype.names for field in fields):
        raise reading.error(
            f"has shape {array.shape}; give one flat row of finite numbers for each agent"
        )
    reading.check_size(len(array))
    columns: list[Sequence[Cell]] = [
        packed(_widened(f, reading).tolist()) if f.dtype.kind in "iuf" else list(map(str, f))
        for f in fields or array.reshape(len(array), -1).T
    ]
    return Table(list(names) if names else None, columns, range(1, len(array) + 1))


def _widened(array: NDArray[Any], reading: Reading) -> NDArray[Any]:
    """As float64, unless whole numbers would lose digits. What --missing names becomes NaN."""
    # A long double beyond float64 becomes infinite, and is reported as that.
    with np.errstate(over="ignore"):
        wide = array.astype(float)
        if array.dtype.kind != "f" and np.abs(wide).max() >= 2**53:
            return array.astype(array.dtype.newbyteorder("="))
        for mark in {guess(text) for text in reading.options.missing} - {None}:
            # Compared in the array's own precision, in which -999.9 was stored.
            wide[array == (array.dtype.type(mark) if array.dtype.kind == "f" else mark)] = np.nan
    return wide
