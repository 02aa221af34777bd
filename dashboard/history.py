"""The ring's past: the newest results in memory, and with `--history` all of them in a file.

Every result goes to memory first, and from there to the file whenever that can be written. All the
work is done on one thread, so that a slow disk never holds up the live page.

The dashboard's time of day is never read here. A range is counted back from the date of the result
that came last, and retention.py says when a result is dropped.
"""

import asyncio
import itertools
import json
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .history_file import HistoryFile
from .monitor import RingMonitor
from .results import SeenResult
from .retention import Retention
from .table import SCHEMA, Key, ResultTable, level_for, slot_s

T = TypeVar("T")
# So many of the latest seconds, or the time between two dates.
Span = float | tuple[float, float]

_MEMORY_BYTES = 2_000_000
_MAX_UNSTORED = 20_000
_BATCH = 1_000
_PAUSE_S = 0.25
# A chart draws no pause longer than this, or one wrong date would squeeze all others into a line.
# It is above the widest slot, so thinning makes no such pause.
_LONGEST_PAUSE_S = 14 * 86_400
# A chart that is zoomed in this far shows every result.
_UNTHINNED_S = 10
# Less than the millisecond to which results are dated.
_NUDGE_S = 1e-4


class UnreadableError(Exception):
    """The file cannot be read, so an export would lack results."""


class History:
    def __init__(self, file: HistoryFile | None, keep_s: float | None) -> None:
        self.file, self._retention = file, Retention(keep_s)
        self._worker = ThreadPoolExecutor(1, "ringavg-history")
        database = sqlite3.connect(":memory:", check_same_thread=False)
        database.executescript(SCHEMA)
        self._memory = ResultTable(database)
        self._unstored: deque[SeenResult] = deque(maxlen=_MAX_UNSTORED)
        # Rises whenever a chart may have changed.
        self._revision = 0
        # The file has the rows in memory up to this id, and was last given these names.
        self._saved_id = 0
        self._saved_names: dict[int, str] = {}
        self._openings = 0
        # The date of the result that came last, and when it came, on the monotonic clock.
        self._last_date: float | None = None
        self._last_came_at = time.monotonic()

    def record(self, result: SeenResult) -> None:
        self._unstored.append(result)

    def snapshot(self) -> dict[str, Any]:
        """What the page shows of it, but for the charts."""
        problem = self.file and self.file.problem
        return {"has_file": bool(self.file), "file_problem": problem, "revision": self._revision}

    async def _work(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    async def keep(self, monitor: RingMonitor) -> None:
        """Store what `monitor` sees, until cancelled."""
        await self.recall(monitor)
        try:
            while True:
                await self.store(monitor)
                await asyncio.sleep(_PAUSE_S)
        finally:
            self.close(monitor)

    async def recall(self, monitor: RingMonitor) -> None:
        """Tell `monitor` the names and the last result that an earlier run stored."""
        if file := self.file:
            stored = await self._work(lambda: file.read(lambda it: (it.names(), it.last_added())))
            self._saved_names, last = stored or ({}, None)
            monitor.beats.recall_names(self._saved_names)
            if last:
                monitor.results.recall(last)

    async def store(self, monitor: RingMonitor) -> None:
        """Store the results that have been recorded since the last time, and the agents' names."""
        names = dict(monitor.beats.names)
        await self._work(lambda: self._store(names))

    def close(self, monitor: RingMonitor) -> None:
        """Store once more, even if the file has just failed, and wait until that is done."""
        if self.file:
            self._worker.submit(self.file.allow_retry)
        self._worker.submit(self._store, dict(monitor.beats.names))
        self._worker.shutdown()

    def _store(self, names: dict[int, str]) -> None:
        if results := [self._unstored.popleft() for _ in range(len(self._unstored))]:
            self._memory.add(self._with_free_keys(results))
            self._last_date, self._last_came_at = results[-1].time, time.monotonic()
            self._revision += 1
        if self.file:
            self._save(self.file, names)
        self._memory.shrink_to(_MEMORY_BYTES)

    def _with_free_keys(self, results: list[SeenResult]) -> list[SeenResult]:
        """A board with no clock may start at one date twice, and count from 1 again."""
        placed: dict[Key, SeenResult] = {}

        def is_taken(result: SeenResult) -> bool:
            key = result.key
            held = [placed[key]] if key in placed else self._from_each(lambda it: it.at(key))
            return any(other._replace(call=result.call) != result for other in held)

        for result in results:
            while is_taken(result):
                result = result._replace(time=result.time + _NUDGE_S)
            placed[result.key] = result
        return list(placed.values())

    def _save(self, file: HistoryFile, names: dict[int, str]) -> None:
        def prune(table: ResultTable) -> None:
            self._memory.drop(self._retention.prune(table))

        def catch_up(table: ResultTable) -> None:
            is_reopened = self._openings != file.openings
            if is_reopened:  # It may be a new file, in place of a damaged one.
                self._saved_id = 0
                self._revision += 1
            while rows := self._memory.added_after(self._saved_id, _BATCH):
                table.add(list(rows.values()))
                self._saved_id = max(rows)
            if is_reopened or names != self._saved_names:
                # If the file could not be read at the start, it has names that this run lacks.
                stored = table.names()
                unknown = {id: name for id, name in stored.items() if id not in self._saved_names}
                if unknown | names != stored:
                    table.set_names(unknown | names)
            self._openings, self._saved_names = file.openings, names

        if (not self._retention.is_due or file.write(prune)) and file.write(catch_up):
            file.note_recovery()

    def _from_each(self, work: Callable[[ResultTable], list[SeenResult]]) -> list[SeenResult]:
        stored = self.file.read(work) if self.file else None
        return _merged(stored or [], work(self._memory))

    def _now(self) -> float:
        """The date on the coordinator's clock, as far as its results tell."""
        if self._last_date is None:
            last = self.file.read(ResultTable.last_added) if self.file else None
            self._last_date = last.time if last else None
        return (self._last_date or 0.0) + time.monotonic() - self._last_came_at

    def _range(self, span: Span) -> tuple[float, float]:
        """The latest seconds reach as far ahead as back, since the clock may have been set back."""
        if isinstance(span, tuple):
            return span
        now = self._now()
        return max(0.0, now - span), now + span

    async def chart(self, span: Span) -> bytes:
        """The page's JSON."""
        return await self._work(lambda: self._chart(span))

    def _chart(self, span: Span) -> bytes:
        now, (start, end) = self._now(), self._range(span)
        outline = self._from_each(lambda table: table.thinned(start, end))
        ends = span if isinstance(span, tuple) else [now]
        dates = sorted([*ends, *(result.time for result in outline)])
        level = level_for(sum(min(b - a, _LONGEST_PAUSE_S) for a, b in itertools.pairwise(dates)))
        is_close_up = isinstance(span, tuple) and end - start <= _UNTHINNED_S
        points = self._from_each(lambda it: it.thinned(start, end, 0 if is_close_up else level))
        # It tells whether the dashboard listened at the end of the range.
        following = self._from_each(lambda table: table.later_than(end, -1, 1))[:1]
        chart = {
            "now": now,
            "slot_s": slot_s(level),
            "longest_pause_s": _LONGEST_PAUSE_S,
            "points": [result.for_page() for result in points],
            "following": [result.for_page() for result in following],
        }
        return json.dumps(chart).encode()

    async def pages(self, span: Span) -> AsyncIterator[list[SeenResult]]:
        """Every result, by date, a thousand at a time."""
        start, end = await self._work(lambda: self._range(span))
        after = (start, -1)

        def read(table: ResultTable) -> list[SeenResult]:
            return [result for result in table.later_than(*after, _BATCH) if result.time < end]

        def next_page() -> list[SeenResult]:
            stored = self.file.read(read) if self.file else []
            if stored is None:
                raise UnreadableError(self.file and self.file.problem)
            return _merged(stored, read(self._memory))[:_BATCH]

        while page := await self._work(next_page):
            yield page
            after = page[-1].key


def _merged(stored: list[SeenResult], in_memory: list[SeenResult]) -> list[SeenResult]:
    found = {result.key: result for result in [*stored, *in_memory]}
    return [found[key] for key in sorted(found)]
