"""Strikes a ring of five, of which three are needed, with up to two faults at a time."""

import asyncio
import itertools
import json
import random
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from support import brokers, until

from . import audit, named_audit

SIZE, NEEDED, TIMEOUT_S = 5, 3, 5


class Calls(NamedTuple):
    """One way to pair calls: the agents' program, its judge, and the graces to choose from."""

    member: Path
    audit: Callable
    graces_s: tuple


CALLS = {
    "counted": Calls(Path(__file__).with_name("member.py"), audit.audit, (None,)),
    "named": Calls(
        Path(__file__).with_name("named_member.py"), named_audit.audit, (0.03, 0.1, 0.1, None)
    ),
}


async def side_by_side(processes, folder, seconds, ways=tuple(CALLS), kind=None, **options):
    """Soaks one ring for each of these ways, each on its own broker. Gives their totals."""
    runs = {}
    async with asyncio.TaskGroup() as group:
        for way in ways:
            (folder / way).mkdir()
            soak = (kind or Soak)(processes, folder / way, CALLS[way], **options)
            runs[way] = group.create_task(soak.run(seconds))
    return {way: run.result() for way, run in runs.items()}


class Soak:
    def __init__(self, processes, folder, calls, seed, fast=False, private=False):
        self._calls = calls
        self._is_fast, self._is_private = fast, private
        self._processes = processes
        self._random = random.Random(seed)
        self._broker = brokers.mosquitto(processes, folder, "log_dest none")
        # A life's thousands are its generation.
        self._lives, self._generation = itertools.count(1), 0
        self._running = {}
        self._agents, self._coordinators = [], []
        self.totals = Counter()

    def _connection(self, target):
        return {"RINGAVG_BROKER": self._broker.url}

    def _targets(self):
        return ["broker", "coordinator", *range(1, SIZE + 1)]

    def _has_result(self, least, since):
        latest = (process.out[-20_000:].split("\n")[1:-1] for process in self._coordinators)
        results = (json.loads(line) for lines in latest for line in lines)
        return any(r["size"] >= least and (r["time"] or 0) > since for r in results)

    async def _start(self, target):
        env = self._connection(target)
        if target == "broker":
            process = (await self._broker.start()).process
        elif not isinstance(target, int):
            rules = ("--size", SIZE, "--min-agents", NEEDED, "--timeout", TIMEOUT_S, "--forever")
            if grace_s := self._random.choice(self._calls.graces_s):
                rules += ("--grace", grace_s)
            barrier = ("--barrier", self._random.choice(["round", "final"]))
            if self._is_fast:
                barrier += ("--schedule", self._random.choice(["auto", "sliced", "paper"]))
                barrier += ("--topology", self._random.choice(["ring", "grid"]))
            words = ("coordinator", *rules, *barrier, "--json")
            self._coordinators.append(process := self._processes(*words, env=env))
        else:
            command = (sys.executable, self._calls.member, target, SIZE, next(self._lives))
            if self._is_fast and self._random.random() < 0.7 and "RINGAVG_BROKER" in env:
                env["RINGAVG_LISTEN"] = "127.0.0.1:0"
            if self._is_private:  # It shares its results, so that the audit sees the coordinator's.
                env |= {"RINGAVG_PRIVATE": "1", "RINGAVG_SHARE_RESULT": "1"}
            process = self._processes.start(*command, env=env)
            self._agents.append(process)
        self._running[target] = process

    async def _strike(self, target):
        """The pauses here are the faults themselves."""
        chance, process = self._random, self._running[target]
        kind = (
            "agent"
            if isinstance(target, int)
            else "broker"
            if target == "broker"
            else "coordinator"
        )
        await asyncio.sleep(chance.uniform(0, 1))
        # Only agents stay away for longer than the timeout; otherwise the ring would rightly end.
        outage_s = chance.uniform(0, 2 * TIMEOUT_S if kind == "agent" else 1.5)
        if chance.random() < 0.5:
            self.totals[f"{kind} kills"] += 1
            process.kill()
            await asyncio.sleep(outage_s * chance.random())
            await self._start(target)
        else:
            self.totals[f"{kind} freezes"] += 1
            process.signal(signal.SIGSTOP)
            await asyncio.sleep(outage_s)
            process.signal(signal.SIGCONT)

    async def _heal(self):
        """Wait for a new average that has every agent in it, as a service manager would."""
        since = time.time()

        async def is_whole():
            nonlocal since
            for target, process in self._running.items():
                if not process.is_running:
                    assert "ringavg.protocol.errors." in process.err.splitlines()[-1], process.err
                    assert "internal error" not in process.err, process.err
                    self.totals["agents ended by a named error"] += 1
                    if "out of step" in process.err:
                        await self._restart_all_agents()
                        since = time.time()
                        break
                    await self._start(target)
            return self._has_result(SIZE, since)

        await until(is_whole, "the whole ring to work again")
        if self._generation % 2 and self._random.random() < 0.3:
            await self._restart_all_agents()
            await self._heal()

    async def _restart_all_agents(self):
        """As the error of a counted program says, once the rest have shown that they go on."""
        since = time.time()
        await until(lambda: self._has_result(NEEDED, since), "the rest to go on")
        self.totals["restarts of all agents"] += 1
        self._generation += 1
        self._lives = itertools.count(1000 * self._generation)
        for id in range(1, SIZE + 1):
            self._running[id].kill()
        for id in range(1, SIZE + 1):
            await self._start(id)

    async def _strike_some(self):
        targets = [*range(1, SIZE + 1), "broker", "coordinator"]
        chosen = self._random.sample(targets, 2, counts=[2] * 6 + [6])
        await asyncio.gather(*map(self._strike, dict.fromkeys(chosen)))

    async def run(self, seconds):
        for target in self._targets():
            await self._start(target)
        await self._heal()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            await self._strike_some()
            await self._heal()
        for process in self._running.values():
            process.kill()
        published = [line for process in self._coordinators for line in process.lines]
        told = [process.lines for process in self._agents]
        return dict(self.totals) | self._calls.audit(told, published)
