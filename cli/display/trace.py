"""The file of `--trace`: a JSON header, and then a JSON line for each round and agent.

Users keep these files, so a change to either model needs a new version.
"""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from ...local.history import History
from ...protocol.specs import ScheduleName, Topology
from ...values.forms import plain


class TraceHeader(BaseModel, frozen=True):
    format: Literal["ringavg-trace"]
    version: Literal[1]
    source: Literal["run", "simulate"]
    size: int
    schedule: ScheduleName
    rounds: int
    topology: Topology = "ring"


class TraceLine(BaseModel, frozen=True):
    round: int
    agent: int
    # One for each of the agent's seats, in the form of its value. A missing number is null.
    estimates: list[Any]
    pid: int | None = None


def write_trace(history: History, path: Path, pids: Mapping[int, int] | None) -> None:
    """A field that has its default is left out, and pydantic turns NaN into null."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for line in _lines(history, pids):
            # pydantic's own JSON has no spaces and no escapes, which version 1 has.
            file.write(json.dumps(line.model_dump(mode="json", exclude_defaults=True)) + "\n")


def _lines(history: History, pids: Mapping[int, int] | None) -> Iterator[TraceHeader | TraceLine]:
    schedule, restore = history.schedule, history.contributions[0].restore
    yield TraceHeader(
        format="ringavg-trace",
        version=1,
        source="run" if pids else "simulate",
        size=schedule.size,
        schedule=schedule.name,
        rounds=history.plan.rounds,
        topology=schedule.topology,
    )
    for round, seats in enumerate(history.estimates):
        values = [plain(restore(seat)) for seat in seats]
        for agent in range(1, schedule.size + 1):
            own, pid = values[history.seats_of(agent)], pids[agent] if pids else None
            yield TraceLine(round=round, agent=agent, estimates=own, pid=pid)
