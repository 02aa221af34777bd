"""One seed's story: a ring, a storm of faults, calm, and then one of several endings."""

import contextlib
import math
from random import Random

from . import endings
from .actors import AgentProcess, CoordinatorProcess
from .adapters import slice_from
from .checks import Checks, JobEnded, Kind, require
from .faults import Faults
from .plain import COORDINATOR, Privacy, RingSettings
from .world import World

TIMEOUT_S = 16.0


def proper_coloring(random, size):
    while True:
        colors = [random.randint(1, 3)]
        while len(colors) < size:
            colors.append(random.choice([c for c in (1, 2, 3) if c != colors[-1]]))
        if colors[0] != colors[-1]:
            return colors


def draw_kind(random):
    operation = random.choice(["average"] * 5 + ["sum", "min", "max"])
    return Kind(
        operation,
        exact=operation in ("average", "sum") and random.random() < 0.3,
        weighted=operation == "average" and random.random() < 0.3,
        length=random.choice([1, 1, 3]),
        retries=True,
        tagged=False,
        has_steps=False,
    )


class Scenario:
    def __init__(self, seed, verbose=False):
        self.random = random = Random(seed)
        self.world = World(random, verbose)
        # In these stories agents sleep for longer than the timeout, and a majority goes on.
        self.has_long_outages = random.random() < 0.2
        if self.has_long_outages:
            size = random.choice([3, 3, 4, 5])
            min_agents = random.randint(size // 2 + 1, size - 1)
        else:
            size = random.choice([random.randint(1, top) for top in (6, 6, 16)])
            min_agents = random.randint(1, size) if random.random() < 0.3 else None
        self.kind = draw_kind(random)._replace(
            retries=random.random() < 0.5,
            has_steps=(has_steps := random.random() < 0.4),
            tagged=has_steps and random.random() < 0.3,
        )
        self._choices = {
            "schedule": random.choice(["paper", "fastest"]),
            "barrier": random.choice(["round", "final"]),
            "forever": random.random() < 0.2,
            "chunk_bytes": random.choice([1000, 1000, 64 + 8 * size, 8 if size < 5 else 1000]),
        }
        if seed % 8 < 2:
            self.world.max_message_bytes = self._choices["max_message_bytes"] = 4096
        self.listeners = set()
        self._sliced_from = None
        # Odd seeds mix the other ways in, by draws of their own.
        if seed % 2:
            ways = Random(f"ways {seed}")
            share = ways.choice([0, 0.5, 1])
            self.listeners = {agent for agent in range(1, size + 2) if ways.random() < share}
            self._choose_ways(ways, size, min_agents)
        self.settings = self.make_settings(size, min_agents)
        self.jobs = []
        self.begin_job()
        self.misuse = 0.0
        self.agents = {}
        self.coordinator = None
        self.faults = Faults(self)
        self.world.say(f"{self.settings} {self.kind}")

    def _choose_ways(self, random, size, min_agents):
        needed = min_agents or size
        self._choices["schedule"] = random.choice(["paper", "fastest", "sliced", "sliced", "auto"])
        self._choices["topology"] = random.choice(["ring", "grid"])
        if needed >= 3 and self.kind.operation in ("average", "sum") and random.random() < 0.6:
            colluders = 1 if "max_message_bytes" in self._choices else random.randint(1, needed - 2)
            privacy = Privacy(colluders, shares_result=random.random() < 0.5)
            if random.random() < 0.5:
                privacy = privacy._replace(roster_size=size, min_agents=min_agents)
            # Stories with long outages let any agent sleep, which groups would not outlast.
            if self.has_long_outages or random.random() < 0.5:
                privacy = privacy._replace(group_size=1)
            bound = None if self.kind.exact or random.random() < 0.5 else 1e6
            self.kind = self.kind._replace(privacy=privacy, bound=bound)
            self._choices["chunk_bytes"] *= 40
        # Real values are sliced from a size that would be too slow here.
        self._sliced_from = random.choice([1, 10**6])

    def make_settings(self, size, min_agents):
        ways = self._choices["schedule"], self._choices.get("topology", "ring")
        has_choice = ways == ("paper", "ring") and size % 2 and size > 1
        coloring = proper_coloring(self.random, size) if has_choice else None
        times = {"timeout_s": TIMEOUT_S, "join_timeout_s": 300.0}
        return RingSettings(
            size, coloring=coloring, min_agents=min_agents, **times, **self._choices
        )

    @property
    def has_groups(self):
        return bool(self.kind.privacy and self.kind.privacy.group_size != 1)

    def able_without(self, agent):
        """The agents that can go on averaging while this one is away. There may be none."""
        able = set(range(1, self.settings.size + 1)) - {agent}
        for group in self.kind.privacy.groups(self.settings.size) if self.has_groups else ():
            if agent in group:
                able -= group
        return sorted(able) if len(able) >= self.settings.needed else []

    def begin_job(self):
        self.checks = Checks(self.kind, self.settings.size, endings.MAX_GROWTH)
        self.jobs.append(self.checks)
        self.last_number = math.inf
        self.is_out_of_step = self.expects_errors = False

    def thinking_time(self):
        return self.random.choice([0.0, 0.1, 0.8]) * self.random.random()

    def start(self, address):
        if address == COORDINATOR:
            self.coordinator = CoordinatorProcess(self)
        else:
            self.agents[address] = AgentProcess(self, address)

    def everyone(self):
        return [self.coordinator, *self.agents.values()]

    def play(self):
        with slice_from(self._sliced_from) if self._sliced_from else contextlib.nullcontext():
            self._play()

    def _play(self):
        for address in range(self.settings.size + 1):
            self.world.after(self.random.uniform(0, 0.3), self.start, address)
        self._until_job_ends(self._outlast_storm)
        if self.random.random() < 0.25:
            self.faults.intrude()
        self._until_job_ends(lambda: endings.choose(self)(self))
        for job in self.jobs:
            job.audit()

    def _outlast_storm(self):
        self.faults.storm()
        self.serve(2, "after the storm", 10 + 2 * TIMEOUT_S * self.faults.may_end_job)
        self.faults.disturbed.clear()

    def _until_job_ends(self, story):
        try:
            story()
        except JobEnded:
            is_owed = self.faults.may_end_job or self.is_out_of_step
            require(is_owed, "a job has ended, although enough agents remember it")
            self.restart_all()

    def note_end_of_job(self, process):
        if process.checks is self.checks and not self.expects_errors:
            raise JobEnded

    def note_out_of_step(self, error):
        is_owed = error.agent in self.faults.disturbed
        require(self.kind.has_steps and is_owed, f"no agent should be out of step: {error}")
        self.is_out_of_step = True
        if not self.expects_errors:
            raise JobEnded

    def restart_all(self):
        for processes in self.world.processes.values():
            for process in list(processes):
                process.kill()
        self.world.calm_down()
        self.misuse, self.faults, self.agents = 0.0, Faults(self), {}
        self.begin_job()
        for address in range(self.settings.size + 1):
            self.start(address)
        self.serve(2, "once all have been restarted")

    def expect(self, condition, limit_s, what):
        self.world.say(f"--- expecting that {what}")
        is_met = self.world.run(condition, self.world.now + limit_s)
        ends = {p.address: p.error for p in self.everyone() if p.error}
        require(is_met, f"no progress: expected that {what} within {limit_s} s; errors: {ends}")

    def serve(self, count, when, extra_s=0):
        """Every live agent returns `count` more results, the last of which covers them all."""
        agents = [agent for agent in self.agents.values() if agent.alive and not agent.frozen]
        goals = [(agent, len(agent.committed) + count) for agent in agents]

        def is_served():
            if any(len(agent.committed) < goal for agent, goal in goals):
                return False
            return len({agent.committed[-1].members for agent in agents}) == 1

        require(agents, f"no progress: no agent is left {when}")
        self.expect(is_served, 5 + count + extra_s, f"the ring works {when}")
