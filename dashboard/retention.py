"""Decides when a result leaves the file, without reading any date.

A date may be wrong by years, and after a restart nothing tells a clock that has jumped from a long
pause. So a result's age is the time for which dashboards have run on the file since it was stored.
That is never more than its true age, so nothing goes early. Results are only added while a
dashboard runs, so the file holds no more than on a machine that is never off.

Now and then the file gets a mark. Once a mark is old enough, the results before it are dropped.
"""

import math
import time
from typing import NamedTuple

from .table import Key, ResultTable, check, checksum

_DEFAULT_KEEP_S = 30 * 86_400.0
_MIN_PAUSE_S = 0.5
_MAX_PAUSE_S = 600.0
_BATCH = 2_000
# A file gains this table when it is first pruned, so one that lacks it can be read on a full disk.
_MARKS = """
CREATE TABLE IF NOT EXISTS marks (
    uptime_s REAL PRIMARY KEY, last_id INTEGER NOT NULL, keep_s REAL NOT NULL,
    checksum INTEGER NOT NULL) WITHOUT ROWID
"""


class _Mark(NamedTuple):
    """When dashboards had run on the file for `uptime_s`, it had the rows up to `last_id`."""

    uptime_s: float
    last_id: int
    keep_s: float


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
        table.database.execute(_MARKS)
        now, last = time.monotonic(), _last_mark(table)
        keep_s = self._keep_s or (last.keep_s if last else _DEFAULT_KEEP_S)
        # The pauses start short, so that a dashboard that is often killed ages its file too.
        pause_s = max(_MIN_PAUSE_S, min(now - self._started_at, keep_s / 10, _MAX_PAUSE_S))
        uptime_s = last.uptime_s if last else 0.0
        # If they differ, this is another file, or another dashboard has counted this time.
        if uptime_s == self._uptime_s:
            # On some boards even the monotonic clock jumps.
            uptime_s += min(now - self._marked_at, 2 * pause_s)
        dropped = []
        with table.database as database:
            if old := _last_mark(table, uptime_s - keep_s):
                database.execute("DELETE FROM marks WHERE uptime_s < ?", (old.uptime_s,))
                dropped = table.drop_first_added(_BATCH, old.last_id)
            mark = _Mark(uptime_s, table.value("SELECT max(id) FROM results") or 0, float(keep_s))
            database.execute("REPLACE INTO marks VALUES (?, ?, ?, ?)", (*mark, checksum(mark)))
        self._uptime_s, self._marked_at = uptime_s, now
        self._due_at = now if len(dropped) == _BATCH else now + pause_s
        return dropped


def _last_mark(table: ResultTable, until_s: float = math.inf) -> _Mark | None:
    last = "SELECT * FROM marks WHERE uptime_s <= ? ORDER BY uptime_s DESC LIMIT 1"
    if (found := table.database.execute(last, (until_s,)).fetchone()) is None:
        return None
    *cells, stored_checksum = found
    check(cells, stored_checksum, "a mark")
    return _Mark(*cells)
