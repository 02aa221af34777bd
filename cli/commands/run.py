"""`ringavg run`: a whole ring of real processes on this machine."""

import asyncio
import contextlib
import dataclasses
import logging
import os
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from ...agent.sensor import SensorAgent
from ...algorithm.arithmetic import Floats
from ...coordinator import Coordinator, Result
from ...local.simulating import contribution
from ...local.wiring import LocalRing
from ...protocol.errors import InputError
from ...settings.inputs import ArithmeticSettings, RecordSettings, RingInputSettings
from ...settings.model import Keywords
from ...settings.ring import RunSettings
from ...tables import Input, ring_inputs
from ...values.forms import plain
from ..display import records
from ..display.progress import Update, progress
from ..flags import TAKES_VALUES, Json, with_flags
from ..processes.children import MAX_PROCESSES, Child, Children
from ..signals import run_until_signal

CONTEXT = TAKES_VALUES

_SHOW_EVERY_S = 0.05
# More agents than this would starve the broker and the coordinator of CPU time.
_CROWD = 128


@with_flags
def command(
    source: RingInputSettings,
    arithmetic: ArithmeticSettings,
    record: RecordSettings,
    settings: RunSettings,
    json: Json = False,
) -> None:
    """Average values on a ring of real processes, here.

    Starts a broker, the coordinator and one agent process for each value.

    \b
    Examples:
      ringavg run 1 2 3 4 5 6
      ringavg run 21 20.5 999 --median
      ringavg run --file meters.csv --column kw
    """
    arithmetic.check_median(source, record, settings)
    cure = "use `ringavg simulate`"
    if not arithmetic.median:
        cure += ", or deal a table's rows among fewer agents with --agents M"
    inputs = ring_inputs(source, MAX_PROCESSES, cure, arithmetic.median)
    schedule, ring = settings.schedule_for(len(inputs)), LocalRing(settings, len(inputs))
    call = arithmetic.keywords(settings.private)
    if not arithmetic.median:
        call["bound"] = settings.given().get("bound") if arithmetic.exact else settings.bound
    if settings.private and (record.trace or record.plot):
        raise InputError("a trace or a plot would show the inputs; leave it out, or --private")
    # What an agent would refuse is refused here, before any is started.
    contributions = [
        contribution(*own, len(inputs), is_private=settings.private, is_text=True, **call)
        for own in inputs
    ]
    history = records.history_if_wanted(record, source, schedule, contributions)
    with ring, Children() as children:
        brokers, coordinator = children.start_broker(ring.listener), ring.coordinator(forever=False)
        agents = [
            children.start(
                f"agent {id}", _be_agent, ring.agent_keywords(id), own, call, history is not None
            )
            for id, own in enumerate(inputs, 1)
        ]
        if len(agents) > _CROWD:
            _lower_priority(agents)
        with progress() as update:
            result, answers = run_until_signal(_supervise(coordinator, agents, brokers, update))
    pids = {agent: child.process.pid for agent, child in enumerate(agents, 1)}
    # The coordinator has only summaries of large results, so take each from its own process.
    results = {agent: own for agent, (own, _) in enumerate(answers, 1)}
    whole = dataclasses.replace(
        result, average=results[1], agents=results, summarised=False, withheld=False
    )
    if history:
        history.estimates = np.concatenate([estimates for _, estimates in answers], axis=1)
    records.report(whole, json, history, record, pids)


def _lower_priority(agents: list[Child]) -> None:
    with contextlib.suppress(AttributeError, OSError):
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + 10
        for agent in agents:
            os.setpriority(os.PRIO_PROCESS, agent.process.pid, niceness)


async def _be_agent(
    settings: Keywords, own: Input, call: Keywords, is_recorded: bool
) -> tuple[Any, list[Any]]:
    """Its result, and its seats' estimates by round."""
    logging.getLogger("ringavg").setLevel(logging.ERROR)  # The parent speaks for all.
    estimates: list[Any] = []

    def record(round: int, seats: list[Floats]) -> None:
        estimates[round:] = [np.array(seats)]

    async with SensorAgent(on_round=record if is_recorded else None, **settings) as agent:
        return plain(await agent.call(own.value, weight=own.weight, **call)), estimates


async def _supervise(
    coordinator: Coordinator, agents: list[Child], brokers: list[Child], update: Update
) -> tuple[Result, list[Any]]:
    """The ring's result, and every agent's answer. Raises as soon as any child fails or dies."""

    async def gather_results() -> list[Result]:
        return [result async for result in coordinator.results()]

    async def gather_answers() -> list[Any]:
        waiting, answers = brokers + agents, dict[str, Any]()
        while len(answers) < len(agents):
            _show(coordinator, len(agents), update)
            ready = await asyncio.to_thread(wait, [child.pipe for child in waiting], _SHOW_EVERY_S)
            answers |= {child.name: child.answer() for child in waiting if child.pipe in ready}
            waiting = [child for child in waiting if child.name not in answers]
        return [answers[child.name] for child in agents]

    logging.getLogger("ringavg").setLevel(logging.WARNING)
    async with coordinator:
        results, answers = await asyncio.gather(gather_results(), gather_answers())
    return results[0], answers


def _show(coordinator: Coordinator, size: int, update: Update) -> None:
    now = coordinator.progress()
    if now.is_formed:
        update("round", now.rounds if now.number > 1 else now.round, now.rounds)
    elif now.number == 1:
        update("agents joined", len(now.joined), size)
