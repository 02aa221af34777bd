"""The processes of one contender. Each waits for orders, averages, and checks every answer."""

import asyncio
import ctypes
import functools
import inspect
import itertools
import json
import operator
import os
import sys
import time
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import uvloop

from ringavg import BlockingAgent
from ringavg.agent import Agent
from ringavg.coordinator import Coordinator

from .rig import HUB, RELEASES, SUBNET, Job

Average = Callable[[Any], Awaitable[Any]]


_TOLERANCES = {"float64": 1e-4, "float32": 1e-4, "bfloat16": 0.04, "int8": 0.04}


def _given(**keywords: Any) -> dict[str, Any]:
    """Those that the job sets. The rest keep the defaults of the version that runs."""
    return {name: value for name, value in keywords.items() if value}


async def ringavg(job: Job, agent: int) -> Average:
    # A release is unpacked beside the team's control socket.
    source = Path(inspect.getfile(Agent))
    if source.is_relative_to(Path(job.control).parent) != (job.contender in RELEASES):
        sys.exit(f"{job.contender} has imported another version, from {source}")
    options: Any = {"ring": job.ring, "timeout": 120}
    hub, own = (HUB, f"{SUBNET}{agent}") if job.hosts else ("127.0.0.1", "127.0.0.1")
    if mesh := [f"{own}:{port}" for port in job.mesh]:
        options |= {"peers": [mesh[agent % job.size]]} | _given(mesh=agent and mesh[agent - 1])
    else:
        options["broker"] = f"mqtt://{hub}:{(agent and job.agents_port) or job.port}"
    if agent:
        options |= _given(listen=job.direct and f"{own}:0", private=job.private)
        options |= _given(state_dir=job.folders and f"{job.folders}/{job.ring}-{agent}")
        precision = job.precision != "float64" and job.precision
        how = _given(bound=job.bound, precision=precision)
        how |= {} if job.exact is None else {"exact": job.exact}
        if job.blocking:
            return _blocking(BlockingAgent(agent, **options).__enter__(), job, how)
        member = await Agent(agent, **options).__aenter__()
        if job.call == "step":
            return _looped(member)
        if job.call != "counted":
            return _named(member, job.call)
        return functools.partial(member.average, **how)
    options |= _given(topology=job.topology != "ring" and job.topology)
    options |= _given(min_agents=job.min_agents, grace=job.grace_s)
    options |= {"barrier": job.barrier, "schedule": job.schedule}
    async with Coordinator(job.size, **options) as coordinator:
        await _connect(job, 0)
        async for _ in coordinator.results():
            pass
    sys.exit()


def _blocking(member: BlockingAgent, job: Job, how: dict[str, Any]) -> Average:
    out, turns = np.ones(job.length * job.out, np.float32), itertools.count()

    async def average(value: Any) -> Any:
        own = _given(turn=job.call == "named" and (next(turns),))
        own |= {"out": out[: len(value)]} if job.out else {}
        return member.average(value, **how, **own)

    return average


def _named(member: Agent, call: str) -> Average:
    turns = itertools.count()

    async def sync(state: Any) -> Any:
        return (await member.sync(state, turn=next(turns), timeout=120))[1]

    def average(value: Any) -> Any:
        return member.average(value, turn=next(turns), timeout=120)

    def timed(value: Any) -> Any:
        return member.average(value, timeout=120)

    state = 0.0

    async def pair(value: Any) -> Any:
        nonlocal state
        turn, state = await member.sync(state, turn=next(turns), timeout=120)
        state = await member.average(value, turn=turn, timeout=120)
        return state

    return {"sync": sync, "named": average, "timed": timed, "pair": pair}[call]


def _looped(member: Agent) -> Average:
    """Each call is one step, whose state is the average."""
    own: Any = None

    async def step(ring: Any, state: Any) -> Any:
        return await ring.average(own)

    def average(value: Any) -> Any:
        nonlocal own
        own = value
        return anext(states)

    states = member.loop(step, 0.0, timeout=120)
    return average


async def bare(job: Job, agent: int) -> Average:
    from .bare import LINKS, BareRing, Star  # Not at the top: it uses today's private parts.

    kind = Star if job.contender == "star" else BareRing
    ring, numbers = kind(job.ring, job.size, job.barrier, job.length), itertools.count()
    link = LINKS[job.contender]()
    await link.open(job.port, ring.filters(agent))
    if agent == 0:
        await _connect(job, 0)
        for number in numbers:
            await link.run(ring.coordinate(number))
    return lambda value: link.run(ring.average(agent, next(numbers), value))


async def floor(job: Job, agent: int) -> Average:
    from .bare_grid import BareGrid, coordinate

    if agent == 0:
        _open_streams.append(await coordinate(job))
        await _connect(job, 0)
        await asyncio.Future()
    await (grid := BareGrid(job, agent)).open()
    return grid.average


async def mpi(job: Job, agent: int) -> Average:
    from mpi4py import MPI

    async def average(value: Any) -> Any:
        total = np.empty(job.length)
        MPI.COMM_WORLD.Allreduce(np.atleast_1d(value), total)
        return total / job.size

    return average


async def gloo(job: Job, agent: int) -> Average:
    import torch
    import torch.distributed

    store = f"file://{job.control}.store"
    torch.distributed.init_process_group("gloo", store, rank=agent - 1, world_size=job.size)

    out = torch.ones(job.length * job.out)

    async def average(value: Any) -> Any:
        if job.out:
            total = out[: len(value)].copy_(torch.from_numpy(value))
        else:
            total = torch.tensor(np.atleast_1d(value))
        torch.distributed.all_reduce(total)
        return total.div_(job.size).numpy()

    return average


async def mpyc(job: Job, agent: int) -> Average:
    """The cheapest way that it has: a sum of secret integers, scaled and divided in the clear."""
    sys.argv[1:] = ["-M", str(job.size), "-I", str(agent - 1), "--no-log"]
    from mpyc.runtime import mpc

    await mpc.start()
    secret, scale = mpc.SecInt(48), 2**40

    async def average(value: Any) -> Any:
        shares = mpc.input(secret.array(np.rint(value * scale).astype(np.int64)))
        total = await mpc.output(functools.reduce(operator.add, shares))
        return total.astype(float) / (scale * job.size)

    return average


async def disropt(job: Job, agent: int) -> Average:
    """Metropolis weights, for exactly as many iterations as these inputs need to reach 1e-9."""
    from disropt.agents import Agent as Peer
    from disropt.algorithms import Consensus

    estimates, iterations = np.arange(1, job.size + 1) / job.size, 0
    while np.abs(estimates - estimates.mean()).max() > 0.99e-9:
        estimates = (np.roll(estimates, 1) + estimates + np.roll(estimates, -1)) / 3
        iterations += 1
    neighbours = sorted([(agent - 2) % job.size, agent % job.size])
    weights = [(rank in (*neighbours, agent - 1)) / 3 for rank in range(job.size)]
    peer = Peer(in_neighbors=neighbours, out_neighbors=neighbours, in_weights=weights)

    async def average(value: Any) -> Any:
        consensus = Consensus(peer, np.atleast_1d(value))
        consensus.run(iterations=iterations)
        return consensus.get_result()

    return average


_JOINERS = {
    "ringavg": ringavg,
    **dict.fromkeys(RELEASES, ringavg),
    "mpi": mpi,
    "gloo": gloo,
    "disropt": disropt,
    "floor": floor,
    "mpyc": mpyc,
}
_open_streams: list[object] = []


async def _connect(job: Job, agent: int) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    orders, answers = await asyncio.open_unix_connection(job.control)
    answers.write(json.dumps([agent, os.getpid()]).encode() + b"\n")
    await answers.drain()
    _open_streams.append(answers)
    return orders, answers


def _memory() -> dict[str, int]:
    lines = (line.split() for line in Path("/proc/self/status").read_text().splitlines())
    return {words[0][:-1]: 1024 * int(words[1]) for words in lines if words[0][:2] == "Vm"}


async def serve(job: Job, agent: int) -> None:
    average = await _JOINERS.get(job.contender, bare)(job, agent)
    pattern: Any = 1.0 if job.length == 1 else np.cos(np.arange(job.length))
    pattern = pattern.astype(np.float32) if job.precision else pattern
    own, mean = pattern * (agent / job.size), pattern * ((job.size + 1) / 2 / job.size)
    del pattern
    if job.call == "sync":
        own = mean + 0
    tolerance = 1e-9 if job.contender == "disropt" else 1e-11
    tolerance = _TOLERANCES.get(job.precision, tolerance)
    if job.precision:
        await average(own[:1])  # What the first average imports is no part of an array's memory.
    # The expected answer is ours, not the agent's; the agent's own array counts against it.
    idle_bytes = _memory()["VmRSS"] - np.asarray(mean).nbytes
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    orders, answers = await _connect(job, agent)
    shifts = itertools.cycle([1, -1])  # So that a stale answer is a wrong one.
    while order := await orders.readline():
        count = int(order)
        if job.precision:
            answer = await _time_alone(average, own, mean, count, tolerance)
            answers.write(json.dumps([answer, idle_bytes, 0, _memory()["VmHWM"]]).encode() + b"\n")
            continue
        await average(own)  # Brings everyone to the same moment.
        began = time.perf_counter()
        for shift in itertools.islice(shifts, count):
            own += shift
            mean += shift
            result = await average(own)
            result -= mean
            error = abs(result) if type(result) is float else max(result.max(), -result.min())
            if not error <= tolerance:
                sys.exit(f"{job.contender} is off by {error}")
            del result
        seconds, memory = (time.perf_counter() - began) / count, _memory()
        figures = [seconds, idle_bytes, memory["VmRSS"], memory["VmHWM"]]
        answers.write(json.dumps(figures).encode() + b"\n")


async def _time_alone(average: Average, own: Any, mean: Any, count: int, tolerance: float) -> float:
    """Each result is held during the next call. Checks take no array, and little time."""
    result = await average(own)
    began = time.perf_counter()
    for shift in itertools.islice(itertools.cycle([1, -1]), count):
        for array in (own, mean):
            array[::1009] += shift
        result = await average(own)
        if not abs(result[::1009] - mean[::1009]).max() <= tolerance:
            sys.exit("a result is wrong")
    seconds = (time.perf_counter() - began) / count
    for at in range(0, len(mean), 2**16):
        if not abs(result[at : at + 2**16] - mean[at : at + 2**16]).max() <= tolerance:
            sys.exit("a result is wrong")
    for array in (own, mean):
        array[::1009] -= count % 2
    return seconds


async def _serve_all(job: Job, agents: Iterable[int]) -> None:
    await asyncio.gather(*(serve(job, agent) for agent in agents))


def main() -> None:
    job = Job(**json.loads(sys.argv[1]))
    if job.contender in ("mpi", "disropt"):
        agent = int(os.environ["OMPI_COMM_WORLD_RANK"]) + 1
    else:
        if job.contender == "gloo":
            import torch  # noqa: F401  Once, rather than in every fork.
        first = 1 if job.contender in ("gloo", "mpyc") else 0
        agent = next(
            (agent for agent in range(first + 1, job.size + 1, job.crowding) if not os.fork()),
            first,
        )
    if job.hosts and agent:
        os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
        if ctypes.CDLL(None).setns(os.open(f"/proc/{job.hosts[agent - 1]}/ns/net", os.O_RDONLY), 0):
            sys.exit("cannot enter the agent's network")
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        agents = range(agent, min(agent + job.crowding, job.size + 1)) if agent else [0]
        runner.run(_serve_all(job, agents))


if __name__ == "__main__":
    main()
