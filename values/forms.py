"""Take a caller's value apart into arrays, and put a result together in the same form."""

import functools
import numbers
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import BadValueError
from .leaves import NUMBER, Leaf, Part, as_numbers, part_of

_MAX_DEPTH = 16


class Group(NamedTuple):
    """A mapping, a record or a list. `build` makes its result from those of its `items`."""

    items: list["Form"]
    build: Callable[[list[Any]], Any]


Form = Leaf | Group


class Pieces:
    """A value's form, and its arrays in an order that the order of keys does not affect.

    Without `by_label`, it is taken apart as version 0.1 does, which goes by position alone.
    """

    def __init__(self, value: object, by_label: bool = True) -> None:
        self._by_label = by_label
        self.has_labels = False
        self.parts: list[Part] = []
        if type(value) is float:
            self.form: Form = NUMBER
            self.parts.append((NUMBER, np.array(value)))
        else:
            self.form = self._walk(value, "", 0)
            self.parts.sort(key=lambda part: part[0].path)

    def _walk(self, value: Any, path: str, depth: int, is_row: bool = False) -> Form:
        """A row lies within lists of plain numbers, and comes back as a list or a float."""
        _check_depth(depth)

        def walk(keys: Iterable[object], items: Iterable[Any], is_row: bool = False) -> list[Form]:
            paths = (f"{path}[{_key(key)}]" for key in keys)
            return [self._walk(*at, depth + 1, is_row) for at in zip(items, paths, strict=True)]

        if isinstance(value, Mapping):
            keys = list(value)
            return Group(walk(keys, value.values()), lambda got: dict(zip(keys, got, strict=True)))
        if isinstance(value, np.ndarray | np.void) and (names := value.dtype.names):
            build = functools.partial(_records, names, value.shape, isinstance(value, np.void))
            return Group(walk(names, (np.asanyarray(value[name]) for name in names)), build)
        if isinstance(value, list | tuple):
            kinds = _kinds_within(value, depth)
            has_arrays = any(map(_is_array_or_mapping, kinds))
            has_names = self._by_label and any(map(_is_namedtuple, {type(value), *kinds}))
            if has_arrays or has_names:
                self.has_labels |= has_names
                is_named = has_names and _is_namedtuple(type(value))
                fields = type(value)._fields if is_named else range(len(value))  # type: ignore
                kind = tuple if isinstance(value, tuple) and not is_row else list
                return Group(walk(fields, value, not has_arrays), kind)
        leaf, array = part_of(value, path, self._by_label)
        leaf = leaf._replace(wrap=np.ndarray.tolist) if is_row else leaf
        self.has_labels |= leaf.labels is not None
        self.parts.append((leaf, array))
        return leaf


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise BadValueError(f"the value is nested more than {_MAX_DEPTH} deep", "; flatten it")


def _kinds_within(items: list[Any] | tuple[Any, ...], depth: int) -> set[type]:
    """The types in a list and in its lists, as far as needed to tell whether it is one array."""
    _check_depth(depth)
    kinds = set(map(type, items))
    if any(issubclass(kind, list | tuple) for kind in kinds):
        for item in items:
            if any(map(_is_array_or_mapping, kinds)):
                break
            if isinstance(item, list | tuple):
                kinds |= _kinds_within(item, depth + 1)
    return kinds


@functools.lru_cache(maxsize=64)
def _is_array_or_mapping(kind: type) -> bool:
    is_array = hasattr(kind, "__array__") and not issubclass(kind, np.generic)
    return is_array or issubclass(kind, Mapping | np.void)


def _is_namedtuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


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


def _records(
    names: tuple[str, ...], shape: tuple[int, ...], is_one: bool, fields: list[NDArray[Any]]
) -> Any:
    named = list(zip(names, fields, strict=True))
    records = np.empty(shape, [(name, f.dtype, f.shape[len(shape) :]) for name, f in named])
    for name, field in named:
        records[name] = field
    return records[()] if is_one else records


def put_together(form: Form, flat: NDArray[np.float64], lanes: Mapping[str, slice]) -> Any:
    if form is NUMBER:
        return float(flat[0])
    if isinstance(form, Leaf):
        return form.restore(flat[lanes[form.path]])
    return form.build([put_together(item, flat, lanes) for item in form.items])


def plain(result: Any) -> Any:
    """A result as floats, lists and objects, ready for JSON."""
    if type(result) is float:
        return result
    if isinstance(result, dict):
        return {_encodable(str(key)): plain(part) for key, part in result.items()}
    if isinstance(result, list | tuple):
        return [plain(part) for part in result]
    array = as_numbers(result)
    if array.dtype.names:
        return plain({name: array[name] for name in array.dtype.names})
    return array.astype(np.float64, copy=False).tolist() if array.size else []


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
