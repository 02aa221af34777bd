"""numpy's .npy files. Only this module imports numpy, and it is imported only for such a file."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .model import Cell, Reading, Table


def load_array(data: bytes, reading: Reading) -> NDArray[Any]:
    reading.unit = "row"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        # A damaged header fails with whatever numpy's tokenizer or allocator happens to raise.
        if "allow_pickle" in str(error):
            raise reading.error(
                "holds pickled objects, which are never loaded; save it with dtype=float"
            ) from None
        raise reading.error("is a damaged or cut-off .npy file; save it again") from None
    if array.dtype.names is None and array.dtype.kind not in "iuf":
        raise reading.error(f"holds {array.dtype.name}, not real numbers; save it with dtype=float")
    if not array.size:
        raise reading.error("is an empty array; give at least one number")
    reading.check_size(1, array.size * len(array.dtype.names or "1"))
    return array


def array_value(array: NDArray[Any]) -> Any | None:
    """The array as nested lists, unless it has named fields."""
    return None if array.dtype.names else _python(array)


def array_table(array: NDArray[Any], reading: Reading) -> Table:
    array = np.atleast_1d(array)
    names = array.dtype.names
    fields = [array[name] for name in names or ()]
    if array.ndim > 2 or any(field.ndim > 1 or field.dtype.names for field in fields):
        if not names and not np.isfinite(array).all():
            place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
            raise reading.error(f"the value at index {place} is not finite; correct it")
        raise reading.error(
            f"has shape {array.shape}, which is not a table; reshape it to one row for each agent"
        )
    reading.check_size(len(array))
    columns: list[Sequence[Cell]]
    if names:
        columns = [_python(f) if f.dtype.kind in "iuf" else list(map(str, f)) for f in fields]
    else:
        columns = _python(array.reshape(len(array), -1).T)
    return Table(list(names) if names else None, columns, range(1, len(array) + 1))


def _python(array: NDArray[Any]) -> Any:
    # Long doubles stay numpy scalars in tolist(); one beyond float64 is reported as infinite.
    with np.errstate(over="ignore"):
        return (array.astype(float) if array.dtype.kind == "f" else array).tolist()
