"""The agent for code that does not use asyncio."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Coroutine
from types import TracebackType
from typing import Any, Self

from ..protocol.errors import InputError
from ..transport.driver import new_event_loop
from .member import Member, Request


class BlockingAgent(Member):
    """An `Agent` with the same arguments and calls, for use in `with`, and with no `await`.

    It runs on a thread of its own. So it stays on the ring while the caller computes, and it works
    where an event loop already runs, as in a notebook.
    """

    _running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None

    def __enter__(self) -> Self:
        self._check_process()
        if self._running:
            raise InputError("this agent is already connected; make one BlockingAgent for each id")
        loop = new_event_loop()
        thread = threading.Thread(target=_serve, args=(loop,), name="ringavg", daemon=True)
        self._running = (loop, thread)
        thread.start()
        try:
            self._wait(self._connect(), loop)
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._running and not self._is_forked:
            try:
                self._wait(self._leave(error), self._running[0])
            finally:
                self._stop()

    def average(
        self,
        value: Any,
        *,
        weight: float | None = None,
        exact: bool = False,
        bound: float | None = None,
        tag: str | int | None = None,
        timeout: float | None = None,
    ) -> Any:
        """See `Agent.average`."""
        return self._run(self._request(value, "average", weight, exact, tag, timeout, bound))

    def sum(
        self,
        value: Any,
        *,
        exact: bool = False,
        bound: float | None = None,
        tag: str | int | None = None,
        timeout: float | None = None,
    ) -> Any:
        """See `Agent.sum`."""
        return self._run(self._request(value, "sum", None, exact, tag, timeout, bound))

    def min(self, value: Any, *, tag: str | int | None = None, timeout: float | None = None) -> Any:
        """See `Agent.min`."""
        return self._run(self._request(value, "min", None, False, tag, timeout))

    def max(self, value: Any, *, tag: str | int | None = None, timeout: float | None = None) -> Any:
        """See `Agent.max`."""
        return self._run(self._request(value, "max", None, False, tag, timeout))

    def skip(self, reason: str) -> None:
        """See `Agent.skip`."""

        async def on_loop() -> None:
            self._skip(reason)

        loop = self._loop()
        self._wait(on_loop(), loop)

    def _loop(self) -> asyncio.AbstractEventLoop:
        self._check_process()
        if self._running is None:
            raise InputError("the agent is not connected; call it inside its `with` block")
        return self._running[0]

    def _run(self, request: Request) -> Any:
        loop, done = self._loop(), concurrent.futures.Future[None]()
        try:
            loop.call_soon_threadsafe(self._begin, request, done)
            done.result()
            return self._finish(request)
        except BaseException as error:
            # Ctrl-C, or what a signal handler raised, ends only the wait. The ring must hear too.
            if not request.has_raised(error) and not loop.is_closed():
                loop.call_soon_threadsafe(self._cancel, request)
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
