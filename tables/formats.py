"""From a path or standard input to a table, in the format that its content shows."""

import re
import sys
from pathlib import Path

from .arrays import read_array
from .delimited import split_rows
from .documents import is_json, read_json
from .layout import arrange
from .model import MAX_BYTES, Input, Reading, Table, quote

# These are tried in order, after a byte-order mark. A detector that goes by statistics spoils
# short files, and could give two agents different names for one column.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]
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
        return read_array(data, reading)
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
    if not data:
        raise reading.error("is empty; give at least one number")
    if len(data) > MAX_BYTES:
        raise reading.error(f"over the limit of {MAX_BYTES >> 20} MiB; split the file")
    return data


def _decode(data: bytes, reading: Reading) -> str:
    from bs4 import UnicodeDammit  # It is slow to import.

    given = reading.options.encoding
    try:
        text = (
            data.decode(given)
            if given
            else UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup
        )
    except (LookupError, ValueError):
        cure = "give --encoding a name such as utf-8, utf-16, cp1252 or shift_jis"
        raise reading.error(f"cannot be read as {quote(str(given))}; {cure}") from None
    if len(_CONTROL.findall(sample := text[:4096])) > 1 + len(sample) // 25:
        cure = "unpack it, save it as CSV, or name its --encoding"
        raise reading.error(f"is not text, xlsx or .npy; {cure}")
    # Files that were joined have byte-order marks in the middle.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
