"""The asyncio API of an agent."""

import asyncio
import re
from types import TracebackType
from typing import Any, Self, Unpack

from ..protocol.contribution import Contribution
from ..protocol.errors import AverageError, InputError, RingError
from ..protocol.schedules import MAX_AGENTS
from ..protocol.specs import Operation
from ..protocol.text import id_ranges, unpack_ids
from ..transport.driver import Driver
from ..transport.settings import Options, Settings, whole_number
from .attempt import Observer
from .calls import Outcome
from .machine import AgentMachine


class Agent:
    """One member of a ring, for use in `async with`.

    Every agent of the ring makes the same calls in the same order. A call returns the true result
    or raises a `RingError`. After an `AverageError` or an `InputError` the ring serves the next
    call; any other error ends this agent.

    The agent lives on the running event loop. If your code blocks that loop for long, use
    `BlockingAgent`, or the others will take this agent for lost.

    Args:
        id: This agent's place on the ring, from 1. By default, `RINGAVG_ID`.
        **options: `broker`, `ring`, `timeout`, `join_timeout`, `username`, `password`,
            `password_file`, `ca_file`, `cert_file` and `key_file`. Each defaults to its variable,
            such as `RINGAVG_BROKER`, and then to the default of the flag of the same name.
    """

    def __init__(self, id: int | None = None, **options: Unpack[Options]) -> None:
        agent = whole_number(id, "id")
        if agent is None:
            raise InputError(
                "the agent has no id; give one, set RINGAVG_ID, or use `ringavg launch`", field="id"
            )
        if not 1 <= agent <= MAX_AGENTS:
            raise InputError(f"ids run from 1 to the size of the ring, so {agent} is outside it")
        self._id = agent
        self._settings = Settings(**options)
        self._announced_size = whole_number(None, "size") or 0
        self._number = 0
        self._members = ""
        self._observer: Observer | None = None
        self._driver: Driver[AgentMachine] | None = None
        self._call: asyncio.Future[Outcome] | None = None
        self._ended = asyncio.Event()

    @property
    def id(self) -> int:
        """This agent's id."""
        return self._id

    @property
    def number(self) -> int:
        """The number of the last committed average, or 0 before the first."""
        return self._number

    @property
    def members(self) -> tuple[int, ...]:
        """The ids of the agents that the last committed average covers."""
        return unpack_ids(self._members)

    @property
    def size(self) -> int:
        """How many agents the last committed average covers.

        Before the first, it is the ring's size if known (as under `ringavg launch`), or else 0.
        """
        return sum(map(len, id_ranges(self._members))) or self._ring_size

    @property
    def _ring_size(self) -> int:
        status = self._driver and self._driver.machine.leader.status
        return status.size if status else self._announced_size

    async def __aenter__(self) -> Self:
        """Connect to the broker. The ring itself may form later; the first call waits for it."""
        if self._driver:
            raise InputError("this agent is already connected; make one Agent for each id")
        self._ended = asyncio.Event()
        self._driver = Driver(self._settings, self._build, self._react)
        try:
            await self._driver.start()
        except BaseException:
            self._driver = None
            raise
        return self

    def _build(self, incarnation: str, now: float) -> AgentMachine:
        settings = self._settings
        timeouts = (settings.timeout_s, settings.join_timeout_s)
        return AgentMachine(self._id, incarnation, settings.topics, *timeouts, now, self._observer)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Leave the ring, and tell the others why."""
        driver = self._driver
        if driver is None:
            return
        try:
            if self._call and not self._call.done():
                self._call.set_exception(InputError("the agent was closed during this call"))
            is_explained = isinstance(error, InputError) and driver.machine.calls.withdrawn
            driver.act(driver.machine.leave, None if is_explained else _reason(error))
            await self._ended.wait()
        finally:
            self._driver = None
            await driver.stop()

    async def average(
        self,
        value: Any,
        *,
        weight: float | None = None,
        exact: bool = False,
        tag: str | int | None = None,
    ) -> Any:
        """The mean of every agent's `value`, number by number, in the form of `value`.

        Args:
            value: A number, a list, an array, a CPU tensor, or a mapping of those. It is copied
                at the call and never changed.
            weight: This agent's weight: 1 by default, and zero or more.
            exact: Give every agent the same bits: the true mean, rounded once.
            tag: Any label, such as an iteration count. The average fails if tags differ.
        """
        return await self._reduce(value, "average", weight, exact, tag)

    async def sum(self, value: Any, *, exact: bool = False, tag: str | int | None = None) -> Any:
        """The sum of every agent's `value`. See `average`."""
        return await self._reduce(value, "sum", None, exact, tag)

    async def min(self, value: Any, *, tag: str | int | None = None) -> Any:
        """The least of every agent's `value`, number by number. See `average`."""
        return await self._reduce(value, "min", None, False, tag)

    async def max(self, value: Any, *, tag: str | int | None = None) -> Any:
        """The greatest of every agent's `value`, number by number. See `average`."""
        return await self._reduce(value, "max", None, False, tag)

    async def _reduce(
        self, value: Any, operation: Operation, weight: Any, exact: bool, tag: str | int | None
    ) -> Any:
        driver = self._usable_driver()
        machine = driver.machine
        try:
            contribution = Contribution(value, operation, weight, exact, tag)
        except BaseException as error:
            raise self._refuse(error) from error.__cause__
        self._call = call = asyncio.get_running_loop().create_future()
        try:
            driver.act(machine.submit, contribution)
            verdict, result = await call
        except asyncio.CancelledError:
            if machine.calls.waiting is contribution:
                driver.act(machine.withdraw, "its call was cancelled")
            raise
        finally:
            self._call = None
        if verdict.fault:
            raise verdict.fault.error()
        self._number, self._members = verdict.number, verdict.members
        return result

    def _usable_driver(self) -> Driver[AgentMachine]:
        if self._driver and self._driver.error:
            raise self._driver.error.with_traceback(None)
        if self._driver is None or self._driver.machine.is_leaving:
            raise InputError("the agent is not connected; call it inside its `with` block")
        if self._call:
            raise InputError(
                f"agent {self._id} is already in a call, so this one does not count; wait for "
                "that one, or put both values in one mapping"
            )
        return self._driver

    def _refuse(self, error: BaseException) -> BaseException:
        """Fail this agent's next average for all, so that the agents stay in step."""
        driver = self._usable_driver()
        if not isinstance(error, InputError):
            driver.act(driver.machine.withdraw, _reason(error))
            return error
        # What follows a colon or a semicolon may quote the input, which the others must not see.
        driver.act(driver.machine.withdraw, re.split("[:;] ", str(error))[0])
        return InputError(f"agent {self._id}: {error}", agents=(self._id,), field=error.field)

    def _react(self) -> None:
        driver, call = self._driver, self._call
        if driver is None:
            return
        calls = driver.machine.calls
        outcome, calls.outcome = calls.outcome, None
        if call and not call.done():
            if outcome:
                call.set_result(outcome)
            elif driver.error:
                call.set_exception(driver.error)
        if driver.machine.gone or driver.is_broken:
            self._ended.set()

    async def _failure(self) -> RingError:
        """Wait for the error that ends this agent, for a caller that is otherwise idle."""
        await self._ended.wait()
        return (self._driver and self._driver.error) or InputError("the agent was closed")


def _reason(error: BaseException | None) -> str | None:
    """What the others are told. Never the exception's text, which may hold private data."""
    # A failed average is no news to them.
    if isinstance(error, AverageError | None) or (isinstance(error, SystemExit) and not error.code):
        return None
    if isinstance(error, asyncio.CancelledError | KeyboardInterrupt):
        return "it was interrupted"
    return f"its program raised {type(error).__name__}"
