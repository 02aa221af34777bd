"""The course of `agent.loop`, as a series of actions that its driver carries out.

A step is a few named turns (k, 0), (k, 1), ... and then the sync of turn k + 1. That one sync
confirms the new state, takes in newcomers, and opens the next step. It works as Paxos does:

- Each member offers the state that it has last accepted, or the one that its step has made of that.
- The offer that rests on the latest sync wins. Each member accepts it, which is to keep it in its
  record and its folder, before it reports that it has finished.
- So once the sync is committed, all its members hold that state, and it may be yielded. The
  coordinator lets no later sync begin without one of them, or a holder of something newer.

Whether to run the step at once or to wait for the next period is decided from the sync's result
alone, so that all members decide alike.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..protocol.errors import AverageError, InputError, MissedError, RefusedInputError, RingError
from ..protocol.text import unpack_ids
from .core import Choice, LoopSync, Outcome, SyncState, Tally

# With no period, a step that has failed before its timeout is tried again after this long.
_PAUSE_S = 0.1
# Unless the coordinator has a grace, late agents get this share of a step's timeout.
_GRACE_SHARE = 0.25


class Clocks(NamedTuple):
    monotonic: Callable[[], float]
    time_of_day: Callable[[], float]


class Agreed(NamedTuple):
    """A committed sync. As an action: yield its state."""

    state: SyncState
    version: int
    turn: int
    members: tuple[int, ...]
    ring_ids: tuple[int, ...]


class Pause(NamedTuple):
    seconds: float


class Missed(NamedTuple):
    """The step has ended with no new state for this agent."""

    error: AverageError


class LeftOut(NamedTuple):
    """The step has a new state, but this agent had no part in it."""

    error: AverageError


class Sync:
    """Make this call, and give its outcome to `note`."""

    def __init__(self, given: LoopSync, timeout_s: float | None) -> None:
        self.given, self.timeout_s = given, timeout_s
        self.outcome = Outcome(MissedError("the step has timed out", field="timeout"))

    def note(self, outcome: Outcome) -> None:
        self.outcome = outcome


class Attempt:
    """Run the step once, on a copy of `agreed.state`, and give what it returns to `finish`."""

    def __init__(self, agreed: Agreed, time_left: Callable[[], float | None]) -> None:
        self.agreed, self.time_left = agreed, time_left
        self.members: tuple[int, ...] = ()
        self.error: AverageError | None = None
        self.next_state: SyncState | None = None
        self.is_over = False
        self._calls = self._results = 0

    def next_call(self) -> tuple[tuple[int, int], float | None]:
        """The turn and timeout of the step's next call. Its outcome goes to `note`."""
        if self.is_over:
            raise InputError("this `ring` belongs to a step that has ended; use the step's own")
        if (left_s := self.time_left()) is not None and left_s <= 0:
            self.expire()
        if self.error:  # The step has caught it, but is given up all the same.
            raise self.error
        self._calls += 1
        return (self.agreed.turn, self._calls - 1), left_s

    def note(self, outcome: Outcome) -> None:
        if isinstance(outcome.error, AverageError):
            self.error = self.error or outcome.error
        elif outcome.verdict and not outcome.error:
            self.members, self._results = unpack_ids(outcome.verdict.members), self._results + 1

    def expire(self) -> None:
        late = MissedError("the step has timed out while this agent computed", field="timeout")
        self.error = self.error or late

    def finish(self, state: SyncState) -> None:
        if self._results < self._calls:
            self.error = self.error or MissedError("a call of the step has had no result")
        if not self.error:
            self.next_state = state

    @property
    def has_lost_member(self) -> bool:
        return self.error is not None and self.error.field == "members"

    @property
    def must_sit_out(self) -> bool:
        """Whether it may be this agent that broke the step, so that it could do so again."""
        has_dropped_out = self._results > 0 and not self.has_lost_member
        return has_dropped_out or isinstance(self.error, RefusedInputError)


Action = Pause | Attempt | Sync | Agreed | Missed | LeftOut


class Loop:
    def __init__(
        self,
        start: SyncState,
        every_s: float | None,
        steps: int | None,
        timeout_s: float | None,
        ring_timeout_s: float,
        clocks: Clocks,
    ) -> None:
        self._every_s, self._steps, self._timeout_s = every_s, steps, timeout_s
        self._ring_timeout_s, self._clocks = ring_timeout_s, clocks
        self._grace_s = timeout_s and _GRACE_SHARE * timeout_s
        # The starting state, until the agent has accepted one.
        self._start: SyncState | None = start
        # The latest sync, if this agent was in it and has not yet run the step that it opens.
        self._opened: Agreed | None = None
        self._version = 0
        # Whether its latest period had a sync before its step's last run.
        self._was_hurried = False
        self._deadline: float | None = None
        # The next step may start at any multiple of the period that comes after this moment.
        self._not_before = 0.0
        # Once the last version is reached: whether some agent may have yet to get it.
        self._has_stragglers: bool | None = None

    def actions(self) -> Iterator[Action]:
        start = self._clocks.monotonic()
        while True:
            self._deadline = None if self._timeout_s is None else start + self._timeout_s
            self._not_before = start + (self._every_s or 0) / 2
            has_failed_early = False
            for action in self._step():
                has_failed_early = isinstance(action, Missed) and action.error.field != "timeout"
                yield action
            if self._has_stragglers is not None:
                break
            start = self._next_start(has_failed_early)
            if (wait_s := start - self._clocks.monotonic()) > 0:
                yield Pause(wait_s)
        if self._has_stragglers:
            yield Sync(LoopSync(is_closing=True, grace_s=self._grace_s), self._ring_timeout_s)

    def _next_start(self, has_failed_early: bool) -> float:
        """A period that has just begun is still used."""
        now = self._clocks.monotonic()
        if self._every_s is None:
            return now + _PAUSE_S if has_failed_early else now
        since_s = self._clocks.time_of_day() % self._every_s
        is_fresh = since_s < min(self._every_s, self._timeout_s or self._every_s) / 2
        is_usable = is_fresh and now - since_s > self._not_before
        return now - since_s + (0 if is_usable else self._every_s)

    @property
    def _is_timed_by_clock(self) -> bool:
        """Whether all agents' timeouts end together, with the period. Otherwise they drift apart.

        A step must then begin with a whole timeout, or one agent's after another's would run out in
        the middle of it, for ever.
        """
        return bool(self._every_s and self._timeout_s and self._timeout_s <= self._every_s)

    def _time_left(self) -> float | None:
        return None if self._deadline is None else self._deadline - self._clocks.monotonic()

    def _step(self) -> Iterator[Action]:
        """One period: the step and its sync, both again for as long as a member asks for that."""
        # One that begins with a sync has another timeout than those that may ask to run again.
        error, must_sit_out = None, not (self._opened or self._is_timed_by_clock)
        # One whose last sync has failed must sync first, and asks not to lose this period by that.
        # But not twice in a row, since a step that needs nearly all its time would never have it.
        wants_step = not (self._opened or self._start) and self._is_timed_by_clock
        wants_step, self._was_hurried = wants_step and not self._was_hurried, False
        while True:
            stepped, is_joining = None, self._start is not None
            if self._opened and not must_sit_out:
                yield (attempt := Attempt(self._opened, self._time_left))
                stepped, error, attempt.is_over = attempt.next_state, attempt.error, True
                wants_step, must_sit_out = attempt.has_lost_member, attempt.must_sit_out
                del attempt  # It holds the state from before the step.
            self._opened, sync = None, self._sync(stepped, wants_step)
            if sync.timeout_s is None or sync.timeout_s > 0:
                yield sync
            if isinstance(failure := sync.outcome.error, AverageError):
                # An error of the step itself tells more than the timeout that follows from it.
                yield Missed(error if error and failure.field == "timeout" else failure)
                return
            agreed, tally = self._open(sync.outcome)
            del sync, stepped  # They hold states that may have lost.
            if is_new := agreed.version > self._version:
                self._version = agreed.version
                if error:
                    yield LeftOut(error)
                yield agreed
                error = None
            if self._has_stragglers is not None:
                return
            if tally.rank.stepped or not tally.wants_step:
                break
            wants_step, self._was_hurried = False, True
        if not (is_new or is_joining):
            yield Missed(error or MissedError("the ring has had no step in this period"))

    def _sync(self, stepped: SyncState | None, wants_step: bool) -> Sync:
        given = LoopSync(self._start, stepped, wants_step, False, self._steps, self._grace_s)
        return Sync(given, self._time_left())

    def _open(self, outcome: Outcome) -> tuple[Agreed, Tally]:
        """Take in a sync's outcome. Raises its error, which is one that ends the loop."""
        verdict, choice = outcome.verdict, outcome.result
        if outcome.error or not (verdict and verdict.turn and isinstance(choice, Choice)):
            raise outcome.error or RingError("internal error: a sync has no result")
        members, version = unpack_ids(verdict.members), choice.tally.rank.version
        self._opened = Agreed(
            choice.state, version, verdict.turn.parts[0], members, outcome.ring_ids
        )
        self._start, self._not_before = None, self._clocks.monotonic()
        if self._steps is not None and version >= self._steps:
            self._has_stragglers = members != outcome.ring_ids and not choice.tally.closing
        return self._opened, choice.tally
