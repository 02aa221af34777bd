"""Values as they are typed: on the command line, or one a line on standard input."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from ..protocol.errors import BadValueError
from ..protocol.text import printable

Pairs = list[tuple[str, Any]]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A)

_NINES = [float("9" * n + part) for n in range(2, 10) for part in ("", ".9", ".99", ".999")]
# The ends of integer types, and the fill values of loggers, instruments and netCDF.
_OTHERS = [127, 6999, 7999, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1, 1e20, 9.9e37]
_OTHERS += [9.91e37, 9.96921e36, 9.969209968386869e36, -999.9000244140625, 3.4028234663852886e38]
# Numbers that devices write for "no reading".
MARKS = {sign * mark for mark in _NINES + _OTHERS for sign in (1, -1)} - {*_NINES[:4], 127}


def parse_number(text: str) -> float | int:
    word = text.strip().replace("\N{MINUS SIGN}", "-")
    shown = printable(text, 60)
    if not _NUMBER.fullmatch(word):
        raise BadValueError("the value is not a number", f": '{shown}'; write it like -2.5 or 1e6")
    number = float(word)
    if not math.isfinite(number):
        raise BadValueError(
            "the value is not finite", f": '{shown}'; NaN and infinity have no average"
        )
    # An integer stays one, so that whole results stay whole, and exact mode has all its digits.
    # `int` alone would refuse thousands of leading zeros.
    return int(Decimal(word)) if word.lstrip("+-").isdigit() else number


def parse_value(text: str) -> Any:
    """A number, numbers separated by spaces, or a JSON list or object."""
    if text.lstrip().startswith(("[", "{")):
        return parse_json(text, _without_repeats)
    words = text.split()
    return [parse_number(word) for word in words] if len(words) > 1 else parse_number(text)


def parse_json(text: str, make_object: Callable[[Pairs], dict[str, Any]]) -> Any:
    try:
        return json.loads(text, object_pairs_hook=make_object)
    except BadValueError:
        raise
    except (ValueError, RecursionError):
        shown = printable(text, 60)
        raise BadValueError(
            "the value is not valid JSON", f": '{shown}'; check its brackets"
        ) from None


def repeated_keys(pairs: Pairs) -> dict[str, BadValueError]:
    """Each key that a JSON object has more than once, with the error that says so."""
    return {
        key: BadValueError(
            "the value repeats a key", f": '{printable(key, 60)}'; give each its own name"
        )
        for key, count in Counter(key for key, _ in pairs).items()
        if count > 1
    }


def _without_repeats(pairs: Pairs) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise next(iter(repeated_keys(pairs).values()))
    return found
