"""The columns of a table from pandas, Polars or Arrow, found by attributes: nothing is imported.

Asked for one array, these libraries cast all columns to one type. That rounds long integers beside
floats, and Polars even makes numbers of dates. So each column is looked at by itself.
"""

from typing import Any


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """The name and the data of each, or None unless it is a table. They are its last axis."""
    kind = type(value)
    if hasattr(kind, "iloc"):  # pandas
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
