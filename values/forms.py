"""Take a caller's value apart into arrays, and put a result together in the same form."""

import numbers
import reprlib
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.text import printable

_MAX_DEPTH = 16


class Leaf(NamedTuple):
    """One number or array of a value. It holds no data, only how to give the result its type."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    restore: Callable[[NDArray[Any]], Any]


Form = Leaf | dict[Any, "Form"] | list["Form"] | tuple["Form", ...]
Part = tuple[Leaf, NDArray[Any]]

_FLOAT64 = np.dtype(np.float64)
NUMBER = Leaf("", (), _FLOAT64, float)


def take_apart(value: object) -> tuple[Form, list[Part]]:
    """The value's form, and its arrays in an order that the order of keys does not affect."""
    if type(value) is float:
        return NUMBER, [(NUMBER, np.array(value))]
    parts: list[Part] = []
    form = _walk(value, "", 0, parts)
    parts.sort(key=lambda part: part[0].path)
    return form, parts


def _walk(value: Any, path: str, depth: int, parts: list[Part]) -> Form:
    _check_depth(depth)
    if isinstance(value, Mapping):
        return {k: _walk(v, f"{path}[{_key(k)}]", depth + 1, parts) for k, v in value.items()}
    if isinstance(value, list | tuple) and _holds_parts(value, depth):
        forms = [_walk(v, f"{path}[{i}]", depth + 1, parts) for i, v in enumerate(value)]
        return tuple(forms) if isinstance(value, tuple) else forms
    array = _as_array(value, path)
    is_narrow = array.dtype.kind == "f" and array.dtype.itemsize < 8
    dtype = array.dtype.newbyteorder("=") if is_narrow else _FLOAT64
    leaf = Leaf(path, array.shape, dtype, _restorer(value, dtype))
    parts.append((leaf, array))
    return leaf


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise BadValueError(f"the value is nested more than {_MAX_DEPTH} deep", "; flatten it")


def _holds_parts(items: list[Any] | tuple[Any, ...], depth: int) -> bool:
    """Whether a list has arrays or mappings anywhere in it, and so is not itself one array."""
    _check_depth(depth)
    kinds = set(map(type, items))
    if any(map(_is_array_or_mapping, kinds)):
        return True
    return any(issubclass(kind, list | tuple) for kind in kinds) and any(
        _holds_parts(item, depth + 1) for item in items if isinstance(item, list | tuple)
    )


def _is_array_or_mapping(kind: type) -> bool:
    is_array = hasattr(kind, "__array__") and not issubclass(kind, np.generic)
    return is_array or issubclass(kind, Mapping)


def _key(key: object) -> str:
    if isinstance(key, str):
        return repr(str.__str__(key))
    if isinstance(key, numbers.Integral):
        return str(int(key))
    if isinstance(key, tuple):
        return "(" + ", ".join(map(_key, key)) + ")"
    raise BadValueError(
        "a key cannot be matched between agents", f": {reprlib.repr(key)}; use text or ints"
    )


def _as_array(value: Any, path: str) -> NDArray[Any]:
    where = f"the value{printable(path, 200)}"
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise BadValueError(f"{where} has masked entries", "; fill them first")
    try:
        array = np.asarray(value.detach() if hasattr(value, "detach") else value)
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


def _restorer(value: Any, dtype: np.dtype[Any]) -> Callable[[NDArray[Any]], Any]:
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
    return wrap


def put_together(form: Form, flat: NDArray[np.float64], lanes: Mapping[str, slice]) -> Any:
    if form is NUMBER:
        return float(flat[0])
    if isinstance(form, Leaf):
        array: NDArray[Any] = flat[lanes[form.path]].reshape(form.shape)
        if form.dtype != _FLOAT64:
            with np.errstate(all="ignore"):
                array = array.astype(form.dtype)
            if not np.isfinite(array).all():
                raise UndefinedError(f"the result overflows {form.dtype}; give float64 inputs")
        return form.restore(array)
    if isinstance(form, dict):
        return {key: put_together(part, flat, lanes) for key, part in form.items()}
    return type(form)(put_together(part, flat, lanes) for part in form)


def plain(result: Any) -> Any:
    """A result as floats, lists and objects, ready for JSON."""
    if type(result) is float:
        return result
    if isinstance(result, dict):
        return {_encodable(str(key)): plain(part) for key, part in result.items()}
    if isinstance(result, list | tuple):
        return [plain(part) for part in result]
    return np.asarray(result, dtype=np.float64).tolist()


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
