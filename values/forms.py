"""Takes a caller's value apart into arrays, and puts a result together in the same form.

A None or an infinity can pass through an average unchanged. It is left out of the numbers and noted
in the spec. So one that only some agents have is a mismatch, which names its key.
"""

import copy
import functools
import numbers
import reprlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import blocks
from ..algorithm.narrow import from_bfloat16_bits
from ..protocol.errors import BadValueError
from .leaves import Leaf, Part, all_finite, as_numbers, bad_leaf, part_of
from .limits import listed

_BLOCK = 2**18
_BFLOAT16_INFINITY = 0x7F80


class Group(NamedTuple):
    """A mapping, a record or a list. `build` makes its result from those of its `items`."""

    path: str
    # The key or position of each item, in the result.
    keys: Sequence[Any]
    items: list["Form"]
    build: Callable[[list[Any]], Any]


Form = Leaf | Group


class SplitValue:
    """A value's form, and its arrays in an order that the order of keys does not affect."""

    def __init__(
        self, value: object, passes_through: bool = False, keeps_bfloat16: bool = False
    ) -> None:
        """`passes_through` allows None and infinities. `keeps_bfloat16` is as for `part_of`."""
        self._passes_through, self._keeps_bfloat16 = passes_through, keeps_bfloat16
        self.parts: list[Part] = []
        # Each leaf as the caller gave it, by path.
        self.sources: dict[str, Any] = {}
        self.form = self._walk(value, "")
        self.parts.sort(key=lambda part: part[0].path)

    @classmethod
    def of_parts(cls, parts: list[Part]) -> "SplitValue":
        """A value made of these parts. Its result is a dict of their results, by path."""
        split, paths = cls({}), [leaf.path for leaf, _ in parts]
        split.parts = parts
        build = functools.partial(_mapping, paths, None)
        split.form = Group("", paths, [leaf for leaf, _ in parts], build)
        return split

    def _walk(self, value: Any, path: str, is_row: bool = False) -> Form:
        """`is_row` marks an item among namedtuples of numbers. It comes back as a list or float."""

        def walk(keys: Iterable[object], items: Iterable[Any], is_row: bool = False) -> list[Form]:
            paths = (f"{path}[{_key(key)}]" for key in keys)
            return [self._walk(*at, is_row) for at in zip(items, paths, strict=True)]

        if isinstance(value, Mapping):
            keys = list(value)
            items = walk(keys, value.values())
            metadata = copy.deepcopy(getattr(value, "_metadata", None))
            return Group(path, keys, items, functools.partial(_mapping, keys, metadata))
        if isinstance(value, Iterator | ValuesView):  # As `model.parameters()` is.
            value = listed(value)
        if isinstance(value, np.ndarray | np.void) and (names := value.dtype.names):
            build = functools.partial(records_of, names, value.shape, isinstance(value, np.void))
            columns = (np.asanyarray(value[name]) for name in names)
            return Group(path, names, walk(names, columns), build)
        if isinstance(value, list | tuple):
            kinds = _kinds_within(value)
            has_arrays = any(map(_is_array_or_mapping, kinds))
            has_arrays |= self._passes_through and kinds == {type(None)}
            has_names = any(map(is_namedtuple, {type(value), *kinds}))
            if has_arrays or has_names:
                is_named = has_names and is_namedtuple(type(value))
                fields = type(value)._fields if is_named else range(len(value))  # type: ignore
                kind = tuple if isinstance(value, tuple) and not is_row else list
                return Group(path, range(len(value)), walk(fields, value, not has_arrays), kind)
        if value is None and path and self._passes_through:
            array = np.empty(0)
            leaf = Leaf(path, array.shape, array.dtype, lambda _: None, is_none=True)
        else:
            leaf, array = part_of(value, path, self._keeps_bfloat16)
        # A lone number that is infinite has nothing left to average.
        if self._passes_through and (path or array.ndim):
            leaf, array = _without_infinities(leaf, array)
        leaf = leaf._replace(wrap=np.ndarray.tolist) if is_row else leaf
        self.parts.append((leaf, array))
        self.sources[path] = value
        return leaf


def _without_infinities(leaf: Leaf, array: NDArray[Any]) -> Part:
    """Put zeros in their place, and note them in the leaf. Raises BadValueError for a NaN."""
    if leaf.is_bfloat16 and array.dtype == np.uint16:
        flat = array.reshape(-1)
        if all((flat[at] & 0x7FFF).max() < _BFLOAT16_INFINITY for at in blocks(flat, _BLOCK)):
            return leaf, array
        array = from_bfloat16_bits(flat).reshape(array.shape)
    if array.dtype.kind == "O":  # As in a table that has long integers beside its floats.
        floats = [x if isinstance(x, float | np.floating) else 0.0 for x in array.flat]
        leaf, _ = _without_infinities(leaf, np.array(floats).reshape(array.shape))
        return leaf, array if leaf.infinities is None else np.where(leaf.infinities, 0, array)
    if array.dtype.kind != "f" or all_finite(array):
        return leaf, array
    if np.isnan(array).any():
        raise bad_leaf(leaf.path, "holds NaN", "; give finite numbers")
    is_infinite = np.isinf(array)
    signs = np.asarray(np.sign(array) * is_infinite, np.int8)
    return leaf._replace(infinities=signs), np.where(is_infinite, 0, array).astype(array.dtype)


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


def is_namedtuple(kind: type) -> bool:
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


def records_of(
    names: Iterable[str], shape: tuple[int, ...], is_one: bool, fields: Any, align: bool = False
) -> Any:
    """A structured array with these fields, or with `is_one` a single record."""
    named = list(zip(names, fields, strict=True))
    layout = [(name, field.dtype, field.shape[len(shape) :]) for name, field in named]
    records = np.zeros(shape, np.dtype(layout, align=align))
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
