"""The asyncio API of the coordinator."""

import asyncio
import dataclasses
import logging
import os
import socket
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Any, Self

from ..protocol.addresses import COORDINATOR
from ..protocol.errors import InputError
from ..protocol.machine import Context, Stopped
from ..protocol.text import printable
from ..settings.coordinator import CoordinatorSettings
from ..settings.model import takes
from ..transport.access import Access
from ..transport.driver import Driver
from .core import CoordinatorMachine, Ending, Floor, FloorMoved, StandbyMachine
from .core.config import RingConfig
from .progress import Progress
from .result import Result, count_numbers
from .store import Store

logger = logging.getLogger("ringavg")

MAX_UNREAD_RESULTS = 10_000
MAX_UNREAD_NUMBERS = 2_000_000


class Coordinator:
    """Gathers a ring's agents, holds its barrier and collects its results, inside `async with`.

    It never sees an input or an estimate, and it works whether or not `results` is read.

    Its keywords are the flags that `ringavg coordinator --help` explains. One that is left out is
    taken from its variable, such as `RINGAVG_MIN_AGENTS`, or else has its default.
    """

    @takes(CoordinatorSettings)
    def __init__(self, size: int | None = None, **keywords: Any) -> None:
        settings = CoordinatorSettings.read(size=size, **keywords)
        access = Access(settings, is_patient=settings.standby)
        self._config = RingConfig(
            settings.members or settings.ring_size,
            timeout_s=settings.timeout,
            join_timeout_s=settings.join_timeout,
            schedule=settings.schedule,
            topology=settings.topology,
            coloring=settings.coloring,
            barrier=settings.barrier,
            min_agents=settings.min_agents,
            grace_s=settings.grace,
            group_size=settings.group_size,
            forever=settings.forever,
            max_message_bytes=settings.max_message_bytes,
            envelope_bytes=access.topics.envelope_bytes,
            is_standby=settings.standby,
            is_mesh=settings.is_mesh,
            name=f"{printable(socket.gethostname())[:48]} (pid {os.getpid()})",
        )
        self._settings = settings
        self._store: Store | None = None
        self._driver = Driver(access, COORDINATOR, self._build, self._on_event)
        self._was_entered = False
        self._last_event: object = None
        # Each result, with how many numbers it holds.
        self._unread: deque[tuple[Result, int]] = deque()
        self._unread_numbers = 0
        self._has_dropped = False
        self._changed = asyncio.Event()

    def _build(self, context: Context) -> CoordinatorMachine | StandbyMachine:
        self._last_event = None
        kind = StandbyMachine if self._config.is_standby else CoordinatorMachine
        floor = Floor(self._store.read()) if self._store else None
        return kind(context, self._config, time.time, floor)

    async def __aenter__(self) -> Self:
        refusal, folder = "this coordinator is already running", self._settings.state_dir
        if self._driver.is_started:
            raise InputError(refusal)
        self._store = Store(folder, self._settings.ring) if folder else None
        try:
            await self._driver.start(refusal)
        except BaseException:
            self._close_store()
            raise
        self._was_entered, self._changed = True, asyncio.Event()
        return self

    async def __aexit__(self, *exception: object) -> None:
        driver = self._driver
        try:
            while driver.is_running and isinstance(self._last_event, Ending):
                await self._next_change()
        finally:
            # The goodbye could overtake a verdict on a shortcut, so a heartbeat repeats that first.
            driver.act(driver.machine.connected)
            driver.act(driver.machine.abort, "it was closed")
            self._changed.set()
            self._close_store()
            await driver.stop()

    def _close_store(self) -> None:
        store, self._store = self._store, None
        if store:
            store.close()

    def progress(self) -> Progress:
        """Where the ring stands now, or stood when this coordinator stopped."""
        progress = self._driver.machine.progress()
        return dataclasses.replace(progress, error=self._driver.error or progress.error)

    async def results(self) -> AsyncIterator[Result]:
        """Each committed average in turn, until every agent has left.

        A failed average is logged and skipped; a failed ring raises its `RingError`. Results wait
        here to be read: the latest 10,000, or fewer if they hold over two million numbers.
        """
        driver = self._driver
        if not self._was_entered:
            raise InputError("the coordinator is not running; use it inside `async with`")
        while True:
            while self._unread:
                result = self._take_oldest()
                if self._has_dropped:
                    self._has_dropped = False
                    logger.warning("results before average %d went unread", result.number)
                yield result
            if driver.error:
                raise driver.error
            if isinstance(self._last_event, Ending | Stopped) or not driver.is_running:
                return
            await self._next_change()

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _on_event(self, event: object) -> None:
        if isinstance(event, FloorMoved) and self._store:
            self._store.write(event.turn)
            return
        self._last_event = event
        if isinstance(event, Result):
            self._keep(event)
        self._changed.set()

    def _keep(self, result: Result) -> None:
        numbers = count_numbers(result)
        self._unread.append((result, numbers))
        self._unread_numbers += numbers
        while len(self._unread) > 1 and (
            len(self._unread) > MAX_UNREAD_RESULTS or self._unread_numbers > MAX_UNREAD_NUMBERS
        ):
            self._has_dropped = True
            self._take_oldest()

    def _take_oldest(self) -> Result:
        result, numbers = self._unread.popleft()
        self._unread_numbers -= numbers
        return result
