"""Processes, a broker and a clock, all driven by one seeded queue of events."""

import heapq
import itertools
import json
import math

from ringavg.transport.clock import Clock

from .adapters import AgentAdapter, CoordinatorAdapter
from .checks import require
from .links import Links
from .plain import ALL, COORDINATOR

# Rounding must not make a tick come before its time.
_TICK_MARGIN_S = 1e-9


class Process:
    """Stands in for the asyncio driver: feeds one adapter, and carries off what it sends."""

    def __init__(self, world, address, disk=None):
        self.world = world
        self.address = address
        self.disk = disk
        self.alive = True
        self.has_crashed = False
        self.frozen = False
        self.backlog = []
        self.log = []
        self.error = None
        self.adapter = None
        self.links = Links(self)
        # The agents to which it has sent an estimate.
        self.partners = set()
        self._standing = b"{}"
        self._tick_at = math.inf
        self._timer = 0
        self._clock = None
        # Hosts share no clock.
        self._offset = world.random.uniform(0, 1000)

    def clock(self):
        return self._clock.now() + self._offset

    def start_agent(self, settings):
        self._start(settings, AgentAdapter, self.address, self.world.token(), settings)

    def start_coordinator(self, settings):
        world = self.world
        self._start(settings, CoordinatorAdapter, world.token(), settings, lambda: world.now)

    def _start(self, settings, new_adapter, *arguments):
        self.world.say(f"*** start {self.address}")
        self._clock = Clock(settings.timeout_s, lambda: self.world.now)
        self.adapter = new_adapter(*arguments, self.clock(), self.disk and self.disk.folder)
        self.world.processes.setdefault(self.address, []).append(self)
        self.step(self.adapter.connected)

    def standing(self):
        """An agent's latest report, or a coordinator's latest state to all."""
        return json.loads(self._standing)

    def is_at_last_barrier(self):
        return self.standing().get("position", {}).get("final", False)

    def forget_standing(self):
        self._standing = b"{}"

    def receive(self, sender, payload, now):
        self.adapter.receive(sender, payload, now)

    def tick(self, now):
        self._tick_at = math.inf
        self.adapter.tick(self._clock.tick(), now)

    def _on_timer(self, timer):
        if timer == self._timer:
            self.step(self.tick)

    def step(self, action, *arguments):
        if not self.alive:
            return
        if self.frozen:
            self.backlog.append((action, *arguments))
            return
        now = self.clock()
        action(*arguments, now)
        output = self.adapter.output()
        self.error = output.error
        if output.tick_at != self._tick_at:
            self._tick_at, self._timer = output.tick_at, self._timer + 1
            delay_s = max(output.tick_at - now, 0) + _TICK_MARGIN_S
            self.world.after(delay_s, self._on_timer, self._timer)
        for line in output.log:
            self.log.append(line)
            self.world.say(f"log of {self.address}: {line}")
        for write in output.writes:
            if self.address:
                self.disk.begin_write(write, self)
            elif not self.disk.write_now(write):
                self._crash(now)
                return
        self._carry_off(output)
        self.react(output)

    def _carry_off(self, output):
        self.observe(output)
        self.links.keep(output.wanted_links)
        for receiver, payload in output.messages:
            self._send(receiver, payload)

    def _send(self, receiver, payload):
        if receiver == (COORDINATOR if self.address else ALL):
            self._standing = payload
        elif not payload.startswith(b"{"):
            self.partners.add(receiver)
        if not self.links.send(receiver, payload):
            self.world.publish(self.address, receiver, payload, self)

    def observe(self, output):
        """Its messages are about to go out."""

    def react(self, output):
        """Its messages have gone out."""

    def _crash(self, now):
        """A coordinator cannot write to its state folder. It drops this output, and closes."""
        self.has_crashed = True
        self.adapter.close(now)
        self._carry_off(self.adapter.output())
        self.kill()

    def end(self):
        """It exits by itself, and so waits for its disk."""
        if self.disk:
            self.disk.flush()
        self.kill()

    def kill(self):
        if self.alive:
            self.alive = False
            if self.disk:
                self.disk.interrupt()
            self.world.processes[self.address].remove(self)

    def sleep(self):
        self.frozen = True
        self.world.cut_off.add(self)

    def wake(self):
        """Its connection has not survived the sleep."""
        self.world.cut_off.remove(self)
        self.backlog = [step for step in self.backlog if step[0] != self.receive]
        self.thaw()

    def thaw(self):
        self.frozen, backlog, self.backlog = False, self.backlog, []
        for waiting in backlog:
            self.step(*waiting)


class SlowLink:
    """One direction of a link whose buffer has no limit."""

    def __init__(self, bytes_per_s):
        self._bytes_per_s, self._free_at = bytes_per_s, 0.0
        self.carried_bytes = 0

    def delay_s(self, payload, now):
        self.carried_bytes += len(payload)
        self._free_at = max(self._free_at, now) + len(payload) / self._bytes_per_s
        return self._free_at - now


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
        self.max_message_bytes = 128_000
        self.dead_links = set()
        self.cut_off = set()
        # Whether a split lies between two processes.
        self.is_split = lambda source, receiver: False
        # The pairs of agents between which no direct link works.
        self.cut = set()
        # The addresses that reach the broker through a slow link, and its two directions.
        self.uplinks, self.downlinks = {}, {}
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
        if self.verbose:
            self.say(f"{sender} to {receiver}: {payload[:900]}")
        self.sent += 1
        if self.on_publish and source:
            self.on_publish(receiver, payload, source)
        if self.sent % 7 == 0 and len(self.recording) < 200:
            self.recording.append((sender, receiver, payload))
        if not self.broker_up or (sender, receiver) in self.dead_links or source in self.cut_off:
            return
        if link := self.uplinks.get(sender):
            self.after(
                link.delay_s(payload, self.now), self._spread, sender, receiver, payload, source
            )
        else:
            self._spread(sender, receiver, payload, source)

    def _spread(self, sender, receiver, payload, source):
        chance = self.random.random
        for process in self._subscribers(receiver):
            if process in self.cut_off or self.is_split(source, process) or chance() < self.loss:
                continue
            for _ in range(1 + (chance() < self.repeat)):
                latency = 0.0005 + 0.002 * chance()
                if chance() < self.delay:
                    latency += self.max_delay_s * chance() ** 2
                if link := self.downlinks.get(process.address):
                    latency = link.delay_s(payload, self.now)
                elif sender in self.uplinks:  # A queue keeps its order.
                    latency = 0.0005
                self.after(latency, self._deliver, self.broker_life, process, sender, payload)

    def _subscribers(self, receiver):
        if receiver == ALL:
            return [p for address, group in self.processes.items() if address for p in group]
        return self.processes.get(receiver, ())

    def _deliver(self, broker_life, process, sender, payload):
        if broker_life == self.broker_life:
            process.step(process.receive, sender, payload)

    def calm_down(self):
        """End every fault, and forget all that was yet to happen."""
        self._queue.clear()
        self.recording.clear()
        self.cut.clear()
        self.loss = self.repeat = self.delay = 0.0
        self.broker_up, self.on_publish = True, None

    def kill_broker(self):
        self.broker_up = False
        self.broker_life += 1

    def start_broker(self):
        self.broker_up = True
        for process in [p for group in self.processes.values() for p in group]:
            self.after(self.random.uniform(0, 0.5), process.step, process.adapter.connected)
