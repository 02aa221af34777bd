"""Decides when a result leaves the file, without reading any date.

A date may be wrong by years, and after a restart nothing tells a clock that has jumped from a long
pause. So a result's age is the time for which dashboards have run on the file since it was stored.
That is never more than its true age, so nothing goes early. Results are only added while a
dashboard runs, so the file holds no more than on a machine that is never off.

Now and then the file gets a `Mark`. Once a mark is old enough, the results before it are dropped.
"""

import time

from .table import Key, ResultTable

DEFAULT_KEEP_S = 30 * 86_400.0

_MIN_PAUSE_S = 0.5
_MAX_PAUSE_S = 600.0
_BATCH = 2_000


class Retention:
    """With no `keep_s`, the file's last one holds, so that a forgotten flag erases nothing."""

    def __init__(self, keep_s: float | None) -> None:
        self._keep_s = keep_s
        self._started_at = self._marked_at = self._due_at = time.monotonic()
        # That of the mark that this dashboard wrote last.
        self._uptime_s: float | None = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def prune(self, table: ResultTable) -> list[Key]:
        """Gives the results that it dropped."""
        now, last = time.monotonic(), table.last_mark()
        keep_s = self._keep_s or (last.keep_s if last else DEFAULT_KEEP_S)
        # The pauses start short, so that a dashboard that is often killed ages its file too.
        pause_s = max(_MIN_PAUSE_S, min(now - self._started_at, keep_s / 10, _MAX_PAUSE_S))
        uptime_s = last.uptime_s if last else 0.0
        # If they differ, this is another file, or another dashboard has counted this time.
        if uptime_s == self._uptime_s:
            # On some boards even the monotonic clock jumps.
            uptime_s += min(now - self._marked_at, 2 * pause_s)
        dropped = table.drop_stored_by(uptime_s - keep_s, _BATCH)
        table.add_mark(uptime_s, keep_s)
        self._uptime_s, self._marked_at = uptime_s, now
        self._due_at = now if len(dropped) == _BATCH else now + pause_s
        return dropped
