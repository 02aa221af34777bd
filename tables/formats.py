"""From a path or standard input to a table, in the format that its content shows."""

import io
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..transport.decoding import decoded
from .cells import guess, packed
from .columns import check_marks
from .delimited import split_rows
from .documents import is_json, read_json
from .layout import arrange
from .model import MAX_BYTES, Input, Reading, Table

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]+")


def load(reading: Reading) -> Table | Input:
    """For one agent, an array or JSON of numbers alone is already the value."""
    options, data = reading.options, _read_bytes(reading)
    if data.startswith(b"PK\x03\x04"):
        from .workbook import read_sheet  # openpyxl is slow to import.

        return arrange(read_sheet(data, reading), reading)
    if options.sheet is not None:
        raise reading.error("is not an xlsx workbook; leave out --sheet")
    if data.startswith(b"\x93NUMPY"):
        if options.header_line or options.skip_lines:
            raise reading.error("is an array; leave out --header-line and --skip-lines")
        return _read_array(data, reading)
    text = _decode(data, reading)
    del data
    if skipped := options.skip_lines:
        text = "\n" * skipped + "".join(text.split("\n", skipped)[skipped:])
    if options.header_line is None and is_json(text):
        return read_json(text, reading)
    reading.check_size(text.count("\n") - 1)
    lines = text.split("\n")
    del text
    return arrange(split_rows(lines, reading), reading)


def _read_bytes(reading: Reading) -> bytes:
    """Read once and never seek, so that pipes work, and stop at the limit, so that they end."""
    path = reading.options.file
    try:
        with sys.stdin.buffer if path == "-" else Path(str(path)).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or "it is not open"
        raise reading.error(f"cannot be read ({cause}); check the path") from None
    if len(data) > MAX_BYTES:
        raise reading.error(f"over the limit of {MAX_BYTES >> 20} MiB; split the file")
    return data


def _decode(data: bytes, reading: Reading) -> str:
    given = reading.options.encoding
    try:
        text = data.decode(given) if given else decoded(data)
    except (LookupError, ValueError):
        raise reading.error(f"cannot be read with --encoding {given}; name another") from None
    if len(_CONTROL.findall(sample := text[:4096])) > 1 + len(sample) // 25:
        raise reading.error("is not text or xlsx; unpack it, save it as CSV, or pass --encoding")
    # Files that were joined have byte-order marks in the middle.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _read_array(data: bytes, reading: Reading) -> Table | Input:
    reading.unit = "row"
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:
        # A damaged header fails with whatever numpy's tokenizer or allocator happens to raise.
        raise reading.error("is damaged, or holds pickled objects; save it as floats") from None
    names = list(array.dtype.names or ())
    if not array.size or not (names or array.dtype.kind in "iuf"):
        raise reading.error(f"holds {array.size:,} of {array.dtype.name}; give some real numbers")
    reading.check_size(1, array.size * (len(names) or 1))
    if reading.keeps_shape and not names and np.isfinite(value := _widened(array, reading)).all():
        check_marks(value.ravel().data, reading, "", ())
        return Input(value if value.ndim else value.item())
    array = np.atleast_1d(array)
    fields = [array[name] for name in names] or array.reshape(len(array), -1).T
    if array.ndim > 2 or any(field.ndim > 1 or field.dtype.names for field in fields):
        raise reading.error(f"has shape {array.shape}; give flat rows of finite numbers")
    reading.check_size(len(array))
    columns: list[Any] = [
        packed(_widened(f, reading).tolist()) if f.dtype.kind in "iuf" else list(map(str, f))
        for f in fields
    ]
    return Table(names or [""] * len(columns), columns, range(1, len(array) + 1))


def _widened(array: NDArray[Any], reading: Reading) -> NDArray[Any]:
    """As float64, or as integers if it has those alone. What --missing names becomes NaN."""
    with np.errstate(over="ignore"):  # A long double becomes infinite, and is refused as that.
        wide = array.astype(float)
        for mark in {guess(text) for text in reading.options.missing} - {None}:
            # Compared in the array's own precision, in which -999.9 was stored.
            wide[array == (array.dtype.type(mark) if array.dtype.kind == "f" else mark)] = np.nan
    is_whole = array.dtype.kind != "f" and not np.isnan(wide).any()
    return array.astype(array.dtype.kind + "8") if is_whole else wide
