"""Take a caller's value apart into arrays, and put a result together in the same form."""

import copy
import functools
import numbers
import reprlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import BadValueError
from .leaves import Leaf, Part, as_numbers, part_of
from .limits import listed
from .passing import none_at, without_infinities


class Group(NamedTuple):
    """A mapping, a record or a list. `build` makes its result from those of its `items`."""

    items: list["Form"]
    build: Callable[[list[Any]], Any]


Form = Leaf | Group


class Pieces:
    """A value's form, and its arrays in an order that the order of keys does not affect."""

    def __init__(
        self, value: object, passes_through: bool = False, keeps_bfloat16: bool = False
    ) -> None:
        """See `passing`, and `part_of`."""
        self._passes_through, self._keeps_bfloat16 = passes_through, keeps_bfloat16
        self.parts: list[Part] = []
        self.form = self._walk(value, "")
        self.parts.sort(key=lambda part: part[0].path)

    @classmethod
    def of_parts(cls, parts: list[Part]) -> "Pieces":
        """Its result is that of each part, by path."""
        pieces, paths = cls({}), [leaf.path for leaf, _ in parts]
        pieces.parts = parts
        pieces.form = Group([leaf for leaf, _ in parts], functools.partial(_mapping, paths, None))
        return pieces

    def _walk(self, value: Any, path: str, is_row: bool = False) -> Form:
        """A row lies within lists of plain numbers, and comes back as a list or a float."""

        def walk(keys: Iterable[object], items: Iterable[Any], is_row: bool = False) -> list[Form]:
            paths = (f"{path}[{_key(key)}]" for key in keys)
            return [self._walk(*at, is_row) for at in zip(items, paths, strict=True)]

        if isinstance(value, Mapping):
            keys = list(value)
            items = walk(keys, value.values())
            metadata = copy.deepcopy(getattr(value, "_metadata", None))
            return Group(items, functools.partial(_mapping, keys, metadata))
        if isinstance(value, Iterator | ValuesView):  # As `model.parameters()` is.
            value = listed(value)
        if isinstance(value, np.ndarray | np.void) and (names := value.dtype.names):
            build = functools.partial(_records, names, value.shape, isinstance(value, np.void))
            return Group(walk(names, (np.asanyarray(value[name]) for name in names)), build)
        if isinstance(value, list | tuple):
            kinds = _kinds_within(value)
            has_arrays = any(map(_is_array_or_mapping, kinds))
            has_arrays |= self._passes_through and kinds == {type(None)}
            has_names = any(map(_is_namedtuple, {type(value), *kinds}))
            if has_arrays or has_names:
                is_named = has_names and _is_namedtuple(type(value))
                fields = type(value)._fields if is_named else range(len(value))  # type: ignore
                kind = tuple if isinstance(value, tuple) and not is_row else list
                return Group(walk(fields, value, not has_arrays), kind)
        if value is None and path and self._passes_through:
            leaf, array = none_at(path)
        else:
            leaf, array = part_of(value, path, self._keeps_bfloat16)
        # A lone number that is infinite has nothing left to average.
        if self._passes_through and (path or array.ndim):
            leaf, array = without_infinities(leaf, array)
        leaf = leaf._replace(wrap=np.ndarray.tolist) if is_row else leaf
        self.parts.append((leaf, array))
        return leaf


def _mapping(keys: Sequence[object], metadata: object, items: list[Any]) -> dict[object, Any]:
    """PyTorch keeps the version of each layer in a state's `_metadata`, and loads a layer by it."""
    if metadata is None:
        return dict(zip(keys, items, strict=True))
    state = OrderedDict(zip(keys, items, strict=True))
    vars(state)["_metadata"] = copy.deepcopy(metadata)
    return state


def _kinds_within(items: list[Any] | tuple[Any, ...]) -> set[type]:
    """The types in a list and in its lists, which tell whether it is one array."""
    kinds = set(map(type, items))
    if any(issubclass(kind, list | tuple) for kind in kinds):
        for item in items:
            if isinstance(item, list | tuple):
                kinds |= _kinds_within(item)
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


def put_together(form: Form, result_of: Callable[[Leaf], Any]) -> Any:
    if isinstance(form, Leaf):
        return result_of(form)
    return form.build([put_together(item, result_of) for item in form.items])


def plain(result: Any) -> Any:
    """A result as floats, lists and objects, ready for JSON."""
    if type(result) is float or result is None:
        return result
    if isinstance(result, dict):
        keys = (str(key).encode(errors="backslashreplace").decode() for key in result)
        return dict(zip(keys, map(plain, result.values()), strict=True))
    if isinstance(result, list | tuple):
        return [plain(part) for part in result]
    array = as_numbers(result)
    if array.dtype.names:
        return plain({name: array[name] for name in array.dtype.names})
    return array.astype(np.float64, copy=False).tolist() if array.size else []
