"""One seed's story: a ring, a storm of faults, calm, and then one of several endings."""

import math
from random import Random

from ringavg.coordinator.rules import Rules
from ringavg.protocol import errors
from ringavg.protocol.topics import COORDINATOR, Topics

from .actors import AgentProcess, CoordinatorProcess
from .checks import Checks, Kind, require
from .faults import Faults
from .world import World

TIMEOUT_S = 16.0


def proper_coloring(random, size):
    while True:
        colors = [random.randint(1, 3)]
        while len(colors) < size:
            colors.append(random.choice([c for c in (1, 2, 3) if c != colors[-1]]))
        if colors[0] != colors[-1]:
            return colors


class Scenario:
    def __init__(self, seed, verbose=False):
        self.random = random = Random(seed)
        self.world = World(random, verbose)
        self.topics = Topics("lab")
        size = random.choice([random.randint(1, 6), random.randint(1, 6), random.randint(1, 16)])
        schedule = random.choice(["paper", "fastest"])
        has_choice = schedule == "paper" and size % 2 and size > 1
        operation = random.choice(["average"] * 5 + ["sum", "min", "max"])
        exact = operation in ("average", "sum") and random.random() < 0.3
        weighted = operation == "average" and random.random() < 0.3
        length = random.choice([1, 1, 1, 3, 12 if size < 6 else 2])
        self.kind = Kind(operation, exact, weighted, length)
        self.rules = Rules(
            size,
            timeout_s=TIMEOUT_S,
            join_timeout_s=300.0,
            schedule=schedule,
            coloring=proper_coloring(random, size) if has_choice else None,
            barrier=random.choice(["round", "final"]),
            min_agents=random.randint(1, size) if random.random() < 0.3 else None,
            forever=random.random() < 0.2,
            chunk_bytes=random.choice([20 if exact else 8, 64, 1000]) if length > 1 else 1000,
        )
        self.checks = Checks(self.kind, self.rules)
        self.is_stormy = False
        self.misuse = 0.0
        self.last_number = math.inf
        self.agents = {}
        self.coordinator = None
        self.faults = Faults(self)
        self.world.say(f"{vars(self.rules)} {self.kind}")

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
        for address in range(self.rules.size + 1):
            self.world.after(self.random.uniform(0, 0.3), self.start, address)
        self.faults.storm()
        self.serve(2, "after the storm")
        endings = [self._finish] * 12 + [self._interrupt] * 4 + [self._lose_agent] * 2
        if self.rules.needed < self.rules.size:
            endings += [self._suspend_agent] * 3
        self.random.choice([*endings, self._lose_link, self._lose_coordinator])()

    def _await(self, condition, limit_s, what):
        self.world.say(f"--- expecting that {what}")
        is_met = self.world.run(condition, self.world.now + limit_s)
        ends = {p.address: p.machine.error for p in self.everyone() if p.machine.error}
        require(is_met, f"no progress: expected that {what} within {limit_s} s; errors: {ends}")

    def serve(self, count, when):
        """Every live agent returns `count` more results that cover all live agents."""
        agents = [agent for agent in self.agents.values() if agent.alive and not agent.frozen]
        starts = [len(agent.returned) for agent in agents]

        def is_served():
            return all(len(a.returned) >= s + count for a, s in zip(agents, starts, strict=True))

        def is_whole():
            verdicts = [agent.returned[-1].verdict for agent in agents]
            return all(not v.fault and v.members == verdicts[0].members for v in verdicts)

        self._await(lambda: is_served() and is_whole(), 5 + count, f"the ring works {when}")

    def _finish(self):
        self.last_number = max(agent.machine.calls.number for agent in self.agents.values()) + 1
        leavers = self.everyone()[self.rules.forever :]
        self._await(lambda: not any(p.alive for p in leavers), 8, "all leave")
        for process in self.everyone():
            require(process.machine.error is None, f"{process.address}: {process.machine.error}")
        if self.rules.forever:
            self._return_all()

    def _return_all(self):
        self.last_number = math.inf
        for agent in self.agents:
            self.start(agent)
        self.serve(1, "with new agents")

    def _expect_failure(self, kind, limit_s, victim=None, **facts):
        others = [p for p in self.everyone()[self.rules.forever :] if p is not victim]
        self._await(lambda: not any(p.alive for p in others), limit_s, f"all end in {kind}")
        for process in others:
            error = process.machine.error
            require(type(error) is kind, f"{process.address} ended with {error!r}, not {kind}")
            for fact, value in facts.items():
                require(getattr(error, fact) == value, f"{error!r} should have {fact} {value}")

    def _lose_agent(self):
        victim = self.random.choice(list(self.agents.values()))
        victim.kill()
        self._go_without(victim, errors.AgentLostError, TIMEOUT_S + 1.5)

    def _suspend_agent(self):
        """An agent sleeps through being left out, and maybe through a change of coordinator."""
        victim = self.random.choice(list(self.agents.values()))
        victim.frozen = True
        self.world.cut_off.add(victim)
        self.world.run(lambda: False, self.world.now + TIMEOUT_S + 1)
        self.serve(2, "without the sleeper")
        if self.rules.needed > 1 and self.random.random() < 0.5:
            self.coordinator.kill()
            self.start(COORDINATOR)
            self.serve(2, "without the sleeper, under a new coordinator")
        self.world.cut_off.remove(victim)
        victim.thaw()
        self.serve(2, "with the sleeper back")
        self._finish()

    def _interrupt(self):
        victim = self.random.choice(list(self.agents.values()))
        victim.step(victim.leave, "it was interrupted")
        self._go_without(victim, errors.AgentLeftError, 0.5)

    def _go_without(self, victim, kind, limit_s):
        if self.rules.needed == self.rules.size:
            self._expect_failure(kind, limit_s + 2.5, victim, agent=victim.address)
            if self.rules.forever:
                self.world.run(lambda: not self.coordinator.machine.ring.barrier, math.inf)
                self._return_all()
            return
        self.world.run(lambda: False, self.world.now + limit_s - 0.5 + 0.1)
        self.serve(2, "without one agent")
        self.start(victim.address)
        self.serve(1, "with it back")
        self._finish()

    def _lose_link(self):
        if self.rules.size > 1:
            sender = self.random.randint(1, self.rules.size)
            topic = self.topics.between(sender, sender % self.rules.size + 1)
            self.world.dead_topics.add(topic)
            self._expect_failure(errors.StalledError, TIMEOUT_S + 5, topic=topic)

    def _lose_coordinator(self):
        self.coordinator.kill()
        self._expect_failure(errors.CoordinatorLostError, TIMEOUT_S + 1, self.coordinator)
