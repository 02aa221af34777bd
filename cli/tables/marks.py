"""Numbers such as -9999, which loggers write for "no reading"."""

import re
import shlex
from collections.abc import Sequence
from itertools import chain

from ..values import MARKS
from .model import Cell, Number, Reading

# These too are marks, if no other number is negative.
_LONE_MARK = re.compile(r"-(\d00+|9\.9+|(\d)\2\2+)")


def missing_flags(cell: Cell) -> str:
    return f"--missing {shlex.quote(str(cell).strip())} --skip-missing"


def note_marks(values: Sequence[Number], cells: Sequence[Cell], of: str, reading: Reading) -> None:
    """Point out a usual mark whose sign or size sets it apart from all the other values."""
    found, least = MARKS.intersection(values), min(chain([0.0], values))
    if _LONE_MARK.fullmatch(f"{least:g}") and not any(least < v < 0 for v in values):
        found.add(least)
    if not found:
        return
    low = min((v for v in values if v == v and v not in found), default=0)
    high = max((v for v in values if v == v and v not in found), default=0)
    for mark in sorted(found):
        if mark < 0 <= low or not 2 * low - high <= mark <= 2 * high - low:
            cell = next(cell for cell, value in zip(cells, values, strict=True) if value == mark)
            reading.note(
                f"{str(cell).strip()} in {of} is averaged as a number; if it stands for no "
                f"reading, pass {missing_flags(cell)}"
            )
