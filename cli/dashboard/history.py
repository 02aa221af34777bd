"""The ring's past: the newest results in memory, and with `--history` all of them in a file.

Every result goes to memory first, and from there to the file whenever that can be written. All the
work is done on one thread, so that a slow disk never holds up the live page.
"""

import asyncio
import json
import math
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .history_file import HistoryFile
from .results import SeenResult
from .table import SCHEMA, ResultTable, level_for, slot_s
from .watch import Watch

T = TypeVar("T")

_MEMORY_BYTES = 2_000_000
_MAX_UNSTORED = 20_000
_BATCH = 1_000
_PAUSE_S = 0.25
_PRUNE_S = 10.0


class UnreadableError(Exception):
    """The file cannot be read, so an export would lack results."""


class History:
    def __init__(self, file: HistoryFile | None, keep_s: float) -> None:
        self.file, self._keep_s = file, keep_s
        self._worker = ThreadPoolExecutor(1, "ringavg-history")
        database = sqlite3.connect(":memory:", check_same_thread=False)
        database.executescript(SCHEMA)
        self._memory = ResultTable(database)
        self._unstored: deque[SeenResult] = deque(maxlen=_MAX_UNSTORED)
        # Rises whenever a chart may have changed.
        self.revision = 0
        # What the file has: the rows in memory up to this id, and these names.
        self._saved_id = 0
        self._saved_names: dict[int, str] = {}
        self._openings = 0
        self._prune_at = -math.inf

    def record(self, result: SeenResult) -> None:
        self._unstored.append(result)

    async def _work(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    async def keep(self, watch: Watch) -> None:
        """Tells `watch` what an earlier run knew, and stores what it sees until cancelled."""
        if file := self.file:
            stored = await self._work(lambda: file.read(lambda it: (it.names(), it.newest())))
            self._saved_names, newest = stored or ({}, None)
            watch.beats.recall_names(self._saved_names)
            if newest and newest.time >= self._start_of(math.inf):
                watch.results.recall(newest)
        try:
            while True:
                await self._work(self._storing(watch))
                await asyncio.sleep(_PAUSE_S)
        finally:
            self._worker.submit(self._storing(watch))
            self._worker.shutdown()

    def _storing(self, watch: Watch) -> Callable[[], None]:
        names = dict(watch.beats.names)
        return lambda: self._store(names)

    def _store(self, names: dict[int, str]) -> None:
        if results := [self._unstored.popleft() for _ in range(len(self._unstored))]:
            self._memory.add(results)
            self.revision += 1
        if self.file:
            self._save(self.file, names)
        while self._memory.used_bytes > _MEMORY_BYTES and self._memory.drop_oldest(math.inf, 10):
            pass

    def _save(self, file: HistoryFile, names: dict[int, str]) -> None:
        def prune(table: ResultTable) -> None:
            is_done = table.drop_oldest(self._start_of(math.inf), 10 * _BATCH) < 10 * _BATCH
            self._prune_at = time.monotonic() + _PRUNE_S * is_done

        def catch_up(table: ResultTable) -> None:
            if self._openings != file.openings:  # It may be a new file, in place of a damaged one.
                self._openings, self._saved_id, self._saved_names = file.openings, 0, table.names()
                self.revision += 1
            while rows := self._memory.added_after(self._saved_id, _BATCH):
                table.add([result for _, result in rows])
                self._saved_id = rows[-1][0]
            if names != self._saved_names:
                table.set_names(names)
                self._saved_names = names

        if (time.monotonic() < self._prune_at or file.write(prune)) and file.write(catch_up):
            file.note_recovery()

    def _start_of(self, span_s: float) -> float:
        return max(0.0, time.time() - min(span_s, self._keep_s))

    async def chart(self, span_s: float) -> bytes:
        """The page's JSON for the latest `span_s` seconds."""
        return await self._work(lambda: self._chart(self._start_of(span_s)))

    def _chart(self, start: float) -> bytes:
        def from_each(work: Callable[[ResultTable], list[SeenResult]]) -> list[SeenResult]:
            stored = self.file.read(work) if self.file else None
            found = {(r.time, r.number): r for r in [*(stored or ()), *work(self._memory)]}
            return [found[key] for key in sorted(found)]

        def first(table: ResultTable) -> list[SeenResult]:
            return table.later_than(start, -1, 1)

        oldest = from_each(first)[:1]
        level = level_for(time.time() - oldest[0].time) if oldest else 1
        points = from_each(lambda t: [p for r in first(t) for p in t.thinned(r.time, level)])
        shown = [point.for_page() for point in points]
        return json.dumps({"slot_s": slot_s(level), "points": shown}).encode()

    async def pages(self, span_s: float) -> AsyncIterator[list[SeenResult]]:
        """Every result of the latest `span_s` seconds, oldest first, a thousand at a time."""
        after = (self._start_of(span_s), -1)

        def read(table: ResultTable) -> list[SeenResult]:
            return table.later_than(*after, _BATCH)

        def next_page() -> list[SeenResult]:
            stored = self.file.read(read) if self.file else []
            if stored is None:
                raise UnreadableError(self.file and self.file.problem)
            found = {(r.time, r.number): r for r in [*stored, *read(self._memory)]}
            return [found[key] for key in sorted(found)[:_BATCH]]

        while page := await self._work(next_page):
            yield page
            after = (page[-1].time, page[-1].number)
