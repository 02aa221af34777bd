"""A leaf is one number or array in a value. This reads its numbers, and gives a result its type."""

import hashlib
import importlib
import json
import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.specs import LABELS_FOLLOW
from ..protocol.text import printable
from .labels import Labels, columns_of, labels_of, rows_of

_FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)


class Leaf(NamedTuple):
    """All about a leaf but its numbers. `shape` and `integers` are in the agents' shared order."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    # Turns an array into the caller's type, such as a float, a list or a tensor.
    wrap: Callable[[NDArray[Any]], Any]
    # Which of its numbers are of an integer type: all, none, or a flat mask.
    integers: bool | NDArray[np.bool_] = False
    labels: Labels | None = None
    # Its numbers are held as float32, since numpy has no such type of its own.
    is_bfloat16: bool = False
    is_none: bool = False
    # If it holds any infinity: the sign of each, and 0 for each finite number.
    infinities: NDArray[np.int8] | None = None

    def described(self, type_name: str | None = None) -> tuple[str, tuple[int, ...]]:
        """Its entry in a spec. With `type_name`, other agents must give the same name."""
        facts = dict(self.labels.facts) if self.labels else {}
        if self.is_none:
            facts["value"] = ["None"]
        if (signs := self.infinities) is not None:
            mark = hashlib.sha256(signs.tobytes()).hexdigest()[:16]
            facts["infinities"] = [f"({np.count_nonzero(signs):,}, hash {mark})"]
        if type_name:
            facts["type"] = [type_name]
        text = LABELS_FOLLOW + json.dumps(facts, sort_keys=True) if facts else ""
        return self.path + text, self.shape

    @property
    def type_name(self) -> str:
        return "bfloat16" if self.is_bfloat16 else self.dtype.name

    def overflow(self) -> UndefinedError:
        where = printable(self.path, 200)
        return UndefinedError(f"the result{where} overflows {self.type_name}; give float64 inputs")

    def restore(self, lanes: NDArray[np.float64]) -> Any:
        array: NDArray[Any] = lanes.reshape(self.shape)
        if self.dtype != _FLOAT64:
            with np.errstate(all="ignore"):
                array = _round_to_bfloat16(array) if self.is_bfloat16 else array
                array = array.astype(self.dtype)
            if not np.isfinite(array).all():
                raise self.overflow()
        if (signs := self.infinities) is not None:
            array = np.where(signs, np.copysign(np.inf, signs), array).astype(self.dtype)
        return self.as_given(array)

    def as_given(self, array: NDArray[Any]) -> Any:
        """Give the caller's order and type to an array of its dtype, or of bfloat16's bits."""
        return self.wrap(self.labels.undo(array) if self.labels else array)


# A leaf with its numbers.
Part = tuple[Leaf, NDArray[Any]]
# An array in which no number was rounded, and which of them are of an integer type.
_Numbers = tuple[NDArray[Any], bool | NDArray[np.bool_]]


def bad_leaf(path: str, problem: str, cure: str, field: str = "value") -> BadValueError:
    return BadValueError(f"the value{printable(path, 200)} {problem}", cure, field)


def all_finite(array: NDArray[Any]) -> bool:
    if array.size < 8 and all(map(math.isfinite, array.ravel().tolist())):  # Quicker than numpy.
        return True
    with np.errstate(all="ignore"):
        # A finite sum proves it in one pass, and needs no temporary array.
        total = np.einsum(array, range(array.ndim), [])
        return math.isfinite(total) or bool(np.isfinite(array).all())


def part_of(value: Any, path: str, keeps_bfloat16: bool = False) -> Part:
    """With `keeps_bfloat16`, a bfloat16 value gives its raw bits, which saves a wider copy."""
    is_bfloat16 = _is_bfloat16(value)
    convert = bits_of if is_bfloat16 and keeps_bfloat16 else as_numbers
    array, integers = _numbers_of(value, path, convert)
    is_narrow = array.dtype.kind == "f" and array.dtype.itemsize < 8
    dtype = _FLOAT32 if is_bfloat16 else array.dtype.newbyteorder("=") if is_narrow else _FLOAT64
    integers = not is_bfloat16 and integers
    if labels := labels_of(value, array.ndim):
        array = labels.arrange(array)
    if not isinstance(integers, bool):
        integers = (labels.arrange(integers) if labels else integers).ravel()
    wrap = _bfloat16_wrapper(value) if is_bfloat16 else _wrapper(value, dtype)
    return Leaf(path, array.shape, dtype, wrap, integers, labels, is_bfloat16), array


def _is_bfloat16(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    # numpy's own types are ruled out first, since they are slow to print.
    return getattr(dtype, "kind", "V") == "V" and str(dtype).endswith("bfloat16")


def is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and not hasattr(value, "iloc")


def device_of(tensor: Any) -> Any:
    """None for the CPU."""
    device = getattr(tensor, "device", None)
    return None if getattr(device, "type", "cpu") == "cpu" else device


def _on_cpu(tensor: Any) -> Any:
    return tensor.detach() if device_of(tensor) is None else tensor.detach().cpu()


def bits_of(value: Any) -> NDArray[np.uint16]:
    if is_tensor(value):
        value = _on_cpu(value).view(importlib.import_module("torch").int16)
    return np.asarray(value).view(np.uint16)


def as_numbers(value: Any) -> NDArray[Any]:
    if is_tensor(value):
        value = _on_cpu(value).float() if _is_bfloat16(value) else _on_cpu(value)
    if type(getattr(value, "dtype", None)).__name__ in ("Int128", "UInt128"):  # numpy has neither.
        return np.array(value.to_list(), dtype=object)
    array = np.asarray(value)
    return array.astype(_FLOAT32) if _is_bfloat16(array) else array


def _numbers_of(value: Any, path: str, convert: Callable[[Any], NDArray[Any]]) -> _Numbers:
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise bad_leaf(path, "has masked entries", "; fill them first")
    try:
        columns = columns_of(value)
        array, integers = (
            _table(value, columns, path) if columns else _with_integers(value, convert(value))
        )
    except BadValueError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise bad_leaf(path, "is not a regular array", f": {printable(str(error), 200)}") from None
    if not _is_real(array):
        cure = f": {printable(reprlib.repr(value))}; give numbers, arrays or mappings"
        raise bad_leaf(path, "is not made of real numbers", cure)
    return array, integers


def _is_real(array: NDArray[Any]) -> bool:
    if array.dtype.kind != "O":
        return array.dtype.kind in "fiub"
    kinds = set(map(type, array.flat))
    real = numbers.Real | Decimal | np.bool_
    return np.timedelta64 not in kinds and all(issubclass(kind, real) for kind in kinds)


def _table(value: Any, named: list[tuple[Any, Any]], path: str) -> _Numbers:
    """Each column is checked by itself, since a table's own array casts them all to one type.

    That would round long integers beside floats, and in Polars turn dates into numbers.
    """
    columns = [as_numbers(column) for _, column in named]
    for (name, _), column in zip(named, columns, strict=True):
        if column.ndim != 1 or not _is_real(column):
            cause = f": column {printable(reprlib.repr(name))} holds something else; leave it out"
            raise bad_leaf(path, "is not made of real numbers", cause)
    is_mixed = len({column.dtype for column in columns}) > 1
    if any(c.dtype.kind == "O" or (is_mixed and _has_long_integers(c)) for c in columns):
        array = np.stack([column.astype(object) for column in columns], axis=-1)
        return _with_integers(value, array.reshape(*rows_of(value), len(columns)))
    array, integers = np.asarray(value), [column.dtype.kind in "iub" for column in columns]
    return array, all(integers) or (any(integers) and np.broadcast_to(integers, array.shape))


def _has_long_integers(column: NDArray[Any]) -> bool:
    return column.dtype.kind in "iu" and bool(((column > 2**53) | (column < -(2**53))).any())


def _with_integers(value: Any, array: NDArray[Any]) -> _Numbers:
    """Find the integers. In a list that also has floats, numpy has hidden or rounded them."""
    if array.dtype.kind in "iub":
        return array, True
    if array.dtype.kind != "O" and not (array.dtype.kind == "f" and isinstance(value, Sequence)):
        return array, False
    items = array if array.dtype.kind == "O" else np.array(value, dtype=object)
    kinds = set(map(type, items.flat))
    whole = {kind for kind in kinds if issubclass(kind, numbers.Integral | np.bool_)}
    if not whole:
        return array, False
    integers = np.array([type(item) in whole for item in items.flat]).reshape(array.shape)
    is_rounded = array.dtype == _FLOAT64 and (abs(array[integers]) >= 2**53).any()
    return items if is_rounded else array, integers


def _wrapper(value: Any, dtype: np.dtype[Any]) -> Callable[[NDArray[Any]], Any]:
    if isinstance(value, np.ndarray):
        return np.asarray
    if isinstance(value, list):
        return np.ndarray.tolist
    if isinstance(value, tuple):
        return lambda array: tuple(array.tolist())
    if isinstance(value, numbers.Number | np.generic):
        return float if dtype == _FLOAT64 else dtype.type
    # A tensor turns an array back into a tensor with this part of the array protocol.
    wrap: Callable[[NDArray[Any]], Any] = getattr(value, "__array_wrap__", np.asarray)
    device = device_of(value) if is_tensor(value) else None
    # The result for integers is float64, which Apple's GPUs lack. So it stays on the CPU, from
    # where `load_state_dict` and `copy_` take it.
    if device is None or (device.type == "mps" and dtype == _FLOAT64):
        return wrap
    return lambda array: wrap(array).to(device)


def _bfloat16_wrapper(value: Any) -> Callable[[NDArray[Any]], Any]:
    dtype = value.dtype
    wrap = _wrapper(value, dtype)
    if isinstance(dtype, np.dtype):
        return lambda a: wrap(a.view(dtype) if a.dtype == np.uint16 else a.astype(dtype))
    return lambda a: (
        wrap(a.view(np.int16)).view(dtype) if a.dtype == np.uint16 else wrap(a).to(dtype)
    )


def _round_to_bfloat16(array: NDArray[Any]) -> NDArray[Any]:
    """Round to 8 significant bits at once. Going by way of float32 would round twice."""
    last_bit = np.maximum(np.frexp(array)[1], -125) - 8
    return np.asarray(np.ldexp(np.rint(np.ldexp(array, -last_bit)), last_bit))
