"""Processes, a broker and a clock, all driven by one seeded queue of events."""

import heapq
import itertools

from ringavg.protocol.topics import COORDINATOR
from ringavg.transport.clock import MAX_PAUSE_S


class Process:
    """Stands in for the asyncio driver: feeds one machine, and carries off what it sends."""

    def __init__(self, world, address):
        self.world = world
        self.address = address
        self.alive = True
        self.frozen = False
        self.backlog = []
        self.machine = None
        # Hosts share no clock.
        self.offset = world.random.uniform(0, 1000)
        self.read_at = world.now

    def clock(self):
        self.offset -= max(0.0, self.world.now - self.read_at - MAX_PAUSE_S)
        self.read_at = self.world.now
        return self.world.now + self.offset

    def start(self, machine):
        self.machine = machine
        self.world.processes.setdefault(self.address, []).append(self)
        self.step(machine.connected)
        self.world.after(machine.tick_s, self.step, self._tick)

    def _tick(self, now):
        self.machine.tick(now)
        self.world.after(self.machine.tick_s, self.step, self._tick)

    def step(self, action, *arguments):
        if not self.alive:
            return
        if self.frozen:
            self.backlog.append((action, *arguments))
            return
        action(*arguments, self.clock())
        self.react()
        self.flush()

    def flush(self):
        for topic, payload in self.machine.outbox:
            self.world.publish(topic, payload, self)
        self.machine.outbox.clear()
        if self.world.verbose:
            for notice in self.machine.notices:
                self.world.say(f"log of {self.address}: {notice}")
        self.machine.notices.clear()

    def react(self):
        raise NotImplementedError

    def kill(self):
        if self.alive:
            self.alive = False
            self.world.processes[self.address].remove(self)

    def thaw(self):
        self.frozen, backlog, self.backlog = False, self.backlog, []
        for waiting in backlog:
            self.step(*waiting)


class World:
    def __init__(self, random, verbose=False):
        self.random = random
        self.verbose = verbose
        self.now = 0.0
        self.processes = {}
        self.loss = self.repeat = self.delay = 0.0
        self.max_delay_s = 0.0
        self.broker_up = True
        self.broker_life = 0
        self.dead_topics = set()
        self.cut_off = set()
        self.sent = 0
        self.recording = []
        self.on_publish = None
        self._queue = []
        self._order = itertools.count()

    def say(self, line):
        if self.verbose:
            print(f"{self.now:9.4f}  {line}")

    def token(self):
        return f"{self.random.getrandbits(64):016x}"

    def after(self, delay_s, action, *arguments):
        heapq.heappush(self._queue, (self.now + delay_s, next(self._order), action, arguments))

    def run(self, until, deadline):
        """Whether `until()` came true in time."""
        while not until():
            if not self._queue or self._queue[0][0] > deadline:
                self.now = max(self.now, deadline)
                return False
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        return True

    def publish(self, topic, payload, sender=None):
        if self.verbose:
            self.say(f"{topic} {payload[:400]}")
        self.sent += 1
        if self.on_publish and sender:
            self.on_publish(topic, payload, sender)
        if self.sent % 7 == 0 and len(self.recording) < 200:
            self.recording.append((topic, payload))
        if not self.broker_up or topic in self.dead_topics or sender in self.cut_off:
            return
        chance = self.random.random
        for process in self._subscribers(topic.rpartition("/")[2]):
            if process in self.cut_off or chance() < self.loss:
                continue
            for _ in range(1 + (chance() < self.repeat)):
                latency = 0.0005 + 0.002 * chance()
                if chance() < self.delay:
                    latency += self.max_delay_s * chance() ** 2
                self.after(latency, self._deliver, self.broker_life, process, topic, payload)

    def _subscribers(self, receiver):
        if receiver == "all":
            return [p for address, group in self.processes.items() if address for p in group]
        if receiver == "coordinator":
            return self.processes.get(COORDINATOR, ())
        return self.processes.get(int(receiver), ()) if receiver.isdigit() else ()

    def _deliver(self, broker_life, process, topic, payload):
        if broker_life == self.broker_life:
            process.step(process.machine.receive, topic, payload)

    def kill_broker(self):
        self.broker_up = False
        self.broker_life += 1

    def start_broker(self):
        self.broker_up = True
        for process in [p for group in self.processes.values() for p in group]:
            self.after(self.random.uniform(0, 0.5), process.step, process.machine.connected)
