"""`ringavg status`: listens to the heartbeats. It sends nothing, so any member's login serves."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from json import dumps
from typing import Annotated, Any

from msgspec.structs import asdict
from typer import Option

from ...dashboard.heartbeats import AgentView, Heartbeats, span
from ...protocol.errors import CoordinatorLostError, RefusedError, RingError
from ...protocol.status import LAPSES, LINK_REPORT_S, LinkCensus, Status
from ...protocol.text import counted, name_agents, printable, unpack_ids
from ...settings.connection import ConnectionSettings
from ...transport.access import Access
from ...transport.mqtt.connection import BrokerConnection
from ..flags import Json, with_flags
from ..signals import run_until_signal

_PATIENCE_S = 5.0
_MAX_ROWS = 50
_MAX_PAIRS = 16
_MAX_GROUPS_LENGTH = 200


@with_flags
def command(
    connection: ConnectionSettings,
    check: Annotated[
        bool,
        Option(
            "--check",
            help="Exit with 1 if an agent or a link is not up, or averages are partial, old or "
            "failing. A job that has finished passes.",
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Show who is on a live ring, and who holds it up.

    \b
    Example:
      ringavg status --broker mqtt://hub --ring lab
    """
    settings = Access(connection)
    patience_s = connection.timeout if connection.is_set("timeout") else _PATIENCE_S
    beats, ring = Heartbeats(settings.topics), settings.topics.ring
    status = run_until_signal(_listen(settings, beats, patience_s))
    fields = _fields(ring, beats, status)
    print(dumps(fields) if json else "\n".join(_lines(fields, beats, status)), flush=True)
    if check and (problems := fields["problems"]):
        lacking = "whole" if beats.troubles() else "healthy"
        causes = "; ".join([*problems, *beats.reasons()])
        raise RingError(f"ring {ring!r} is not {lacking}: {causes}")


async def _listen(settings: Access, beats: Heartbeats, patience_s: float) -> Status:
    is_complete, has_every_link = asyncio.Event(), asyncio.Event()

    def on_message(topic: str, payload: bytes) -> None:
        if beats.take(topic, payload, time.monotonic()) and beats.has_every_note:
            is_complete.set()
        if beats.status and beats.mesh.reporters.issuperset(unpack_ids(beats.status.joined)):
            has_every_link.set()

    connection: Any = BrokerConnection(settings, [beats.topic], on_message)
    if settings.mesh:
        from ...transport.mesh.viewer import MeshViewer  # Zenoh is an extra.

        connection = MeshViewer(settings, on_message)
    await connection.open(patience_s)
    try:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(is_complete.wait(), patience_s)
            if settings.mesh:
                await asyncio.wait_for(has_every_link.wait(), 2 * LINK_REPORT_S)
    finally:
        await connection.close()
    if beats.status:
        return beats.status
    if beats.refusal:
        raise RefusedError(beats.refusal)
    flag = "--peer" if settings.mesh else "--broker"
    raise CoordinatorLostError(
        f"ring {settings.topics.ring!r} has no coordinator: nothing on {beats.topic} for "
        f"{patience_s:g} s; start one, or check --ring and {flag}",
        topic=beats.topic,
    )


def _fields(ring: str, beats: Heartbeats, status: Status) -> dict[str, Any]:
    joined = unpack_ids(status.joined)
    problems = [*beats.problems(), *filter(None, [beats.staleness()])]
    return {
        "ring": ring,
        "size": status.size,
        "phase": status.phase,
        "number": beats.number,
        "turn": beats.turn,
        "late": [agent.id for agent in beats.agents() if agent.left_out == "late"],
        "round": status.round,
        "rounds": status.rounds,
        "joined": joined,
        "absent": sorted(set(beats.ids).difference(joined)),
        "waiting_for": unpack_ids(status.waiting_for),
        "silent": unpack_ids(status.silent),
        "stale": unpack_ids(status.stale),
        "whole": not (status.finished or beats.troubles()),
        "finished": status.finished,
        "loop": status.loop and asdict(status.loop),
        "healthy": not problems,
        "problems": problems,
        "left_out": beats.left_out,
        "private": status.private,
        "groups": beats.groups,
        "stranded": unpack_ids(status.stranded),
        "failure": status.failure and status.failure.message,
        "failures": status.failures,
        "links": status.links and asdict(status.links),
        "coordinators": status.coordinators and asdict(status.coordinators),
        "mesh_links": [link._asdict() for link in beats.links],
        "agents": [agent._asdict() for agent in beats.agents()],
    }


def _lines(fields: dict[str, Any], beats: Heartbeats, status: Status) -> Iterator[str]:
    stage = {
        "joining": "the ring has not formed",
        "idle": "not yet begun",
        "input": f"round {status.round} of {status.rounds}, waiting for input",
        "exchanging": f"round {status.round} of {status.rounds}",
    }[status.phase]
    joined = fields["joined"]
    yield f"ring         {fields['ring']}" + " (private)" * status.private
    yield f"joined       {len(joined)} of {status.size}" + f": {name_agents(joined)}" * bool(joined)
    if groups := status.groups:
        yield f"groups       {printable(str(groups), _MAX_GROUPS_LENGTH)}"
    if status.finished:
        yield "job          finished"
    else:
        yield f"average      {beats.number}, {stage}"
    if loop := status.loop:
        rate = "" if loop.steps_per_s is None else f", {loop.steps_per_s:g} steps a second"
        yield f"loop         version {loop.version}{rate}"
    elif beats.turn is not None:
        yield f"turn         {beats.turn}"
    agents = beats.agents()
    for kind in LAPSES:
        if kind != "stranded" and (ids := [a.id for a in agents if a.left_out == kind]):
            yield f"{kind:<12} {beats.named(ids)}"
    for key in () if status.finished else ("absent", "waiting_for", "silent", "stale"):
        if fields[key]:
            yield f"{key.replace('_', ' '):<13}{beats.named(fields[key])}"
    if withheld := beats.withheld_reasons():
        yield f"{'':<13}{withheld}"
    for why in beats.why_stranded():
        yield f"stranded     {why}"
    if shortage := beats.shortage():
        yield f"too few      {shortage}"
    if beats.committed:
        made = "" if status.result_s is None else f", {_ago(status.result_s)}"
        without = f", without {beats.named(beats.left_out)}" if beats.left_out else ""
        yield f"last result  average {beats.committed.number}{made}{without}"
    if status.failure:
        yield f"failed       {status.failure.message}"
    if status.links:
        yield from _link_lines(status.links)
    if links := beats.links:
        trouble = beats.mesh.trouble(beats.heard_at)
        up = f"{sum(link.up for link in links)} of {len(links)} up"
        yield f"links        {up}" + (f"; {trouble}" if trouble else "")
    if leadership := beats.leadership():
        yield f"coordinator  {leadership}"
    if any(a.name or a.reason or a.age_s is not None or a.state == "stale" for a in agents):
        yield from _table(agents)


def _link_lines(links: LinkCensus) -> Iterator[str]:
    for label, count, pairs in (
        ("direct", links.direct, links.direct_pairs[:_MAX_PAIRS]),
        ("via broker", links.relayed, links.relayed_pairs[:_MAX_PAIRS]),
    ):
        listed = ", ".join([*(f"{a}-{b}" for a, b in pairs), *["..."] * (len(pairs) < count)])
        yield f"{label:<13}{counted(count, 'link')}" + f": {listed}" * bool(pairs)


def _table(agents: list[AgentView]) -> Iterator[str]:
    listed = sorted(
        sorted(agents, key=lambda agent: agent.state == "up" and not agent.reason)[:_MAX_ROWS]
    )
    yield "\nagent  state   last word   reading     name"
    for agent in listed:
        times = f"{_ago(agent.heard_s):<11} {_ago(agent.age_s):<11}"
        yield f"{agent.id:>5}  {agent.state:<7} {times} {agent.name or ''}".rstrip()
        if agent.reason:
            yield f"       {agent.reason}"
    if len(listed) < len(agents):
        yield f"  ...  and {len(agents) - len(listed):,} more; --json lists them all"


def _ago(seconds: float | None) -> str:
    return "-" if seconds is None else f"{span(seconds)} ago"
