"""A program that names its turns, in a loop that follows a clock or runs as fast as it can."""

import itertools
from typing import NamedTuple

from .actors import Actor
from .checks import require
from .named_checks import NO_STATE, Offer, parts_of
from .plain import AgentSettings, Input, is_a, name_of

# As for counted calls. Also: one that is late, one of a past turn, and one that names no turn.
_MISUSES = ["refused", "mismatch", "timeout", "soon", "final", "outcome"]
_MISUSES += ["late", "past", "counted"]
# An agent remembers what became of this many turns, at so many objects each.
_MAX_FATES, _FATE_OBJECTS = 1000, 8
_INCARNATION = b'"incarnation":"'


class Loop(NamedTuple):
    """The shape of every program on the ring."""

    # With a period, a turn is the number of the period, and every call has a timeout.
    period_s: float | None
    # Turns are multiples of this.
    gap: int
    # With more than one average in a turn, their names are tuples.
    averages: int
    syncs: bool
    # Whether a loop that syncs begins a turn again when it has failed, or goes on to the next.
    retries: bool
    # After an average, the agents' states are of up to this many kinds. Every second has a flaw.
    state_variants: int
    is_forever: bool
    # A state is synced in this many parts.
    state_parts: int

    @property
    def calls(self):
        return self.averages + self.syncs * self.state_parts


class NamedAgent(Actor):
    """`_run` is the program. It yields a time to wait for, or None to wait for its open call."""

    def __init__(self, scenario, agent, disk=None):
        super().__init__(scenario, agent, disk)
        self.committed = []
        self.errors = []
        self.was_left_out = False
        # How many turns its clock is ahead, and how late it is in each turn.
        self.ahead, self.late_s = 0, 0.0
        self._has_open_sync = False
        self._loop, self._random = scenario.loop, self.world.random
        first = NO_STATE if agent % 3 == 1 else b"initial"
        self._turn, state = scenario.checkpoints.get(agent, (0, [first] * self._loop.state_parts))
        self._state = list(state)
        self._holds = self._open_call = self._cancel_at = None
        # For each part of the state: the newest turn that it has seen, and whether the program has
        # had every result since it was synced. A checkpoint is as new as the first sync says.
        self._seen, self._is_steady = {}, dict.fromkeys(range(self._loop.state_parts), True)
        self._claim, self._number = None, 0
        # Those of the first average of its present step.
        self._step_members = None
        self.is_done = False
        self._calls, self._incarnation = 0, None
        self._program = self._run()
        times = (scenario.settings.timeout_s, scenario.settings.join_timeout_s)
        own = (agent in scenario.listeners, self.checks.kind.privacy, self._loop.is_forever)
        self.start_agent(AgentSettings(*times, *own))
        self.world.after(0, self.step, self._resume, None)

    @property
    def allowance(self):
        return _FATE_OBJECTS * min(self._calls, _MAX_FATES)

    def observe(self, output):
        super().observe(output)
        for _, payload in output.messages:
            if (start := payload.find(_INCARNATION) + len(_INCARNATION)) >= len(_INCARNATION):
                self._incarnation = payload[start : start + 16].decode()
                self.checks.processes[self._incarnation] = self

    def react(self, output):
        call = self._open_call
        if output.is_gone:
            self.end()
        elif output.outcomes:
            require(call and len(output.outcomes) == 1, f"no call awaits {output.outcomes}")
            if self._cancel_at == "outcome":
                self._holds = self._holds if output.outcomes[0].error else None
                self.step(self._cancel, call)
            else:
                self._open_call = None
                self.step(self._resume, output.outcomes[0])
        elif call and self._cancel_at == "final" and self.is_at_last_barrier():
            self.step(self._cancel, call)
        elif call and self._cancel_at == "expired":
            require(self.error, f"a call of agent {self.address} outlasts its timeout")

    def _resume(self, outcome, now):
        if not self.error:
            self._now = now
            if (wait_s := self._program.send(outcome)) is not None:
                self.world.after(wait_s, self.step, self._resume, None)

    def _expire(self, call, now):
        if self._open_call is call:
            self._cancel_at = "expired"
            self.adapter.expire(now)

    def _cancel(self, call, now):
        if self._open_call is call:
            self._open_call = None
            self._is_steady = dict.fromkeys(self._is_steady, False)
            self.adapter.cancel(now)
            self.world.after(0, self.step, self._resume, None)

    def _run(self):
        loop, has_result = self._loop, True
        while self._turn <= self.scenario.last_turn:
            if period_s := loop.period_s:
                yield period_s - self.world.now % period_s + 0.005 * self._random.random()
                self._turn = (int(self.world.now / period_s) + self.ahead) * loop.gap
            else:
                yield self.scenario.pause_s(has_result)
                self._turn, self.ahead = self._turn + self.ahead * loop.gap, 0
            if self.late_s:
                yield self.late_s
            has_result = yield from self._one_turn()
            if has_result or not (loop.syncs and loop.retries):
                self._turn += loop.gap - self._turn % loop.gap
            if has_result:
                self.scenario.checkpoints[self.address] = (self._turn, tuple(self._state))
        self.is_done = True
        self.adapter.note_done(self._now)
        self.adapter.leave(None, self._now)
        yield None

    def _one_turn(self):
        loop = self._loop
        for part in range(loop.state_parts * loop.syncs):
            if not (yield from self._sync(part)):
                return False
        self._step_members = None
        # The averages come after the syncs of all the parts.
        first = (loop.state_parts - 1) * loop.syncs
        for call in range(first, first + loop.averages):
            name = (self._turn, call) if first + loop.averages > 1 else self._turn
            outcome = yield from self._average(name)
            if outcome is None or outcome.error:
                if outcome and not loop.syncs and (newest := getattr(outcome.error, "turn", None)):
                    self._turn = max(self._turn, parts_of(newest)[0])
                # Such calls fail at once, so a program that counted them would run far ahead.
                if outcome and outcome.error.field == "state_dir":
                    self._turn = parts_of(outcome.error.turn or 0)[0]
                return False
            self._step_members = self._step_members or outcome.members
            is_same = outcome.members == self._step_members
            require(is_same, f"the averages of step {self._turn} cover different members")
            variant = self.address % loop.state_variants
            text = f"after {name}, variant {variant} " * (20 if self._turn % 5 == 0 else 1)
            text += "NaN" * (variant % 2)
            self._state = [f"part {part} {text}".encode() for part in range(loop.state_parts)]
        return True

    def _misuse(self):
        if self._random.random() < self.scenario.misuse:
            return self._random.choice(_MISUSES)
        return None

    def _repeats(self):
        return self._random.random() < 2 * self.scenario.misuse

    def _sync(self, part):
        for repeats in itertools.count():
            name = (self._turn, part) if self._loop.state_parts > 1 else (self._turn,)
            self._claim = self._claim or (name, False)
            seen = (self._seen.get(part, self._claim), part not in self._seen)
            lineage = (self._holds, self._is_steady[part], seen)
            offer = Offer(self, name, self._state[part], *lineage, repeats, self._has_open_sync)
            self.checks.offers.append(offer)
            outcome = yield from self._call(self._misuse(), self.adapter.sync, offer.state, name)
            self._has_open_sync = not outcome or bool(outcome.error)
            if outcome and outcome.error:
                self.checks.failed(self, (name, False), outcome.error)
            elif outcome:
                self.checks.synced(offer, outcome)
                self._turn, self._state[part] = parts_of(outcome.turn)[0], outcome.result
                self._note_result((parts_of(outcome.turn), False), outcome.number, [part])
                self._is_steady[part] = True
            if not self._repeats():
                return outcome and not outcome.error

    def _note_result(self, turn, number, parts):
        if number not in (self._number, self._number + 1):
            self._is_steady = dict.fromkeys(self._is_steady, False)
        self._holds, self._number = turn, number
        for part in parts:
            self._seen[part] = turn

    def _new_input(self, name, is_mismatched=False):
        checks, kind = self.checks, self.checks.kind
        step = checks.new_step(self, name, self._random)
        checks.turn_of_step[step.serial] = (parts_of(name or 0), True)
        if is_mismatched:
            checks.mismatched.add(step.serial)
        tag = f"other {step.serial}" if is_mismatched else None
        how = (kind.operation, step.weight, kind.exact, tag, kind.bound)
        return step, Input(step.value, *how, name)

    def _average(self, name):
        """One average, with any repeats of it. Gives the last outcome that says how it went."""
        misuse = self._misuse()
        if misuse == "late":
            yield self._random.random() ** 2
        elif misuse == "past" and self.committed:
            past = self._random.choice(self.committed[-3:]).turn
            yield from self._call_average("timeout", *self._new_input(past))
        elif misuse == "counted" and self.checks.newest and not self._loop.is_forever:
            outcome = yield from self._call(
                misuse, self.adapter.call, self._new_input(None)[1], is_named=False
            )
            is_refused = name_of(outcome.error) == "InputError" and outcome.error.field == "turn"
            require(is_refused, f"a call that names no turn got {outcome}")
        step, given = self._new_input(name, misuse == "mismatch")
        first = answered_as = None
        for repeats in itertools.count():
            outcome = None
            if misuse == "refused":
                self.adapter.skip_turn(name, "its value holds NaN", self._now)
            else:
                outcome = yield from self._call_average(misuse, step, given)
            if first and self._incarnation != answered_as:
                return first[1]  # Its job has ended, and the next knows nothing of that turn.
            if first and outcome:
                self._check_repeat(*first, step, outcome)
            elif outcome and not outcome.error:
                first, answered_as = (step, outcome), self._incarnation
            if repeats == 3 or not self._repeats():
                return first[1] if first else outcome
            yield self._random.choice([0, 0.005, 0.3]) * self._random.random()
            misuse = self._misuse()
            if self._random.random() < 0.4:
                step, given = self._new_input(name)

    def _check_repeat(self, first_step, first, step, outcome):
        if step is first_step:
            is_same = not outcome.error and list(outcome.result) == list(first.result)
            require(is_same, f"a repeat of {step} got {outcome}")
        else:
            require(is_a(outcome.error, "AlreadyCountedError"), f"another input got {outcome}")

    def _call_average(self, misuse, step, given):
        turn = self.checks.turn_of_step[step.serial]
        self.checks.called(self, turn)
        outcome = yield from self._call(misuse, self.adapter.call, given)
        if outcome:
            self.checks.returned(step, outcome)
            if not outcome.error:
                self.committed.append(outcome)
                self._note_result(turn, outcome.number, range(self._loop.state_parts))
        return outcome

    def _call(self, misuse, action, *arguments, is_named=True):
        """Gives the outcome, or None if the call was cancelled."""
        chance, period_s = self._random.random, self._loop.period_s
        call = self._open_call = object()
        self._cancel_at = misuse if misuse in ("final", "outcome") else None
        self._calls += 1
        self.world.say(f"agent {self.address} calls {arguments}, misuse: {misuse}")
        self.forget_standing()
        action(*arguments, self._now)
        if misuse == "timeout":
            self.world.after(chance() ** 5, self.step, self._expire, call)
        elif misuse == "soon":
            self.world.after(chance() * 0.05, self.step, self._cancel, call)
        elif period_s and is_named:
            self.world.after(0.8 * period_s, self.step, self._expire, call)
        outcome = yield None
        self.world.say(f"agent {self.address} gets {outcome}")
        if outcome and outcome.error:
            self.errors.append(outcome.error)
        return outcome
