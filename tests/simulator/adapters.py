"""The only file that touches a state machine: an adapter for each role.

Every input takes the machine's time as its last argument, and `output()` is called after each.

    both         connected, receive(sender, payload), linked(peer, is_direct), tick(paused_s)
    agent        call(Input), cancel, expire, skip(reason), note_reading(Input, age_s),
                 stand_aside, leave(reason)
                 sync(state, turn), sync_loop(LoopSync), offer(stepped) and skip_turn(turn, reason)
                 note_written(problem) and note_done, if it has a state folder
    coordinator  close

`cancel` and `expire` concern the latest call. A cancelled call gives no outcome. A call may also be
cancelled just after its outcome was given, which means that the program never saw that outcome.
"""

import functools
import gc
import types
from enum import Enum
from unittest import mock

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import astuple

from ringavg.agent.core import (
    AgentConfig,
    AgentMachine,
    Choice,
    LoopSync,
    Sealer,
    SyncState,
    Write,
)
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.agent.private.sealer import PrivateSealer
from ringavg.algorithm import schedules
from ringavg.coordinator.core import CoordinatorMachine, Floor, StandbyMachine
from ringavg.coordinator.core.config import RingConfig
from ringavg.protocol.machine import Context
from ringavg.protocol.messages import Profile
from ringavg.protocol.turns import checked_turn
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import contribution_of

from .checks import require
from .links import OnShortcuts
from .plain import ALL, COORDINATOR, RING, Outcome, Output, Published

_CANCELLED = "its call was cancelled"
_SHARED = (type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, Enum)


def identity(agent):
    return agent.to_bytes(32)


@functools.cache
def public_key(agent):
    return Ed25519PrivateKey.from_private_bytes(identity(agent)).public_key().public_bytes_raw()


def _given(settings):
    return {name: value for name, value in settings._asdict().items() if value is not None}


def _policy_fields(agent, privacy):
    roster = {id: public_key(id) for id in range(1, privacy.roster_size + 1)}
    keys = (identity(agent), roster) if roster else (None, None)
    return privacy.colluders, *keys, privacy.min_agents, privacy.shares_result, privacy.group_size


def _found_in(folder):
    """The latest record, and the latest state."""
    kept = next((write.kept for write in reversed(folder) if write.kept), None)
    return Write(folder[-1].saved, kept) if folder else Write()


def _outcome(error, verdict, result):
    number, members = (error or verdict).number, verdict and verdict.members
    return Outcome(number, members, None if error else result, error)


def _published(result):
    return Published(*(getattr(result, name) for name in Published._fields))


def _on_shortcuts(shortcut):
    """As a message to the address that it would have on the broker."""
    payload = OnShortcuts(shortcut.payload)
    payload.receivers = shortcut.receivers
    return COORDINATOR if COORDINATOR in shortcut.receivers else ALL, payload


class Adapter:
    def __init__(self, machine):
        self._machine = machine
        self.connected = machine.connected
        self.receive = machine.receive
        self.linked = machine.linked
        self.tick = machine.tick
        self._wanted_links, self._error, self._is_gone = (frozenset(), None), None, False

    def objects_held(self):
        """How many references the machine holds, at any depth. No field is known by name."""
        seen, waiting, count = set(), [self._machine], 0
        while waiting:
            found = gc.get_referents(*waiting)
            count += len(found)
            new = {id(o): o for o in found if id(o) not in seen and not isinstance(o, _SHARED)}
            seen.update(new)
            waiting = new.values()
        return count

    def output(self):
        messages, events, tick_at = astuple(self._machine.take_output())
        shortcuts, log, outcomes, results, writes = [], [], [], [], []
        for event in events:
            match type(event).__name__:
                case "Logged":
                    log.append(event.line)
                case "Outcome":
                    outcomes.append(self._take(event))
                case "Result":
                    results.append(_published(event))
                case "Write" | "FloorMoved":
                    writes.append(event)
                case "LinksWanted":
                    self._wanted_links = tuple(event)
                case "Shortcut":
                    shortcuts.append(_on_shortcuts(event))
                case "Failed":
                    self._error = self._error or event.error
                case "Stopped":
                    self._is_gone = True
        standing = (self._wanted_links, self._error, self._is_gone, tick_at)
        return Output(shortcuts + messages, log, outcomes, results, writes, *standing)


class AgentAdapter(Adapter):
    def __init__(self, agent, incarnation, settings, now, folder=None):
        """`folder` is every write that its state folder has kept, the oldest first."""
        self._is_private = settings.privacy is not None
        # The latest call's input, and its outcome once it has one.
        self._input = self._outcome = self._turn = None
        context, sealer = Context(agent, incarnation, Topics(RING), now), Sealer()
        if privacy := settings.privacy:
            sealer = PrivateSealer(context, PrivacyPolicy(*_policy_fields(agent, privacy)))
        times = (settings.timeout_s, settings.join_timeout_s)
        config = AgentConfig(
            *times, Profile(listens=settings.listens), None, settings.forever, settings.has_steps
        )
        found = None if folder is None else _found_in(folder)
        super().__init__(machine := AgentMachine(context, config, sealer, found))
        self.note_written, self.note_done = machine.note_written, machine.note_done
        self.expire = machine.expire
        self.stand_aside = functools.partial(machine.stand_aside, "")
        self.skip = functools.partial(machine.skip, None)

    def _contribution(self, given):
        return contribution_of(*given.contribution, self._is_private)

    def _take(self, outcome):
        require(self._input and not self._outcome, f"no call awaits {outcome}")
        self._outcome = outcome
        error, verdict, result = outcome.error, outcome.verdict, outcome.result
        plain = _outcome(
            error, verdict, bytes(result.state.data) if type(result) is Choice else result
        )
        if verdict and verdict.turn:
            return plain._replace(epoch=verdict.epoch, turn=verdict.turn.name)
        return plain

    def _average_turn(self, name):
        return None if name is None else checked_turn(name, True)

    def _submit(self, given, turn, now):
        self._input, self._turn, self._outcome = given, turn, None
        self._machine.submit(given, turn, now)

    def call(self, given, now):
        self._submit(self._contribution(given), self._average_turn(given.turn), now)

    def sync(self, state, turn, now):
        """A state is any bytes. Each "NaN" in it is a flaw, and "N" alone stands for None."""
        self._submit(SyncState(state, state.count(b"NaN")), checked_turn(turn, False), now)

    def sync_loop(self, given, now):
        self._submit(given, checked_turn(0, False), now)

    def offer(self, stepped, now):
        """The sync of a loop that starts from b"start", with any state that its step has made."""
        self.sync_loop(LoopSync(SyncState(b"start"), stepped and SyncState(stepped)), now)

    def whole_outcome(self):
        """That of the latest call, as the machine gave it and as a `Loop` takes it."""
        return self._outcome

    def skip_turn(self, turn, reason, now):
        self._machine.skip(self._average_turn(turn), reason, now)

    def cancel(self, now):
        self._input = None
        if self._outcome:
            self._machine.note_unseen_outcome(self._turn, self._outcome, now)
        else:
            self._machine.cancel(_CANCELLED, now)

    def note_reading(self, given, age_s, now):
        self._machine.note_reading(self._contribution(given), age_s, now)

    def leave(self, reason, now):
        self._machine.leave(reason, False, now)


class CoordinatorAdapter(Adapter):
    def __init__(self, incarnation, settings, time_of_day, now, folder=None):
        given = _given(settings)
        config = RingConfig(given.pop("size"), **given)
        kind = StandbyMachine if settings.is_standby else CoordinatorMachine
        context = Context(COORDINATOR, incarnation, Topics(RING), now)
        floor = None if folder is None else Floor(folder[-1].turn if folder else None)
        super().__init__(kind(context, config, time_of_day, floor))
        self.close = functools.partial(self._machine.abort, "it was stopped")


def slice_from(lanes):
    """A context in which the schedule "auto" slices from this many lanes."""
    return mock.patch.multiple(schedules, SLICED_FROM=lanes, INTEGERS_SLICED_FROM=lanes)
