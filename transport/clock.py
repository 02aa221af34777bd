"""The time that a state machine sees."""

import time

MAX_PAUSE_S = 1.0


class Clock:
    """Monotonic, but it skips a long pause of this very process.

    One that was frozen, or whose event loop was blocked, has not been listening, and must not
    conclude on waking that the others were silent.
    """

    def __init__(self) -> None:
        self._read_at = self._skipped_s = time.monotonic()

    def __call__(self) -> float:
        now = time.monotonic()
        if now - self._read_at > MAX_PAUSE_S:
            self._skipped_s += now - self._read_at - MAX_PAUSE_S
        self._read_at = now
        return now - self._skipped_s
