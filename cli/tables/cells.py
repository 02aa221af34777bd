"""What one cell is: a number under either decimal mark, a missing value, or something else."""

import math
import re
import unicodedata
from collections.abc import Sequence

from .model import Cell, Number

_WHOLE_FLOATS = 2**53
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>"}
_MISSING |= {"nan", "-nan", "null", "none", "missing", "\\n"}
_MINUSES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\0": None, "\u200b": None})
_NOT_PLAIN = re.compile(r"[^0-9eE+\-. ]")
_DATE = re.compile(r"\d{4}-\d\d|\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?:\d\d")
_NEAR_NUMBER = re.compile(r"[-+~<>=\u2248$\u20ac\u00a3('\" ]*([Ol]?[.,])?\d")
_BROKEN = re.compile(r"[-+]?(inf|infinity|\u221e)|#[A-Z/0]+[!?]|#{3,}|=[\w(].*", re.I | re.S)


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal}]?\d)(?P<whole>\d*|{thousands}{lakhs})"
        rf"(?:[{decimal}](?P<part>\d*))?(?P<power>[eE][-+]?\d+)?",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_UNGROUP = str.maketrans("", "", ".,' ")


def parse(cell: Cell, decimal: str) -> Number | None:
    """Read a cell under one decimal mark. A number beyond float64 is infinite."""
    if not isinstance(cell, str):
        return narrow(cell)
    match = _GRAMMARS[decimal].fullmatch(_tidy(cell))
    if not match:
        return None
    sign, whole, _, part, power = match.groups("")
    if not whole.isdigit():
        whole = whole.translate(_UNGROUP)
    value = float(f"{sign}{whole}.{part}{power}")
    if _WHOLE_FLOATS <= abs(value) < math.inf and not power and not part.strip("0"):
        return narrow(int(sign + whole.lstrip("0")))
    return value


def narrow(number: Number) -> Number:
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
    if text[-1:] == ")" and text[0] == "(":
        return "-" + text[1:-1]
    if text[-1:] == "-":
        return "-" + text[:-1]
    if text[-1:] == "'" and text[0] == "'":
        return text[1:-1]
    return text


def plain_floats(cells: Sequence[Cell]) -> list[float] | None:
    """Read a whole column at C speed, if it holds nothing that needs a second look."""
    if _NOT_PLAIN.search("".join([cell for cell in cells if isinstance(cell, str)])):
        return None
    try:
        values = list(map(float, cells))
    except (ValueError, OverflowError):
        return None
    if math.isnan(sum(values)) or max(map(abs, values), default=0) >= _WHOLE_FLOATS:
        return None
    return values


def guess(cell: Cell, decimal: str | None = None) -> Number | None:
    """Read a cell before the file's decimal mark is known."""
    if decimal:
        return parse(cell, decimal)
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


def is_number(cell: Cell) -> bool:
    return guess(cell) is not None


def counts_rows(cells: Sequence[Cell]) -> bool:
    """Whether cells run 0, 1, 2 or 1, 2, 3, as an index does."""
    start = guess(cells[0])
    return start in (0, 1) and all(guess(c) == n for n, c in enumerate(cells, int(start or 0)))


def is_missing(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return cell != cell
    text = cell.strip()
    # "Na" is sodium.
    return text.lower() in _MISSING and text != "Na"


def is_broken(cell: Cell) -> bool:
    """Whether a number was meant but none computed: infinity, #DIV/0! or a bare formula."""
    return isinstance(cell, str) and bool(_BROKEN.fullmatch(cell.strip()))


def is_mistyped(cell: Cell) -> bool:
    """Whether text that is no number looks more like one, as "2O" does, than like a name."""
    text = str(cell).strip()
    return (
        bool(_NEAR_NUMBER.match(text))
        and not _DATE.match(text)
        and sum(map(str.isalpha, text)) <= 3
    )
