"""Which numbers are no readings: by `--range`, by `--missing`, or as a probe's failure mark."""

import math
from collections.abc import Sequence
from typing import Any

from ..protocol.errors import InputError
from ..protocol.text import printable
from .fields import MAX_FIELDS, Fields, NoReadingError, as_number, numbers_in
from .marks import RecentReadings


class Screen:
    """Only a device sends failure marks. To a program, 999 is a number like any other."""

    def __init__(
        self, fields: Fields, ranges: Sequence[str], missing: Sequence[str], *, is_device: bool
    ) -> None:
        self._fields = fields
        self._is_device = is_device
        # By the name of a field. "" is for every field that has none of its own.
        self._ranges: dict[str, tuple[float, float, str]] = {}
        for text in ranges:
            self._add_range(text)
        # A word is no reading in any case, so only the numbers among these matter.
        self._missing = {as_number(text.strip()) for text in missing}
        # By the name of a field, and then by each number's path in it.
        self._recent: dict[str, dict[str, RecentReadings]] = {}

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

    def apply(self, parts: dict[str, Any]) -> dict[str, Any]:
        """The same parts, with a `NoReadingError` in the place of each that is no reading."""
        return {name: self._objection(name, part) or part for name, part in parts.items()}

    def _objection(self, name: str, part: Any) -> NoReadingError | None:
        bounds = self._ranges.get(name) or self._ranges.get("")
        numbers = list(numbers_in(part))
        for path, number in numbers:
            if number in self._missing:
                return _no_reading(name or path, number, "which is --missing")
            if bounds and not bounds[0] <= number <= bounds[1]:
                return _no_reading(name or path, number, f"outside --range {bounds[2]}")
        # A longer array is no set of probes, and would often hold some mark by chance.
        has_marks = self._is_device and not bounds and 0 < len(numbers) <= MAX_FIELDS
        return self._failure_mark(name, numbers) if has_marks else None

    def _failure_mark(self, name: str, numbers: list[tuple[str, float]]) -> NoReadingError | None:
        before = self._recent.get(name, {})
        recent = self._recent[name] = {p: before.get(p) or RecentReadings() for p, _ in numbers}
        if not (marks := [(path, n) for path, n in numbers if not recent[path].accept(n)]):
            return None
        path, mark = marks[0]
        why = "which probes send when they fail; if it is a true reading, give --range LO:HI"
        return _no_reading(name or path, mark, why)


def _no_reading(name: str, found: object, why: str) -> NoReadingError:
    return NoReadingError(printable(f"{name or 'the reading'} is {str(found)[:40]}, {why}", 200))
