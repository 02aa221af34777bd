"""A cost model for one number: calibrated on a small ring, checked on others, and extrapolated.

Each agent has a host, one latency away from its partners and from a hub that has a core for the
broker and one for the coordinator. docs/performance.md states the formula.
"""

import os
import statistics
import subprocess
import sys
from typing import NamedTuple

from ringavg.algorithm.schedules import checked_schedule

from .report import figure, heading, ratios, row, target
from .rig import FAST, Job, Team, await_port, cpu_seconds, free_port, mosquitto, started

WAYS = {
    "ring, `round`": {},
    "ring, `final`": {"barrier": "final"},
    "grid, `final`": {"barrier": "final", "topology": "grid"},
    "`--fast`": FAST,
}


class Costs(NamedTuple):
    """CPU seconds a message: one that an agent or the coordinator gets, or the broker delivers."""

    agent: float
    broker: float
    coordinator: float


def _rounds_and_barriers(job: Job) -> tuple[int, int]:
    rounds = checked_schedule(job.size, job.schedule, None, job.topology).small.rounds
    return rounds, rounds if job.barrier == "round" else 1


def messages(job: Job) -> Costs:
    """How many such messages one average has, for each of the three."""
    rounds, barriers = _rounds_and_barriers(job)
    relayed = 0 if job.direct else rounds + 2 * barriers
    return Costs(rounds + barriers, job.size * relayed, job.size * barriers)


def calibrate(job: Job, broker: int, count: int) -> Costs:
    with Team(job) as team:
        team.read(2)
        pids = (team.pids[1], broker, team.pids[0])
        before = list(map(cpu_seconds, pids))
        team.read(count - 1)
        used = [cpu_seconds(pid) - was for pid, was in zip(pids, before, strict=True)]
    used[0] /= job.crowding
    costs = Costs(*(s / count / n for s, n in zip(used, messages(job), strict=True)))
    heading("CPU for one message, µs", *Costs._fields)
    row([f"{job.size} agents, {job.crowding} to a process", *(figure(1e6 * c) for c in costs)])
    return costs


def loads(costs: Costs, job: Job) -> Costs:
    return Costs(*(cost * count for cost, count in zip(costs, messages(job), strict=True)))


def on_hosts(costs: Costs, job: Job, latency_s: float) -> dict[str, float]:
    """The parts of one average's time. The two cores of the hub work side by side."""
    load, (rounds, barriers) = loads(costs, job), _rounds_and_barriers(job)
    hub = max(("broker", "coordinator"), key=load._asdict().__getitem__)
    hops = rounds * (1 if job.direct else 2) + 2 * barriers
    return {"latency": hops * latency_s + load.agent, hub: getattr(load, hub)}


def on_one_machine(costs: Costs, job: Job) -> float:
    load = loads(costs, job)
    return (job.size * load.agent + load.broker + load.coordinator) / (os.cpu_count() or 1)


def model(turns: int) -> None:
    with mosquitto() as (port, broker):
        costs = calibrate(Job("ringavg", 64, port), broker, 8)
        heading("agents", "latency, ms", "way", "model, ms", "measured, ms", "ratio")
        for size, latency_s in ((8, 0), (128, 0), (8, 1e-3), (32, 0.02)):
            for name in list(WAYS)[:3]:
                job = Job("ringavg", size, port)._replace(**WAYS[name])
                measured, predicted = _measure(job, latency_s, turns), on_one_machine(costs, job)
                if latency_s:
                    predicted = max(predicted, sum(on_hosts(costs, job, latency_s).values()))
                times = (figure(1e3 * seconds) for seconds in (predicted, measured))
                row([size, f"{1e3 * latency_s:g}", name, *times, f"{measured / predicted:.2f}"])
    heading("agents", "latency, ms", *WAYS)
    for latency_s in (1e-3, 0.02):
        for size in (10, 100, 1_000, 10_000):
            jobs = (Job("ringavg", size, 0)._replace(**way) for way in WAYS.values())
            parts = (on_hosts(costs, job, latency_s) for job in jobs)
            cells = (f"{figure(sum(p.values()))} s, {max(p, key=p.__getitem__)}" for p in parts)
            row([f"{size:,}", f"{1e3 * latency_s:g}", *cells])


def scale(turns: int) -> None:
    """1,024 agents in eight processes, beside the model as calibrated on 128 in as many."""
    names = ("ring, `final`", "grid, `final`")
    with mosquitto() as (port, broker):
        costs = calibrate(Job("ringavg", 128, port, crowding=16), broker, 3)
        jobs = [Job("ringavg", 1024, port, crowding=128)._replace(**WAYS[name]) for name in names]
        with Team(jobs[0]) as ring, Team(jobs[1]) as grid:
            times = list(zip(*((ring.time(1), grid.time(3)) for _ in range(turns)), strict=True))
    heading("1,024 agents", "model, s", "measured, s", "ratio")
    for name, job, measured in zip(names, jobs, map(statistics.median, times), strict=True):
        predicted = on_one_machine(costs, job)
        row([name, figure(predicted), figure(measured), f"{measured / predicted:.2f}"])
    target("1,024 agents, one number: a grid over the ring", ratios(*times[::-1]), most=0.1)


def _measure(job: Job, latency_s: float, turns: int) -> float:
    relay = free_port()
    command = (sys.executable, "-m", f"{__package__}.relay", relay, job.port, latency_s)
    with started(*command, stderr=subprocess.DEVNULL):
        await_port(relay)
        with Team(job._replace(agents_port=relay if latency_s else 0)) as team:
            count = max(1, round(0.3 / team.time(1)))
            return statistics.median(team.time(count) for _ in range(turns))
