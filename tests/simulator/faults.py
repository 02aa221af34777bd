"""The storm: every fault that a ring promises to outlast, struck at random and at bad moments."""

from ringavg.protocol.errors import RefusedError
from ringavg.protocol.topics import COORDINATOR

from .actors import AgentProcess, CoordinatorProcess
from .checks import require

_FOREIGN = b'{"v":2,"kind":"report","incarnation":"0123456789abcdef"}'


class Faults:
    def __init__(self, scenario):
        self.scenario = scenario
        self.world = scenario.world
        self.random = scenario.random
        self.busy = set()
        self.pending = 0
        self.strikes = 0
        # Nothing is on disk, so some process must live to tell what was committed.
        self.witness = self.random.randint(0, scenario.rules.size)

    def storm(self):
        world, random, scenario = self.world, self.random, self.scenario
        world.run(lambda: False, 0.3)
        scenario.is_stormy = True
        scenario.misuse = random.choice([0, 0, 0.05])
        world.loss = random.choice([0, 0, 0.02, 0.1, 0.25])
        world.repeat = random.choice([0, 0.05, 0.3])
        world.delay, world.max_delay_s = random.choice([(0, 0), (0.05, 3.0), (0.3, 0.1)])
        strikes = [self.restart_broker, self.restart_agent, self.restart_coordinator, self.freeze]
        strikes += [self.litter, self.cut_off, self.ambush_commit, self.ambush_exchange]
        length_s = random.uniform(0.5, 3)
        for _ in range(random.randint(0, 6)):
            world.after(random.uniform(0, length_s), random.choice(strikes))
        world.run(lambda: False, world.now + length_s)
        world.on_publish = None
        world.run(lambda: not self.pending, world.now + 60)
        world.loss = world.repeat = world.delay = scenario.misuse = 0
        scenario.is_stormy = False
        if random.random() < 0.25:
            self.intrude()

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
        return self.random.randint(1, self.scenario.rules.size)

    def restart_broker(self):
        self._strike("broker", "kill", self.world.kill_broker, self.world.start_broker, 3)

    def _restart(self, address, stop=None):
        if address != self.witness:
            stop = stop or self._process(address).kill
            self._strike(address, "kill", stop, lambda: self.scenario.start(address), 2)

    def restart_agent(self):
        self._restart(self._any_agent())

    def restart_coordinator(self):
        process = self.scenario.coordinator
        politely = self.random.random() < 0.3
        self._restart(COORDINATOR, (lambda: process.step(process.close)) if politely else None)

    def freeze(self):
        process = self._process(self.random.randint(0, self.scenario.rules.size))
        begin = lambda: setattr(process, "frozen", True)  # noqa: E731
        self._strike(process.address, "freeze", begin, process.thaw, 6)

    def cut_off(self):
        process, cut = self._process(self._any_agent()), self.world.cut_off
        self._strike(
            process.address, "cut", lambda: cut.add(process), lambda: cut.remove(process), 5
        )

    def ambush_commit(self):
        """Kill the coordinator as a commit goes out to some agents only; maybe one of those too."""

        def watch(topic, payload, sender):
            if not topic.endswith("/all") or b'"verdict"' not in payload or b'"status"' in payload:
                return
            self.world.on_publish = None
            if COORDINATOR in self.busy or self.witness == COORDINATOR:
                return
            told = [a for a in self.scenario.agents.values() if self.random.random() < 0.5]
            for agent in told:
                self.world.after(0.001, agent.step, agent.machine.receive, topic, payload)
            self.world.cut_off.add(sender)
            self._restart(COORDINATOR)
            if told and self.random.random() < 0.5:
                self.world.after(0.002, self._restart, told[0].address)

        self.world.on_publish = watch

    def ambush_exchange(self):
        """Kill an agent as it sends an estimate, which lingers and comes again and again."""

        def watch(topic, payload, sender):
            if payload.startswith(b"RA") and sender.address not in (self.witness, *self.busy):
                self.world.on_publish = None
                self.world.after(0, self._restart, sender.address)
                for _ in range(60):
                    self.world.after(self.random.uniform(1, 2), self.world.publish, topic, payload)

        self.world.on_publish = watch

    def litter(self):
        """Junk, other versions, other rings, and replays of this ring's own past."""
        world, random, topics = self.world, self.random, self.scenario.topics
        for _ in range(30):
            sender, receiver = random.randint(0, 17), random.randint(-1, self.scenario.rules.size)
            topic, old = random.choice(world.recording or [("", b"")])
            junk = [random.randbytes(random.randint(0, 60)), old[: len(old) // 2], _FOREIGN]
            messages = [
                (topics.between(sender, receiver), random.choice([*junk, bytes(200_000)])),
                (topic.replace("/lab/", "/lab2/"), old),
                (topic, old),
                (topic, old),
            ]
            world.after(random.random(), world.publish, *random.choice(messages))

    def intrude(self):
        """A second live process for a taken place is refused, and opens no new epoch."""
        scenario = self.scenario
        scenario.serve(1, "before an intruder comes")
        # That result may have been a dead coordinator's last word, with its successor yet to lead.
        self.world.run(lambda: scenario.coordinator.machine.ring.barrier, self.world.now + 3)
        epoch = scenario.coordinator.machine.ring.barrier.epoch
        address = self.random.choice([COORDINATOR, self._any_agent()])
        intruder = AgentProcess(scenario, address) if address else CoordinatorProcess(scenario)
        self.world.run(lambda: not intruder.alive, self.world.now + 3)
        require(isinstance(intruder.machine.error, RefusedError), "an intruder was not refused")
        scenario.serve(1, "after an intruder came")
        barrier = scenario.coordinator.machine.ring.barrier
        require(barrier.epoch == epoch, "an intruder disturbed the ring")
