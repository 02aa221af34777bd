"""A sensor's latest reading, put together from its messages, and that reading's age.

Each field keeps the time of the last message that gave it a number, and a reading is as old as its
oldest field. A message that does not mention a field leaves it as it is. One that has anything else
than a good number for it, such as `null`, `unavailable` or a failure mark, takes its number away.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..protocol.errors import BadValueError
from ..transport.clock import uptime
from .fields import AbsentFieldError, NoReadingError, suggestion
from .reader import Reader, Said

logger = logging.getLogger("ringavg")

# Bad messages are logged this many at once, and then one in each interval.
_LOG_BURST = 10
_LOG_INTERVAL_S = 600
# Two messages with one time in them are placed this far apart, at most, by reading two clocks.
_JITTER_S = 0.05


class Reading(NamedTuple):
    value: Any
    read_at: float

    @property
    def age_s(self) -> float:
        """Infinite if it is unknown."""
        return uptime() - self.read_at


class Latest:
    """`check` raises BadValueError for a value that the agent could not average."""

    def __init__(self, reader: Reader, check: Callable[[Any], None]) -> None:
        self._reader, self._fields = reader, reader.fields
        self._check = check
        # A part's value is a `BadValueError` while its field has no number.
        self._parts: dict[str, Reading] = {}
        self.reading: Reading | None = None
        # Why there is none.
        self.lack = "there is no reading yet"
        self.has_had_reading = self.has_ended = False
        # Set when a reading comes or is taken away, and by the end of the input.
        self.changed = asyncio.Event()
        self._log_allowed_at = -math.inf
        self._unlogged = 0

    def offer(self, text: str | None, what: str, arrived_at: float) -> None:
        """Take in one line or message, or None for one that is too long. `what` names it.

        A retained message arrived at minus infinity, as its age is unknown.
        """
        try:
            if text is None:
                raise BadValueError("it is too long")
            if not text:
                raise NoReadingError("its topic was emptied, so the device has gone")
            said = self._reader.read(text)
        except BadValueError as error:
            if self._reader.is_topic_shared:  # It may be another device's.
                return self._log(f"{what} was skipped", error)
            said = Said(dict.fromkeys(self._fields.names, error), None)
        if said is None:
            return None
        read_at = arrived_at if said.age_s is None else uptime() - max(said.age_s, 0)
        news = {
            name: Reading(self._checked(value), read_at)
            for name, value in said.parts.items()
            if self._is_news(name, value, read_at)
        }
        for part in news.values():
            if isinstance(part.value, BadValueError):
                self._log(f"{what} gave no reading", part.value)
                break
        return self._merge(news) if news else None

    def forget(self, reason: str) -> None:
        self._parts.clear()
        self._take_away(reason)

    def _is_news(self, name: str, value: Any, read_at: float) -> bool:
        known = self._parts.get(name)
        if known is None or isinstance(known.value, AbsentFieldError):
            return True
        # The broker repeats its retained message at each reconnection; a live one is known newer.
        return not isinstance(value, AbsentFieldError) and known.read_at <= read_at + _JITTER_S

    def _checked(self, value: Any) -> Any:
        """The value, or the error for which the agent could not average it."""
        try:
            if not isinstance(value, BadValueError):
                self._check(value)
        except BadValueError as error:
            if isinstance(value, dict):
                return BadValueError(str(error).partition("; ")[0], suggestion(value))
            return error
        return value

    def _merge(self, news: dict[str, Reading]) -> None:
        self._parts.update(news)
        values = {name: part.value for name, part in self._parts.items()}
        if error := next((v for v in values.values() if isinstance(v, BadValueError)), None):
            return self._take_away(_why(error))
        read_at = min(part.read_at for part in self._parts.values())
        self.reading, self.has_had_reading = Reading(self._fields.joined(values), read_at), True
        return self.changed.set()

    def _take_away(self, reason: str) -> None:
        self.reading, self.lack = None, reason
        self.changed.set()

    @property
    def oldest_field(self) -> str:
        return min(self._parts, key=lambda name: self._parts[name].read_at)

    def _log(self, outcome: str, error: BadValueError) -> None:
        if (moment := uptime()) < self._log_allowed_at:
            self._unlogged += 1
            return
        earliest = moment - (_LOG_BURST - 1) * _LOG_INTERVAL_S
        self._log_allowed_at = max(self._log_allowed_at, earliest) + _LOG_INTERVAL_S
        more = f" (and {self._unlogged:,} more since the last such line)" * bool(self._unlogged)
        self._unlogged = 0
        logger.warning("%s: %s%s", outcome, _why(error), more)

    def end(self) -> None:
        self.has_ended = True
        self.changed.set()


def _why(error: BadValueError) -> str:
    return error.why if isinstance(error, NoReadingError) else str(error)
