"""The asyncio API of the coordinator."""

import asyncio
import dataclasses
import logging
import os
import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Self, Unpack

from ..protocol.addresses import COORDINATOR
from ..protocol.errors import InputError
from ..protocol.machine import Context, Stopped
from ..protocol.specs import BarrierMode, ScheduleName, Topology
from ..protocol.text import printable
from ..transport.driver import Driver
from ..transport.settings import Options, Settings, switch, whole_number
from .core import CoordinatorMachine, Ending, StandbyMachine
from .core.config import RingConfig
from .options import checked_grace, checked_members, schedule_choice
from .progress import Progress
from .result import Result, count_numbers

logger = logging.getLogger("ringavg")

MAX_UNREAD_RESULTS = 10_000
MAX_UNREAD_NUMBERS = 2_000_000


class Coordinator:
    """Gathers a ring's agents, holds its barrier and collects its results, inside `async with`.

    It never sees an input or an estimate, and it works whether or not `results` is read.

    Args:
        size: The number of agents.
        members: In place of `size`, their ids, as numbers or as text like "1-2,4-6".
        schedule: "paper" (the default); "fastest", which takes fewer rounds on an odd ring;
            "sliced", which sends the fewest bytes; or "auto", which picks by the value's size.
        topology: "ring" (the default), or "grid", which takes the fewest rounds.
        coloring: For "paper" on an odd ring, the colour (1, 2 or 3) of each link from (1, 2) on.
        barrier: "round" (the default) holds everyone after each round; "final" only at the end.
        fast: Make "auto", "grid" and "final" the defaults of those three.
        min_agents: Go on without lost agents while this many remain. By default all are needed.
        grace: Once `min_agents` have called a named turn, the seconds that the rest have.
        forever: When the agents have left, or the ring has failed, wait for new ones.
        standby: Wait while another coordinator is alive, and take over when it dies.
        max_message_bytes: Keep every MQTT packet of the ring within this size.
        **options: The connection keywords of `Agent`.

    An argument that is left out is taken from its variable, such as `RINGAVG_MIN_AGENTS`.
    """

    def __init__(
        self,
        size: int | None = None,
        *,
        members: str | Iterable[int] | None = None,
        schedule: ScheduleName | None = None,
        topology: Topology | None = None,
        coloring: Sequence[int] | None = None,
        barrier: BarrierMode | None = None,
        fast: bool | None = None,
        min_agents: int | None = None,
        grace: float | None = None,
        forever: bool | None = None,
        standby: bool | None = None,
        max_message_bytes: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        agents = checked_members(size, members)
        settings = Settings(**options)
        min_agents = whole_number(None, "min_agents") if min_agents is None else min_agents
        self._config = RingConfig(
            agents,
            timeout_s=settings.timeout_s,
            join_timeout_s=settings.join_timeout_s,
            **schedule_choice(schedule, topology, coloring, barrier, fast)._asdict(),
            min_agents=min_agents,
            grace_s=checked_grace(grace, min_agents),
            forever=switch(forever, "forever"),
            max_message_bytes=whole_number(max_message_bytes, "max_message_bytes"),
            envelope_bytes=settings.topics.envelope_bytes,
            is_standby=switch(standby, "standby"),
            is_mesh=settings.mesh is not None,
            name=f"{printable(socket.gethostname())[:48]} (pid {os.getpid()})",
        )
        settings.is_patient = self._config.is_standby
        self._driver = Driver(settings, COORDINATOR, self._build, self._on_event)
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
        return kind(context, self._config, time.time)

    async def __aenter__(self) -> Self:
        await self._driver.start("this coordinator is already running")
        self._was_entered, self._changed = True, asyncio.Event()
        return self

    async def __aexit__(self, *exception: object) -> None:
        driver = self._driver
        try:
            while driver.is_running and isinstance(self._last_event, Ending):
                await self._next_change()
        finally:
            driver.act(driver.machine.abort, "it was closed")
            self._changed.set()
            await driver.stop()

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
