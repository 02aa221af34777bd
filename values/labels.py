"""The columns, labels and units that the arrays of pandas, Polars, Arrow, xarray and others carry.

They are found by their attributes, so that none of those libraries is imported.

Every agent sorts each labelled axis, so that equal labels meet. What it found goes into the spec
as facts, so that any other difference is a mismatch. Units are never converted, since that would
round the inputs even where all agents have the same.
"""

import hashlib
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# A longer axis is described by its ends and a hash.
_MAX_LISTED = 400
_MAX_LABEL_LENGTH = 40

Order = NDArray[np.intp] | None


class Labels(NamedTuple):
    """How an array is put in the order that all agents share, and back."""

    # What the spec says of them.
    facts: dict[str, list[str]]
    # The array's axes in shared order, and for each of those its positions in shared order.
    axes: tuple[int, ...]
    orders: tuple[Order, ...]

    def arrange(self, array: NDArray[Any]) -> NDArray[Any]:
        array = array.transpose(self.axes)
        for axis, order in enumerate(self.orders):
            array = array if order is None else array.take(order, axis)
        return array

    def undo(self, array: NDArray[Any]) -> NDArray[Any]:
        for axis, order in enumerate(self.orders):
            array = array if order is None else array.take(np.argsort(order), axis)
        return np.asarray(array.transpose(np.argsort(self.axes)), order="C")


def labels_of(value: Any, dimensions: int) -> Labels | None:
    if type(value) is np.ndarray or isinstance(value, numbers.Number | list | tuple):
        return None
    axes, found = tuple(range(dimensions)), _indexes(value, dimensions)
    facts: dict[str, list[str]] = {}
    names = list(map(str, value.dims)) if _is_xarray(value) else []
    if names != [f"dim_{axis}" for axis in range(len(names))]:
        axes = tuple(sorted(axes, key=names.__getitem__))
        facts["dimensions"] = sorted(names)
    orders = []
    for axis in axes:
        name, index = found.get(axis, ("", None))
        order, listed = (None, None) if index is None else _sort(index)
        orders.append(order)
        if listed is not None:
            facts[name] = listed
    labels = Labels({}, axes, tuple(orders))
    facts |= _unindexed_coordinates(value, labels)
    if unit := _unit(value):
        facts["unit"] = [unit]
    if not facts and all(order is None for order in orders):
        return None
    return labels._replace(facts=facts)


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """The name and data of each column, or None if the value is no table."""
    kind = type(value)
    if _is_pandas(value):
        return list(value.items()) if value.ndim == 2 else None
    if hasattr(kind, "column_names") and hasattr(kind, "columns"):  # Arrow
        return list(zip(value.column_names, value.columns, strict=True))
    if hasattr(kind, "get_columns"):  # Polars
        return [(column.name, column) for column in value.get_columns()]
    if hasattr(kind, "struct") and hasattr(kind, "explode"):  # A Polars series may hold structs.
        inner = value.dtype
        while hasattr(inner, "shape"):
            inner = inner.inner
        if hasattr(inner, "fields"):
            return columns_of(value.reshape((-1,)).struct.unnest())
    return None


def rows_of(table: Any) -> tuple[int, ...]:
    """Its shape without the columns. A Polars series may hold arrays of structs."""
    is_series = hasattr(type(table), "struct")
    return len(table), *(getattr(table.dtype, "shape", ()) if is_series else ())


def _is_pandas(value: Any) -> bool:
    return hasattr(type(value), "iloc")


def _is_xarray(value: Any) -> bool:
    return hasattr(type(value), "dims") and hasattr(type(value), "attrs")


def _indexes(value: Any, dimensions: int) -> dict[int, tuple[str, Any]]:
    """For each labelled axis, what a mismatch calls it, and its labels."""
    if _is_pandas(value):
        names = ("labels",) if dimensions == 1 else ("rows", "columns")
        return dict(enumerate(zip(names, value.axes, strict=True)))
    if _is_xarray(value):
        indexes = getattr(value, "indexes", {})
        return {
            axis: (f"coordinate {str(name)!r}", indexes[name])
            for axis, name in enumerate(value.dims)
            if name in indexes
        }
    if columns := columns_of(value):
        return {dimensions - 1: ("columns", [name for name, _ in columns])}
    for attribute in ("column_names", "columns"):  # The tables of other libraries.
        if dimensions == 2 and hasattr(value, attribute):
            return {1: ("columns", list(getattr(value, attribute)))}
    return {}


def _unindexed_coordinates(value: Any, labels: Labels) -> dict[str, list[str]]:
    """Coordinates along an axis that has no index. They cannot sort it, so they must be equal."""
    facts = {}
    for name, coordinate in getattr(value, "coords", {}).items() if _is_xarray(value) else ():
        if any(dimension not in value.indexes for dimension in coordinate.dims):
            # It is spread over the array's shape, so as to be arranged like it, and then cut back.
            spread = labels.arrange(coordinate.variable.set_dims(dict(value.sizes)).values)
            own = tuple(slice(None if value.dims[a] in coordinate.dims else 1) for a in labels.axes)
            facts[f"coordinate {str(name)!r}"] = _listed(_keys(spread[own].ravel()))
    return facts


def _unit(value: Any) -> str:
    if _is_pandas(value):
        return ""
    if _is_xarray(value):
        return _unit(value.data) or str(value.attrs.get("units", ""))
    unit = getattr(value, "units", getattr(value, "unit", ""))
    return "" if unit is None or str(unit) == "dimensionless" else str(unit)


def _sort(index: Any) -> tuple[Order, list[str] | None]:
    """The order that sorts an axis, and its labels. Labels from 0 to n - 1 are just positions."""
    levels = list(getattr(index, "names", ()))
    if len(levels) > 1 and None not in levels:
        index = index.reorder_levels(sorted(range(len(levels)), key=lambda at: str(levels[at])))
    keys = _keys(index)
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    if (ordered[1:] == ordered[:-1]).any():  # Repeated labels match only in the same order.
        return None, _listed(keys)
    positions = np.arange(len(keys))
    are_positions = not len(keys) or (keys.dtype.kind == "i" and (ordered == positions).all())
    listed = None if are_positions else _listed(ordered)
    return None if (order == positions).all() else order, listed


def _keys(index: Any) -> NDArray[Any]:
    """Labels as an array that sorts alike at every agent, whatever their width or time zone."""
    if getattr(index, "tz", None) is not None:
        return np.char.add(_keys(index.tz_convert(None)).astype(str), "Z")
    keys = np.asarray(index)
    if keys.dtype.kind == "O" and all(isinstance(key, numbers.Real) for key in keys):
        keys = np.array(keys.tolist())
    if keys.dtype.kind in "mM":
        fine = keys.astype(f"{keys.dtype.kind}8[ns]")
        return fine if (fine.astype(keys.dtype) == keys).all() else keys.astype(str)
    if keys.dtype.kind in "iuf":
        is_whole = ((abs(keys) < 2**63) & (keys == np.round(keys))).all()
        return keys.astype(np.int64) if is_whole else keys.astype(str)
    return np.array([_text(key) for key in keys], dtype=object)


def _text(label: object) -> str:
    if isinstance(label, tuple):
        return "(" + ", ".join(map(_text, label)) + ")"
    return repr(str(label)) if isinstance(label, str) else str(label)


def _listed(keys: NDArray[Any]) -> list[str]:
    """The labels as text. If any is left out or cut short, a hash of them all is added."""
    shown = keys if len(keys) <= _MAX_LISTED else np.concatenate([keys[:3], keys[-3:]])
    texts = [str(key).replace(".000000000", "") for key in shown]
    listed = [text[:_MAX_LABEL_LENGTH] for text in texts]
    if listed != texts or len(shown) < len(keys):
        whole = (
            "\n".join(keys).encode(errors="replace") if keys.dtype.kind in "OU" else keys.tobytes()
        )
        listed.append(f"{len(keys):,} in all, with hash {hashlib.sha256(whole).hexdigest()[:16]}")
    return listed
