"""What `ringavg agent` does on the ring: it averages, prints, and keeps its exit code."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from json import dumps
from typing import Any, Protocol

from ..agent import AlreadyCountedError, AverageError, RingError
from ..agent.sensor import SensorAgent
from ..protocol.errors import BadValueError
from ..protocol.text import name_agents
from ..values.forms import plain
from .lines import TOO_LONG, Lines

logger = logging.getLogger("ringavg")

_OF_LINES = "; for lines that may meet any other, give all agents --no-tag-lines"

Work = Coroutine[Any, Any, None]


class Printer(Protocol):
    """Where results go. It never blocks the event loop, however slow its reader is."""

    def print(self, line: str) -> None: ...
    def print_or_drop(self, line: str, what: str) -> None: ...
    async def drain(self, room_only: bool = False) -> None: ...


class Job:
    """`keywords` go to every call, and to every check of a value."""

    def __init__(
        self, agent: SensorAgent, keywords: dict[str, Any], out: Printer, as_json: bool
    ) -> None:
        self._agent = agent
        self.keywords, self.out = keywords, out
        self._as_json = as_json
        self.is_done = False
        self.exit_code = 0

    def check(self, value: Any) -> None:
        self._agent.checked(value, **self.keywords)

    async def once(self, value: Any) -> None:
        async with self._agent:
            self.out.print(await self._average_in_some_job(value))
            await self.out.drain()
            self.is_done = True

    async def _average_in_some_job(self, value: Any) -> str:
        while True:
            try:
                return await self._average(value, None)
            except RingError as error:
                # A hub could otherwise have a private value averaged in any number of sets.
                if self._agent.is_private or not self._agent.outlives(error):
                    raise

    async def each_line(self, parse: Callable[[str], Any], tag_lines: bool) -> None:
        lines = Lines()
        await self.while_on_ring(lambda: self._each(lines, parse, tag_lines))

    async def while_on_ring(self, begin: Callable[[], Work]) -> None:
        async with self._agent:
            await until_first(begin(), self._until_closed())
            await self.out.drain()
            self.is_done = True

    async def _until_closed(self) -> None:
        """The ring may fail while this agent only waits for input."""
        try:
            await self._agent.wait_closed()
        except Exception:
            await asyncio.sleep(0.01)  # A call that has its result may still print it.
            raise

    async def _each(self, lines: Lines, parse: Callable[[str], Any], tag_lines: bool) -> None:
        step = 0
        async for number, line in lines:
            step += 1
            try:
                if line is None:
                    raise BadValueError(*TOO_LONG)
                self.check(value := parse(line))
            except BadValueError as error:
                # The line still takes its turn, or every later one would meet the wrong partners.
                self._agent.skip(error.problem)
                logger.error("line %d: %s", number, error)
                self.exit_code = 2
                continue
            if printed := await self.try_average(value, step if tag_lines else None):
                self.out.print(printed)
                await self.out.drain(room_only=True)

    async def try_average(
        self, value: Any, tag: int | None = None, is_periodic: bool = False
    ) -> str | None:
        """The line to print, unless the average failed."""
        try:
            return await self._average(value, tag)
        except (AverageError, AlreadyCountedError) as error:
            is_about_lines = tag is not None and error.field == "tag"
            logger.error("%s%s", error, _OF_LINES if is_about_lines else "")
            self.exit_code = self.exit_code or 1
        except RingError as error:
            if not self._agent.outlives(error):
                raise
            self.exit_code = self.exit_code or int(not is_periodic)
        return None

    async def _average(self, value: Any, tag: int | None) -> str:
        agent = self._agent
        before = agent.members
        average = plain(await agent.call(value, tag=tag, **self.keywords))
        fields = {"id": agent.id, "number": agent.number, "average": average, "size": agent.size}
        if operation := self.keywords.get("operation"):
            fields["operation"] = operation
        is_partial = agent.size < agent.ring_size
        if is_partial:
            fields["members"] = agent.members
        if agent.members != before and (is_partial or before):
            logger.info("from average %d on: %s", agent.number, name_agents(agent.members))
        return dumps(fields if self._as_json else average)


async def until_first(*works: Work) -> None:
    """Run them until one returns or raises, and cancel the rest. In a tie, the first counts."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task.done()).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
