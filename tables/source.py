"""From a path or standard input to bytes, and from bytes to text."""

import re
import sys
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path

from .model import MAX_BYTES, Reading, quote

_FOREIGN = (
    ((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"), "is compressed; unpack it first"),
    ((b"\xd0\xcf\x11\xe0",), "is an .xls or a locked workbook; save it as plain .xlsx or CSV"),
    ((b"PAR1\x15",), "is a Parquet file; save it as CSV"),
    ((b"%PDF-",), "is a PDF; save the table as CSV"),
    ((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), "is a pickle; save it as CSV or .npy"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]+")
_SAMPLE = 4096


def read_bytes(source: str, reading: Reading) -> bytes:
    """Read once and never seek, so that pipes work, and stop at the limit, so that they end."""
    try:
        if source != "-":
            with Path(source).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        elif sys.stdin is None:
            raise reading.error("is closed; pipe a table in, or name a file")
        else:
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise reading.error("no such file; check the path") from None
    except IsADirectoryError:
        raise reading.error("is a folder; name a file in it") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise reading.error(f"cannot be read ({cause}); check the path and its rights") from None
    if len(data) > MAX_BYTES:
        raise reading.error(f"over the limit of {MAX_BYTES >> 20} MiB; split the file")
    return data


def decode(data: bytes, reading: Reading) -> str:
    """Return text with no byte-order marks, whose lines all end in a line feed."""
    for signatures, verdict in _FOREIGN:
        if data.startswith(signatures):
            raise reading.error(verdict)
    marked = "utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else None
    text = _decode_as(data, reading.options.encoding or marked, reading)
    sample = text[:_SAMPLE]
    if len(_CONTROL.findall(sample)) > 1 + len(sample) // 25 or set(sample) == {"\0"}:
        raise reading.error("is not text, xlsx or .npy; save it as CSV, or name its --encoding")
    # Joined files carry marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_as(data: bytes, encoding: str | None, reading: Reading) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            cause = f"is not valid {encoding}; name the file's encoding with --encoding"
            raise reading.error(cause, data.count(b"\n", 0, error.start) + 1) from None
    except (LookupError, ValueError):
        cure = "try utf-8, utf-16, cp1252 or shift_jis"
        raise reading.error(f"--encoding {quote(encoding or '')} is unknown; {cure}") from None
    # Digits are the same in every code page, so a wrong guess can spoil only names.
    reading.note("not UTF-8, so read as cp1252; if names look wrong, pass --encoding")
    return data.decode("cp1252", errors="replace")
