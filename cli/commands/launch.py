"""`ringavg launch`: M copies of the user's program on one ring, in the manner of mpirun."""

import asyncio
import logging
import os
import signal
import sys
from typing import IO, Annotated, Any

from typer import Argument, Exit, Option

from ...coordinator import Coordinator
from ...local.wiring import LocalRing
from ...protocol.errors import InputError, RingError
from ...protocol.text import name_agents
from ...settings.model import as_text, variable
from ...settings.ring import LaunchSettings
from ..display.outlets import STDERR, STDOUT
from ..flags import with_flags
from ..processes.children import MAX_PROCESSES, Child, Children, describe_exit
from ..processes.copies import Copy, guard
from ..signals import run_until_signal

logger = logging.getLogger("ringavg")

CONTEXT = {"allow_interspersed_args": False}

# How long a copy has to end by itself, and then again after SIGTERM.
_GRACE_S = 2.0
_POLL_S = 0.1
_QUIET_S = 15.0


@with_flags
def command(
    program: Annotated[list[str], Argument(metavar="-- COMMAND...", help="The program to run.")],
    size: Annotated[int, Option("-n", "--size", metavar="M", help="The number of copies.")],
    settings: LaunchSettings,
) -> None:
    """Run copies of your program as one ring.

    In each copy, Agent() finds its id and its ring by itself. A copy that fails stops the rest,
    and sets the exit code, unless --min-agents remain.

    \b
    Examples:
      ringavg launch -n 4 -- python app.py
      ringavg launch -n 5 --min-agents 3 --grace 0.03 -- python loop.py
    """
    if sys.platform == "win32":
        raise InputError("launch needs POSIX process groups; use it under WSL")
    if not 1 <= size <= MAX_PROCESSES:
        raise InputError(
            f"-n must be from 1 to {MAX_PROCESSES}, not {size}; for a larger ring see "
            "`ringavg deploy`"
        )
    needed = settings.min_agents or size
    with LocalRing(settings, size) as ring, Children() as children:
        brokers = children.start_broker(ring.listener)
        coordinator = ring.coordinator(forever=True)  # A program may join and leave several times.
        environments = {id: _environment(ring.agent_keywords(id)) for id in range(1, size + 1)}
        if settings.is_set("broker") and not settings.is_set("ring"):
            name = ring.agent_keywords(1)["ring"]
            logger.info("this ring is %s; to watch it, give the dashboard --ring %s", name, name)
        with guard() as keeper:
            work = _launch(coordinator, brokers, program, environments, needed, keeper)
            code = run_until_signal(work, is_last=True)
    raise Exit(code)


async def _launch(
    coordinator: Coordinator,
    brokers: list[Child],
    program: list[str],
    environments: dict[int, dict[str, str]],
    needed: int,
    keeper: IO[bytes],
) -> int:
    copies: dict[int, Copy] = {}
    # That the ring waits for copies which are still starting is no news.
    logger.setLevel(logging.WARNING)
    speak_up = asyncio.get_running_loop().call_later(_QUIET_S, logger.setLevel, logging.INFO)
    async with coordinator:
        reader = asyncio.create_task(_discard_results(coordinator))
        try:
            for agent, environment in environments.items():
                copy = Copy(f"[{agent:>{len(str(len(environments)))}}] ", keeper)
                await copy.start(program, environment)
                copies[agent] = copy
            code = await _watch(coordinator, brokers, copies, needed, reader)
        finally:
            reader.cancel()
            speak_up.cancel()
            logger.setLevel(logging.ERROR)
            await _stop(list(copies.values()))
    await asyncio.gather(STDOUT.drain(), STDERR.drain())
    return code


def _environment(keywords: dict[str, Any]) -> dict[str, str]:
    own = {variable(name): as_text(value) for name, value in keywords.items()}
    return {"PYTHONUNBUFFERED": "1", **os.environ, **own}


async def _discard_results(coordinator: Coordinator) -> None:
    async for _ in coordinator.results():
        pass


async def _watch(
    coordinator: Coordinator,
    brokers: list[Child],
    copies: dict[int, Copy],
    needed: int,
    reader: asyncio.Task[None],
) -> int:
    loop = asyncio.get_running_loop()
    was_fine_at, spare, lost = loop.time(), len(copies) - needed, set[int]()
    while running := [copy.exited for copy in copies.values() if not copy.exited.done()]:
        if len(_failed(copies)) > spare:
            break
        _log_lost(copies, lost)
        await asyncio.wait(running, timeout=_POLL_S, return_when=asyncio.FIRST_COMPLETED)
        if any(copy.is_unheard for copy in copies.values()):
            raise BrokenPipeError
        if reader.done():
            reader.result()
        for broker in brokers:
            if broker.pipe.poll():
                broker.answer()
        progress = coordinator.progress()
        ended = [a for a, copy in copies.items() if copy.exited.done() and a not in progress.joined]
        if progress.is_formed or len(ended) <= spare or not progress.calling:
            was_fine_at = loop.time()
        elif loop.time() - was_fine_at > _GRACE_S:
            raise RingError(f"the ring cannot form: {name_agents(ended)} already exited")
    if len(failed := _failed(copies)) <= spare:
        _log_lost(copies, lost)
        return 0
    # The copy at fault tells the others before it exits, so one of them may be out first.
    error = coordinator.progress().error
    culprit = error and error.agent
    if culprit in copies and culprit not in failed:
        await asyncio.wait([copies[culprit].exited], timeout=_GRACE_S)
    agent = culprit if culprit in _failed(copies) else failed[0]
    code = copies[agent].exited.result()
    logger.error("agent %d %s; stopping the rest", agent, describe_exit(code))
    return code if code > 0 else 128 - code


def _log_lost(copies: dict[int, Copy], logged: set[int]) -> None:
    for agent in sorted(set(_failed(copies)) - logged):
        logged.add(agent)
        how = describe_exit(copies[agent].exited.result())
        logger.warning("agent %d %s; the rest go on without it if they can", agent, how)


def _failed(copies: dict[int, Copy]) -> list[int]:
    return [agent for agent, copy in copies.items() if copy.exited.done() and copy.exited.result()]


async def _stop(copies: list[Copy]) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        for copy in copies:
            copy.signal(number)
        if copies:
            await asyncio.wait([copy.drained for copy in copies], timeout=_GRACE_S)
    for copy in copies:
        copy.close()
