"""The only file that touches a state machine: an adapter for each role of each version.

Every input takes the machine's time as its last argument, and `output()` is called after each.

    both         connected, receive(sender, payload), linked(peer, is_direct), tick(paused_s)
    agent        call(Input), cancel, expire, skip(reason), note_reading(Input, age_s),
                 stand_aside, leave(reason)
                 abandon(Input), which is a call that is cancelled before it starts
                 interrupt, which is a call that ends before its input is read
                 sync(state, turn) and skip_turn(turn, reason), in today's version only
    coordinator  close

`cancel` and `expire` concern the latest call. A cancelled call gives no outcome. A call may also be
cancelled just after its outcome was given, which means that the program never saw that outcome.
"""

import functools
import gc
import importlib
import types
from enum import Enum

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import astuple

from . import releases
from .checks import require
from .plain import ALL, COORDINATOR, RESULTS, RING, Outcome, Output, Published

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
    return privacy.colluders, *keys, privacy.min_agents, privacy.shares_result


def _outcome(error, verdict, result):
    number, members = (error or verdict).number, verdict and verdict.members
    return Outcome(number, members, None if error else result, error)


def _published(result):
    known = vars(result).keys() & Published._fields
    return Published(**{name: getattr(result, name) for name in known})


def _emptied(items):
    taken = items[:]
    items.clear()
    return taken


class Adapter:
    def __init__(self, machine):
        self._machine = machine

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


class AdapterToday(Adapter):
    def __init__(self, machine):
        super().__init__(machine)
        self.connected = machine.connected
        self.receive = machine.receive
        self.linked = machine.linked
        self.tick = machine.tick
        self._wanted_links, self._error, self._is_gone = frozenset(), None, False

    def output(self):
        messages, events, tick_at = astuple(self._machine.take_output())
        log, outcomes, results = [], [], []
        for event in events:
            match type(event).__name__:
                case "Logged":
                    log.append(event.line)
                case "Outcome":
                    outcomes.append(self._take(event))
                case "Result":
                    results.append(_published(event))
                case "LinksWanted":
                    self._wanted_links = event.peers
                case "Failed":
                    self._error = self._error or event.error
                case "Stopped":
                    self._is_gone = True
        standing = (self._wanted_links, self._error, self._is_gone, tick_at)
        return Output(messages, log, outcomes, results, *standing)


def _context(module, address, incarnation, now):
    topics = module("transport.mqtt.topics").Topics(RING)
    return module("protocol.machine").Context(address, incarnation, topics, now)


class AgentToday(AdapterToday):
    def __init__(self, module, agent, incarnation, settings, now):
        self._new_contribution = module("values.contribution").contribution_of
        self._is_private = settings.privacy is not None
        # The latest call's input, and its outcome once it has one.
        self._input = self._outcome = self._turn = None
        self._new_state = module("agent.core.sync").SyncState
        self._checked_turn = module("protocol.turns").checked_turn
        context, core = _context(module, agent, incarnation, now), module("agent.core.machine")
        if privacy := settings.privacy:
            policy = module("agent.private.policy").PrivacyPolicy(*_policy_fields(agent, privacy))
            sealer = module("agent.private.sealer").PrivateSealer(context, policy)
        else:
            sealer = module("agent.core.sealer").Sealer()
        profile = module("protocol.messages").Profile(listens=settings.listens)
        times = (settings.timeout_s, settings.join_timeout_s)
        config = module("agent.core.config").AgentConfig(*times, profile, forever=settings.forever)
        super().__init__(machine := core.AgentMachine(context, config, sealer))
        self.expire = machine.expire
        self.stand_aside = functools.partial(machine.stand_aside, "")
        self.skip = functools.partial(machine.skip, None, None)
        self.interrupt = functools.partial(machine.interrupt, _CANCELLED)

    def _contribution(self, given):
        return self._new_contribution(*given.contribution, self._is_private)

    def _take(self, outcome):
        require(self._input and not self._outcome, f"no call awaits {outcome}")
        self._outcome = outcome
        error, verdict, result = outcome.error, outcome.verdict, outcome.result
        plain = _outcome(
            error, verdict, bytes(result.data) if type(result) is self._new_state else result
        )
        if verdict and verdict.turn:
            return plain._replace(epoch=verdict.epoch, turn=verdict.turn.name)
        return plain

    def _average_turn(self, name):
        return None if name is None else self._checked_turn(name, True)

    def _submit(self, given, turn, now):
        self._input, self._turn, self._outcome = given, turn, None
        self._machine.submit(given, turn, now)

    def call(self, given, now):
        self._submit(self._contribution(given), self._average_turn(given.turn), now)

    def sync(self, state, turn, now):
        """A state is any bytes."""
        self._submit(self._new_state(state), self._checked_turn(turn, False), now)

    def skip_turn(self, turn, reason, now):
        self._machine.skip(None, self._average_turn(turn), reason, now)

    def cancel(self, now):
        given, self._input = self._input, None
        if self._outcome:
            self._machine.note_unseen_outcome(given, self._turn, self._outcome, now)
        else:
            self._machine.cancel(_CANCELLED, now)

    def abandon(self, given, now):
        self._machine.skip(
            self._contribution(given), self._average_turn(given.turn), _CANCELLED, now
        )

    def note_reading(self, given, age_s, now):
        self._machine.note_reading(self._contribution(given), age_s, now)

    def leave(self, reason, now):
        self._machine.leave(reason, False, now)


class CoordinatorToday(AdapterToday):
    def __init__(self, module, incarnation, settings, time_of_day, now):
        given = _given(settings)
        config = module("coordinator.core.config").RingConfig(given.pop("size"), **given)
        context = _context(module, COORDINATOR, incarnation, now)
        new = module("coordinator.core.machine").CoordinatorMachine
        if settings.is_standby:
            new = module("coordinator.core.standby").StandbyMachine
        super().__init__(new(context, config, time_of_day))
        self.close = functools.partial(self._machine.abort, "it was stopped")


class Adapter02(Adapter):
    def __init__(self, machine, now):
        super().__init__(machine)
        self.connected = machine.connected
        self.receive = machine.receive
        self.linked = machine.linked
        self._tick_at = now + machine.tick_s

    def tick(self, paused_s, now):
        self._machine.tick(paused_s, now)
        self._tick_at = now + self._machine.tick_s

    def _output(self, outcomes, results, is_gone):
        machine = self._machine
        log = [line for _, line in _emptied(machine.logged)] if machine.logged else ()
        standing = (machine.wanted_links, machine.error, is_gone, self._tick_at)
        return Output(_emptied(machine.outbox), log, outcomes, results, *standing)


class Agent02(Adapter02):
    def __init__(self, module, agent, incarnation, settings, now):
        self._new_call = module("agent.calls").Call
        self._new_contribution = module("values.contribution").Contribution
        self._is_private = settings.privacy is not None
        self._call, self._is_awaited = None, False
        topics = module("transport.mqtt.topics").Topics(RING)
        own = (agent, incarnation, topics, settings.timeout_s, settings.join_timeout_s, now)
        profile = module("protocol.messages").Profile(listens=settings.listens)
        if privacy := settings.privacy:
            terms = module("agent.private.terms").Terms(*_policy_fields(agent, privacy))
            machine = module("agent.private.machine").PrivateMachine(*own, terms, profile)
        else:
            machine = module("agent.machine").AgentMachine(*own, None, profile)
        super().__init__(machine, now)
        self.skip = machine.skip
        self.stand_aside = functools.partial(machine.stand_aside, True)
        self.leave = machine.leave
        # This and `abandon` do what that version's driver did, and both are faults of it.
        self.interrupt = functools.partial(machine.skip, _CANCELLED)

    def abandon(self, given, now):
        pass

    def _contribution(self, given):
        return self._new_contribution(*given.contribution, self._is_private)

    def call(self, given, now):
        self._call, self._is_awaited = self._new_call(self._contribution(given)), True
        self._machine.submit(self._call, now)

    def cancel(self, now):
        self._is_awaited = False
        self._machine.cancel(self._call, _CANCELLED, now)

    def expire(self, now):
        self._machine.expire(self._call, now)

    def note_reading(self, given, age_s, now):
        self._machine.note_reading(self._contribution(given), age_s, now)

    def output(self):
        outcomes = ()
        if self._is_awaited and self._call.outcome:
            self._is_awaited = False
            outcomes = [_outcome(*self._call.outcome[:3])]
        return self._output(outcomes, (), self._machine.is_gone)


class Coordinator02(Adapter02):
    def __init__(self, module, incarnation, settings, time_of_day, now):
        rules = module("coordinator.rules").Rules(**_given(settings))
        topics = module("transport.mqtt.topics").Topics(RING)
        new = module("coordinator.machine").CoordinatorMachine
        super().__init__(new(rules, incarnation, topics, now, time_of_day), now)
        self.close = self._machine.close

    def output(self):
        results = [_published(result) for result in _emptied(self._machine.ring.results)]
        return self._output((), results, self._machine.is_done)


class Adapter01(Adapter):
    """Version 0.1 speaks of topics, not addresses, and has no direct links."""

    def __init__(self, machine, now):
        super().__init__(machine)
        self.connected = machine.connected
        self._tick_at = now + machine.tick_s

    def receive(self, sender, payload, now):
        machine = self._machine
        machine.receive(machine.topics.between(sender, machine.address), payload, now)

    def tick(self, paused_s, now):
        self._machine.tick(now)
        self._tick_at = now + self._machine.tick_s

    def _output(self, outcomes, results, is_gone):
        machine, names = self._machine, {"coordinator": COORDINATOR, "all": ALL, "result": RESULTS}
        sent = ((topic.rpartition("/")[2], payload) for topic, payload in _emptied(machine.outbox))
        messages = [(names[to] if to in names else int(to), payload) for to, payload in sent]
        standing = (frozenset(), machine.error, is_gone, self._tick_at)
        return Output(messages, _emptied(machine.notices), outcomes, results, *standing)


class Agent01(Adapter01):
    """It has no `expire`, `abandon`, `interrupt`, `note_reading` or `stand_aside`."""

    def __init__(self, module, agent, incarnation, settings, now):
        self._new_contribution = module("protocol.contribution").Contribution
        topics = module("protocol.topics").Topics(RING)
        own = (agent, incarnation, topics, settings.timeout_s, settings.join_timeout_s, now)
        super().__init__(module("agent.machine").AgentMachine(*own), now)
        self.skip = self._machine.withdraw
        self.leave = self._machine.leave

    def call(self, given, now):
        how = (given.operation, given.weight, given.exact, given.tag)
        self._machine.submit(self._new_contribution(given.value, *how), now)

    def cancel(self, now):
        if self._machine.calls.waiting is not None:
            self._machine.withdraw(_CANCELLED, now)

    def output(self):
        calls, outcomes = self._machine.calls, ()
        if calls.outcome:
            (verdict, result), calls.outcome = calls.outcome, None
            error = verdict.fault and verdict.fault.error()
            outcomes = [Outcome(verdict.number, None if error else verdict.members, result, error)]
        return self._output(outcomes, (), self._machine.gone)


class Coordinator01(Adapter01):
    def __init__(self, module, incarnation, settings, time_of_day, now):
        rules = module("coordinator.rules").Rules(**_given(settings))
        topics = module("protocol.topics").Topics(RING)
        new = module("coordinator.machine").CoordinatorMachine
        super().__init__(new(rules, incarnation, topics, now, time_of_day()), now)
        self.close = self._machine.close

    def output(self):
        results = [_published(result) for result in _emptied(self._machine.results)]
        return self._output((), results, self._machine.drained)


class Version:
    def __init__(self, name, agent, coordinator):
        self.name = name
        self.agent = functools.partial(agent, self._module)
        self.coordinator = functools.partial(coordinator, self._module)

    def _module(self, path):
        package = "ringavg" if self.name == "today" else releases.load(self.name)
        return importlib.import_module(f"{package}.{path}")

    def clock(self, timeout_s, source):
        """Has `now()`, and `tick()`, which gives the length of any pause."""
        version = VERSIONS["0.2"] if self.name == "0.1" else self
        return version._module("transport.clock").Clock(timeout_s, source)

    def slice_from(self, lanes):
        """Make the schedule "auto" slice from this many lanes. Gives a function that undoes it."""
        names = vars(self._module("algorithm.schedules"))
        before = {name: names[name] for name in ("_SLICED_FROM", "_INTEGERS_SLICED_FROM")}
        names.update(dict.fromkeys(before, lanes))
        return lambda: names.update(before)


VERSIONS = {
    "today": Version("today", AgentToday, CoordinatorToday),
    "0.2": Version("0.2", Agent02, Coordinator02),
    "0.1": Version("0.1", Agent01, Coordinator01),
}
