"""`ringavg run`: a whole ring of real processes on this machine."""

import asyncio
import contextlib
import dataclasses
import logging
import os
from multiprocessing.connection import wait
from typing import Any

from ...agent.sensor import SensorAgent
from ...algorithm.arithmetic import Floats
from ...coordinator import Coordinator, Result
from ...local.history import History
from ...local.wiring import LocalRing
from ...protocol.errors import InputError
from ...settings.inputs import ArithmeticSettings, RecordSettings, RingInputSettings
from ...settings.ring import RunSettings
from ...tables import Input, ring_inputs
from ...values.contribution import Contribution
from ...values.forms import plain
from ...values.gathering import Gathering
from ...values.narrowing import Narrowing
from ..display import records
from ..display.progress import Update, progress
from ..display.results import print_whole
from ..flags import TAKES_VALUES, Json, with_flags
from ..processes.children import MAX_PROCESSES, Child, Children
from ..signals import run_until_signal

CONTEXT = TAKES_VALUES

_SHOW_EVERY_S = 0.05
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
    call = None
    if not arithmetic.median:
        bound = settings.given().get("bound") if arithmetic.exact else settings.bound
        call = {"bound": bound, **arithmetic.for_mean(record, settings.private)}
    if settings.private and (record.trace or record.plot):
        raise InputError("a trace or a plot would show the inputs; leave it out, or --private")
    contributions = [_contribution(own, call, settings.private, len(inputs)) for own in inputs]
    history = History(schedule, contributions) if records.are_wanted(record, source) else None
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
    results = {agent: answer["result"] for agent, answer in enumerate(answers, 1)}
    whole = dataclasses.replace(
        result, average=results[1], agents=results, summarised=False, withheld=False
    )
    try:
        print_whole(whole, json, pids)
    finally:  # Even if the reader of our output has gone.
        if history:
            for agent, answer in enumerate(answers, 1):
                history.set_agent(agent, answer["estimates"])
            records.save(history, record, pids)


def _contribution(
    own: Input, call: dict[str, Any] | None, is_private: bool, size: int
) -> Contribution:
    """What an agent would refuse is refused here, before any is started."""
    if call is None:
        return Gathering(own.value, "median", None, is_private).among(range(1, size + 1))
    exact, bound, precision = call["exact"], call["bound"], call["precision"]
    if precision and precision != "float64":
        return Narrowing(own.value, "average", own.weight, None, bound, precision, is_text=True)
    return Contribution(own.value, "average", own.weight, exact, None, bound, is_private)


def _lower_priority(agents: list[Child]) -> None:
    """Lower the agents' priority, or they starve the broker and the coordinator of CPU time."""
    with contextlib.suppress(AttributeError, OSError):
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + 10
        for agent in agents:
            os.setpriority(os.PRIO_PROCESS, agent.process.pid, niceness)


async def _be_agent(
    keywords: dict[str, Any], own: Input, call: dict[str, Any] | None, traced: bool
) -> Any:
    """`call` has the keywords of a mean, and is None for a median."""
    logging.getLogger("ringavg").setLevel(logging.ERROR)  # The parent speaks for all.
    estimates: list[Any] = []

    def record(round: int, seats: list[Floats]) -> None:
        estimates[round:] = [[seat.tolist() for seat in seats]]

    on_round = record if traced else None
    async with SensorAgent(on_round=on_round, **keywords) as agent:
        if call is None:
            result = await agent.median(own.value)
        else:
            result = await agent.average(own.value, weight=own.weight, **call)
    return {"result": plain(result), "estimates": estimates}


async def _supervise(
    coordinator: Coordinator, agents: list[Child], brokers: list[Child], update: Update
) -> tuple[Result, list[Any]]:
    logging.getLogger("ringavg").setLevel(logging.WARNING)
    async with coordinator:
        answers = asyncio.create_task(_collect(agents, brokers))
        results = asyncio.create_task(_results(coordinator))
        try:
            while not (answers.done() and results.done()):
                _show(coordinator, len(agents), update)
                pending = [task for task in (results, answers) if not task.done()]
                for task in (await asyncio.wait(pending, timeout=_SHOW_EVERY_S))[0]:
                    task.result()
            return results.result()[0], answers.result()
        finally:
            for task in (answers, results):
                task.cancel()
            await asyncio.gather(answers, results, return_exceptions=True)


def _show(coordinator: Coordinator, size: int, update: Update) -> None:
    now = coordinator.progress()
    if now.is_formed:
        update("round", now.rounds if now.number > 1 else now.round, now.rounds)
    elif now.number == 1:
        update("agents joined", len(now.joined), size)


async def _results(coordinator: Coordinator) -> list[Result]:
    return [result async for result in coordinator.results()]


async def _collect(agents: list[Child], brokers: list[Child]) -> list[Any]:
    """Every agent's answer. Raises as soon as any child fails or dies."""
    waiting = {child.pipe: child for child in brokers + agents}
    answers: dict[str, Any] = {}
    while len(answers) < len(agents):
        ready = await asyncio.to_thread(wait, list(waiting), 0.1)
        for child in [child for pipe, child in waiting.items() if pipe in ready]:
            answers[child.name] = waiting.pop(child.pipe).answer()
    return [answers[child.name] for child in agents]
