"""A sensor's latest reading, put together from its messages, and that reading's age.

Each field keeps the time of the last message that gave it a number, and a reading is as old as its
oldest field. A message that gives no number, such as `null` or `unavailable`, changes nothing.
One that says that there is no reading, by `--range` or `--missing`, takes the field's number away.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ...protocol.errors import BadValueError
from .fields import AbsentFieldError, suggestion
from .reader import Reader
from .screen import NoReadingError

logger = logging.getLogger("ringavg")

# Bad messages are logged this many at once, and then one in each interval.
_LOG_BURST = 10
_LOG_INTERVAL_S = 600
# Two messages with one time in them are placed this far apart, at most, by reading two clocks.
_JITTER_S = 0.05


def _now() -> float:
    """Where the system allows, readings also age while the machine is suspended."""
    clock = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if clock is None else time.clock_gettime(clock)


class Reading(NamedTuple):
    value: Any
    read_at: float

    @property
    def age_s(self) -> float:
        """Infinite if it is unknown."""
        return _now() - self.read_at


class Latest:
    """`check` raises BadValueError for a value that the agent could not average."""

    def __init__(self, reader: Reader, check: Callable[[Any], None]) -> None:
        self._reader, self._fields = reader, reader.fields
        self._check = check
        self._parts: dict[str, Reading] = {}
        self.reading: Reading | None = None
        # Why there is none.
        self.lack = "there is no reading yet"
        self.has_had_reading = self.has_ended = False
        # Set when a reading comes or is taken away, and by the end of the input.
        self.changed = asyncio.Event()
        self._log_allowed_at = -math.inf
        self._unlogged = 0

    def offer(self, text: str, what: str, *, is_retained: bool = False) -> None:
        """Take in one line or message. `what` names it in the log."""
        try:
            if (said := self._reader.read(text)) is None:
                return None
            problems = {
                name: part
                for name, part in said.parts.items()
                if isinstance(part, BadValueError) and not isinstance(part, NoReadingError)
            }
            found = {name: part for name, part in said.parts.items() if name not in problems}
            age_s = said.age_s if said.age_s is not None else math.inf if is_retained else 0
            self._merge(found, _now() - max(age_s, 0))
        except BadValueError as error:
            return self.skip(what, error)
        for name, problem in problems.items():
            if not (isinstance(problem, AbsentFieldError) and name in self._parts):
                return self.skip(f"part of {what}" if found else what, problem)
        return None

    def empty(self) -> None:
        """An empty message says that the device has gone, unless it may be another's."""
        if not self._reader.is_topic_shared:
            self._parts.clear()
            self._take_away("its topic was emptied, so the device has gone")

    def _merge(self, found: dict[str, Any], read_at: float) -> None:
        parts = self._parts
        # The broker repeats its retained message at each reconnection; a live one is known newer.
        news = {
            name: Reading(value, read_at)
            for name, value in found.items()
            if name not in parts or parts[name].read_at <= read_at + _JITTER_S
        }
        for part in news.values():
            if not isinstance(part.value, NoReadingError):
                self._check_part(part.value)
        parts.update(news)
        values = {name: part.value for name, part in parts.items()}
        if lack := next((v for v in values.values() if isinstance(v, NoReadingError)), None):
            self._take_away(str(lack).partition(": ")[2])
        elif news and len(parts) == len(self._fields.names):
            read_at = min(part.read_at for part in parts.values())
            self.reading, self.has_had_reading = Reading(self._fields.joined(values), read_at), True
            self.changed.set()

    def _take_away(self, reason: str) -> None:
        self.reading, self.lack = None, reason
        self.changed.set()

    def _check_part(self, value: Any) -> None:
        try:
            self._check(value)
        except BadValueError as error:
            if isinstance(value, dict):
                raise BadValueError(str(error).partition("; ")[0], suggestion(value)) from None
            raise

    @property
    def oldest_field(self) -> str:
        return min(self._parts, key=lambda name: self._parts[name].read_at)

    def skip(self, what: str, error: BadValueError) -> None:
        now = _now()
        if now < self._log_allowed_at:
            self._unlogged += 1
            return
        earliest = now - (_LOG_BURST - 1) * _LOG_INTERVAL_S
        self._log_allowed_at = max(self._log_allowed_at, earliest) + _LOG_INTERVAL_S
        more = f" (and {self._unlogged:,} more since the last such line)" * bool(self._unlogged)
        self._unlogged = 0
        logger.warning("%s was skipped: %s%s", what, error, more)

    def end(self) -> None:
        self.has_ended = True
        self.changed.set()
