"""A cost model for one number on an even ring: calibrated at 64 agents, then checked elsewhere.

Each agent has a host, one latency away from a hub that has a core for the broker and one for the
coordinator. docs/performance.md states the formulas.
"""

import os
import statistics
import subprocess
import sys
from typing import NamedTuple

from .report import figure, heading, row
from .rig import Job, Team, await_port, cpu_seconds, free_port, mosquitto, started

BARRIERS = ("round", "final")


class Costs(NamedTuple):
    """CPU seconds a message: one that an agent or the coordinator gets, or the broker delivers."""

    agent: float
    broker: float
    coordinator: float


def messages(size: int, barrier: str) -> Costs:
    """How many such messages one average has, for each of the three."""
    rounds = size // 2
    barriers = rounds if barrier == "round" else 1
    return Costs(rounds + barriers, size * (rounds + 2 * barriers), size * barriers)


def calibrate(port: int, broker: int) -> Costs:
    size, count = 64, 8
    with Team(Job("ringavg", size, port)) as team:
        team.read(1)
        pids = (team.pids[1], broker, team.pids[0])
        before = list(map(cpu_seconds, pids))
        team.read(count - 1)
        used = [cpu_seconds(pid) - was for pid, was in zip(pids, before, strict=True)]
    return Costs(*(s / count / n for s, n in zip(used, messages(size, "round"), strict=True)))


def loads(costs: Costs, size: int, barrier: str) -> Costs:
    return Costs(
        *(cost * count for cost, count in zip(costs, messages(size, barrier), strict=True))
    )


def on_hosts(costs: Costs, size: int, barrier: str, latency_s: float) -> dict[str, float]:
    """The parts of one average's time. The two cores of the hub work side by side."""
    load = loads(costs, size, barrier)
    hub = max(("broker", "coordinator"), key=load._asdict().__getitem__)
    return {
        "latency": 2 * latency_s * messages(size, barrier).agent + load.agent,
        hub: getattr(load, hub),
    }


def on_one_machine(costs: Costs, size: int, barrier: str) -> float:
    load = loads(costs, size, barrier)
    return (size * load.agent + load.broker + load.coordinator) / (os.cpu_count() or 1)


def model(turns: int) -> None:
    with mosquitto() as (port, broker):
        costs = calibrate(port, broker)
        heading("CPU for one message, µs", *Costs._fields)
        row(["", *(figure(1e6 * cost) for cost in costs)])
        heading("agents", "latency, ms", "barrier", "model, ms", "measured, ms", "ratio")
        for size, latency_s in (
            (8, 0),
            (32, 0),
            (128, 0),
            (4, 1e-3),
            (8, 1e-3),
            (8, 0.02),
            (32, 0.02),
        ):
            for barrier in BARRIERS:
                measured = _measure(Job("ringavg", size, port, barrier=barrier), latency_s, turns)
                predicted = on_one_machine(costs, size, barrier)
                if latency_s:
                    predicted = max(
                        predicted, sum(on_hosts(costs, size, barrier, latency_s).values())
                    )
                times = (figure(1e3 * seconds) for seconds in (predicted, measured))
                row([size, f"{1e3 * latency_s:g}", barrier, *times, f"{measured / predicted:.2f}"])
    cases = [(latency_s, barrier) for latency_s in (1e-3, 0.02) for barrier in BARRIERS]
    heading("agents", *(f"{1e3 * latency_s:g} ms, `{barrier}`" for latency_s, barrier in cases))
    for size in (10, 100, 1_000, 10_000):
        parts = [on_hosts(costs, size, barrier, latency_s) for latency_s, barrier in cases]
        row(
            [
                f"{size:,}",
                *(f"{figure(sum(p.values()))} s, {max(p, key=p.__getitem__)}" for p in parts),
            ]
        )
    row(["the hub leads from", *(_crossover(costs, *case) for case in cases)])


def _crossover(costs: Costs, latency_s: float, barrier: str) -> str:
    for size in range(2, 10_001, 2):
        parts = on_hosts(costs, size, barrier, latency_s)
        if 2 * parts["latency"] < sum(parts.values()):
            return f"{size:,} agents"
    return "never"


def _measure(job: Job, latency_s: float, turns: int) -> float:
    relay = free_port()
    command = (sys.executable, "-m", f"{__package__}.relay", relay, job.port, latency_s)
    with started(*command, stderr=subprocess.DEVNULL):
        await_port(relay)
        with Team(job._replace(agents_port=relay if latency_s else 0)) as team:
            count = max(1, round(0.3 / team.time(1)))
            return statistics.median(team.time(count) for _ in range(turns))
