"""Processes, a broker and a clock, all driven by one seeded queue of events."""

import heapq
import itertools
import json

from ringavg.protocol.addresses import ALL
from ringavg.transport.clock import Clock

from .checks import require
from .links import Links


def without_zeros(payload):
    """A control message as another implementation may write it."""

    def strip(fields):
        return {key: value for key, value in fields.items() if value != 0}

    return json.dumps(json.loads(payload, object_hook=strip)).encode()


class Process:
    """Stands in for the asyncio driver: feeds one machine, and carries off what it sends."""

    def __init__(self, world, address, timeout_s):
        self.world = world
        self.address = address
        self.alive = True
        self.frozen = False
        self.backlog = []
        self.log = []
        self.machine = None
        self.links = Links(self)
        self._clock = Clock(timeout_s, lambda: world.now)
        # Hosts share no clock.
        self._offset = world.random.uniform(0, 1000)

    def clock(self):
        return self._clock.now() + self._offset

    def start(self, machine):
        self.machine = machine
        self.world.processes.setdefault(self.address, []).append(self)
        self.step(machine.connected)
        self.world.after(machine.tick_s, self.step, self._tick)

    def _tick(self, now):
        self.links.tick(now)
        self.machine.tick(self._clock.tick(), now)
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
        for _, line in self.machine.logged:
            self.log.append(line)
            self.world.say(f"log of {self.address}: {line}")
        self.machine.logged.clear()
        self.links.keep(self.machine.wanted_links)
        for receiver, payload in self.machine.outbox:
            if not self.links.send(receiver, payload):
                self.world.publish(self.address, receiver, payload, self)
        self.machine.outbox.clear()

    def react(self):
        raise NotImplementedError

    def kill(self):
        if self.alive:
            self.alive = False
            self.world.processes[self.address].remove(self)

    def sleep(self):
        self.frozen = True
        self.world.cut_off.add(self)

    def wake(self):
        """Its connection has not survived the sleep."""
        self.world.cut_off.remove(self)
        self.backlog = [step for step in self.backlog if step[0] != self.machine.receive]
        self.thaw()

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
        self.omits_zeros = False
        self.max_message_bytes = 128_000
        self.dead_links = set()
        self.cut_off = set()
        # The pairs of agents between which no direct link works.
        self.cut = set()
        self.sent_directly = 0
        self.sent = 0
        self.recording = []
        self.on_publish = None
        self.serials = itertools.count(1)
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

    def wait(self, seconds):
        self.run(lambda: False, self.now + seconds)

    def publish(self, sender, receiver, payload, source=None):
        """`source` is the process that sends it, or None for junk and replays."""
        require(not source or len(payload) <= self.max_message_bytes, "a message is over the limit")
        if self.omits_zeros and source and sender > 0 < receiver and payload.startswith(b"{"):
            payload = without_zeros(payload)
        if self.verbose:
            self.say(f"{sender} to {receiver}: {payload[:900]}")
        self.sent += 1
        if self.on_publish and source:
            self.on_publish(receiver, payload, source)
        if self.sent % 7 == 0 and len(self.recording) < 200:
            self.recording.append((sender, receiver, payload))
        if not self.broker_up or (sender, receiver) in self.dead_links or source in self.cut_off:
            return
        chance = self.random.random
        for process in self._subscribers(receiver):
            if process in self.cut_off or chance() < self.loss:
                continue
            for _ in range(1 + (chance() < self.repeat)):
                latency = 0.0005 + 0.002 * chance()
                if chance() < self.delay:
                    latency += self.max_delay_s * chance() ** 2
                self.after(latency, self._deliver, self.broker_life, process, sender, payload)

    def _subscribers(self, receiver):
        if receiver == ALL:
            return [p for address, group in self.processes.items() if address for p in group]
        return self.processes.get(receiver, ())

    def _deliver(self, broker_life, process, sender, payload):
        if broker_life == self.broker_life:
            process.step(process.machine.receive, sender, payload)

    def kill_broker(self):
        self.broker_up = False
        self.broker_life += 1

    def start_broker(self):
        self.broker_up = True
        for process in [p for group in self.processes.values() for p in group]:
            self.after(self.random.uniform(0, 0.5), process.step, process.machine.connected)
