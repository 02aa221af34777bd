"""The asyncio API of an agent."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, Self

from ..protocol.errors import AverageError
from .calls import Call
from .member import Member
from .stepping import StepRing


class Agent(Member[Coroutine[Any, Any, Any]]):
    """One member of a ring, for use in `async with`.

    Calls meet by their `turn=`, or with none, in the order in which they are made. A call returns
    the true result or raises a `RingError`. After an `AverageError`, an `InputError` or an
    `AlreadyCountedError` the ring serves the next call; any other error ends this agent, unless it
    runs `forever`.

    The agent lives on the running event loop. If your code blocks that loop for long, use
    `BlockingAgent`, or the others will take this agent for lost.

    Args:
        id: This agent's place on the ring, from 1.
        on_round: Called with the rounds done, from 0, and for each of this agent's seats a flat
            array of what it would answer then: NaN while no weight has reached it. A median, a
            gather or a narrow precision has no such estimates, and does not call it.

    The other keywords are the flags that `ringavg agent --help` explains, such as `broker`. One
    that is left out is taken from its variable, such as `RINGAVG_BROKER`, or else has its default.
    """

    # The latest call to wait, and what it waits for.
    _waiter: tuple[Call, asyncio.Future[None]] | None = None

    async def __aenter__(self) -> Self:
        """Connect to the broker. The ring itself may form later; the first call waits for it."""
        await self._connection.open("this agent is already connected; make one Agent for each id")
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Leave the ring, and tell the others why."""
        if not self._connection.is_forked:
            await self._connection.close(error)

    async def wait_closed(self) -> None:
        """Wait, between calls, until this agent has ended. Raises the error that ended it."""
        self._connection.check_process()
        await self._connection.wait_until_gone()
        if error := self._connection.driver.error:
            raise error.with_traceback(None)

    def loop(
        self,
        step: Callable[[StepRing[Coroutine[Any, Any, Any]], Any], Awaitable[Any]],
        state: Any,
        *,
        every: float | None = None,
        steps: int | None = None,
        timeout: float | None = None,
        on_miss: Callable[[AverageError], object] | None = None,
    ) -> AsyncIterator[Any]:
        """`BlockingAgent.loop` for `async for`, with a `step` that is a coroutine function.

        A step is cancelled at its timeout. `on_miss` may be a coroutine function too.
        """
        return self._new_loop(step, state, every, steps, timeout, on_miss).run_async()

    def _make(self, call: Call) -> Coroutine[Any, Any, Any]:
        if self._waiter:
            earlier, done = self._waiter
            call.is_second = earlier.is_live and not done.done()
        self._read(call)
        return self._wait(call)

    async def _wait(self, call: Call) -> Any:
        try:
            call.is_live = True
            if self._written[:1] != [call] or self._connection.is_in_a_call:
                await asyncio.sleep(0)  # An earlier call's task may be about to start, or to end.
            done = asyncio.get_running_loop().create_future()
            call.wake = lambda: None if done.done() else done.set_result(None)
            self._begin(call)
            if not call.unseen:
                self._waiter = (call, done)
                await done
            self._finish(call)
        except BaseException as error:
            self._connection.give_up(call, error)
            call.keep_copies()
            raise
        finally:
            call.give_back()
        return self._hand_over(call)

    def _skip(self, call: Call) -> None:
        try:
            self._read(call)
            self._begin(call)
        except BaseException as error:
            self._connection.give_up(call, error)
            raise
        self._hand_over(call)

    def _begin(self, call: Call) -> None:
        self._connection.check_process()
        # A cancelled task learns of that only when it next runs, which may be after this.
        if self._waiter and self._waiter[1].cancelled():
            self._connection.give_up(self._waiter[0], asyncio.CancelledError())
        self._connection.begin(call)
