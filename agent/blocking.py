"""The agent for code that does not use asyncio."""

import asyncio
import threading
from collections.abc import Coroutine
from types import TracebackType
from typing import Any, Self, Unpack

from ..protocol.errors import InputError
from ..transport.driver import new_event_loop
from ..transport.settings import Options
from .api import Agent


class BlockingAgent:
    """An `Agent` with the same arguments and calls, for use in `with`, and with no `await`.

    It runs on a thread of its own. So it stays on the ring however long the caller computes, and
    it works where an event loop already runs, as in a notebook.
    """

    def __init__(self, id: int | None = None, **options: Unpack[Options]) -> None:
        self._agent = Agent(id, **options)
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None

    @property
    def id(self) -> int:
        """See `Agent.id`."""
        return self._agent.id

    @property
    def number(self) -> int:
        """See `Agent.number`."""
        return self._agent.number

    @property
    def members(self) -> tuple[int, ...]:
        """See `Agent.members`."""
        return self._agent.members

    @property
    def size(self) -> int:
        """See `Agent.size`."""
        return self._agent.size

    def __enter__(self) -> Self:
        if self._running:
            raise InputError("this agent is already connected; make one BlockingAgent for each id")
        loop = new_event_loop()
        thread = threading.Thread(target=_serve, args=(loop,), name="ringavg", daemon=True)
        self._running = (loop, thread)
        thread.start()
        try:
            self._wait(self._agent.__aenter__())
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
        try:
            if self._running:
                self._wait(self._agent.__aexit__(kind, error, traceback))
        finally:
            self._stop()

    def average(
        self,
        value: Any,
        *,
        weight: float | None = None,
        exact: bool = False,
        tag: str | int | None = None,
    ) -> Any:
        """See `Agent.average`."""
        return self._wait(self._agent.average(value, weight=weight, exact=exact, tag=tag))

    def sum(self, value: Any, *, exact: bool = False, tag: str | int | None = None) -> Any:
        """See `Agent.sum`."""
        return self._wait(self._agent.sum(value, exact=exact, tag=tag))

    def min(self, value: Any, *, tag: str | int | None = None) -> Any:
        """See `Agent.min`."""
        return self._wait(self._agent.min(value, tag=tag))

    def max(self, value: Any, *, tag: str | int | None = None) -> Any:
        """See `Agent.max`."""
        return self._wait(self._agent.max(value, tag=tag))

    def _wait(self, call: Coroutine[Any, Any, Any]) -> Any:
        if self._running is None:
            call.close()
            raise InputError("the agent is not connected; call it inside its `with` block")
        future = asyncio.run_coroutine_threadsafe(call, self._running[0])
        try:
            return future.result()
        finally:
            future.cancel()  # Ctrl-C ends only the wait; the ring must hear of it too.

    def _stop(self) -> None:
        if self._running:
            (loop, thread), self._running = self._running, None
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()
