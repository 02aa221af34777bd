"""`ringavg agent`: one agent, with a value, a file, or a stream of lines."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from json import dumps
from typing import Annotated, Any

from typer import Exit, Option

from ..agent import Agent, AverageError, InputError
from ..protocol.contribution import Contribution
from ..protocol.text import name_agents
from ..protocol.values import plain
from ..transport.settings import from_environment, whole_number
from .lines import Latest, Lines
from .options import ConnectionFlags, Exact, FileFlags, Json, text_flag, with_flags
from .signals import Interrupted, run_until_signal
from .values import parse_value

logger = logging.getLogger("ringavg")


@with_flags
def command(
    id: Annotated[int | None, text_flag("I", "Its place, from 1; or RINGAVG_ID.")] = None,
    value: Annotated[
        str | None, text_flag("X", "A number, or a JSON list or object; or RINGAVG_VALUE.")
    ] = None,
    stdin: Annotated[bool, Option("--stdin", help="Average each line as it arrives.")] = False,
    every: Annotated[
        float | None, text_flag("S", "With --stdin: average the latest line every S seconds.")
    ] = None,
    weight: Annotated[float | None, text_flag("W", "Its weight. Default: 1.")] = None,
    exact: Exact = False,
    json: Json = False,
    *,
    files: FileFlags,
    connection: ConnectionFlags,
) -> None:
    """Be one agent of a ring, and print the average.

    \b
    Examples:
      ringavg agent --id 1 --value 20.5
      mosquitto_sub -t room/temperature | ringavg agent --id 2 --stdin --every 10
    """
    id, size = whole_number(id, "id"), whole_number(None, "size")
    if id is None:
        raise InputError("the agent has no id; give --id I, counting from 1")
    if size and id > size:
        raise InputError(f"agent {id} is outside this ring; use an id from 1 to {size}")
    if (value is not None) + (files.file is not None) + stdin > 1:
        raise InputError("give only one of --value, --file and --stdin")
    if every is not None and not (stdin and 0 < every < math.inf):
        raise InputError("--every goes with --stdin, and takes a positive number of seconds")
    files.check()
    own, own_weight = (0.0, weight) if stdin else _own_input(value, files, weight)
    Contribution(own, "average", own_weight, exact)  # Refuses bad input before joining.
    job = _Job(Agent(id, **connection.options()), own_weight, exact, json)
    try:
        run_until_signal(job.stream(every) if stdin else job.once(own), is_last=True)
    except Interrupted:
        if not job.is_done:
            raise
    raise Exit(job.exit_code)


def _own_input(value: str | None, files: FileFlags, weight: float | None) -> tuple[Any, Any]:
    if files.file is None:
        text = from_environment("value") if value is None else value
        if text is None:
            raise InputError("the agent has no value; give --value X, --file F or --stdin")
        return parse_value(text), weight
    from .inputs import own_input

    own = own_input(files.file, files)
    if own.weight is not None and weight is not None:
        raise InputError("the file already gives this agent a weight; leave out --weight")
    return own.value, weight if own.weight is None else own.weight


class _Job:
    def __init__(self, agent: Agent, weight: Any, exact: bool, as_json: bool) -> None:
        self._agent = agent
        self._weight = weight
        self._exact = exact
        self._as_json = as_json
        self.is_done = False
        self.exit_code = 0

    async def once(self, value: Any) -> None:
        async with self._agent:
            await self._average(value)
            self.is_done = True

    async def stream(self, every_s: float | None) -> None:
        lines = Lines()
        if every_s is None:
            return await self._while_on_ring(lambda: self._each(lines))
        latest = Latest(lines, self._checked)
        # The ring waits for every member's input, so a silent sensor must not be a member.
        await latest.first()
        return await self._while_on_ring(lambda: self._repeat(latest, every_s))

    async def _while_on_ring(self, begin: Callable[[], Coroutine[Any, Any, None]]) -> None:
        async with self._agent as agent:
            work = asyncio.create_task(begin())
            # The ring may fail while this agent only waits for a line.
            failure = asyncio.create_task(agent._failure())
            try:
                await asyncio.wait((work, failure), return_when=asyncio.FIRST_COMPLETED)
                await asyncio.wait((work,), timeout=0.01)
                if not work.done():
                    raise failure.result()
                work.result()
                self.is_done = True
            finally:
                work.cancel()
                failure.cancel()

    async def _each(self, lines: Lines) -> None:
        async for number, line in lines:
            try:
                value = self._checked(line)
            except InputError as error:
                # The line still takes its turn, or every later one would meet the wrong partners.
                self._agent._refuse(error)
                logger.error("line %d: %s", number, error)
                self.exit_code = 2
            else:
                await self._try_average(value)

    async def _repeat(self, latest: Latest, every_s: float) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time()
        while latest.is_fresh or not latest.reader.done():
            await self._try_average(latest.take())
            # After a long wait for the ring, start a new period rather than catch up.
            due = due + every_s if loop.time() < due + every_s else loop.time() + every_s
            await asyncio.wait((latest.reader,), timeout=due - loop.time())
            if latest.is_fresh:
                await asyncio.sleep(due - loop.time())

    def _checked(self, line: str | None) -> Any:
        if line is None:
            raise InputError("the line is too long; use --file or the library for large values")
        value = parse_value(line)
        Contribution(value, "average", self._weight, self._exact)
        return value

    async def _try_average(self, value: Any) -> None:
        try:
            await self._average(value)
        except AverageError as error:
            logger.error("%s", error)
            self.exit_code = self.exit_code or 1

    async def _average(self, value: Any) -> None:
        agent = self._agent
        before = agent.members
        average = plain(await agent.average(value, weight=self._weight, exact=self._exact))
        fields = {"id": agent.id, "number": agent.number, "average": average, "size": agent.size}
        is_partial = agent.size < agent._ring_size
        if is_partial:
            fields["members"] = agent.members
        if agent.members != before and (is_partial or before):
            logger.info("from average %d on: %s", agent.number, name_agents(agent.members))
        print(dumps(fields if self._as_json else average), flush=True)
