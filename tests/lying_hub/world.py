"""One seed's whole history: the agents' programs, their disks and restarts, and the network."""

import itertools
import random
from collections import deque

from ringavg.agent.core import Outcome, Write
from ringavg.protocol.addresses import COORDINATOR
from ringavg.protocol.machine import Failed, Stopped
from ringavg.protocol.turns import Turn
from ringavg.protocol.wire import decode
from ringavg.values.contribution import contribution_of

from .hub import Hub
from .oracle import Call, Oracle
from .process import Process
from .scenario import Scenario
from .sends import watching

_MOVES = 14


class World:
    def __init__(self, seed, group_size=None, verbose=False):
        """With a `group_size`, all agents have it, and even 1 is held to the promise of groups."""
        self.random = random.Random(seed)
        self.scenario = Scenario(self.random, group_size)
        self.oracle = Oracle(self.scenario.has_roster, protects_all=group_size is not None)
        self.processes = {}
        self.turn, self._now, self._verbose = 1, 0.0, verbose
        self._serials = itertools.count(1)
        self._sends, self._in_flight = [], deque()
        self._hub = Hub(self)

    @property
    def ids(self):
        return sorted(self.scenario.owners)

    def play(self):
        """Gives the oracle, with its complaints."""
        draw, scenario = self.random, self.scenario
        moves = self._hub.moves | {self._read: 2, self._give_up: 1, self._tick: 1, self._kill: 1.5}
        moves |= {
            self._finish: 0.3,
            self._change_ring: 4 * scenario.may_change,
            self._crash_loop: 0.7,
        }
        # Each seed has favourite moves, and some that it never makes.
        weights = [weight * draw.choice([0, 1, 1, 3]) for weight in moves.values()]
        moves = [*moves, self._hub.open_epoch, self._whole_turn]
        weights += [draw.choice([2, 5, 20]), draw.choice([0, 10, 10, 30])]
        with watching(self._sends):
            for _ in range(_MOVES):
                self._start_processes()
                self._make_calls()
                draw.choices(moves, weights)[0]()
                self._end_writes()
                self._deliver(loss=draw.choice([0, 0, 0, 0, 0.1, 1]))
                self._end_writes()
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
        except Exception as error:
            self.oracle.complain("crash", f"agent {process.id} raised {error!r}")
            process.is_alive = False
            self._sends.clear()
            return
        output = process.machine.take_output()
        self._show("   ", *output.events)
        while self._sends:
            self.oracle.note_send(self._sends.pop(0))
        for receiver, payload in output.messages:
            if receiver == COORDINATOR:
                self._take_report(process, decode(payload))
            else:
                self._in_flight.append((process.id, receiver, payload))
        for told in output.events:
            if isinstance(told, Outcome):
                call, process.waiting = process.waiting, None
                if told.error is None:
                    self.oracle.note_result(call, told.result)
            elif isinstance(told, Write):
                process.writes.append(told)
            elif isinstance(told, Failed | Stopped):
                process.is_alive = False

    def _take_report(self, process, report):
        if process.report and process.report.incarnation != report.incarnation:
            self.oracle.note_next_job(process.owner)
        process.report = report
        self._hub.hear(process)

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
            if self.random.random() >= loss and receiver in self.processes:
                self.act(self.processes[receiver], "receive", sender, payload)

    def _end_writes(self):
        """A disk is slow at times, and its agent may die before a write has ended."""
        for process in self.processes.values():
            while process.is_alive and process.writes and self.random.random() < 0.95:
                process.owner.folder = process.writes.pop(0)
                self.act(process, "note_written", None)

    def _start_processes(self):
        """Each agent also reports, so that the hub knows where it stands."""
        for id, owner in self.scenario.owners.items():
            if id not in self.processes or not self.processes[id].is_alive:
                incarnation = f"{next(self._serials):016x}"
                self.processes[id] = Process(owner, self.scenario, incarnation, self._now)
                self.oracle.note_start(owner)
            self.act(process := self.processes[id], "connected")
            while process.report is None:
                self._end_writes()

    def _new_input(self, call):
        value = self.random.getrandbits(40)
        self.oracle.note_input(value, call)
        return value

    def _make_calls(self):
        """Any agent may be late, by any number of moves."""
        draw, scenario = self.random, self.scenario
        self.turn += draw.random() < 0.1
        for process in self.processes.values():
            if scenario.is_named and process.waiting and process.waiting.turn < self.turn:
                self.act(process, "expire")
            if process.waiting or draw.random() < 0.03:
                continue
            turn = self.turn - (draw.random() < 0.01) if scenario.is_named else None
            step = process.calls if scenario.has_steps and not scenario.is_named else None
            call, value = process.turns.get(turn) or (Call(process, turn, step), None)
            if value is None or draw.random() < 0.3:
                value = self._new_input(call)
            if scenario.is_named:
                process.turns[turn] = call, value
            process.waiting, process.calls = call, process.calls + 1
            name = None if turn is None else Turn((turn,), True)
            self.act(process, "submit", contribution_of(float(value), private=True), name)

    def _whole_turn(self):
        """The hub sees one turn through, among members of its choice."""
        self.turn += 1
        self._make_calls()
        self._hub.open_epoch()
        self._make_calls()
        for _ in range(2):
            self._end_writes()
            self._deliver(loss=0)
        self._hub.commit()

    def _read(self):
        """Sensors have new readings, some after their last one has expired."""
        for process in self.some():
            if process.waiting:
                if self.random.random() < 0.15:
                    self.act(process, "stand_aside", "")
                reading = contribution_of(float(self._new_input(process.waiting)), private=True)
                self.act(process, "note_reading", reading, 0.0)

    def _give_up(self):
        for process in self.some()[:2]:
            if process.waiting and self.random.random() < 0.5:
                self.act(process, "expire")
            elif process.waiting:
                self.act(process, "cancel", "its call was cancelled")
                process.waiting = None

    def _tick(self):
        self._now += 1
        for process in self.processes.values():
            self.act(process, "tick", 0.0)

    def _kill(self):
        """One agent dies, or the power fails for many."""
        for process in self.some()[: self.random.choice([1, 1, None])]:
            process.is_alive = False

    def _crash_loop(self):
        """One agent restarts twice. The hub takes it to the first average, and then back."""
        for victim in self.some()[:1]:
            for number in (1, victim.report.position.number):
                self.processes[victim.id].is_alive = False
                self._start_processes()
                self._make_calls()
                self._hub.open_epoch(number, only=self.processes[victim.id])
                self._end_writes()

    def _finish(self):
        """A program comes to its end, and is run again."""
        for process in self.some():
            self.act(process, "note_done")
            self._end_writes()
            self.oracle.note_end(process.owner)
            process.is_alive = False

    def _change_ring(self):
        """Most agents restart with the new roster at once. The rest keep the old one for now."""
        self.scenario.change()
        laggards = self.random.choice([0, 0, 0, 0.5])
        for id, process in list(self.processes.items()):
            if self.scenario.owners.get(id) is not process.owner:
                del self.processes[id]
            elif self.random.random() >= laggards:
                process.is_alive = False
        self.oracle.counts["changes of ring"] += 1
