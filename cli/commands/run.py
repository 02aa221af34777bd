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
from ...protocol.errors import InputError
from ...tables import Input
from ...transport.settings import Options
from ...values.contribution import Contribution
from ...values.forms import plain
from ...values.gathering import Gathering
from ...values.narrowing import Narrowing
from ..display import records
from ..display.progress import Update, progress
from ..display.results import print_whole
from ..flags.common import TAKES_VALUES, BrokerFlags, Json, RecordFlags, Values, with_flags
from ..flags.files import FileFlags
from ..flags.medians import Median, refuse_beside_median
from ..flags.precisions import Exact, PrecisionFlag, chosen_precision
from ..flags.ring import LocalRingFlags
from ..inputs.arguments import ring_inputs
from ..processes.children import Child
from ..processes.local import MAX_PROCESSES, local_ring
from ..signals import run_until_signal

CONTEXT = TAKES_VALUES

_SHOW_EVERY_S = 0.05
_CROWD = 128


@with_flags
def command(
    values: Values = None,
    median: Median = False,
    exact: Exact = None,
    precision: PrecisionFlag = None,
    json: Json = False,
    *,
    ways: LocalRingFlags,
    files: FileFlags,
    record: RecordFlags,
    connection: BrokerFlags,
) -> None:
    """Average values on a ring of real processes, here.

    Starts a broker, the coordinator and one agent process for each value.

    \b
    Examples:
      ringavg run 1 2 3 4 5 6
      ringavg run 21 20.5 999 --median
      ringavg run --file meters.csv --column kw
    """
    cure = "use `ringavg simulate`, or deal a table's rows among fewer agents with --agents M"
    if median:
        refuse_beside_median(exact=exact, bound=ways.bound, trace=record.trace, plot=record.plot)
        refuse_beside_median(precision=precision)
        cure = "use `ringavg simulate`"
    inputs = ring_inputs(values, files, MAX_PROCESSES, cure, median)
    schedule = ways.ways().for_size(len(inputs))
    bound = ways.bound if exact or median else ways.checked_bound()
    member = ways.member_keywords(len(inputs))
    chosen = None if median else chosen_precision(precision, exact, member["private"], record)
    exact = exact if chosen is None else bool(exact)
    call = None if median else {"exact": exact, "bound": bound, "precision": chosen}
    if member["private"] and (record.trace or record.plot):
        raise InputError("a trace or a plot would show the inputs; leave it out, or --private")
    contributions = [
        Gathering(i.value, "median", None, member["private"]).among(range(1, len(inputs) + 1))
        if median
        else Narrowing(i.value, "average", i.weight, None, bound, chosen, is_text=True)
        if chosen and chosen != "float64"
        else Contribution(i.value, "average", i.weight, exact, None, bound, member["private"])
        for i in inputs
    ]
    history = History(schedule, contributions) if records.are_wanted(record, files) else None
    with local_ring(connection, len(inputs), ways.is_mesh) as (children, options_of, brokers):
        coordinator = Coordinator(
            len(inputs),
            min_agents=len(inputs),
            forever=False,
            **ways.keywords(),
            **options_of("coordinator"),
            standby=False,
        )
        work = (member, call, history is not None)
        agents = [
            children.start(f"agent {agent}", _be_agent, agent, own, options_of(agent), *work)
            for agent, own in enumerate(inputs, 1)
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


def _lower_priority(agents: list[Child]) -> None:
    """Lower the agents' priority, or they starve the broker and the coordinator of CPU time."""
    with contextlib.suppress(AttributeError, OSError):
        niceness = os.getpriority(os.PRIO_PROCESS, 0) + 10
        for agent in agents:
            os.setpriority(os.PRIO_PROCESS, agent.process.pid, niceness)


async def _be_agent(
    id: int,
    own: Input,
    options: Options,
    member: dict[str, Any],
    call: dict[str, Any] | None,
    traced: bool,
) -> Any:
    """`call` has the keywords of a mean, and is None for a median."""
    logging.getLogger("ringavg").setLevel(logging.ERROR)  # The parent speaks for all.
    estimates: list[Any] = []

    def record(round: int, seats: list[Floats]) -> None:
        estimates[round:] = [[seat.tolist() for seat in seats]]

    on_round = record if traced else None
    async with SensorAgent(id, on_round=on_round, **member, **options) as agent:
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
