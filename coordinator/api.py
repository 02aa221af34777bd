"""The asyncio API of the coordinator."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from typing import Literal, Self, Unpack

from ..protocol.errors import InputError
from ..transport.driver import Driver
from ..transport.settings import Options, Settings, whole_number
from .machine import CoordinatorMachine
from .result import Result, count_numbers
from .rules import Rules

logger = logging.getLogger("ringavg")

MAX_UNREAD_RESULTS = 10_000
MAX_UNREAD_NUMBERS = 2_000_000


class Coordinator:
    """Gathers a ring's agents, holds its barrier and collects its results, inside `async with`.

    It never sees an input or an estimate, and it works whether or not `results` is read.

    Args:
        size: The number of agents. By default, `RINGAVG_SIZE`.
        schedule: "paper", or "fastest", which takes fewer rounds on an odd ring.
        coloring: For "paper" on an odd ring, the colour (1, 2 or 3) of each link from (1, 2) on.
        barrier: "round" holds everyone after each round; "final" only at the end.
        min_agents: Go on without lost agents while this many remain. By default all are needed.
        forever: When the agents have left, or the ring has failed, wait for new ones.
        **options: The connection keywords of `Agent`.
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        schedule: Literal["paper", "fastest"] = "paper",
        coloring: Sequence[int] | None = None,
        barrier: Literal["round", "final"] = "round",
        min_agents: int | None = None,
        forever: bool = False,
        **options: Unpack[Options],
    ) -> None:
        agents = whole_number(size, "size")
        if agents is None:
            raise InputError("the ring has no size; give one, or set RINGAVG_SIZE", field="size")
        self._settings = settings = Settings(**options)
        self._rules = Rules(
            agents,
            timeout_s=settings.timeout_s,
            join_timeout_s=settings.join_timeout_s,
            schedule=schedule,
            coloring=coloring,
            barrier=barrier,
            min_agents=min_agents,
            forever=forever,
        )
        self._driver: Driver[CoordinatorMachine] | None = None
        self._unread: deque[Result] = deque()
        self._unread_numbers = 0
        self._has_dropped = False
        self._changed = asyncio.Event()

    async def __aenter__(self) -> Self:
        if self._driver and not self._driver.is_broken:
            raise InputError("this coordinator is already running")
        self._changed = asyncio.Event()
        self._driver = Driver(self._settings, self._build, self._react)
        try:
            await self._driver.start()
        except BaseException:
            self._driver = None
            raise
        return self

    def _build(self, incarnation: str, now: float) -> CoordinatorMachine:
        return CoordinatorMachine(self._rules, incarnation, self._settings.topics, now, time.time())

    async def __aexit__(self, *exception: object) -> None:
        driver = self._running()
        try:
            while driver.machine.ring.ended and not (driver.machine.drained or driver.is_broken):
                await self._next_change()
        finally:
            driver.act(driver.machine.close)
            self._changed.set()
            await driver.stop()

    async def results(self) -> AsyncIterator[Result]:
        """Each committed average in turn, until every agent has left.

        A failed average is logged and skipped; a failed ring raises its `RingError`. Results wait
        here to be read: the latest 10,000, or fewer if they hold over two million numbers.
        """
        driver = self._running()
        while True:
            while self._unread:
                if self._has_dropped:
                    self._has_dropped = False
                    logger.warning("results before average %d went unread", self._unread[0].number)
                yield self._take_oldest()
            if driver.error:
                raise driver.error
            if driver.machine.ring.ended or driver.is_broken:
                return
            await self._next_change()

    def _running(self) -> Driver[CoordinatorMachine]:
        if self._driver is None:
            raise InputError("the coordinator is not running; use it inside `async with`")
        return self._driver

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _react(self) -> None:
        driver = self._running()
        machine = driver.machine
        if machine.results or machine.ring.ended or driver.is_broken:
            for result in machine.results:
                self._keep(result)
            machine.results.clear()
            self._changed.set()

    def _keep(self, result: Result) -> None:
        self._unread.append(result)
        self._unread_numbers += count_numbers(result)
        while len(self._unread) > 1 and (
            len(self._unread) > MAX_UNREAD_RESULTS or self._unread_numbers > MAX_UNREAD_NUMBERS
        ):
            self._has_dropped = True
            self._take_oldest()

    def _take_oldest(self) -> Result:
        self._unread_numbers -= count_numbers(self._unread[0])
        return self._unread.popleft()
