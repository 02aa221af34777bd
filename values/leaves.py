"""One number or array of a value: its numbers, and how a result takes its type again."""

import hashlib
import importlib
import json
import numbers
import reprlib
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.specs import LABELS_FOLLOW
from ..protocol.text import printable
from .labels import Labels, labels_of

_FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)


class Leaf(NamedTuple):
    """It holds no data. `shape` and `integers` are in the order that all agents share."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    wrap: Callable[[NDArray[Any]], Any]
    # Which of its numbers are of an integer type: all, none, or a flat mask.
    integers: bool | NDArray[np.bool_] = False
    labels: Labels | None = None
    # Its numbers are held as float32, since numpy has no such type of its own.
    is_bfloat16: bool = False
    # What passes through an average: None, or for each number 0 or the sign of its infinity.
    is_none: bool = False
    infinities: NDArray[np.int8] | None = None

    @property
    def described(self) -> tuple[str, tuple[int, ...]]:
        """Its entry in a spec."""
        text = self.labels and self.labels.text
        if self.is_none:
            text = '{"value": ["None"]}'
        elif (signs := self.infinities) is not None:
            mark = hashlib.sha256(signs.tobytes()).hexdigest()[:16]
            text = with_fact(text, "infinities", f"({np.count_nonzero(signs):,}, hash {mark})")
        return self.path + LABELS_FOLLOW + text if text else self.path, self.shape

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
        """From an array of its shape and dtype, or of the bits of bfloat16."""
        return self.wrap(self.labels.undo(array) if self.labels else array)

    def described_with_type(self, name: str) -> tuple[str, tuple[int, ...]]:
        path, _, text = self.described[0].partition(LABELS_FOLLOW)
        return path + LABELS_FOLLOW + with_fact(text, "type", name), self.shape


def with_fact(text: str | None, name: str, fact: str) -> str:
    return json.dumps(json.loads(text or "{}") | {name: [fact]}, sort_keys=True)


Part = tuple[Leaf, NDArray[Any]]


def part_of(value: Any, path: str, keeps_bfloat16: bool = False) -> Part:
    """With `keeps_bfloat16`, the array of such a value holds its bits, and is no wider copy."""
    is_bfloat16 = _is_bfloat16(value)
    array = _as_array(value, path, _bits_of if is_bfloat16 and keeps_bfloat16 else as_numbers)
    is_narrow = array.dtype.kind == "f" and array.dtype.itemsize < 8
    dtype = _FLOAT32 if is_bfloat16 else array.dtype.newbyteorder("=") if is_narrow else _FLOAT64
    integers = not is_bfloat16 and _integers(value, array)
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


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and not hasattr(value, "iloc")


def _device_of(tensor: Any) -> Any:
    """None for the CPU."""
    device = getattr(tensor, "device", None)
    return None if getattr(device, "type", "cpu") == "cpu" else device


def _on_cpu(tensor: Any) -> Any:
    return tensor.detach() if _device_of(tensor) is None else tensor.detach().cpu()


def _bits_of(value: Any) -> NDArray[np.uint16]:
    if _is_tensor(value):
        value = _on_cpu(value).view(importlib.import_module("torch").int16)
    return np.asarray(value).view(np.uint16)


def as_numbers(value: Any) -> NDArray[Any]:
    if _is_tensor(value):
        value = _on_cpu(value).float() if _is_bfloat16(value) else _on_cpu(value)
    array = np.asarray(value)
    return array.astype(_FLOAT32) if _is_bfloat16(array) else array


def _as_array(value: Any, path: str, convert: Callable[[Any], NDArray[Any]]) -> NDArray[Any]:
    where = f"the value{printable(path, 200)}"
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise BadValueError(f"{where} has masked entries", "; fill them first")
    try:
        array = convert(value)
    except (ValueError, TypeError, RuntimeError) as error:
        cause = printable(str(error), 200)
        raise BadValueError(f"{where} is not a regular array", f": {cause}") from None
    if isinstance(value, list | tuple) and array.dtype == _FLOAT64 and (abs(array) >= 2**53).any():
        # numpy has rounded any long integer that stood beside a float; exact mode needs it whole.
        return np.array(value, dtype=object)
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Real | Decimal) for x in array.flat):
        return array
    raise BadValueError(
        f"{where} is not made of real numbers",
        f": {printable(reprlib.repr(value))}; give numbers, arrays or mappings",
    )


def _integers(value: Any, array: NDArray[Any]) -> bool | NDArray[np.bool_]:
    """A list or a table may have integers beside floats, which its array no longer shows."""
    if array.dtype.kind in "iub":
        return True
    if hasattr(type(value), "iloc") and array.ndim == 2:
        return np.broadcast_to([dtype.kind in "iub" for dtype in value.dtypes], array.shape)
    if array.dtype.kind != "O" and not isinstance(value, list | tuple):
        return False
    items = np.array(value, dtype=object).ravel()
    whole = {
        kind for kind in set(map(type, items)) if issubclass(kind, numbers.Integral | np.bool_)
    }
    return bool(whole) and np.array([type(item) in whole for item in items]).reshape(array.shape)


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
    if _is_tensor(value) and (device := _device_of(value)) is not None:
        return lambda array: wrap(array).to(device)
    return wrap


def _bfloat16_wrapper(value: Any) -> Callable[[NDArray[Any]], Any]:
    dtype = value.dtype
    wrap = _wrapper(value, dtype)
    if isinstance(dtype, np.dtype):
        return lambda a: wrap(a.view(dtype) if a.dtype == np.uint16 else a.astype(dtype))
    return lambda a: (
        wrap(a.view(np.int16)).view(dtype) if a.dtype == np.uint16 else wrap(a).to(dtype)
    )


def _round_to_bfloat16(array: NDArray[Any]) -> NDArray[Any]:
    """To 8 significant bits in one rounding. Going by way of float32 would round twice."""
    last_bit = np.maximum(np.frexp(array)[1], -125) - 8
    return np.asarray(np.ldexp(np.rint(np.ldexp(array, -last_bit)), last_bit))
