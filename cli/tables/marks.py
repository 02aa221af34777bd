"""Numbers such as -9999, which loggers write for "no reading"."""

import shlex
from collections.abc import Sequence

from ..values import MARKS
from .model import Cell, Number, Reading


def missing_flags(cell: Cell) -> str:
    return f"--missing {shlex.quote(str(cell).strip())} --skip-missing"


def note_marks(values: Sequence[Number], cells: Sequence[Cell], of: str, reading: Reading) -> None:
    """Point out a usual mark whose sign or size sets it apart from all the other values."""
    if not (found := MARKS.intersection(values)):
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
