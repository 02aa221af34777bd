"""The story of a seed whose programs name their turns: a storm, calm, and an ending."""

import math
from random import Random

from .actors import CoordinatorProcess
from .checks import ids_in, require
from .faults import Faults
from .named_actors import Loop, NamedAgent
from .named_checks import NamedChecks, parts_of
from .plain import COORDINATOR, AgentSettings, name_of
from .scenario import TIMEOUT_S, Scenario, draw_kind
from .story import Member
from .world import World

# Members may change at every turn, so each agent's latest report may hold a full history.
HISTORY_OBJECTS = 1000


class NamedScenario(Scenario):
    def __init__(self, seed, verbose=False):
        self.random = random = Random(seed)
        self.world = World(random, verbose)
        self.has_long_outages = random.random() < 0.05
        size, min_agents = self.choose_size(random)
        self.kind = draw_kind(random)
        self.loop = Loop(
            period_s=random.choice([None, 1.0 if self.has_long_outages else 0.25]),
            gap=random.choice([1, 1, 7]),
            averages=random.choice([1, 1, 2]),
            syncs=random.random() < 0.5,
            retries=random.random() < 0.3,
            state_variants=random.choice([1, 2, 3, 9]),
            is_forever=random.random() < 0.3,
            state_parts=random.choice([1, 1, 2]),
        )
        self._choices = {
            "barrier": random.choice(["round", "final"]),
            "forever": random.random() < 0.3,
            "chunk_bytes": random.choice([1000, 1000, 64 + 8 * size]),
            "grace_s": random.choice([None, 0.03, 0.03, 0.1]) if min_agents else None,
        }
        graces_s = (self._choices["grace_s"] or 0) * self.loop.calls
        if min_agents and 2 * min_agents <= size and graces_s >= (self.loop.period_s or math.inf):
            self._choices["grace_s"] = 0.03  # The manual asks for that, where two groups can go on.
        if random.random() < 0.2:
            self.world.max_message_bytes = self._choices["max_message_bytes"] = 4096
        share = random.choice([0, 0, 0, 0.5, 1])
        self.listeners = {agent for agent in range(1, size + 1) if random.random() < share}
        self._choose_ways(random, size, min_agents)
        self.settings = self.make_settings(size, min_agents)
        self.checks = NamedChecks(self.kind, size)
        self.jobs = [self.checks]
        self.misuse, self.is_calm, self.last_turn = 0.0, False, math.inf
        self.agents, self.coordinator = {}, None
        # For each id: the turn and state that a new process begins with.
        self.checkpoints = {}
        self.faults = Faults(self)
        self.world.say(f"{self.settings} {self.kind} {self.loop} {self.listeners}")

    def choose_size(self, random):
        """The ring's size and its `min_agents`."""
        size = random.choice([1, 2, 3, 3, 3, 4, 4, 5, 5, random.randint(6, 9)])
        min_agents = random.choice([None, random.randint(1, size), size // 2 + 1, size // 2 + 1])
        if self.has_long_outages:
            return random.choice([(3, 2), (4, 3), (5, 3)])
        return size, min_agents

    def pause_s(self, has_result):
        """Before a turn of a loop with no clock. In calm, all who got a result begin together."""
        if self.is_calm:
            return (0.25 - self.world.now % 0.25) * has_result + 0.005 * self.random.random()
        most_s = 2 if self.has_long_outages else self.random.choice([0.0, 0.02, 0.3])
        return 0.005 + most_s * self.random.random()

    def start(self, address):
        if address == COORDINATOR:
            self.coordinator = CoordinatorProcess(self)
            self.coordinator.allowance = HISTORY_OBJECTS * self.settings.size
        else:
            self.agents[address] = NamedAgent(self, address)

    def _play(self):
        for address in range(self.settings.size + 1):
            self.world.after(self.random.uniform(0, 0.3), self.start, address)
        if self.random.random() < 0.3:
            self.world.after(self.random.uniform(0.3, 1), self._put_one_ahead)
        self.faults.storm()
        self.world.wait(0.7)
        self.is_calm = True
        for agent in self.agents.values():
            agent.ahead = 0
        self.serve(2, "after the storm", 20 + 3 * TIMEOUT_S * self.faults.may_end_job)
        require(len(self.checks.newest) == 1 or self.faults.may_end_job, "the job has changed")
        self._choose_ending()(self)

    def note_end_of_job(self, process):
        """Each process that it ends is started again, as by systemd."""
        require(self.faults.may_end_job, "a job has ended, although enough agents remember it")
        self.faults.has_ended_job = True
        self.world.after(1, self._start_again, process)

    def _start_again(self, process):
        if process not in self.everyone():
            return
        if process.address in self.faults.busy:  # A cut that ends does not start it.
            self.world.after(1, self._start_again, process)
        else:
            self.faults.disturbed.add(process.address)
            self.start(process.address)

    def _put_one_ahead(self):
        self.any_agent().ahead = self.random.choice([1, 2, 10])

    def any_agent(self):
        return self.random.choice(list(self.agents.values()))

    def others(self, one):
        return [self.agents[agent] for agent in self.able_without(one.address)]

    def serve(self, count, when, extra_s=0, agents=None):
        """Each of these agents, by default all, gets `count` more results that cover them all."""
        starts = {agent: len(agent.committed) for agent in agents or self.agents.values()}
        ids = {agent.address for agent in starts}

        def is_served():
            return all(
                len(agent.committed) >= starts.get(agent, 0) + count
                and all(ids.issubset(ids_in(o.members)) for o in agent.committed[-count:])
                for agent in map(self.agents.get, ids)
            )

        limit_s = 2 + count * (self.loop.period_s or 0.5) + extra_s
        # A link that is cut for good holds up the first exchange that wants it. Where a
        # minority may go on, the members change meanwhile, and so it is wanted anew.
        is_minority = 2 * self.settings.needed <= self.settings.size
        limit_s += (12 if is_minority else 4) * len(self.world.cut)
        self.expect(is_served, limit_s, f"the ring works {when}")

    def _choose_ending(self):
        settings, loop = self.settings, self.loop
        endings = [finish] * 4 + [cut_power, meet_twin, change_flags]
        if all(map(self.able_without, self.agents)):
            endings += [lose_agent] + [run_ahead] * 2 * bool(settings.needed > 1 and loop.period_s)
            endings += [lose_agent, be_late, freeze_agent] * 2 * bool(settings.grace_s)
        if loop.is_forever:
            endings += [lose_hub] + [lose_too_many] * 2 * (settings.needed > 1)
        return self.random.choice(endings + [replace_agents] * settings.forever)


def finish(scenario):
    newest = max(parts_of(agent.committed[-1].turn)[0] for agent in scenario.agents.values())
    scenario.last_turn = newest + 2 * scenario.loop.gap
    leavers = [p for p in scenario.everyone() if p.address or not scenario.settings.forever]
    scenario.expect(lambda: not any(p.alive for p in leavers), 8, "all leave")
    for process in scenario.everyone():
        require(process.error is None, f"{process.address}: {process.error}")


def replace_agents(scenario):
    """The next agents of a coordinator that runs for ever may begin at turn 0 again."""
    finish(scenario)
    scenario.checkpoints.clear()
    scenario.last_turn = math.inf
    for agent in scenario.agents:
        scenario.start(agent)
    scenario.serve(2, "with new agents", 4)


def _kill_all(scenario):
    scenario.world.wait(0.3 * scenario.random.random())
    for process in scenario.everyone():
        process.kill()
    scenario.world.wait(4)


def cut_power(scenario):
    _kill_all(scenario)
    for address in (COORDINATOR, *scenario.agents):
        scenario.start(address)
    scenario.serve(2, "after a power cut", 4)


def meet_twin(scenario):
    """Grace shortens the wait for a restarted agent's id. A live agent must still keep its own."""
    holder = scenario.any_agent()
    twin = Member(scenario.world, holder.address)
    twin.start_agent(AgentSettings(privacy=scenario.kind.privacy))
    scenario.expect(lambda: twin.error, 3, "a second process with one id is refused")
    require(name_of(twin.error) == "RefusedError" and not holder.error, f"{twin.error!r}")
    twin.kill()
    scenario.serve(2, "after a twin came")


def change_flags(scenario):
    """The job goes on under a coordinator with another grace, which needs every agent."""
    jobs, settings = len(scenario.checks.newest), scenario.settings
    scenario.world.wait(0.3 * scenario.random.random())
    scenario.coordinator.kill()
    grace_s = scenario.random.choice([None, 0.05])
    scenario.settings = settings._replace(min_agents=settings.size, grace_s=grace_s)
    scenario.start(COORDINATOR)
    scenario.serve(2, "under other flags", 4)
    require(len(scenario.checks.newest) == jobs, "the job was not resumed")


def _go_without(scenario, victim, how):
    """Under grace, that takes a few heartbeats at most."""
    scenario.world.wait(0.3 * scenario.random.random())
    how()
    extra_s = 4 if scenario.settings.grace_s else TIMEOUT_S + 4
    scenario.serve(4, "without one agent", extra_s, scenario.others(victim))


def lose_agent(scenario):
    victim = scenario.any_agent()
    _go_without(scenario, victim, victim.kill)
    scenario.start(victim.address)
    scenario.serve(2, "with it back", 4)


def freeze_agent(scenario):
    victim = scenario.any_agent()
    _go_without(scenario, victim, lambda: setattr(victim, "frozen", True))
    victim.thaw()
    scenario.serve(2, "with it thawed", 2)


def be_late(scenario):
    victim = scenario.any_agent()
    victim.late_s = scenario.random.choice([0.15, 0.6, 5])
    scenario.serve(6, "beside a late agent", 0, scenario.others(victim))
    victim.late_s = scenario.settings.grace_s / 2
    scenario.serve(2, "with it inside the grace", 6)


def run_ahead(scenario):
    victim, loop = scenario.any_agent(), scenario.loop
    before = max(parts_of(agent.committed[-1].turn)[0] for agent in scenario.agents.values())
    victim.ahead = 10**6
    scenario.serve(4, "beside an agent that is ahead", 0, scenario.others(victim))
    newest = max(parts_of(agent.committed[-1].turn)[0] for agent in scenario.agents.values())
    require(newest - before < 100 * loop.gap, f"one agent has moved the ring to turn {newest}")
    require(loop.syncs or "ahead" in str(victim.errors[-1]), f"it is told {victim.errors[-1:]}")
    victim.ahead = 0
    scenario.serve(2, "with its clock set right")


def lose_hub(scenario):
    """Agents that run for ever outlast any absence of the coordinator, and keep their job."""
    jobs = len(scenario.checks.newest)
    scenario.coordinator.kill()
    scenario.world.wait(TIMEOUT_S + 3)
    scenario.start(COORDINATOR)
    scenario.serve(2, "with the hub back", 4)
    require(len(scenario.checks.newest) == jobs, "the job was not resumed")


def lose_too_many(scenario):
    """The ring ends for want of agents. Those that run for ever are there when the rest return."""
    settings = scenario.settings
    victims = scenario.random.sample(sorted(scenario.agents), settings.size - settings.needed + 1)
    for agent in victims:
        scenario.agents[agent].kill()
    scenario.world.wait(TIMEOUT_S + 5)
    for address in victims + [COORDINATOR] * (not scenario.coordinator.alive):
        scenario.start(address)
    scenario.serve(2, "with the lost agents back", 20)
