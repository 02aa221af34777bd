"""The story of a seed with no hub: several hosts each have a standby coordinator beside an agent.

Hosts die whole, the leader freezes, and the ring splits in two, each part with its coordinators.
"""

from .actors import CoordinatorProcess
from .checks import ids_in, require
from .faults import Faults
from .named import HISTORY_OBJECTS, NamedScenario, finish


class HublessFaults(Faults):
    def storm(self):
        world, random, scenario = self.world, self.random, self.scenario
        world.wait(1)
        for agent in scenario.agents.values():  # With one ahead, a lost host could be one too many.
            agent.ahead = 0
        scenario.serve(1, "at first", 10)
        scenario.misuse = random.choice([0, 0, 0.05, 0.3])
        world.loss = random.choice([0, 0, 0.02, 0.1])
        world.repeat = random.choice([0, 0.05, 0.3])
        world.delay, world.max_delay_s = random.choice([(0, 0), (0.05, 3.0), (0.3, 0.1)])
        strikes = [self.lose_host, self.lose_host, self.ambush_host, self.split, self.ambush_split]
        strikes += [self.restart_coordinator, self.freeze_leader, self.litter]
        for _ in range(random.randint(1, 5)):
            world.after(random.uniform(0, 6), random.choice(strikes))
        world.wait(6)
        world.on_publish = None
        world.loss = world.repeat = world.delay = scenario.misuse = 0
        require(world.run(lambda: not self.pending, world.now + 120), "no progress: a host is away")

    def _leader(self):
        hosts = self.scenario.coordinators
        leading = [host for host, process in hosts.items() if process.led_at > self.world.now - 1]
        return self.random.choice(leading or list(hosts))

    def restart_coordinator(self):
        host, scenario = self._leader(), self.scenario
        begin, end = scenario.coordinators[host].kill, lambda: scenario.start_coordinator(host)
        self._strike(host, "kill the coordinator of", begin, end, 4)

    def freeze_leader(self):
        process = self.scenario.coordinators[host := self._leader()]
        begin = lambda: setattr(process, "frozen", True)  # noqa: E731
        self._strike(host, "freeze the coordinator of", begin, process.thaw, 6)

    def lose_host(self, host=None):
        scenario, settings = self.scenario, self.scenario.settings
        host = host or self.random.choice([self._leader(), self._any_agent()])
        can_go_on = settings.needed > 1 and scenario.able_without(host) and "host" not in self.busy

        def begin():
            self.disturbed.add(host)
            for process in filter(None, (scenario.agents[host], scenario.coordinators.get(host))):
                process.kill()

        if not can_go_on or self.random.random() < 0.6:
            self._strike(host, "kill host", begin, lambda: scenario.start(host), 2)
        elif host not in self.busy:
            self.world.say(f"*** kill host {host}, until the rest have gone on")
            self.busy |= {host, "host"}
            self.pending, self.strikes = self.pending + 1, self.strikes + 1
            begin()
            self._revive(host, len(scenario.checks.verdicts))

    def _revive(self, host, known):
        later = list(self.scenario.checks.verdicts.values())[known:]
        if all(host in ids_in(verdict["members"]) for verdict in later):
            self.world.after(0.5, self._revive, host, known)
        else:
            self.busy -= {host, "host"}
            self.pending -= 1
            self.scenario.start(host)

    def split(self):
        """Two links of the ring are cut."""
        world, size, first = self.world, self.scenario.settings.size, self._leader()
        first -= self.random.randint(0, 1)
        part = {(first + at - 1) % size + 1 for at in range(self.random.randint(1, size - 1))}

        def is_split(source, receiver):
            ends = (getattr(end, "host", end.address) for end in (source, receiver) if end)
            return len({host in part for host in ends}) == 2

        def set_to(rule):
            return lambda: setattr(world, "is_split", rule)

        self._strike("links", f"cut off {part} at", set_to(is_split), set_to(world.is_split), 10)

    def _ambush(self, strike):
        """Strike as a new verdict goes out, which then reaches only some."""
        known = len(self.scenario.checks.verdicts)

        def watch(receiver, payload, source):
            if not source.address and len(self.scenario.checks.verdicts) > known:
                self.world.on_publish, loss, self.world.loss = None, self.world.loss, 0.6
                self.world.after(0, lambda: (setattr(self.world, "loss", loss), strike(source)))

        self.world.on_publish = watch

    def ambush_host(self):
        self._ambush(lambda leader: self.lose_host(leader.host))

    def ambush_split(self):
        self._ambush(lambda leader: self.split())


class HostedCoordinator(CoordinatorProcess):
    led_at = -1.0

    def __init__(self, scenario, host, disk=None):
        self.host, self.allowance = host, HISTORY_OBJECTS * scenario.settings.size
        super().__init__(scenario, disk)

    def observe(self, output):
        super().observe(output)
        if any(receiver for receiver, _ in output.messages):
            self.led_at = self.world.now


class HublessScenario(NamedScenario):
    def __init__(self, seed, verbose=False):
        super().__init__(seed, verbose)
        self.listeners, self.has_long_outages = set(), False
        self.loop = self.loop._replace(is_forever=True)
        self._choices |= {"forever": True, "is_standby": True}
        size, needed = self.settings.size, self.settings.needed
        self.settings = self.make_settings(size, needed)
        self.hosts = sorted({1 + size * at // 3 for at in range(3)})
        self.coordinators = {}
        self.faults = HublessFaults(self)

    def choose_size(self, random):
        size = random.choice([3, 4, 5, 5, 6])
        return size, random.choice([size // 2 + 1, random.randint(1, size)])

    def start(self, address):
        if address:
            super().start(address)
        if address in self.hosts:
            self.start_coordinator(address)

    def start_coordinator(self, host):
        self.coordinators[host] = HostedCoordinator(self, host)

    def everyone(self):
        return [*self.coordinators.values(), *self.agents.values()]

    def _choose_ending(self):
        return finish_with_one_leader


def finish_with_one_leader(scenario):
    world, standbys = scenario.world, scenario.coordinators.values()
    world.wait(5)
    leaders = [process for process in standbys if process.led_at > world.now - 2]
    require(len(leaders) == 1, f"{len(leaders)} coordinators lead")
    require(all(process.alive for process in standbys), "a standby has ended")
    finish(scenario)
