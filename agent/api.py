"""The asyncio API of an agent."""

import asyncio
import types
import warnings
from collections.abc import Coroutine, Generator
from types import TracebackType
from typing import Any, Self

from . import requests
from .coroutines import marked_async, started
from .member import Member
from .requests import Request, Stage, as_method


class Agent(Member):
    """One member of a ring, for use in `async with`.

    Calls meet by their `turn=`, or with none, in the order in which they are made. A call returns
    the true result or raises a `RingError`. After an `AverageError`, an `InputError` or an
    `AlreadyCountedError` the ring serves the next call; any other error ends this agent, unless it
    runs `forever`.

    The agent lives on the running event loop. If your code blocks that loop for long, use
    `BlockingAgent`, or the others will take this agent for lost.

    Args:
        id: This agent's place on the ring, from 1.
        name: A label by which `ringavg status` and the dashboard show it.
        listen: "HOST:PORT" on which partners may reach it directly; port 0 takes any. Without
            this it opens no port, but still dials partners that listen.
        advertise: The "HOST:PORT" that they should dial, if another.
        private: Hide this agent's input and weight from the hub and from other agents, and the
            result from the hub. Every agent of the ring must be private.
        colluders: How many agents may join forces with the hub: 1 by default.
        identity: The file that `ringavg keygen` wrote for this agent. It goes with `roster`.
        roster: A file with every agent's line from `ringavg keygen`. Guards against a lying hub.
        min_agents: The fewest members with whom it averages. By default, all on the roster.
        share_result: Let the coordinator have this private agent's results.
        forever: Never give up on the hub, and join the next job when one ends.
        on_round: Called with the rounds done, from 0, and for each of this agent's seats a flat
            array of what it would answer then: NaN while no weight has reached it. A median, a
            gather or a narrow precision has no such estimates, and does not call it.
        **options: `broker`, `ring`, `timeout`, `join_timeout`, `username`, `password`,
            `password_file`, `ca_file`, `cert_file`, `key_file`, `client_id`, `alpn`, `mesh` and
            `peers`.

    An argument that is left out is taken from its variable, such as `RINGAVG_BROKER`, or else has
    the default of the flag of the same name.
    """

    # The latest call to be made, with the future on which it waits, until it ends.
    _waiter: tuple[Request, asyncio.Future[None]] | None = None
    # How many calls have been written and have not ended.
    _calls = 0

    async def __aenter__(self) -> Self:
        """Connect to the broker. The ring itself may form later; the first call waits for it."""
        await self._connect()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Leave the ring, and tell the others why."""
        if not self._connection.is_forked:
            await self._connection.close(error)

    async def wait_closed(self) -> None:
        """Wait, between calls, until this agent has ended. Raises the error that ended it."""
        self._connection.check_process()
        await self._connection.wait_until_gone()
        if error := self._connection.driver.error:
            raise error.with_traceback(None)

    def _start(self, request: Request) -> Coroutine[Any, Any, Any]:
        self._read(request)
        return started(self._run(request))

    async def _run(self, request: Request) -> Any:
        # fmt: off
        try: return await self._wait(request)
        except BaseException as error: self._connection.end(request, error); raise
        # fmt: on

    async def _wait(self, request: Request) -> Any:
        self._calls += 1
        try:
            await _until_awaited(request)
            self._connection.check_process()
            if self._calls > 1:  # An earlier call that was cancelled must take its turn first.
                await asyncio.sleep(0)
            done = asyncio.get_running_loop().create_future()
            request.wake = lambda: None if done.done() else done.set_result(None)
            self._connection.begin(request)
            if request.stage is Stage.WAITING:
                self._waiter = (request, done)
                await done
                self._waiter = None
        finally:
            self._calls -= 1
        return self._finish(request)

    def _skip(self, request: Request) -> None:
        self._connection.check_process()
        if self._waiter and self._waiter[1].cancelled():
            self._connection.end(self._waiter[0], asyncio.CancelledError())
        self._read(request)
        self._connection.begin(request)
        self._finish(request)

    average = marked_async(as_method(requests.average, _start))
    sum = marked_async(as_method(requests.sum, _start))
    min = marked_async(as_method(requests.min, _start))
    max = marked_async(as_method(requests.max, _start))
    median = marked_async(as_method(requests.median, _start))
    gather = marked_async(as_method(requests.gather, _start))
    sync = marked_async(as_method(requests.sync, _start))
    skip = as_method(requests.skip, _skip)


@types.coroutine
def _until_awaited(request: Request) -> Generator[None, None, None]:
    """A call that is dropped with no `await` never happened, as with any coroutine."""
    try:
        yield
    except GeneratorExit:
        if request.stage is Stage.NEW:
            request.stage = Stage.CLOSED
            warnings.warn("a call of an Agent was never awaited", RuntimeWarning, stacklevel=4)
        raise
