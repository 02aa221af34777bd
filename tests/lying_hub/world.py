"""One seed's agents, their programs and the network. All agents have the same roster."""

import itertools
import random
from collections import deque

from ringavg.protocol.wire import decode
from simulator.adapters import AgentAdapter
from simulator.plain import COORDINATOR, AgentSettings, Input, Privacy

from .hub import Hub
from .oracle import Call, Oracle
from .sends import watching

_MOVES = 16
# No agent gives up on the hub, however it behaves.
_PATIENCE_S = 10_000


class Process:
    def __init__(self, id, minimum, machine):
        self.id, self.minimum, self.machine = id, minimum, machine
        self.is_alive = True
        self.report = self.waiting = None
        self.calls = 0
        # By turn: the call, and the value that it was last made with.
        self.turns = {}

    @property
    def step(self):
        return self.calls - bool(self.waiting)


class World:
    def __init__(self, seed, verbose=False):
        self.random = draw = random.Random(seed)
        self.size = size = draw.choice([4, 4, 5, 5, 6])
        self.ids = range(1, size + 1)
        self.colluders = set(draw.sample(self.ids, draw.choice([1, 1, 2]) if size > 4 else 1))
        self.is_named = draw.random() < 0.4
        self._is_forever = draw.random() < 0.25
        # Otherwise its agents are sensors, whose calls meet whichever are next.
        self.has_steps = draw.random() < 0.3
        usual = draw.choice([size, size - 1, size - 1, len(self.colluders) + 2])
        self._minimums = dict.fromkeys(self.ids, usual)
        for id in draw.sample(self.ids, draw.choice([0, 0, 1, 2])):
            self._minimums[id] = draw.choice([size, size, size - 1])
        self.oracle = Oracle(size, self.colluders)
        self.processes = {}
        self.turn, self._now, self._verbose = 1, 0.0, verbose
        self._serials = itertools.count(1)
        self._sends, self._in_flight = [], deque()
        self._hub = Hub(self)

    def play(self):
        """Gives the oracle, with its complaints."""
        draw = self.random
        moves = self._hub.moves | {self._read: 2, self._give_up: 1, self._tick: 1, self._kill: 0.3}
        # Each seed has favourite moves, and some that it never makes.
        weights = [weight * draw.choice([0, 1, 1, 3]) for weight in moves.values()]
        epochs = draw.choice([5, 10, 30])
        with watching(self._sends):
            for _ in range(_MOVES):
                self._start_processes()
                self._make_calls()
                draw.choices([self._hub.open_epoch, *moves], [epochs, *weights])[0]()
                self._deliver(loss=draw.choice([0, 0, 0, 0, 0.1, 1]))
        self.oracle.finish()
        return self.oracle

    def some(self):
        """Every living process, or one, or about half."""
        living = [process for process in self.processes.values() if process.is_alive]
        count = self.random.choice([len(living), len(living), 1, len(living) // 2])
        return self.random.sample(living, min(count, len(living)))

    def act(self, process, event, *arguments):
        if not process.is_alive:
            return
        self._show(f"agent {process.id}: {event}", *arguments)
        try:
            getattr(process.machine, event)(*arguments, self._now)
            output = process.machine.output()
        except Exception as error:
            self.oracle.complain("crash", f"agent {process.id} raised {error!r}")
            process.is_alive = False
            self._sends.clear()
            return
        self._show("   ", *output.log, *output.outcomes, output.error)
        while self._sends:
            self.oracle.note_send(self._sends.pop(0), output.log)
        for receiver, payload in output.messages:
            if receiver == COORDINATOR:
                process.report = decode(payload)
                self._hub.hear(process)
            else:
                self._in_flight.append((process.id, receiver, payload))
        for outcome in output.outcomes:
            call, process.waiting = process.waiting, None
            if outcome.error is None:
                self.oracle.note_result(call, outcome.result)
        process.is_alive = not (output.error or output.is_gone)

    def _show(self, opening, *parts):
        shown = [
            "(sealed)" if type(part) is bytes and part[:2] == b"RS" else part
            for part in parts
            if self._verbose and part
        ]
        if shown:
            print(opening, *shown)

    def _deliver(self, loss):
        while self._in_flight:
            sender, receiver, payload = self._in_flight.popleft()
            if self.random.random() >= loss:
                self.act(self.processes[receiver], "receive", sender, payload)

    def _start_processes(self):
        """Each agent also reports, so that the hub knows where it stands."""
        for id in self.ids:
            if id not in self.processes or not self.processes[id].is_alive:
                minimum = self._minimums[id]
                is_colluder = id in self.colluders
                own = minimum if minimum < self.size else None
                privacy = Privacy(len(self.colluders), is_colluder, self.size, own)
                settings = AgentSettings(
                    _PATIENCE_S, _PATIENCE_S, False, privacy, self._is_forever, self.has_steps
                )
                incarnation = f"{next(self._serials):016x}"
                machine = AgentAdapter(id, incarnation, settings, self._now)
                self.processes[id] = Process(id, minimum, machine)
            self.act(self.processes[id], "connected")

    def _new_input(self, call):
        value = self.random.getrandbits(40)
        self.oracle.note_input(value, call)
        return value

    def _make_calls(self):
        draw = self.random
        self.turn += draw.random() < 0.2
        for process in self.processes.values():
            if self.is_named and process.waiting and process.waiting.turn < self.turn:
                self.act(process, "expire")
            if process.waiting or draw.random() < 0.1:
                continue
            turn = self.turn - (draw.random() < 0.1) if self.is_named else None
            step = process.calls if self.has_steps and not self.is_named else None
            call, value = process.turns.get(turn) or (Call(process, turn, step), None)
            if value is None or draw.random() < 0.3:
                value = self._new_input(call)
            if self.is_named:
                process.turns[turn] = call, value
            process.waiting, process.calls = call, process.calls + 1
            self.act(process, "call", Input(float(value), turn=turn))

    def _read(self):
        """Sensors have new readings, some after their last one has expired."""
        for process in self.some():
            if process.waiting:
                if self.random.random() < 0.15:
                    self.act(process, "stand_aside")
                value = self._new_input(process.waiting)
                self.act(process, "note_reading", Input(float(value)), 0.0)

    def _give_up(self):
        for process in self.some()[:2]:
            if process.waiting and self.random.random() < 0.5:
                self.act(process, "expire")
            elif process.waiting:
                self.act(process, "cancel")
                process.waiting = None

    def _tick(self):
        self._now += 1
        for process in self.processes.values():
            self.act(process, "tick", 0.0)

    def _kill(self):
        self.processes[self.random.choice(self.ids)].is_alive = False
