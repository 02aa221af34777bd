"""A sensor's latest reading, put together from its messages, and that reading's age.

Each field keeps the time of the last message that gave it a number, and a reading is as old as its
oldest field. A message that gives no number, such as `null` or `unavailable`, changes nothing.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ...protocol.errors import BadValueError
from .fields import AbsentFieldError, Fields, suggestion

logger = logging.getLogger("ringavg")

# The time of a retained value, which may be of any age.
_UNKNOWN = -math.inf
# Bad messages are logged this many at once, and then one in each interval.
_LOG_BURST = 10
_LOG_INTERVAL_S = 600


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

    def __init__(self, fields: Fields, check: Callable[[Any], None]) -> None:
        self._fields = fields
        self._check = check
        self._parts: dict[str, Reading] = {}
        self.reading: Reading | None = None
        self.has_ended = False
        # Set by each new reading, and by the end of the input.
        self.changed = asyncio.Event()
        self._log_allowed_at = -math.inf
        self._unlogged = 0

    def offer(self, text: str, what: str, *, is_retained: bool = False) -> None:
        """Take in one line or message. `what` names it in the log."""
        try:
            found, problems = self._fields.pick(text)
            self._merge(found, _UNKNOWN if is_retained else _now())
        except BadValueError as error:
            return self.skip(what, error)
        for name, problem in problems.items():
            if not (isinstance(problem, AbsentFieldError) and name in self._parts):
                return self.skip(f"part of {what}" if found else what, problem)
        return None

    def _merge(self, found: dict[str, Any], read_at: float) -> None:
        parts = self._parts
        # The broker repeats its retained message at each reconnection; a live one is known newer.
        news = {
            name: Reading(value, read_at)
            for name, value in found.items()
            if name not in parts or parts[name].read_at <= read_at
        }
        for part in news.values():
            self._check_part(part.value)
        parts.update(news)
        if news and len(parts) == len(self._fields.names):
            value = self._fields.joined({name: part.value for name, part in parts.items()})
            self.reading = Reading(value, min(part.read_at for part in parts.values()))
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
