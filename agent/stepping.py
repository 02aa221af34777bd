"""Carries out the actions of a `Loop` with a program's own step function."""

import asyncio
import contextlib
import inspect
import logging
import math
import numbers
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, Generic

from ..protocol.errors import AverageError, InputError, RingError
from ..protocol.turns import LAST_TURN
from .calls import AveragingCalls, Call, Returned, checked_timeout, packed, unpacked
from .core import START_AFRESH
from .loop import Agreed, Attempt, Clocks, LeftOut, Loop, Missed, Pause, Sync

logger = logging.getLogger("ringavg")

# A step that awaits something else is cancelled this long after its calls would have timed out.
_CANCEL_AFTER_S = 0.003
# For this long, it is no news that a ring which is still forming gives no state.
_FORMING_S = 10.0
_REMINDER_S = 60.0


class StepRing(AveragingCalls[Returned]):
    """The ring, as one step of a loop sees it. Its calls are the agent's, without `turn`."""

    def __init__(self, id: int, attempt: Attempt, make: Callable[[Call], Returned]) -> None:
        self._attempt, self._make_with_turn, self._written = attempt, make, []
        self.id, self.version = id, attempt.agreed.version

    @property
    def members(self) -> tuple[int, ...]:
        """The ids of the agents that this step covers. Its first call fixes them."""
        if not self._attempt.members:
            raise InputError("a step has no members until its first call has returned")
        return self._attempt.members

    @property
    def absent(self) -> tuple[int, ...]:
        """The ids of the ring's other agents."""
        return tuple(sorted(set(self._attempt.agreed.ring_ids).difference(self.members)))

    def _make(self, call: Call) -> Returned:
        self._written.remove(call)  # The agent notes it once it has a turn.
        if call.turn_name is not None:
            raise TypeError("a step's calls take no turn=, since the loop names their turns")
        own_s = checked_timeout(call.timeout)
        call.turn_name, left_s = self._attempt.next_call()
        call.timeout = min(filter(None, (own_s, left_s)), default=None)
        call.observer = self._attempt.note
        return self._make_with_turn(call)


class Stepper(Generic[Returned]):
    """One call of `loop`. `make` makes a call of the agent, and `skip` passes a turn."""

    def __init__(
        self,
        id: int,
        make: Callable[[Call], Returned],
        skip: Callable[..., None],
        step: Callable[..., Any],
        on_miss: Callable[[AverageError], object] | None,
    ) -> None:
        if not callable(step) or not (on_miss is None or callable(on_miss)):
            raise InputError("loop takes a function step(ring, state) first, and on_miss(error)")
        self._id, self._make, self._skip = id, make, skip
        self._step, self._on_miss = step, on_miss
        self._misses, self._has_run = _MissLog(id), False

    def plan(self, state: Any, every: Any, steps: Any, timeout: Any, ring_timeout_s: float) -> None:
        """Check the other arguments of `loop`. Call this before either way to run it."""
        if every is not None and not (
            isinstance(every, numbers.Real) and 0 < float(every) < math.inf
        ):
            raise InputError("every is a positive number of seconds, or None", field="every")
        if steps is not None and not (isinstance(steps, numbers.Integral) and int(steps) >= 0):
            raise InputError("steps is a whole number from 0, or None", field="steps")
        every_s = None if every is None else float(every)
        timeout_s = every_s if timeout is None else checked_timeout(timeout)
        self._last_version = last = None if steps is None else int(steps)
        clocks = Clocks(time.monotonic, time.time)
        self._loop = Loop(packed(state), every_s, last, timeout_s, ring_timeout_s, clocks)
        # The starting state lends its classes to every later one.
        self._like = _classes_in(state)

    def run_blocking(self) -> Iterator[Any]:
        for action in self._loop.actions():
            match action:
                case Pause(seconds):
                    time.sleep(seconds)
                case Attempt():
                    with self._running(action):
                        self._finish(action, self._begin(action))
                case Sync():
                    with _noting_errors(action):
                        self._sync(action)
                case Agreed():
                    yield self._hand_out(action)
                case Missed() | LeftOut():
                    self._report(action)

    async def run_async(self) -> AsyncIterator[Any]:
        for action in self._loop.actions():
            match action:
                case Pause(seconds):
                    await asyncio.sleep(seconds)
                case Attempt():
                    with self._running(action):
                        await self._await_step(action)
                case Sync():
                    with _noting_errors(action):
                        await self._sync(action)
                case Agreed():
                    yield self._hand_out(action)
                case Missed() | LeftOut():
                    if inspect.isawaitable(reaction := self._report(action)):
                        await reaction

    async def _await_step(self, attempt: Attempt) -> None:
        if not inspect.isawaitable(running := self._begin(attempt)):
            raise InputError("with Agent, the step is an `async def`; or use BlockingAgent")
        left_s = attempt.time_left()
        try:
            async with asyncio.timeout(left_s and left_s + _CANCEL_AFTER_S) as limit:
                self._finish(attempt, await running)
        except TimeoutError:
            if not limit.expired():
                raise
            attempt.expire()

    def _begin(self, attempt: Attempt) -> Any:
        state = unpacked(attempt.agreed.state, self._like)
        return self._step(StepRing(self._id, attempt, self._make), state)

    def _finish(self, attempt: Attempt, state: Any) -> None:
        if inspect.iscoroutine(state):
            state.close()
            raise InputError("the step has returned a coroutine; await it, with Agent")
        if state is None and not attempt.error:
            raise InputError("the step has returned None; return the new state", field="state")
        if not attempt.error:
            attempt.finish(packed(state))
            self._misses.has_stepped = attempt.error is None

    def _hand_out(self, agreed: Agreed) -> Any:
        self._misses.note_state()
        if not self._has_run and agreed.version >= (self._last_version or math.inf):
            why = f"the ring's state is at version {agreed.version} already"
            cure = f"to start afresh, {START_AFRESH}"
            logger.warning("agent %d runs no step, since %s; %s", self._id, why, cure)
        return unpacked(agreed.state, self._like)

    @contextlib.contextmanager
    def _running(self, attempt: Attempt) -> Iterator[None]:
        """A failed call ends only the step. Any other exception leaves the loop."""
        is_inherited = attempt.agreed.version > 0 and not self._has_run
        self._has_run = True
        try:
            yield
        except Exception as error:
            if not (isinstance(error, AverageError) and attempt.error):
                if is_inherited:
                    error.add_note(
                        f"The step was given version {attempt.agreed.version} of the ring's state, "
                        f"not the starting state. To start afresh, {START_AFRESH}."
                    )
                with contextlib.suppress(RingError):  # The program may stay on the ring for long.
                    self._skip(f"its step raised {type(error).__name__}", turn=LAST_TURN.name)
                raise

    def _sync(self, sync: Sync) -> Any:
        return self._make(Call("sync", sync.given, 0, sync.timeout_s, observer=sync.note))

    def _report(self, action: Missed | LeftOut) -> object:
        self._misses.has_stepped = False
        if isinstance(action, Missed) and self._on_miss:
            return self._on_miss(action.error)
        self._misses.log(action, self._has_run)
        return None


class _MissLog:
    """Of many misses in a row, only the 1st, 2nd, 4th and so on are logged, and one a minute."""

    def __init__(self, id: int) -> None:
        self._id, self._began_at = id, time.monotonic()
        self._streak, self._logged_at = 0, 0.0
        # Whether the latest run of the step has returned, and none of it has failed since.
        self.has_stepped = False

    def note_state(self) -> None:
        if self.has_stepped:
            self._streak = 0

    def log(self, action: Missed | LeftOut, has_run: bool) -> None:
        now = time.monotonic()
        if not has_run and now - self._began_at < _FORMING_S:
            logger.info("agent %d has no state yet: %s", self._id, action.error)
            return
        self._streak += 1
        if self._streak.bit_count() == 1 or now - self._logged_at > _REMINDER_S:
            self._logged_at = now
            what = "has no new state" if isinstance(action, Missed) else "was left out of a step"
            times = f" ({self._streak:,} times in a row)" if self._streak > 1 else ""
            logger.warning("agent %d %s%s: %s", self._id, what, times, action.error)


def _classes_in(state: object) -> object:
    from ..values.state_kinds import classes_in  # Few programs need its table of types.

    return classes_in(state)


def _noting_errors(sync: Sync) -> contextlib.AbstractContextManager[None]:
    """The loop has the error from `note`. Once it is over, it can do without the ring too."""
    return contextlib.suppress(RingError if sync.given.is_closing else AverageError)
