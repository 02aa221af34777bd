"""A program of `agent.loop`. It carries out the production `Loop`'s actions, as `Stepper` does."""

import json
import math
from typing import NamedTuple

from ringavg.agent.core import Outcome, SyncState
from ringavg.agent.loop import Agreed, Attempt, Clocks, Loop, Missed, Pause, Sync
from ringavg.protocol.errors import AverageError, RefusedInputError

from .actors import Actor
from .checks import require
from .loop_checks import first_state, input_of, mark_of, next_state
from .plain import AgentSettings, Input, is_a

# An agent remembers what became of this many turns, at so many objects each.
_MAX_FATES, _FATE_OBJECTS = 1000, 8
# `on_miss` may come this much after its time.
_SLACK_S = 0.01
# `Loop` waits this long after a miss, if it has no period.
_PAUSE_S = 0.1


class Program(NamedTuple):
    """The shape of every program on the ring."""

    every_s: float | None
    timeout_s: float | None
    # How many calls each step makes. The versions take these in turn.
    calls: tuple[int, ...]
    # How long a step computes, before one of its calls or after the last.
    work_s: float
    works_before: int
    # Whether a step's new state depends on the agent that makes it.
    states_differ: bool
    # Whether a step catches the error of a call, and returns a state all the same.
    catches: bool
    # A step of `Agent` is cancelled at its timeout. One of `BlockingAgent` cannot be.
    is_blocking: bool
    is_forever: bool

    def calls_at(self, version):
        return self.calls[version % len(self.calls)]


class LoopAgent(Actor):
    """`_run` is the program. It yields a time to wait for, or None to wait for its open call."""

    def __init__(self, scenario, agent, disk):
        super().__init__(scenario, agent, disk)
        self.program, self._random = scenario.program, self.world.random
        # Each state that it has yielded, by version.
        self.yields = {}
        # The version at which its loop ends, and whether it has.
        self._steps, self.is_done = None, False
        # How long it takes before some calls, and whether some of its inputs are NaN.
        self.slow_s, self.is_broken = 0.0, False
        # The error that has left the loop, if the machine has none.
        self._raised = None
        self._open_call, self._calls, self._due_at = None, 0, math.inf
        self._skew_s = self._random.uniform(0, scenario.skew_s)
        self._running = self._run()
        times = (scenario.settings.timeout_s, scenario.settings.join_timeout_s)
        own = (agent in scenario.listeners, scenario.kind.privacy, self.program.is_forever)
        self.start_agent(AgentSettings(*times, *own))
        self.world.after(0, self.step, self._resume, None)

    @property
    def allowance(self):
        return _FATE_OBJECTS * min(self._calls, _MAX_FATES)

    def react(self, output):
        if output.outcomes:
            require(self._open_call, f"no call awaits {output.outcomes}")
            self._open_call = None
            self.step(self._resume, output.outcomes[0])
        if output.is_gone and self.alive:
            # Once a loop has yielded its last state, it can do without the ring.
            self.is_done |= self._steps is not None and self._steps in self.yields
            self.error = None if self.is_done else self._raised or self.error
            self.end()

    def thaw(self):
        self._due_at = math.inf
        super().thaw()

    def _resume(self, outcome, now):
        self._now = now
        if (wait_s := self._running.send(outcome)) is not None:
            self.world.after(wait_s, self.step, self._resume, None)

    def _expire(self, call, now):
        if self._open_call is call:
            self.adapter.expire(now)

    def _run(self):
        yield self._random.choice([0, 0, self._random.random()])  # It may load a model first.
        while not (self.is_done or self._raised):
            yield from self._loop()
        if self.is_done:
            self.adapter.note_done(self._now)
        self.adapter.leave(self._raised and "its program raised an error", self._now)
        yield None

    def _loop(self):
        """One call of `loop`. The program begins another once it is told where to end."""
        scenario, program, world = self.scenario, self.program, self.world
        self._steps, version = scenario.steps, 0
        clocks = Clocks(lambda: world.now, lambda: world.now + self._skew_s)
        times = (program.every_s, self._steps, program.timeout_s, scenario.settings.timeout_s)
        self._expect_news()
        for action in Loop(SyncState(first_state(self.address)), *times, clocks).actions():
            if world.verbose:
                world.say(f"agent {self.address}: {getattr(action, 'given', action)}")
            match action:
                case Pause(seconds):
                    yield seconds
                case Attempt():
                    yield from self._attempt(action)
                case Sync():
                    newest_before = self.checks.newest_versions()
                    outcome = yield from self._call(action, self.adapter.sync_loop, action.given)
                    if outcome.error and not is_a(outcome.error, "AverageError"):
                        self._raised = outcome.error
                        return
                    if action.given.start and not outcome.error:  # To join is not yet a step.
                        self.check_news()
                        self._expect_news()
                case Agreed():
                    state = bytes(action.state.data)
                    before, version = version, json.loads(state)["version"]
                    require(version > before, f"versions fall: {version} after {before}")
                    if version == self._steps:  # The last state may be handed out late.
                        newest_before = {}
                    self.checks.yielded(self.address, state, outcome.epoch, newest_before)
                    self.yields[version] = state
                    self.check_news()
                    self._due_at = math.inf
                    yield scenario.body_s()
                    self._expect_news()
                case Missed(error):
                    self.check_news()
                    self._expect_news(starts_now=error.field == "timeout" and self._is_on_period())
            if isinstance(action, Agreed | Missed) and scenario.steps != self._steps:
                return
        require(version >= self._steps, f"a loop has ended at {version}, not at {self._steps}")
        self.is_done = True

    def _attempt(self, attempt):
        state, size = bytes(attempt.agreed.state.data), self.scenario.settings.size
        require(json.loads(state)["version"] == attempt.agreed.version, "the version is wrong")
        sums, calls = [], self.program.calls_at(attempt.agreed.version)
        for call in range(calls + 1):
            work_s = self.program.work_s * (call == min(self.program.works_before, calls))
            if not (yield from self._compute(attempt, work_s)):
                return
            if call < calls:
                value = input_of(self.address, size, mark_of(state), call)
                if total := (yield from self._sum(attempt, value)):
                    sums.append(total)
                elif not self.program.catches:
                    return
        author = self.address if self.program.states_differ else min(attempt.members, default=0)
        attempt.finish(SyncState(next_state(state, author, sums, attempt.members)))

    def _compute(self, attempt, work_s):
        """False if the step is cancelled meanwhile."""
        busy_s = work_s + self._random.choice([0, self.slow_s]) + 0.002 * self._random.random()
        left_s = attempt.time_left()
        if self.program.is_blocking:
            self._due_at = max(self._due_at, self.world.now + busy_s + _SLACK_S)
        elif left_s is not None and busy_s > left_s:
            yield max(left_s, 0)
            attempt.expire()
            return False
        yield busy_s
        return True

    def _sum(self, attempt, value):
        """None if the call fails."""
        try:
            turn, timeout_s = attempt.next_call()
        except AverageError:
            return None
        if self.is_broken and self._random.random() < 0.5:
            self.adapter.skip_turn(turn, "its value holds NaN", self._now)
            attempt.note(Outcome(RefusedInputError("its value holds NaN", field="value")))
            return None
        given = Input(value, "sum", exact=True, turn=turn)
        outcome = yield from self._call(attempt, self.adapter.call, given, timeout_s)
        require(not outcome.error or is_a(outcome.error, "AverageError"), f"a step got {outcome}")
        return None if outcome.error else [float(number) for number in outcome.result]

    def _call(self, action, make, given, timeout_s=None):
        call = self._open_call = object()
        self._calls += 1
        make(given, self._now)
        if timeout_s := action.timeout_s if isinstance(action, Sync) else timeout_s:
            self.world.after(timeout_s, self.step, self._expire, call)
        outcome = yield None
        if self.world.verbose:
            self.world.say(f"agent {self.address} gets {outcome}")
        action.note(self.adapter.whole_outcome())
        if outcome.members:
            self.checks.verdicts.add((outcome.epoch, outcome.number))
        return outcome

    def _is_on_period(self):
        every_s = self.program.every_s
        return bool(every_s) and (self.world.now + self._skew_s) % every_s < _SLACK_S

    def _expect_news(self, starts_now=False):
        """Each step must end by its timeout, with a yield or a miss. No period may be skipped."""
        wait_s = 0 if starts_now else self.program.every_s or _PAUSE_S
        self._due_at = self.world.now + wait_s + (self.program.timeout_s or math.inf) + _SLACK_S

    def check_news(self):
        late_s = self.world.now - self._due_at
        require(late_s <= 0, f"on_miss is {late_s:.3f} s late at agent {self.address}")
