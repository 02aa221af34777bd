"""`ringavg agent`: one agent, with a value, a file, or a stream of lines."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from json import dumps
from typing import Annotated, Any

from typer import Exit, Option

from ...agent import Agent, AlreadyCountedError, AverageError, InputError
from ...protocol.errors import BadValueError
from ...protocol.text import name_agents
from ...transport.settings import from_environment, whole_number
from ...values.contribution import Contribution
from ...values.forms import plain
from ..file_flags import FileFlags
from ..lines import Latest, Lines
from ..member_flags import MemberFlags
from ..options import ConnectionFlags, Exact, Json, text_flag, with_flags
from ..outlets import STDOUT
from ..signals import Interrupted, run_until_signal
from ..values import parse_value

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
    tag_lines: Annotated[
        bool,
        Option(
            "--tag-lines",
            envvar="RINGAVG_TAG_LINES",
            help="With --stdin: a line's number is its tag, so wrongly paired lines are an error.",
        ),
    ] = False,
    weight: Annotated[float | None, text_flag("W", "Its weight. Default: 1.")] = None,
    exact: Exact = False,
    json: Json = False,
    *,
    files: FileFlags,
    member: MemberFlags,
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
    files = files.or_variables(has_other_input=value is not None or stdin)
    if (value is not None) + (files.file is not None) + stdin > 1:
        raise InputError("give only one of --value, --file and --stdin")
    if every is not None and not (stdin and 0 < every < math.inf):
        raise InputError("--every goes with --stdin, and takes a positive number of seconds")
    if tag_lines and (not stdin or every is not None):
        raise InputError("--tag-lines goes with --stdin, and not with --every")
    files.check()
    own, own_weight = (0.0, weight) if stdin else _own_input(value, files, weight)
    Contribution(own, "average", own_weight, exact)  # Refuses bad input before joining.
    job = _Job(Agent(id, **member.options(), **connection.options()), own_weight, exact, json)
    try:
        run_until_signal(job.stream(every, tag_lines) if stdin else job.once(own), is_last=True)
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
    from ..inputs import own_input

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
            STDOUT.print(await self._average(value, None))
            await STDOUT.drain()
            self.is_done = True

    async def stream(self, every_s: float | None, tag_lines: bool) -> None:
        lines = Lines()
        if every_s is None:
            return await self._while_on_ring(lambda: self._each(lines, tag_lines))
        latest = Latest(lines, self._checked)
        # The ring waits for every member's input, so a silent sensor must not be a member.
        await latest.first()
        return await self._while_on_ring(lambda: self._repeat(latest, every_s))

    async def _while_on_ring(self, begin: Callable[[], Coroutine[Any, Any, None]]) -> None:
        async with self._agent as agent:
            work = asyncio.create_task(begin())
            # The ring may fail while this agent only waits for a line.
            failure = asyncio.create_task(agent.wait_closed())
            try:
                await asyncio.wait((work, failure), return_when=asyncio.FIRST_COMPLETED)
                await asyncio.wait((work,), timeout=0.01)
                if not work.done():
                    failure.result()
                work.result()
                await STDOUT.drain()
                self.is_done = True
            finally:
                work.cancel()
                failure.cancel()
                await asyncio.gather(work, failure, return_exceptions=True)

    async def _each(self, lines: Lines, tag_lines: bool) -> None:
        async for number, line in lines:
            try:
                value = self._checked(line)
            except BadValueError as error:
                # The line still takes its turn, or every later one would meet the wrong partners.
                self._agent.skip(error.problem)
                logger.error("line %d: %s", number, error)
                self.exit_code = 2
                continue
            if printed := await self._try_average(value, number if tag_lines else None):
                if self._agent.newcomers and not tag_lines:
                    logger.warning(
                        "line %d: %s joined after the others had begun, so lines may be paired "
                        "wrongly from here on; --tag-lines makes that an error",
                        number,
                        name_agents(self._agent.newcomers),
                    )
                STDOUT.print(printed)
                await STDOUT.drain(room_only=True)

    async def _repeat(self, latest: Latest, every_s: float) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time()
        while latest.is_fresh or not latest.reader.done():
            if printed := await self._try_average(latest.take(), None):
                STDOUT.print_or_drop(printed, "results")
            # After a long wait for the ring, start a new period rather than catch up.
            due = due + every_s if loop.time() < due + every_s else loop.time() + every_s
            await asyncio.wait((latest.reader,), timeout=due - loop.time())
            if latest.is_fresh:
                await asyncio.sleep(due - loop.time())

    def _checked(self, line: str | None) -> Any:
        if line is None:
            raise BadValueError(
                "the line is too long", "; use --file or the library for large values"
            )
        value = parse_value(line)
        Contribution(value, "average", self._weight, self._exact)
        return value

    async def _try_average(self, value: Any, tag: int | None) -> str | None:
        try:
            return await self._average(value, tag)
        except (AverageError, AlreadyCountedError) as error:
            logger.error("%s", error)
            self.exit_code = self.exit_code or 1
            return None

    async def _average(self, value: Any, tag: int | None) -> str:
        """The line to print."""
        agent = self._agent
        before = agent.members
        average = plain(await agent.average(value, weight=self._weight, exact=self._exact, tag=tag))
        fields = {"id": agent.id, "number": agent.number, "average": average, "size": agent.size}
        is_partial = agent.size < agent.ring_size
        if is_partial:
            fields["members"] = agent.members
        if agent.members != before and (is_partial or before):
            logger.info("from average %d on: %s", agent.number, name_agents(agent.members))
        return dumps(fields if self._as_json else average)
