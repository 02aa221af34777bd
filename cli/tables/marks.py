"""Numbers such as -9999, which loggers write for "no reading"."""

import shlex
from collections.abc import Sequence

from .model import Cell, Number, Reading

_NINES = [float("9" * n + part) for n in range(2, 10) for part in ("", ".9", ".99", ".999")]
# The ends of integer types, and the fill values of loggers, instruments and netCDF.
_OTHERS = [127, 6999, 7999, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1, 1e20, 9.9e37]
_OTHERS += [9.91e37, 9.96921e36, 9.969209968386869e36, -999.9000244140625, 3.4028234663852886e38]
_MARKS = {sign * mark for mark in _NINES + _OTHERS for sign in (1, -1)} - {*_NINES[:4], 127}


def missing_flags(cell: Cell) -> str:
    return f"--missing {shlex.quote(str(cell).strip())} --skip-missing"


def note_marks(values: Sequence[Number], cells: Sequence[Cell], of: str, reading: Reading) -> None:
    """Point out a usual mark whose sign or size sets it apart from all the other values."""
    if not (found := _MARKS.intersection(values)):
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
