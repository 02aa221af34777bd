"""The time that a state machine sees."""

import functools
import sys
import time
from collections.abc import Callable

_MAX_STEP_S = 1.0

# A monotonic time in seconds. On Linux it goes on while the host is suspended.
uptime: Callable[[], float] = time.monotonic
if sys.platform == "linux":
    uptime = functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)


class Clock:
    """Advances only a little between two ticks, however long this very process was paused.

    One that was frozen, or whose event loop was blocked, has not been listening, and must not
    conclude on waking that the others were silent.
    """

    def __init__(self, timeout_s: float, source: Callable[[], float] = uptime) -> None:
        self._source = source
        self._max_step_s = min(_MAX_STEP_S, timeout_s / 4)
        self._ticked_at = source()
        self._time_at_tick = 0.0

    def now(self) -> float:
        step_s = self._source() - self._ticked_at
        return self._time_at_tick + (step_s if step_s < self._max_step_s else self._max_step_s)

    def paused_s(self) -> float:
        """The time since the last tick if that is more than the clock has advanced, or else 0."""
        elapsed_s = self._source() - self._ticked_at
        return elapsed_s if elapsed_s > self._max_step_s else 0.0

    def tick(self) -> float:
        """Returns `paused_s`, and starts it again."""
        paused_s = self.paused_s()
        self._time_at_tick, self._ticked_at = self.now(), self._source()
        return paused_s
