"""What one cell is: a number under either decimal mark, a missing value, or something else."""

import math
import re
import unicodedata
from array import array
from collections.abc import Sequence
from functools import lru_cache

from .model import SHARED_CELLS, Cell, Number

_WHOLE_FLOATS = 2**53
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>"}
_MISSING |= {"nan", "-nan", "null", "none", "missing", "\\n", "n/e", "unavailable", "unknown"}
_MINUSES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\0": None, "\u200b": None})
_NOT_PLAIN = re.compile(r"[^0-9eE+\-. ]")
_DATE = re.compile(r"\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?:\d\d")
_NEAR_NUMBER = re.compile(r"[-+~<>=\u2248$\u20ac\u00a3('\" ]*([Ol]?[.,])?\d")
_BROKEN = re.compile(r"[-+]?(inf|infinity|\u221e)|#[A-Z/0]+[!?]|#{3,}|=[\w(].*", re.I | re.S)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal}]?\d)(?P<whole>\d*|{thousands})"
        rf"(?:[{decimal}](?P<part>\d*))?"
        # Fortran's D needs a sign or a decimal mark, because "1D2" may be a label.
        r"(?:(?:[eE]|[dD](?(part)|(?=[-+])))(?P<power>[-+]?\d+))?",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_UNGROUP = str.maketrans("", "", ".,' ")


@lru_cache(SHARED_CELLS)
def parse(cell: Cell, decimal: str) -> Number | None:
    """Read a cell under one decimal mark. A number beyond float64 is infinite."""
    if not isinstance(cell, str):
        return _narrow(cell)
    if not (match := _GRAMMARS[decimal].fullmatch(_tidy(cell))):
        return None
    sign, whole, _, part, power = match.groups("")
    whole = whole if whole.isdigit() else whole.translate(_UNGROUP)
    value = float(f"{sign}{whole}.{part}e{power or 0}")
    if _WHOLE_FLOATS <= abs(value) < math.inf and not power and not part.strip("0"):
        return _narrow(int(sign + whole.lstrip("0")))
    return value


def _narrow(number: Number) -> Number:
    """Make a float of every number, except a whole one that would lose digits."""
    try:
        value = float(number)
    except OverflowError:
        return math.inf
    return number if isinstance(number, int) and value != number else value


def _tidy(text: str) -> str:
    if not text.isascii() or "\0" in text:
        # Compatibility folding would turn "10 squared" into 102, so it is kept from such digits.
        if any(unicodedata.category(c) == "No" for c in text):
            return text
        text = unicodedata.normalize("NFKC", text).translate(_MINUSES)
    text = text.strip()
    if text[:1] + text[-1:] in ("()", "''"):
        return "-" * (text[0] == "(") + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def plain_floats(cells: Sequence[Cell]) -> Sequence[float] | None:
    """Read a whole column at C speed, if it holds nothing that needs a second look."""
    if _NOT_PLAIN.search("".join([cell for cell in cells if isinstance(cell, str)])):
        return None
    try:
        values = list(map(float, cells))
    except (ValueError, OverflowError):
        return None
    is_plain = not math.isnan(sum(values)) and max(map(abs, values), default=0) < _WHOLE_FLOATS
    return array("d", values) if is_plain else None


def packed(values: list[Number]) -> Sequence[Number]:
    """Hold numbers in 8 bytes each, unless a whole number would lose digits."""
    is_long = any(type(value) is int and abs(value) > _WHOLE_FLOATS for value in values)
    return values if is_long else array("d", values)


def guess(cell: Cell, decimal: str = ".") -> Number | None:
    """Read a cell under either decimal mark, and by choice under `decimal`."""
    value = parse(cell, decimal)
    return parse(cell, "," if decimal == "." else ".") if value is None else value


def is_number(cell: Cell) -> bool:
    return guess(cell) is not None


def has_number(cells: Sequence[Cell]) -> bool:
    return any(map(is_number, cells))


def counts_rows(cells: Sequence[Cell]) -> bool:
    """Whether cells run 0, 1, 2 or 1, 2, 3, as an index does."""
    start = guess(cells[0])
    return start in (0, 1) and all(guess(c) == n for n, c in enumerate(cells, int(start or 0)))


def is_missing(cell: Cell) -> bool:
    # "Na" is sodium. As text, a float that is not a number reads "nan".
    return (text := str(cell).strip()).lower() in _MISSING and text != "Na"


def marked_missing(cells: Sequence[Cell], texts: Sequence[str], mark: str) -> Sequence[Cell]:
    """Put `mark` in place of each cell that reads as one of `texts`, in any letter case."""
    words = {text.strip().lower() for text in texts}
    return [mark if str(c).strip().lower() in words else c for c in cells] if words else cells


def is_broken(cell: Cell) -> bool:
    """Whether a number was meant but none computed: infinity, #DIV/0! or a bare formula."""
    return isinstance(cell, str) and bool(_BROKEN.fullmatch(cell.strip()))


def is_mistyped(cell: Cell) -> bool:
    """Whether text that is no number looks more like one, as "2O" does, than like a name."""
    text = str(cell).strip()
    is_near = _NEAR_NUMBER.match(text) and not _DATE.match(text)
    return bool(is_near) and sum(map(str.isalpha, text)) <= 3
