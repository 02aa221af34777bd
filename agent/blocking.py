"""The agent for code that does not use asyncio."""

import asyncio
import inspect
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, Self

from ..protocol.errors import AverageError, InputError
from ..transport.driver import new_event_loop
from .calls import Call
from .connection import NOT_CONNECTED
from .member import Member
from .stepping import StepRing

# How long a second Ctrl-C still waits for the agent's thread.
_LAST_WAIT_S = 1.0


class BlockingAgent(Member[Any]):
    """An `Agent` with the same arguments and calls, for use in `with`, and with no `await`.

    It runs on a thread of its own. So it stays on the ring while the caller computes, and it works
    where an event loop already runs, as in a notebook.
    """

    _running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None

    def __enter__(self) -> Self:
        self._connection.check_process()
        refusal = "this agent is already connected; make one BlockingAgent for each id"
        if self._running:
            raise InputError(refusal)
        loop = new_event_loop()
        thread = threading.Thread(target=_serve, args=(loop,), name="ringavg", daemon=True)
        self._running = (loop, thread)
        thread.start()
        try:
            self._wait(self._connection.open(refusal), loop)
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._running and not self._connection.is_forked:
            try:
                self._wait(self._connection.close(error), self._running[0])
            finally:
                self._stop()

    def loop(
        self,
        step: Callable[[StepRing[Any], Any], Any],
        state: Any,
        *,
        every: float | None = None,
        steps: int | None = None,
        timeout: float | None = None,
        on_miss: Callable[[AverageError], object] | None = None,
    ) -> Iterator[Any]:
        """Run `step(ring, state)` at every agent, again and again, and yield each new state.

        A step is all or nothing, and may run twice, so put effects in the `for` body. The loop
        yields only states that the ring has agreed on, and none of those is ever lost or replaced.

        Args:
            step: It returns the new state. `ring` has this agent's six averaging calls without
                `turn`, and `id`, `version`, `members` and `absent`.
            state: The state to start from, unless the ring or the state folder has one.
            every: Start steps at multiples of this many seconds, by the time of day.
            steps: End the loop at this version.
            timeout: The seconds that a step has. It defaults to `every`.
            on_miss: Called with the error whenever a step ends with no new state for this agent.
        """
        if inspect.iscoroutinefunction(step) or inspect.iscoroutinefunction(on_miss):
            raise InputError("BlockingAgent cannot await an `async def`; use Agent, or a plain def")
        return self._new_loop(step, state, every, steps, timeout, on_miss).run_blocking()

    def _make(self, call: Call) -> Any:
        self._connection.check_process()
        if self._running is None:
            self._written.remove(call)
            raise InputError(NOT_CONNECTED)
        loop = self._running[0]
        try:
            call.is_live = call.is_blocking = True
            self._read(call)
            # A bare lock, since an interrupt could leave the condition of a future locked for good.
            answered = threading.Lock()
            answered.acquire()
            call.wake = answered.release
            loop.call_soon_threadsafe(self._connection.begin, call)
            answered.acquire()
            self._finish(call)
        except BaseException as error:
            call.is_live = False  # At once, in case a second Ctrl-C cuts the next lines short.
            if not loop.is_closed():
                loop.call_soon_threadsafe(self._connection.give_up, call, error)
                if call.is_borrowing and self._has_caught_up(loop):
                    call.keep_copies()
            raise
        finally:
            call.give_back()
        return self._hand_over(call)

    def _has_caught_up(self, loop: asyncio.AbstractEventLoop) -> bool:
        """Wait until the agent's thread has done all that it was asked to do."""
        done = threading.Lock()
        done.acquire()
        loop.call_soon_threadsafe(done.release)
        try:
            return done.acquire(timeout=min(self._settings.timeout, threading.TIMEOUT_MAX))
        except KeyboardInterrupt:
            done.acquire(timeout=_LAST_WAIT_S)  # It may be sending from the caller's array.
            raise

    def _wait(self, work: Coroutine[Any, Any, None], loop: asyncio.AbstractEventLoop) -> None:
        future = asyncio.run_coroutine_threadsafe(work, loop)
        try:
            future.result()
        finally:
            future.cancel()

    def _stop(self) -> None:
        if self._running:
            (loop, thread), self._running = self._running, None
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()
