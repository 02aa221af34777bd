"""Hosts that have disks and lose power, and the story of named turns on such hosts.

Host 0 is the hub, if the ring has one. Otherwise some agents' hosts have a standby coordinator.
A process that ends with an error is started again, as by systemd.
"""

from random import Random

from .checks import require
from .disks import Disk
from .hubless import HostedCoordinator, HublessFaults
from .named import NamedScenario, finish
from .named_actors import NamedAgent
from .plain import COORDINATOR, is_a

# Shorter than in other stories, since these often wait for it.
TIMEOUT_S = 6.0
# The errors with which faults may end a process.
_OF_FAULTS = ("AgentLostError", "CoordinatorLostError", "StalledError")


class PowerFaults(HublessFaults):
    def strikes_to_draw(self):
        scenario = self.scenario
        strikes = [self.cut_power, self.ambush_power, self.leave_one_behind] * 2
        strikes += [self.lose_host, self.lose_host, self.restart_agent, self.restart_coordinator]
        strikes += [self.freeze, self.freeze_leader, self.cut_off, self.restart_broker]
        strikes += [self.split] * (scenario.settings.size > 1)
        strikes += [self.fill_disk] * 2 * bool(scenario.disks or scenario.coordinators_disks)
        return strikes + [self.cut_link] * bool(scenario.listeners)

    def storm(self):
        world, random = self.world, self.random
        world.loss = random.choice([0, 0, 0, 0.02, 0.1])
        world.repeat = random.choice([0, 0.05, 0.3])
        world.delay, world.max_delay_s = random.choice([(0, 0), (0, 0), (0.02, 2.0), (0.2, 0.05)])
        world.wait(0.3)
        length_s, strikes = random.uniform(1, 5), self.strikes_to_draw()
        for _ in range(random.randint(1, 5)):
            world.after(random.uniform(0, length_s), random.choice(strikes))
        world.wait(length_s)
        world.on_publish = None
        world.run(lambda: not self.pending, world.now + 60)
        world.loss = world.repeat = world.delay = 0

    def _process(self, address):
        return self.scenario.agents[address or self._any_agent()]

    def restart_agent(self):
        agent, scenario = self._any_agent(), self.scenario
        self._strike(agent, "kill", scenario.agents[agent].kill, lambda: scenario.start(agent), 2)

    def lose_host(self, host=None, longest_s=2):
        scenario = self.scenario
        host = self.random.choice(scenario.hosts) if host is None else host

        def begin():
            for process in scenario.processes_on(host):
                process.kill()

        self._strike(host, "kill host", begin, lambda: scenario.start(host), longest_s)

    def cut_power(self):
        """The hosts come back in any order. One that is asleep or frozen is spared."""
        last = self.random.choice(self.scenario.hosts)
        for host in self.scenario.hosts:
            self.lose_host(host, self.random.choice([2, 2 * TIMEOUT_S]) if host == last else 2)

    def ambush_power(self):
        """The power fails within moments of a report from the last barrier."""

        def watch(receiver, payload, source):
            if (
                receiver == COORDINATOR
                and b'"final":true' in payload
                and self.random.random() < 0.2
            ):
                self.world.on_publish = None
                self.world.after(0.004 * self.random.random(), self.cut_power)

        self.world.on_publish = watch

    def leave_one_behind(self):
        """An agent sleeps while the rest go on and lose power. It may wake before they are back."""
        agent, world = self._process(self._any_agent()), self.world
        if agent.address in self.busy:
            return
        verdicts = self.scenario.checks.verdicts
        goal, latest = len(verdicts) + self.random.randint(1, 4), world.now + TIMEOUT_S + 1

        def cut_power_when_due():
            if (
                len(verdicts) < goal
                and world.now < latest
                and self.scenario.able_without(agent.address)
            ):
                world.after(0.05, cut_power_when_due)
                return
            self.cut_power()
            self.busy.remove(agent.address)
            self.pending -= 1
            self._strike(agent.address, "go on with the sleep of", lambda: None, agent.wake, 3)

        world.say(f"*** sleep {agent.address}")
        self.busy.add(agent.address)
        self.pending += 1
        agent.sleep()
        world.after(0.05, cut_power_when_due)

    def fill_disk(self):
        disks = [*self.scenario.disks.items(), *self.scenario.coordinators_disks.items()]
        host, disk = self.random.choice(disks)

        def set_to(is_full):
            return lambda: setattr(disk, "is_full", is_full)

        self._strike(f"of host {host}", "fill the disk", set_to(True), set_to(False), 4)


class Hosts:
    """The part of a scenario that has the hosts, and keeps their processes running."""

    def set_up_hosts(self, random, agents_have_folders, coordinators_have_folders):
        size = self.settings.size
        agents = range(1, size + 1)
        self.coordinator_hosts = [COORDINATOR]
        if self.settings.is_standby:
            self.coordinator_hosts = sorted({1 + size * at // 3 for at in range(3)})
        self.hosts = sorted({*agents, *self.coordinator_hosts})
        write_s = random.choice([0.001, 0.005, 0.02])
        self.disks = {a: Disk(self.world, write_s) for a in agents if agents_have_folders}
        self.coordinators_disks = {
            host: Disk(self.world, 0)
            for host in self.coordinator_hosts
            if coordinators_have_folders
        }
        self.agents, self.coordinators = {}, {}
        # Whether the programs are about to end, after which nothing is started again.
        self.is_ending = False

    def processes_on(self, host):
        return list(filter(None, (self.agents.get(host), self.coordinators.get(host))))

    def everyone(self):
        return [*self.coordinators.values(), *self.agents.values()]

    def start(self, host):
        """Start whatever belongs on this host and is not running."""
        if host and not (host in self.agents and self.agents[host].alive):
            self.agents[host] = self.new_agent(host)
        if host in self.coordinator_hosts:
            self.start_coordinator(host)

    def start_coordinator(self, host):
        if not (host in self.coordinators and self.coordinators[host].alive):
            disk = self.coordinators_disks.get(host)
            self.coordinators[host] = HostedCoordinator(self, host, disk)

    def start_all(self):
        for host in self.hosts:
            self.world.after(self.random.uniform(0, 0.3), self.start, host)
        self.world.after(1, self._supervise)

    def _supervise(self):
        if self.is_ending:
            return
        for host in self.hosts:
            ended = [process for process in self.processes_on(host) if not process.alive]
            if ended and host not in self.faults.busy:
                for process in ended:
                    self.judge_end(process)
                self.start(host)
        self.world.after(1, self._supervise)

    def judge_end(self, process):
        error = process.error
        is_of_job = is_a(error, "RefusedError") and error.field == "job"
        is_owed = is_of_job or process.has_crashed or any(is_a(error, kind) for kind in _OF_FAULTS)
        require(is_owed, f"process {process.address} has ended with {error!r}")

    def note_end_of_job(self, process):
        """Its host starts it again."""


class StoredTurnsScenario(Hosts, NamedScenario):
    """With state folders, the agents' or only the hub's, a turn is committed once for good."""

    def __init__(self, seed, verbose=False):
        super().__init__(seed, verbose)
        random = Random(f"hosts {seed}")
        has_agents, has_hubs = random.choice([(True, False), (True, True), (False, True)])
        if has_agents and self.settings.size > 2 and random.random() < 0.25:
            self.loop = self.loop._replace(is_forever=True)
            self.settings = self.settings._replace(is_standby=True, forever=True)
        self.settings = self.settings._replace(timeout_s=TIMEOUT_S)
        self.set_up_hosts(random, has_agents, has_hubs)
        self.checks.spans_jobs, self.has_long_outages = True, False
        self.faults = PowerFaults(self)
        self.world.say(f"{self.settings} folders: {has_agents} and {has_hubs}")

    def new_agent(self, agent):
        if self.random.random() < 0.5:  # Its own checkpoint is older than its state folder.
            self.checkpoints.pop(agent, None)
        return NamedAgent(self, agent, self.disks.get(agent))

    def pause_s(self, has_result):
        return super().pause_s(has_result) + 0.1 * (not self.is_calm)

    def _play(self):
        self.start_all()
        self.misuse = self.random.choice([0, 0, 0.05])
        self.faults.storm()
        self.misuse, self.is_calm = 0, True
        self.serve(2, "after the storm", 20 + 3 * TIMEOUT_S)
        self.is_ending = True
        finish(self)
