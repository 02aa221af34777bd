"""The story of a seed whose programs run `agent.loop`: a storm with power cuts, calm, an end."""

import json
import math
from random import Random

from .checks import Kind, require
from .loop_actors import LoopAgent, Program
from .loop_checks import LoopChecks
from .plain import is_a
from .power import TIMEOUT_S, Hosts, PowerFaults
from .scenario import Scenario
from .world import World


class LoopFaults(PowerFaults):
    def strikes_to_draw(self):
        strikes = super().strikes_to_draw() + [self.slow_down, self.break_agent] * 3
        return strikes + [self.lose_folder] * bool(self.scenario.disks)

    def _afflict(self, name, value, longest_s):
        agent = self._process(self._any_agent())
        usual = getattr(agent, name)
        begin, end = lambda: setattr(agent, name, value), lambda: setattr(agent, name, usual)
        self._strike(f"{name} of {agent.address}", f"set to {value}:", begin, end, longest_s)

    def slow_down(self):
        self._afflict("slow_s", self.random.choice([0.05, 0.2, 0.7]), 4)

    def break_agent(self):
        self._afflict("is_broken", True, 4)

    def stall(self):
        """For too short a time to be taken for dead."""
        agent = self._process(self._any_agent())
        self._strike(agent.address, "sleep", agent.sleep, agent.wake, 0.6)

    def lose_folder(self):
        """A folder is found damaged, and its owner starts the agent with an empty one."""
        if (agent := self.random.choice(list(self.scenario.disks))) not in self.busy:
            self.lose_host(agent)
            self.scenario.empty_folder(agent)


class LoopScenario(Hosts, Scenario):
    def __init__(self, seed, verbose=False):
        self.random = random = Random(seed)
        self.world = World(random, verbose)
        size = random.choice([1, 2, 2, 3, 3, 3, 3, 3, 4, 4, 5, 6])
        min_agents = random.choice([None, random.randint(1, size), size // 2 + 1, size // 2 + 1])
        if size == 6:  # The smallest ring that can go on without one private group.
            min_agents = 3
        is_standby = size > 2 and random.random() < 0.2
        every_s = random.choice([None, 0.5])
        timeouts = [every_s, every_s, 0.3, 1.0, None] if every_s else [None, None, 0.5, 1.0]
        self.program = Program(
            every_s,
            timeout_s := random.choice(timeouts),
            calls=tuple(random.choice([0, 1, 1, 2, 2, 3]) for _ in range(random.randint(1, 3))),
            work_s=random.choice([0, 0, 0.55]) * (timeout_s or 0.3),
            works_before=random.randint(0, 2),
            states_differ=random.random() < 0.7,
            catches=random.random() < 0.3,
            is_blocking=random.random() < 0.5,
            is_forever=is_standby or random.random() < 0.5,
        )
        # How far the hosts' times of day are apart.
        self.skew_s = random.choice([0, 0.005, 0.02])
        self.kind = Kind("sum", True, False, 1, retries=False, tagged=False)
        self._choices = {
            "barrier": random.choice(["round", "final"]),
            "forever": is_standby or random.random() < 0.5,
            "is_standby": is_standby,
            "chunk_bytes": random.choice([1000, 1000, 1000, 100]),
            "grace_s": random.choice([None, None, 0.05, 0.1]) if min_agents else None,
        }
        if random.random() < 0.1:
            self.world.max_message_bytes = self._choices["max_message_bytes"] = 4096
        share = random.choice([0, 0, 0, 0.5, 1])
        self.listeners = {agent for agent in range(1, size + 1) if random.random() < share}
        self.has_long_outages = False
        self._choose_ways(random, size, min_agents)
        self.settings = self.make_settings(size, min_agents)._replace(timeout_s=TIMEOUT_S)
        self.set_up_hosts(random, random.random() < 0.7, random.random() < 0.4)
        if self.disks and random.random() < 0.1:
            del self.disks[random.randint(1, size)]
        self.checks = self._new_checks()
        self.jobs = [self.checks]
        self.steps, self.is_calm = None, False
        self.faults = LoopFaults(self)
        self.world.say(f"{self.settings} {self.kind} {self.program} {self.listeners}")
        self.world.say(f"folders at {list(self.disks)} and {list(self.coordinators_disks)}")

    def _new_checks(self):
        have_folders = len(self.disks) == self.settings.size
        return LoopChecks(self.kind, self.settings, self.program.calls_at, have_folders)

    def new_agent(self, agent):
        if self.disks and agent in self.agents and agent not in self.disks:
            self.checks.note_lost_folder()  # To the others, that is how its restart looks.
        return LoopAgent(self, agent, self.disks.get(agent))

    def body_s(self):
        """How long the body of the `for` takes. With no period, that sets the pace."""
        if self.program.every_s:
            return 0.002 * self.random.random()
        return 0.2 + (0.002 if self.is_calm else 0.1) * self.random.random()

    def empty_folder(self, agent):
        self.world.say(f"*** empty the folder of {agent}")
        self.disks[agent].lose_folder()
        self.checks.note_lost_folder()

    def judge_end(self, process):
        """An agent refuses to drop a state that the ring has lost. Its owner does that for it."""
        if not (is_a(process.error, "RefusedError") and process.error.field == "state"):
            super().judge_end(process)
            return
        require(not self.checks.is_for_good, f"a state is lost: {process.error}")
        if process.disk:
            self.empty_folder(process.address)

    def _play(self):
        self.start_all()
        self.faults.storm()
        self.is_calm = True
        self.serve(2, "after the storm", 10 + 3 * TIMEOUT_S)
        if self.program.work_s and self.program.timeout_s:
            self._put_out_of_phase()
        self._finish()
        if self.random.random() < 0.2 and len(self.disks) in (0, self.settings.size):
            self._run_again()

    def serve(self, count, when, extra_s=0):
        """All agents yield the same `count` new versions in a row, whose steps cover them all."""
        world, everyone = self.world, list(range(1, self.settings.size + 1))
        old = {state for agent in self.agents.values() for state in agent.yields.values()}
        looked_at = world.now

        def is_served():
            nonlocal looked_at
            if world.now < looked_at + 0.05:
                return False
            looked_at = world.now
            for agent in self.agents.values():
                if agent.alive:
                    agent.check_news()
            latest = {tuple(agent.yields.values())[-count:] for agent in self.agents.values()}
            states = latest.pop()
            if latest or len(states) < count or old.intersection(states):
                return False
            steps = [json.loads(state) for state in states]
            is_in_a_row = steps[-1]["version"] - steps[0]["version"] == count - 1
            are_whole = all(step["members"] == everyone for step in steps if step["sums"])
            return is_in_a_row and are_whole and all(p.alive for p in self.everyone())

        self.expect(is_served, 2 + count + extra_s + 12 * len(world.cut), f"the ring works {when}")

    def _put_out_of_phase(self):
        """While the broker is away, the agents' timeouts come to be spread evenly."""
        world, timeout_s = self.world, self.program.timeout_s
        world.kill_broker()
        for agent in self.agents.values():
            agent.sleep()
        world.wait(timeout_s)
        for agent in self.agents.values():
            world.wait(timeout_s / self.settings.size)
            agent.wake()
        world.start_broker()
        self.serve(2, "once its agents have been out of phase", 10)

    def _finish(self):
        """Each program begins a loop with `steps`. Some are slow, broken or stalled as it ends."""
        self.is_ending = True
        self.steps = max(max(agent.yields) for agent in self.agents.values()) + 2
        faults = [self.faults.slow_down, self.faults.break_agent, self.faults.stall]
        for _ in range(self.random.randint(0, 3)):
            self.world.after(self.random.random(), self.random.choice(faults))
        self.world.loss = self.random.choice([0, 0, 0.05])
        self.world.after(2, setattr, self.world, "loss", 0)
        self._expect_end()

    def _expect_end(self):
        leavers = [p for p in self.everyone() if p.address or not self.settings.forever]
        limit_s = 30 + 12 * len(self.world.cut)
        self.expect(lambda: not any(p.alive for p in leavers), limit_s, "all leave")
        for process in self.everyone():
            require(not process.error, f"{process.address} has no clean end: {process.error!r}")
        for id, agent in self.agents.items():
            last = max(agent.yields, default=-math.inf)
            require(agent.is_done and last == self.steps, f"agent {id} ends at version {last}")

    def _run_again(self):
        """With folders, the same programs yield their last state. With none they start afresh."""
        self.world.loss = 0
        self.world.run(lambda: not self.faults.pending, self.world.now + 10)
        self.world.wait(3)
        if not self.disks:
            self.steps = 1
        for host in self.hosts:
            self.start(host)
        self._expect_end()
