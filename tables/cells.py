"""What one cell is: a number under either decimal mark, a missing value, a unit, or a word."""

import math
import re
from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from .model import SHARED_CELLS, Cell, Number

_MISSING = {"", "-", "--", "---", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>"}
_MISSING |= {"nan", "-nan", "null", "none", "missing", "\\n", "n/e", "unavailable", "unknown"}
# Typographic minus signs, apostrophes and spaces, and full-width forms.
_AS_ASCII = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")
_AS_ASCII |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_NOT_PLAIN = re.compile(r"[^0-9eE+\-. ]")
_DATE = re.compile(r"\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?:\d\d")
_NEAR_NUMBER = re.compile(r"[-+~<>=\u2248$€£('\" ]*([Ol]?[.,])?\d")
_UNIT = re.compile(
    r"[kMGmcnµμhd]?(W|Wh|Wp|V|VA|[vV][aA][rR]|A|Ah|Hz|Pa|J|N|g|m|s|l|L|bar|mol|[oO]hm)[23²³]?"
    r"|[°º] ?[CF]?|[dD]eg ?[CFT]?|[CFKht%$€£¥℃]|% ?[rR][hH]|[^\W\d]{1,4}/[^\W\d]{1,4}[23²³]?"
    r"|[kMG]B|min|sec|hr|mo|yr|pp[mb]|rpm|psi|dB[mA]?|lu?x|pu|lbs?|ft|mph|Volts|EUR|USD|GBP"
)
# A capital straight after a number makes a label, such as "3A".
_WORDED = re.compile(rf"(about |[-$€£\[]+)?\d+(,\d+)*(\.\d+)?((?![A-Z]$) ?({_UNIT.pattern})|\]+)?")
_BROKEN = re.compile(r"[-+]?(inf|infinity|\u221e)|#[A-Z/0]+[!?]|#{3,}|=[\w(].*", re.I | re.S)


@lru_cache
def _grammar(decimal: str) -> re.Pattern[str]:
    group = "," if decimal == "." else "."
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal}]?\d)(?P<whole>\d*|{thousands})"
        rf"(?:[{decimal}](?P<part>\d*))?(?<!,)"
        # Fortran's D needs a sign or a decimal mark, because "1D2" may be a label.
        r"(?:(?:[eE]|[dD](?(part)|(?=[-+])))(?P<power>[-+]?\d+))?",
        re.ASCII,
    )


@lru_cache(SHARED_CELLS)
def parse(cell: Cell, decimal: str) -> Number | None:
    """A float, or a whole number that as one would lose digits. Beyond float64 it is infinite."""
    text = str(cell).translate(_AS_ASCII).strip()
    if text.endswith("-") or text[:1] + text[-1:] == "()":
        text = "-" + text[:-1].removeprefix("(")
    if not (match := _grammar(decimal if isinstance(cell, str) else ".").fullmatch(text)):
        return None
    sign, whole, _, part, power = match.groups("")
    whole = whole if whole.isdigit() else re.sub(r"\D", "", whole)
    value = float(f"{sign}{whole}.{part}e{power or 0}")
    is_long = 2**53 <= abs(value) < math.inf and not power and not part.strip("0")
    return int(sign + whole.lstrip("0")) if is_long else value


def guess(cell: Cell, decimal: str = ".") -> Number | None:
    """Read a cell under either decimal mark, and by choice under `decimal`."""
    value = parse(cell, decimal)
    return parse(cell, "," if decimal == "." else ".") if value is None else value


def plain_floats(cells: Sequence[Cell]) -> Sequence[float] | None:
    """Read a whole column at C speed, if it holds nothing that needs a second look."""
    if _NOT_PLAIN.search("".join([cell for cell in cells if isinstance(cell, str)])):
        return None
    try:
        values = array("d", map(float, cells))
    except (ValueError, OverflowError):
        return None
    return values if not math.isnan(sum(values)) and max(map(abs, values)) < 2**53 else None


def packed(values: list[Number]) -> Sequence[Number]:
    """Hold numbers in 8 bytes each, unless a whole number would lose digits."""
    is_long = any(type(value) is int and abs(value) > 2**53 for value in values)
    return values if is_long else array("d", values)


def as_cell(value: Any) -> Cell:
    """A value of JSON or of a worksheet. A date and a boolean become text."""
    if type(value) is int or type(value) is float:
        return value
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")


def is_number(cell: Cell) -> bool:
    return guess(cell) is not None


def has_number(cells: Sequence[Cell]) -> bool:
    return any(map(is_number, cells))


def is_missing(cell: Cell) -> bool:
    return str(cell).lower() in _MISSING and cell != "Na"  # That is sodium.


def is_meant_as_number(cell: Cell) -> bool:
    """A number, one with a unit such as "5 kW", or one that failed, such as "#DIV/0!"."""
    return is_number(cell) or bool(_WORDED.fullmatch(str(cell)) or _BROKEN.fullmatch(str(cell)))


def is_value(cell: Cell) -> bool:
    """Whether it is more like a number than a name. It may be missing, or mistyped like "2O"."""
    text = str(cell)
    is_near = _NEAR_NUMBER.match(text) and not _DATE.match(text) and sum(map(str.isalpha, text)) < 4
    return bool(is_near) or is_missing(cell) or is_meant_as_number(cell)


def is_unit(cell: Cell) -> bool:
    return bool(_UNIT.fullmatch(str(cell).strip("#()[]"))) and not is_missing(cell)


def masked(cells: Sequence[Cell], texts: Sequence[str]) -> Sequence[Cell]:
    """Put "NA" in place of each cell that is one of the words in `texts`, in any letter case."""
    words = {text.strip().lower() for text in texts if not is_number(text)}
    return ["NA" if str(cell).lower() in words else cell for cell in cells] if words else cells
