"""What `Agent` and `BlockingAgent` share: the settings, the driver, and the course of one call.

`_request` and `_finish` run on the caller's thread, and all else on the agent's event loop.
"""

import asyncio
import concurrent.futures
import functools
import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

from ..algorithm.arithmetic import Floats
from ..algorithm.plan import Seats
from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import AverageError, BadValueError, InputError
from ..protocol.messages import Profile
from ..protocol.specs import Operation
from ..protocol.text import id_ranges, unpack_ids
from ..transport.direct.carrier import DirectCarrier
from ..transport.direct.ports import checked_port
from ..transport.driver import Driver
from ..transport.settings import Options, Settings, whole_number
from ..values.contribution import Contribution, contribution_of
from .calls import Call
from .machine import AgentMachine
from .options import File, bound_from_environment, checked_name, checked_terms

Done = asyncio.Future[None] | concurrent.futures.Future[None]


@dataclass(slots=True, eq=False)
class Request:
    """One call, as its caller sees it. With a `refusal`, its input could not be used."""

    call: Call
    timeout_s: float | None = None
    refusal: BaseException | None = None
    # What kept the call from being made, or ended the agent during it.
    error: BaseException | None = None
    # Counts this agent's calls from 1, once the call is made.
    serial: int = 0

    def has_raised(self, error: BaseException) -> bool:
        outcome = self.call.outcome
        return error is (outcome.error if outcome else self.error)


class Member:
    def __init__(
        self,
        id: int | None = None,
        *,
        name: str | None = None,
        listen: str | None = None,
        advertise: str | None = None,
        private: bool | None = None,
        colluders: int | None = None,
        identity: File | None = None,
        roster: File | None = None,
        min_agents: int | None = None,
        share_result: bool | None = None,
        on_round: Callable[[int, list[Floats]], object] | None = None,
        **options: Unpack[Options],
    ) -> None:
        agent = whole_number(id, "id")
        if agent is None:
            raise InputError(
                "the agent has no id; give one, set RINGAVG_ID, or use `ringavg launch`", field="id"
            )
        if not 1 <= agent <= MAX_AGENTS:
            raise InputError(f"ids run from 1 to the size of the ring, so {agent} is outside it")
        self._id = agent
        self._terms = checked_terms(
            agent, private, colluders, identity, roster, min_agents, share_result
        )
        if self._terms and on_round:
            raise InputError(
                "a private agent has no estimate before the end; leave out on_round",
                field="private",
            )
        self._on_round = on_round
        self._usual_bound = bound_from_environment()
        port = checked_port(listen, advertise)
        self._profile = Profile(name=checked_name(name), listens=port is not None)
        self._settings = Settings(**options)
        self._announced_size = whole_number(None, "size") or 0
        self._number, self._members = 0, ""
        self._newcomers: tuple[int, ...] = ()
        carrier = functools.partial(DirectCarrier, port=port)
        self._driver = Driver(self._settings, self._build, self._react, carrier)
        self._pid: int | None = None
        self._gone = asyncio.Event()
        # The call whose caller has yet to take its outcome, and how to wake that caller.
        self._open: tuple[Request, Done] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._serial = 0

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
    def newcomers(self) -> tuple[int, ...]:
        """The agents that joined for the last committed average, having missed earlier ones."""
        return self._newcomers

    @property
    def size(self) -> int:
        """How many agents the last committed average covers. Before the first, `ring_size`."""
        return sum(map(len, id_ranges(self._members))) or self.ring_size

    @property
    def ring_size(self) -> int:
        """How many agents the whole ring has, if known (as under `ringavg launch`), or else 0."""
        return self._driver.machine.following.ring_size or self._announced_size

    def _build(self, incarnation: str, now: float) -> AgentMachine:
        settings, observer = self._settings, self._observe if self._on_round else None
        timeouts = (settings.timeout_s, settings.join_timeout_s)
        if self._terms:
            from .private.machine import PrivateMachine  # Others load no cryptography.

            own = (self._id, incarnation, settings.topics)
            return PrivateMachine(*own, *timeouts, now, self._terms, self._profile)
        return AgentMachine(
            self._id, incarnation, settings.topics, *timeouts, now, observer, self._profile
        )

    def _observe(self, round: int, seats: Seats, count: int) -> None:
        if self._on_round:
            self._on_round(round, seats.answers(count))

    async def _connect(self) -> None:
        name = type(self).__name__
        await self._driver.start(f"this agent is already connected; make one {name} for each id")
        self._pid, self._gone = os.getpid(), asyncio.Event()

    async def _leave(self, error: BaseException | None) -> None:
        driver = self._driver
        try:
            self._wake(InputError("the agent was closed during this call"))
            is_explained = isinstance(error, InputError) and driver.machine.has_withdrawn
            driver.act(driver.machine.leave, None if is_explained else _reason(error))
            await self._wait_until_gone()
        finally:
            self._pid, self._open = None, None
            self._gone.set()
            await driver.stop()

    async def _wait_until_gone(self) -> None:
        if self._driver.is_running and not self._driver.machine.is_gone:
            await self._gone.wait()

    @property
    def _is_forked(self) -> bool:
        return self._pid is not None and self._pid != os.getpid()

    def _check_process(self) -> None:
        if self._is_forked:
            raise InputError(
                f"agent {self._id} belongs to the process that this one was forked from; return "
                "the value to that process, or make a new agent here with an id of its own"
            )

    def _check_is_free(self) -> None:
        driver = self._driver
        if driver.is_started and driver.error:
            raise driver.machine.standing.take_missed_timeout() or driver.error.with_traceback(None)
        if self._pid is None or driver.machine.is_leaving:
            raise InputError("the agent is not connected; call it inside its `with` block")
        if (opened := self._open) and opened[1].cancelled():
            self._cancel(opened[0])
        if self._open:
            raise InputError(
                f"agent {self._id} is already in a call, so this one does not count; wait for "
                "that one, or put both values in one mapping"
            )

    def _request(
        self,
        value: Any,
        operation: Operation,
        weight: Any,
        exact: bool,
        tag: Any,
        timeout: Any,
        bound: Any = None,
    ) -> Request:
        """Check and copy a call's arguments."""
        try:
            timeout_s = _checked_timeout(timeout)
            contribution = self._contribution(value, operation, weight, exact, tag, bound)
            return Request(Call(contribution), timeout_s)
        except BaseException as error:  # Even a call that Ctrl-C ends here must take its turn.
            return Request(Call(None), refusal=error)

    def _contribution(
        self, value: Any, operation: Operation, weight: Any, exact: bool, tag: Any, bound: Any
    ) -> Contribution:
        if bound is None and not exact and operation in ("average", "sum"):
            bound = self._usual_bound
        return contribution_of(value, operation, weight, exact, tag, bound, self._terms is not None)

    def _skip(self, reason: str) -> None:
        self._check_is_free()
        self._serial += 1
        self._driver.act(self._driver.machine.skip, str(reason))

    def _begin(self, request: Request, done: Done) -> None:
        """Make the call. `done` is set when `_finish` may be called."""
        driver, refusal = self._driver, request.refusal
        try:
            if isinstance(refusal, BadValueError):
                self._skip(refusal.problem)
                message = f"agent {self._id}: {refusal}"
                raise InputError(message, agents=(self._id,), field=refusal.field)
            if refusal:
                self._skip(f"its program raised {type(refusal).__name__}")
                raise refusal
            self._check_is_free()
        except BaseException as error:
            request.error = error
            return done.set_result(None)
        self._serial = request.serial = self._serial + 1
        self._open = (request, done)
        if request.timeout_s:
            self._timer = asyncio.get_running_loop().call_later(
                request.timeout_s, driver.act, driver.machine.expire, request.call
            )
        return driver.act(driver.machine.submit, request.call)

    def _cancel(self, request: Request) -> None:
        """The caller has stopped waiting, perhaps just as its outcome came."""
        if request.serial and request.serial == self._serial:
            self._serial += 1
            self._wake()
            self._open = None
            self._driver.act(self._driver.machine.cancel, request.call, "its call was cancelled")

    def _react(self) -> None:
        driver = self._driver
        if (opened := self._open) and (opened[0].call.outcome or driver.error):
            self._wake(driver.error)
        if driver.machine.is_gone or not driver.is_running:
            self._gone.set()

    def _wake(self, error: BaseException | None = None) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if (opened := self._open) and not opened[1].done():
            opened[0].error = error
            opened[1].set_result(None)

    def _finish(self, request: Request) -> Any:
        if request.serial == self._serial:
            self._open = None
        if (outcome := request.call.outcome) is None:
            assert request.error
            raise request.error
        if outcome.verdict:
            self._number, self._members = outcome.verdict.number, outcome.verdict.members
            self._newcomers = outcome.newcomers
        if outcome.error:
            raise outcome.error
        return outcome.result


def _checked_timeout(timeout: object) -> float | None:
    if timeout is None or timeout == math.inf:
        return None
    if not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise BadValueError("a timeout is a positive number of seconds, or None", field="timeout")
    return float(timeout)


def _reason(error: BaseException | None) -> str | None:
    """What the others are told. Never the exception's text, which may hold private data."""
    # A failed average is no news to them.
    if isinstance(error, AverageError | None) or (isinstance(error, SystemExit) and not error.code):
        return None
    if isinstance(error, asyncio.CancelledError | KeyboardInterrupt):
        return "it was interrupted"
    return f"its program raised {type(error).__name__}"
