"""Turns the bytes of a file that a person has saved into text."""

import logging

# These are tried in order, after a byte-order mark. A detector that goes by statistics spoils
# short files, and could give two agents different names for one column.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]


def decoded(data: bytes) -> str:
    from bs4 import UnicodeDammit  # It is slow to import.

    logging.getLogger("bs4").setLevel(logging.ERROR)  # It calls an empty file damaged.
    return UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or ""
