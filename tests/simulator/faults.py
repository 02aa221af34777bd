"""The storm: every fault that a ring promises to outlast, struck at random and at bad moments."""

from .actors import AgentProcess, CoordinatorProcess
from .checks import require
from .plain import ALL, COORDINATOR, is_a

_FOREIGN = b'{"v":1,"kind":"report","incarnation":"0123456789abcdef"}'


class Faults:
    def __init__(self, scenario):
        self.scenario = scenario
        self.world = scenario.world
        self.random = scenario.random
        self.busy = set()
        self.sleepers = []
        self.pending = 0
        self.strikes = 0
        # The agents that have been restarted, or have slept.
        self.disturbed = set()
        # Whether a coordinator may have heard another, and so cannot vouch for the job by itself.
        self.has_shown_rival = False
        self.has_ended_job = False
        self.earlier_settings = []

    @property
    def may_end_job(self):
        """Whether the others are too few to take the job over; docs/design.md has the rule."""
        ids = {id for id, agent in self.scenario.agents.items() if agent.was_welcomed}
        ids = (ids - self.disturbed) & set(range(1, self.scenario.settings.size + 1))
        return any(
            sum(id <= s.size for id in ids) < max(s.size // 2 + 1, s.size - s.needed + 1)
            for s in (self.scenario.settings, *self.earlier_settings)
        )

    def storm(self):
        world, random, scenario = self.world, self.random, self.scenario
        world.wait(0.3)
        scenario.misuse = random.choice([0, 0, 0.05, 0.3])
        world.loss = random.choice([0, 0, 0.02, 0.1, 0.25])
        world.repeat = random.choice([0, 0.05, 0.3])
        world.delay, world.max_delay_s = random.choice([(0, 0), (0.05, 3.0), (0.3, 0.1)])
        strikes = [self.restart_broker, self.restart_coordinator, self.litter, self.ambush_commit]
        strikes += [self.cut_link, self.ambush_link] * bool(scenario.listeners)
        length_s = random.uniform(0.5, 3)
        if scenario.has_long_outages:
            length_s = 4 * scenario.settings.timeout_s
            # Heavier loss for this long would sometimes stall an exchange for a whole timeout.
            world.loss = min(world.loss, 0.1)
            strikes += [self.sleep, self.ambush_last_estimate]
            strikes += [self.restart_agent] * (random.random() < 0.5)
            world.after(random.random(), self.ambush_last_estimate)
        else:
            strikes += [self.restart_agent, self.freeze, self.cut_off, self.ambush_exchange]
        for _ in range(random.randint(0, 6)):
            world.after(random.uniform(0, length_s), random.choice(strikes))
        world.wait(length_s)
        world.on_publish = None
        if scenario.has_long_outages:  # One ambush may have set the time for another.
            world.wait(5)
            world.on_publish = None
        world.run(lambda: not self.pending, world.now + 60)
        for sleeper in list(self.sleepers):
            self.wake(sleeper)
        world.loss = world.repeat = world.delay = scenario.misuse = 0

    def _strike(self, target, what, begin, end, longest_s):
        if target in self.busy:
            return
        self.world.say(f"*** {what} {target}")
        self.busy.add(target)
        self.pending += 1
        self.strikes += 1
        begin()

        def recover():
            self.world.say(f"*** end of: {what} {target}")
            self.busy.discard(target)
            self.pending -= 1
            end()

        self.world.after(longest_s * self.random.random() ** 2, recover)

    def _process(self, address):
        return self.scenario.agents[address] if address else self.scenario.coordinator

    def _any_agent(self):
        return self.random.randint(1, self.scenario.settings.size)

    def restart_broker(self):
        self._strike("broker", "kill", self.world.kill_broker, self.world.start_broker, 3)

    def _restart(self, address, stop=None):
        scenario, process = self.scenario, self._process(address)
        if process.alive and address not in self.busy and process not in self.sleepers:
            scenario.checks.has_forgotten |= address != COORDINATOR
            self.disturbed |= {address} - {COORDINATOR}
            self._strike(address, "kill", stop or process.kill, lambda: scenario.start(address), 2)

    def restart_agent(self):
        self._restart(self._any_agent())

    def restart_coordinator(self):
        process = self.scenario.coordinator
        politely = self.random.random() < 0.3
        self._restart(COORDINATOR, (lambda: process.step(process.close)) if politely else None)

    def freeze(self):
        process = self._process(self.random.randint(0, self.scenario.settings.size))
        begin = lambda: setattr(process, "frozen", True)  # noqa: E731
        self._strike(process.address, "freeze", begin, process.thaw, 6)

    def cut_off(self):
        process, cut = self._process(self._any_agent()), self.world.cut_off
        self._strike(
            process.address, "cut", lambda: cut.add(process), lambda: cut.remove(process), 5
        )

    def cut_link(self, agent=None, peer=None):
        """A direct link goes silent, or breaks at once. It may stay so for good."""
        agent = agent or self._process(self._any_agent())
        if peers := sorted(agent.links.routes):
            pair, cut = (
                frozenset([agent.address, peer or self.random.choice(peers)]),
                self.world.cut,
            )
            self.world.say(f"*** cut the link {sorted(pair)}")
            cut.add(pair)
            agent.links.patience_s = self.random.choice([0, 3])
            self.world.after(self.random.choice([0.5, 5, 1e6]), cut.discard, pair)

    def ambush_link(self):
        """Cut a direct link in the middle of an estimate."""

        def watch(receiver, payload, source):
            if receiver in source.links.routes and self.random.random() < 0.2:
                self.world.on_publish = None
                self.cut_link(source, receiver)

        self.world.on_publish = watch

    def put_to_sleep(self, agent):
        self.world.say(f"*** sleep {agent.address}")
        self.strikes += 1
        self.sleepers.append(agent)
        self.disturbed.add(agent.address)
        agent.was_left_out = True
        agent.sleep()

    def wake(self, agent):
        if agent in self.sleepers:
            self.world.say(f"*** wake {agent.address}")
            self.sleepers.remove(agent)
            agent.wake()

    def sleep(self, agent=None):
        """An agent sleeps until the storm ends, or until another needs its place to sleep."""
        agent, settings = agent or self._process(self._any_agent()), self.scenario.settings
        if agent.alive and agent not in self.sleepers:
            if len(self.sleepers) == settings.size - settings.needed:
                if self.has_ended_job:
                    return  # A sleeper whose job has ended is refused, so too few would remain.
                self.wake(self.sleepers[0])
            self.put_to_sleep(agent)

    def ambush_commit(self):
        """Kill the coordinator as a new verdict goes out to some agents; maybe one of those too."""
        known = len(self.scenario.checks.verdicts)

        def watch(receiver, payload, source):
            if receiver != ALL or len(self.scenario.checks.verdicts) == known:
                return
            self.world.on_publish = None
            if COORDINATOR in self.busy:
                return
            awake = [agent for agent in self.scenario.agents.values() if agent not in self.sleepers]
            told = [agent for agent in awake if self.random.random() < 0.5]
            for agent in told:
                self.world.after(0.001, agent.step, agent.receive, COORDINATOR, payload)
            self.world.cut_off.add(source)
            self._restart(COORDINATOR)
            if told and self.scenario.has_long_outages:
                self.world.after(0.002, self.sleep, told[0])
            if told and self.random.random() < 0.5:
                self.world.after(0.002, self._restart, told[-1].address)

        self.world.on_publish = watch

    def ambush_last_estimate(self):
        """An agent falls asleep in or after its last exchange, and then the coordinator dies."""

        def watch(receiver, payload, source):
            # Once one agent has finished, the others are in their last exchange or past it.
            is_report = source.address and receiver == COORDINATOR
            if is_report and source.is_at_last_barrier() and self.random.random() < 0.5:
                self.world.on_publish = None
                self.world.after(0, self.sleep)
                delay_s = self.random.choice([0.1, 0.1, 4])
                self.world.after(delay_s, self._restart, COORDINATOR)
                if self.random.random() < 0.7:
                    self.world.after(delay_s + 0.1, self.ambush_commit)

        self.world.on_publish = watch

    def ambush_exchange(self):
        """Kill an agent as it sends an estimate, which lingers and comes again and again."""

        def watch(receiver, payload, source):
            if payload.startswith((b"RA", b"RS")) and source.address not in self.busy:
                self.world.on_publish = None
                self.world.after(0, self._restart, source.address)
                message = (source.address, receiver, payload)
                for _ in range(60):
                    self.world.after(self.random.uniform(1, 2), self.world.publish, *message)

        self.world.on_publish = watch

    def litter(self):
        """Junk, other versions, and replays of this ring's own past."""
        world, random, self.has_shown_rival = self.world, self.random, True
        for _ in range(30):
            link = random.randint(0, 17), random.randint(0, self.scenario.settings.size)
            old = random.choice(world.recording or [(0, 0, b"")])
            half = old[2][: len(old[2]) // 2]
            junk = [random.randbytes(random.randint(0, 60)), half, _FOREIGN, bytes(200_000)]
            message = random.choice([(*link, random.choice(junk)), old, old])
            world.after(random.random(), world.publish, *message)

    def intrude(self):
        """A second live process for a taken place is refused, and opens no new epoch."""
        scenario = self.scenario
        scenario.serve(1, "before an intruder comes")
        # That result may have been a dead coordinator's last word, with its successor yet to lead.
        coordinator = scenario.coordinator
        scenario.expect(lambda: coordinator.standing().get("epoch"), 3, "an epoch is open")
        epoch = coordinator.standing()["epoch"]
        address = self.random.choice([COORDINATOR, self._any_agent()])
        self.has_shown_rival |= address == COORDINATOR
        intruder = AgentProcess(scenario, address) if address else CoordinatorProcess(scenario)
        self.world.run(lambda: not intruder.alive, self.world.now + 3)
        require(is_a(intruder.error, "RefusedError"), "an intruder was not refused")
        scenario.serve(1, "after an intruder came")
        require(coordinator.standing().get("epoch") == epoch, "an intruder disturbed the ring")
