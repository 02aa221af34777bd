"""The agent for code that does not use asyncio."""

import asyncio
import threading
from collections.abc import Coroutine
from types import TracebackType
from typing import Any, Self

from ..protocol.errors import InputError
from ..transport.driver import new_event_loop
from . import requests
from .connection import NOT_CONNECTED
from .member import Member
from .requests import Request, as_method


class BlockingAgent(Member):
    """An `Agent` with the same arguments and calls, for use in `with`, and with no `await`.

    It runs on a thread of its own. So it stays on the ring while the caller computes, and it works
    where an event loop already runs, as in a notebook.
    """

    _running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None

    def __enter__(self) -> Self:
        self._connection.check_process()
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
        if self._running and not self._connection.is_forked:
            try:
                self._wait(self._connection.close(error), self._running[0])
            finally:
                self._stop()

    def _run(self, request: Request) -> Any:
        self._connection.check_process()
        if self._running is None:
            raise InputError(NOT_CONNECTED)
        self._read(request)
        # A bare lock, since an interrupt could leave the condition of a future locked for good.
        answered = threading.Lock()
        answered.acquire()
        request.wake = answered.release
        self._running[0].call_soon_threadsafe(self._connection.begin, request)
        answered.acquire()
        return self._finish(request)

    average = as_method(requests.average, _run)
    sum = as_method(requests.sum, _run)
    min = as_method(requests.min, _run)
    max = as_method(requests.max, _run)
    median = as_method(requests.median, _run)
    gather = as_method(requests.gather, _run)
    sync = as_method(requests.sync, _run)
    skip = as_method(requests.skip, _run)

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
