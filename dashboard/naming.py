"""Tells which call of a program a result belongs to, so that each call has its own series.

A call is named by its tag, or else by its place in its step. But a tag may also count the steps, as
17 or "step 17" does. So a number alone is no name, and in other tags each number becomes "#" until
that very tag has come twice, as "PM2.5" will.
"""

import re
from collections.abc import Callable

from ..protocol.status import MAX_CALLS
from ..protocol.text import printable
from .results import SeenResult

# After this many different tags, new ones name nothing.
_MAX_PATTERNS = 100
_MAX_NAME_LENGTH = 100
_NUMBER = re.compile(r"\b(?=[a-f-]*\d)[\da-f-]{8,}\b|\d+")


def place_in_step(result: SeenResult) -> str:
    """Such as "call 2" for the turn (k, 1). The first call needs no name."""
    place = result.turn_parts[1:]
    if not any(place):
        return ""
    if max(place) >= MAX_CALLS:
        return "later calls"
    return "call " + ".".join(str(part + 1) for part in place)


class CallNames:
    """`rename` gets a result that was named too soon, and its true name."""

    def __init__(self, rename: Callable[[SeenResult, str], None]) -> None:
        self._rename = rename
        # For each operation, pattern and suffix: its tags, with the result of any that came once.
        self._patterns: dict[tuple[str, str, str], dict[str, SeenResult | None]] = {}
        # The latest step, and the first turn in it of each operation and tag.
        self._step: tuple[int, ...] = ()
        self._turns: dict[tuple[str, str], str | None] = {}

    def named(self, result: SeenResult, tag: str | None) -> SeenResult:
        tag = printable(tag or "", _MAX_NAME_LENGTH)
        pattern, suffix = _NUMBER.sub("#", tag), self._suffix(result, tag)
        key = (result.kind, pattern, suffix)
        has_room = key in self._patterns or len(self._patterns) < _MAX_PATTERNS
        if not (has_room and pattern.strip("#-.,:/() ")):
            return result._replace(call=place_in_step(result))
        tags = self._patterns.setdefault(key, {})
        if len(tags) > MAX_CALLS:  # So many different ones count something.
            return result._replace(call=pattern + suffix)
        if tag not in tags:
            tags[tag] = result = result._replace(call=pattern + suffix)
            return result
        if (first := tags[tag]) and tag != pattern:
            self._rename(first, tag + suffix)
        tags[tag] = None
        return result._replace(call=tag + suffix)

    def _suffix(self, result: SeenResult, tag: str) -> str:
        """What tells a call from an earlier one of its step that has the same tag."""
        if result.turn_parts[:1] != self._step or len(self._turns) > _MAX_PATTERNS:
            self._step, self._turns = result.turn_parts[:1], {}
        is_first = self._turns.setdefault((result.kind, tag), result.turn) == result.turn
        return "" if is_first else f", {place_in_step(result)}"
