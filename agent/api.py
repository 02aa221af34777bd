"""The asyncio API of an agent."""

import asyncio
from collections.abc import Coroutine
from types import TracebackType
from typing import Any, Self

from .eager import marked_async
from .member import Member, Request


class Agent(Member):
    """One member of a ring, for use in `async with`.

    Every agent of the ring makes the same calls in the same order. A call returns the true result
    or raises a `RingError`. After an `AverageError`, an `InputError` or an `AlreadyCountedError`
    the ring serves the next call; any other error ends this agent.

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
        on_round: Called with the rounds done, from 0, and for each of this agent's seats a flat
            array of what it would answer then: NaN while no weight has reached it.
        **options: `broker`, `ring`, `timeout`, `join_timeout`, `username`, `password`,
            `password_file`, `ca_file`, `cert_file`, `key_file`, `client_id` and `alpn`.

    An argument that is left out is taken from its variable, such as `RINGAVG_BROKER`, or else has
    the default of the flag of the same name.
    """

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
        if not self._is_forked:
            await self._leave(error)

    @marked_async
    def average(
        self,
        value: Any,
        *,
        weight: float | None = None,
        exact: bool = False,
        bound: float | None = None,
        tag: str | int | None = None,
        timeout: float | None = None,
    ) -> Coroutine[Any, Any, Any]:
        """The mean of every agent's `value`, number by number, in the form of `value`.

        Args:
            value: A number, a list, an array, a CPU tensor, or a mapping of those. It is copied
                at the call, before any `await`, and never changed.
            weight: This agent's weight: 1 by default, and zero or more.
            exact: Give every agent the same bits: the true mean, rounded once.
            bound: The largest magnitude that any agent's numbers have; a larger one is refused. A
                private average of over 10,000 numbers needs it, the same at every agent. Unless
                the call is `exact`, it defaults to `RINGAVG_BOUND`.
            tag: A label for this step, such as an iteration count. The average fails if tags
                differ, and the repeat of a cancelled call is known by its tag.
            timeout: Seconds after which to fail the average, unless it is too late for that:
                all agents get the result, or all get the same `WithdrawnError`. To keep that, a
                call whose input has gone out waits on while the coordinator is away or regroups.
        """
        return self._run(self._request(value, "average", weight, exact, tag, timeout, bound))

    @marked_async
    def sum(
        self,
        value: Any,
        *,
        exact: bool = False,
        bound: float | None = None,
        tag: str | int | None = None,
        timeout: float | None = None,
    ) -> Coroutine[Any, Any, Any]:
        """The sum of every agent's `value`. See `average`."""
        return self._run(self._request(value, "sum", None, exact, tag, timeout, bound))

    @marked_async
    def min(
        self, value: Any, *, tag: str | int | None = None, timeout: float | None = None
    ) -> Coroutine[Any, Any, Any]:
        """The least of every agent's `value`, number by number. See `average`."""
        return self._run(self._request(value, "min", None, False, tag, timeout))

    @marked_async
    def max(
        self, value: Any, *, tag: str | int | None = None, timeout: float | None = None
    ) -> Coroutine[Any, Any, Any]:
        """The greatest of every agent's `value`, number by number. See `average`."""
        return self._run(self._request(value, "max", None, False, tag, timeout))

    def skip(self, reason: str) -> None:
        """Take a turn with no input. The others get a `WithdrawnError`.

        It quotes `reason`, unless the ring is private.
        """
        self._check_process()
        self._skip(reason)

    async def wait_closed(self) -> None:
        """Wait, between calls, until this agent has ended. Raises the error that ended it."""
        self._check_process()
        await self._wait_until_gone()
        if self._driver.error:
            raise self._driver.error.with_traceback(None)

    async def _run(self, request: Request) -> Any:
        self._check_process()
        done = asyncio.get_running_loop().create_future()
        try:
            self._begin(request, done)
            await done
        except asyncio.CancelledError:
            self._cancel(request)
            raise
        return self._finish(request)
