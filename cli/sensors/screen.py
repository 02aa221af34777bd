"""`--range` and `--missing`: which numbers are a probe's way of saying that it has failed."""

import logging
import math
from collections.abc import Sequence
from typing import Any

from ...protocol.errors import BadValueError, InputError
from ...protocol.text import printable
from ..inputs.typed import MARKS
from .fields import Fields, as_number, as_text, find, numbers_in

logger = logging.getLogger("ringavg")

# A DS18B20 after a reset, and the ends of 16 bits in tenths and in hundredths.
_PROBE_MARKS = MARKS | {85, -327.68, 327.67, 655.35, -3276.8, 3276.7, 6553.5}


class NoReadingError(BadValueError):
    """The device says that it has no reading, so its last one no longer stands."""


class Screen:
    def __init__(self, fields: Fields, ranges: Sequence[str], missing: Sequence[str]) -> None:
        self._fields = fields
        # By the name of a field. "" is for every field that has none of its own.
        self._ranges: dict[str, tuple[float, float, str]] = {}
        for text in ranges:
            self._add_range(text)
        self._missing = {_comparable(text.strip()) for text in missing}
        self._before: dict[str, float] = {}
        self._warned: set[float] = set()

    def _add_range(self, text: str) -> None:
        name, _, ends = text.rpartition("=")
        low, colon, high = ends.partition(":")
        least = as_number(low) if low.strip() else -math.inf
        most = as_number(high) if high.strip() else math.inf
        shown = printable(text, 60)
        if not colon or least is None or most is None or least > most:
            raise InputError(
                f"bad --range '{shown}': write the least and the greatest good reading, like "
                "-40:60, 0: or humidity=0:100"
            )
        name = next((own for own, path in self._fields.paths.items() if path == name), name)
        if name and name not in self._fields.paths:
            raise InputError(f"--range '{shown}' names no --field; give that field, or just LO:HI")
        if name in self._ranges:
            raise InputError(f"--range '{shown}' is the second for its field; give one")
        self._ranges[name] = (least, most, ends)

    def apply(self, document: Any, parts: dict[str, Any]) -> dict[str, Any]:
        """The same parts, with a `NoReadingError` in the place of each that is no reading."""
        return {name: self._objection(document, name, part) or part for name, part in parts.items()}

    def _objection(self, document: Any, name: str, part: Any) -> NoReadingError | None:
        if isinstance(part, BadValueError):
            found = find(document, self._fields.paths[name]) if name else document
            is_missing = isinstance(found, str | float | None) and as_text(found) in self._missing
            return _no_reading(name, as_text(found), "which is --missing") if is_missing else None
        bounds = self._ranges.get(name) or self._ranges.get("")
        for path, number in numbers_in(part):
            if number in self._missing:
                return _no_reading(name or path, number, "which is --missing")
            if bounds and not bounds[0] <= number <= bounds[1]:
                return _no_reading(name or path, number, f"outside --range {bounds[2]}")
            if not bounds and (name or not path):
                self._warn_of_mark(name, number)
        return None

    def _warn_of_mark(self, name: str, number: float) -> None:
        """A reading that has crept up to such a number is taken to be true."""
        before, self._before[name] = self._before.get(name, math.inf), number
        if number not in _PROBE_MARKS or number in self._warned:
            return
        if not min(0.9 * number, 1.1 * number) <= before <= max(0.9 * number, 1.1 * number):
            self._warned.add(number)
            logger.warning(
                "%s is %s, which many probes send when they fail, and it is averaged as a number; "
                "give --range LO:HI or --missing %s to leave it out",
                *(name or "the reading", number, number),
            )


def _comparable(text: str) -> object:
    return text if (number := as_number(text)) is None else number


def _no_reading(name: str, found: object, why: str) -> NoReadingError:
    """Only the detail has the number, since the first part may be told to other agents."""
    shown = printable(f"{name or 'the reading'} is {str(found)[:40]}, {why}", 200)
    return NoReadingError("its probe has no reading", f": {shown}")
