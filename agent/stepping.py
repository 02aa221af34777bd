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
from ..protocol.specs import Operation, Precision
from ..protocol.turns import LAST_TURN
from .calls import Call, Maker, Returned, checked_timeout, packed, unpacked
from .loop import Action, Agreed, Attempt, Clocks, LeftOut, Loop, Missed, Pause, Sync

logger = logging.getLogger("ringavg")

# A step that awaits something else is cancelled this long after its calls would have timed out.
_CANCEL_AFTER_S = 0.003
# For this long, it is no news that a ring which is still forming gives no state.
_FORMING_S = 10.0
_REMINDER_S = 60.0
_INHERITED = (
    "The step was given version {} of the ring's state, not the starting state. To start afresh, "
    "stop the ring and remove its state folders."
)


class StepRing(Generic[Returned]):
    """The ring, as one step of a loop sees it. Its calls are the agent's, without `turn`."""

    def __init__(self, id: int, attempt: Attempt, make: Maker[Returned]) -> None:
        self._attempt, self._make = attempt, make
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

    def average(
        self,
        value: Any,
        *,
        out: Any = None,
        weight: float | None = None,
        exact: bool | None = None,
        bound: float | None = None,
        precision: Precision | None = None,
        tag: str | int | None = None,
        timeout: float | None = None,
    ) -> Returned:
        return self._call("average", value, timeout, tag, exact, bound, precision, weight, out)

    def sum(
        self,
        value: Any,
        *,
        out: Any = None,
        exact: bool | None = None,
        bound: float | None = None,
        precision: Precision | None = None,
        tag: str | int | None = None,
        timeout: float | None = None,
    ) -> Returned:
        return self._call("sum", value, timeout, tag, exact, bound, precision, None, out)

    def min(
        self, value: Any, *, tag: str | int | None = None, timeout: float | None = None
    ) -> Returned:
        return self._call("min", value, timeout, tag)

    def max(
        self, value: Any, *, tag: str | int | None = None, timeout: float | None = None
    ) -> Returned:
        return self._call("max", value, timeout, tag)

    def median(
        self, value: Any, *, tag: str | int | None = None, timeout: float | None = None
    ) -> Returned:
        return self._call("median", value, timeout, tag)

    def gather(
        self, value: Any, *, tag: str | int | None = None, timeout: float | None = None
    ) -> Returned:
        return self._call("gather", value, timeout, tag)

    def _call(self, operation: Operation, value: Any, timeout: Any, *arguments: Any) -> Returned:
        own_s = checked_timeout(timeout)
        turn, left_s = self._attempt.next_call()
        timeout_s = min(filter(None, (own_s, left_s)), default=None)
        call = Call(operation, value, turn, timeout_s, *arguments)
        call.observer = self._attempt.note
        return self._make(call)


class Stepper(Generic[Returned]):
    """One call of `loop`. `make` makes a call of the agent, and `skip` passes a turn."""

    def __init__(
        self,
        id: int,
        make: Maker[Returned],
        skip: Callable[..., None],
        step: Callable[..., Any],
        state: Any,
        on_miss: Callable[[AverageError], object] | None,
    ) -> None:
        if not callable(step) or not (on_miss is None or callable(on_miss)):
            raise InputError("loop takes a function step(ring, state) first, and on_miss(error)")
        self._id, self._make, self._skip = id, make, skip
        self._step, self._on_miss = step, on_miss
        # The starting state lends its classes to every later one.
        self._like = state
        self._misses, self._has_run = _MissLog(id), False

    def actions(
        self, every: Any, steps: Any, timeout: Any, ring_timeout_s: float
    ) -> Iterator[Action]:
        if every is not None and not (
            isinstance(every, numbers.Real) and 0 < float(every) < math.inf
        ):
            raise InputError("every is a positive number of seconds, or None", field="every")
        if steps is not None and not (isinstance(steps, numbers.Integral) and int(steps) >= 0):
            raise InputError("steps is a whole number from 0, or None", field="steps")
        every_s = None if every is None else float(every)
        timeout_s = every_s if timeout is None else checked_timeout(timeout)
        clocks, last = Clocks(time.monotonic, time.time), None if steps is None else int(steps)
        from ..values.state_kinds import classes_in  # Few programs need its table of types.

        start, self._like = packed(self._like), classes_in(self._like)
        return Loop(start, every_s, last, timeout_s, ring_timeout_s, clocks).actions()

    def run_blocking(self, actions: Iterator[Action]) -> Iterator[Any]:
        for action in actions:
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

    async def run_async(self, actions: Iterator[Action]) -> AsyncIterator[Any]:
        for action in actions:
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
                    error.add_note(_INHERITED.format(attempt.agreed.version))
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
            times = f" ({self._streak:,} times in a row)" * (self._streak > 1)
            logger.warning("agent %d %s%s: %s", self._id, what, times, action.error)


def _noting_errors(sync: Sync) -> contextlib.AbstractContextManager[None]:
    """The loop has the error from `note`. Once it is over, it can do without the ring too."""
    return contextlib.suppress(RingError if sync.given.is_closing else AverageError)
