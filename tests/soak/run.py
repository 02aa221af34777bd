"""Strikes a ring of five, of which three are needed, with up to two faults at a time."""

import asyncio
import itertools
import json
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path

from support import brokers, until

from . import audit, named_audit

SIZE, NEEDED, TIMEOUT_S = 5, 3, 5


def latest_lines(process):
    lines = process.out.split("\n")[:-1]
    return [json.loads(line) for line in lines[-50:]]


class Soak:
    """That of counted calls. A subclass has another program, or another way to connect."""

    member = Path(__file__).with_name("member.py")
    judge = staticmethod(audit.audit)
    graces_s = (None,)

    def __init__(self, processes, folder, seed, fast=False, private=False, size=SIZE):
        self._ids = list(range(1, size + 1))
        self._is_fast, self._is_private = fast, private
        self._processes = processes
        self._random = random.Random(seed)
        self._broker = brokers.mosquitto(processes, folder, "log_dest none", "set_tcp_nodelay true")
        # A life's thousands are its generation.
        self._lives, self._generation = itertools.count(1), 0
        self._running = {}
        self._agents, self._coordinators = [], []
        self.totals = Counter()

    def _connection(self, target):
        return {"RINGAVG_BROKER": self._broker.url}

    def _own_settings(self, target):
        """Private agents share their results with the audit, and any of them may be left out."""
        if not (self._is_private and isinstance(target, int)):
            return {}
        return {"RINGAVG_PRIVATE": "1", "RINGAVG_SHARE_RESULT": "1", "RINGAVG_GROUP_SIZE": "1"}

    def _hosts(self):
        """The processes that share each power supply."""
        return [["broker"], ["coordinator"], *([id] for id in self._ids)]

    def _targets(self):
        return [target for host in self._hosts() for target in host]

    def _has_result(self, least, since):
        results = (line for process in self._coordinators for line in latest_lines(process))
        return any(r["size"] >= least and (r["time"] or 0) > since for r in results)

    async def _start(self, target):
        if target == "broker":
            self._running[target] = (await self._broker.start()).process
            return
        env, size = self._connection(target) | self._own_settings(target), len(self._ids)
        if not isinstance(target, int):
            rules = ("--size", size, "--min-agents", NEEDED, "--timeout", TIMEOUT_S, "--forever")
            if grace_s := self._random.choice(self.graces_s):
                rules += ("--grace", grace_s)
            barrier = ("--barrier", self._random.choice(["round", "final"]))
            if self._is_fast:
                barrier += ("--schedule", self._random.choice(["auto", "sliced", "paper"]))
                barrier += ("--topology", self._random.choice(["ring", "grid"]))
            words = ("coordinator", *rules, *barrier, "--json")
            self._coordinators.append(process := self._processes(*words, env=env))
        else:
            command = (sys.executable, self.member, target, size, next(self._lives))
            if self._is_fast and self._random.random() < 0.7 and "RINGAVG_BROKER" in env:
                env["RINGAVG_LISTEN"] = "127.0.0.1:0"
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
            return self._has_result(len(self._ids), since)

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
        for id in self._ids:
            self._running[id].kill()
        for id in self._ids:
            await self._start(id)

    async def strike_some(self):
        chosen = self._random.sample(
            [*self._ids, "broker", "coordinator"], 2, counts=[2] * len(self._ids) + [2, 6]
        )
        await asyncio.gather(*map(self._strike, dict.fromkeys(chosen)))

    def _faults(self):
        return itertools.repeat(self.strike_some)

    def _audit(self):
        published = [line for process in self._coordinators for line in process.lines]
        return self.judge([process.lines for process in self._agents], published)

    async def run(self, seconds):
        """Random faults for so long, once the ring has formed. Gives the totals."""

        def faults():
            deadline = time.monotonic() + seconds
            yield from itertools.takewhile(lambda _: time.monotonic() < deadline, self._faults())

        return await self.run_through(faults())

    async def run_through(self, faults):
        for target in self._targets():
            await self._start(target)
        await self._heal()
        for fault in faults:
            await fault()
            await self._heal()
        for process in self._running.values():
            process.kill()
        return dict(self.totals) | self._audit()


class NamedSoak(Soak):
    member = Path(__file__).with_name("named_member.py")
    judge = staticmethod(named_audit.audit)
    graces_s = (0.03, 0.1, 0.1, None)
