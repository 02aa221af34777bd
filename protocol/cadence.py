"""Measures how often a ring gives results, to tell when the next one is overdue."""

import math
from collections import deque

_REMEMBERED_PAUSES = 20
_MIN_PAUSES = 3
_OVERDUE_PAUSES = 3
MIN_OVERDUE_S = 30.0
_SAMPLE_S = MIN_OVERDUE_S / _OVERDUE_PAUSES


def overdue_after_s(pause_s: float | None) -> float:
    """The age at which a result is old. It is infinite while the usual pause is unknown."""
    return math.inf if pause_s is None else max(MIN_OVERDUE_S, _OVERDUE_PAUSES * pause_s)


class Cadence:
    def __init__(self) -> None:
        self._pauses: deque[float] = deque(maxlen=_REMEMBERED_PAUSES)
        self._latest_at: float | None = None
        self._sampled_at = -math.inf

    def note(self, now: float) -> None:
        # A burst of results must not crowd out the long pauses between bursts.
        is_due = len(self._pauses) < _MIN_PAUSES or now >= self._sampled_at + _SAMPLE_S
        if self._latest_at is not None and is_due:
            self._pauses.append(now - self._latest_at)
            self._sampled_at = now
        self._latest_at = now

    @property
    def pause_s(self) -> float | None:
        """The second longest of the recent pauses between results. The longest may be an outage."""
        return sorted(self._pauses)[-2] if len(self._pauses) >= _MIN_PAUSES else None
