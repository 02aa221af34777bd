"""An agent's driver, and the course of its calls through the state machine.

`end` may be called from any thread. All else runs on the agent's event loop, and whatever changes
a call's stage does so inside `Driver.act`, where an interrupt ends the agent instead of tearing it.
"""

import asyncio
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

from ..protocol.errors import (
    AlreadyCountedError,
    AverageError,
    BadValueError,
    InputError,
    RingError,
)
from ..protocol.machine import Context, Failed, Stopped
from ..protocol.turns import NO_TURN
from ..transport.direct.carrier import DirectCarrier
from ..transport.direct.ports import Port
from ..transport.driver import Driver
from ..transport.settings import Settings
from .core import AgentMachine, CountLost, MissedTimeout, NewestTurn, Outcome, RingSize
from .requests import Request, Stage
from .size import SizeOfRing

NOT_CONNECTED = "the agent is not connected; call it inside its `with` block"


class Connection:
    def __init__(
        self,
        agent: int,
        settings: Settings,
        port: Port | None,
        build: Callable[[Context], AgentMachine],
        announced_size: int,
    ) -> None:
        self._agent = agent
        carrier = functools.partial(DirectCarrier, port=port)
        self.driver = Driver(settings, agent, build, self._on_event, carrier)
        self.size, self.newest_turn = SizeOfRing(announced_size), NO_TURN
        # While it takes calls: its event loop, and the process and thread in which that runs.
        self._loop: asyncio.AbstractEventLoop | None = None
        self._pid = self._thread = 0
        self._gone = asyncio.Event()
        # An error for every call to raise, until a caller is known to have seen it.
        self._untold: RingError | None = None
        self._serial = 0
        # The latest call, while it waits, or if it may not have seen its `AlreadyCountedError`.
        self._open: Request | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def open(self, refusal: str) -> None:
        if not self.driver.is_started:  # The machine may stop before the start has returned.
            self._gone = asyncio.Event()
        await self.driver.start(refusal)
        self._loop = asyncio.get_running_loop()
        self._pid, self._thread, self._untold = os.getpid(), threading.get_ident(), None
        try:
            await self.size.wait_for_coordinator()
        except BaseException as error:
            await self.close(error)
            raise

    async def close(self, error: BaseException | None) -> None:
        driver, self._loop = self.driver, None
        try:
            self._answer(Outcome(InputError("the agent was closed during this call")))
            driver.act(driver.machine.leave, _reason_to_leave(error), isinstance(error, InputError))
            await self.wait_until_gone()
        finally:
            self._pid, self._open = 0, None
            self._gone.set()
            await driver.stop()

    async def wait_until_gone(self) -> None:
        if self.driver.is_running:
            await self._gone.wait()

    @property
    def is_forked(self) -> bool:
        return self._pid not in (0, os.getpid())

    def check_process(self) -> None:
        if self.is_forked:
            raise InputError(
                f"agent {self._agent} belongs to the process that this one was forked from; return "
                "the value to that process, or make a new agent here with an id of its own"
            )

    def _objection(self) -> RingError | None:
        """Why no call can be made now. Such a call takes no turn."""
        if self.driver.error and self.driver.is_started:
            return self.driver.error.with_traceback(None)
        if self._loop is None:
            return InputError(NOT_CONNECTED)
        if self._open and self._open.stage is Stage.WAITING:
            return InputError(
                f"agent {self._agent} is already in a call, so this one does not count; wait for "
                "that one, or put both values in one mapping"
            )
        return None

    def begin(self, request: Request) -> None:
        """Make the call. It is woken once it has an outcome."""
        if error := self._untold or self._objection():
            _close(request, error)
        elif request.is_named and request.turn is None:  # A bad turn is nobody else's concern.
            _close(request, request.refusal)
        else:
            self.driver.act(self._submit, request)
            if request.given is None:
                self._answer(Outcome(self._refusal_of(request)))

    def _refusal_of(self, request: Request) -> Exception | None:
        if not isinstance(refusal := request.refusal, BadValueError):
            return refusal
        message = f"agent {self._agent}: {refusal}"
        return InputError(message, agents=(self._agent,), field=refusal.field)

    def _submit(self, request: Request, now: float) -> None:
        machine = self.driver.machine
        self._make_latest(request, now)
        self._open, request.stage = request, Stage.WAITING
        if request.given is None:
            self._pass_turn(request, _reason_for_no_input(request), now)
            return
        if request.timeout and self._loop:
            self._timer = self._loop.call_later(request.timeout, self.driver.act, machine.expire)
        machine.submit(request.given, request.turn, now)

    def _pass_turn(self, request: Request, reason: str, now: float) -> None:
        if request.turn or not request.is_named:
            self.driver.machine.skip(request.turn, reason, now)

    def _make_latest(self, request: Request, now: float) -> None:
        if self._open:
            self._abandon(self._open, "", now)
        self._serial = request.serial = self._serial + 1

    def end(self, request: Request | None, error: BaseException, keywords: Any = None) -> None:
        """A call has raised. With no `request`, it had not even bundled its `keywords`."""
        if (loop := self._loop) is None or self.is_forked or loop.is_closed():
            pass
        elif threading.get_ident() != self._thread:
            loop.call_soon_threadsafe(self.end, request, error, keywords)
        elif request and request.outcome and request.outcome.error is error:
            request.stage = Stage.CLOSED
            self._untold = None if error is self._untold else self._untold
        elif request or not isinstance(error, TypeError):
            request = request or Request(None, (keywords or {}).get("turn"))
            self.driver.act(self._abandon, request, _reason_to_withdraw(error))

    def _abandon(self, request: Request, reason: str, now: float) -> None:
        """Its caller will never see its outcome. It takes its turn, whatever its stage."""
        machine, stage, given = self.driver.machine, request.stage, request.given
        request.stage = Stage.CLOSED
        if request is self._open:
            self._open = None
        if stage is Stage.NEW and not (self._untold or self._objection()):
            self._make_latest(request, now)
            self._pass_turn(request, reason, now)
        elif stage is Stage.WAITING and given:
            self._stop_timer()
            machine.cancel(reason, now)
        elif stage is Stage.ANSWERED and request.serial == self._serial and given:
            assert request.outcome
            machine.note_unseen_outcome(request.turn, request.outcome, now)

    def _on_event(self, event: object) -> None:
        if isinstance(event, Outcome):
            self._answer(event)
        elif isinstance(event, NewestTurn):
            self.newest_turn = event.turn
        elif isinstance(event, Failed):
            self._answer(Outcome(event.error))
        elif isinstance(event, RingSize):
            if error := self.size.hear(event.size):
                give_up = self.driver.machine.give_up
                asyncio.get_running_loop().call_soon(self.driver.act, give_up, error)
        elif isinstance(event, CountLost | MissedTimeout):
            self._untold = event.error
            if isinstance(event, CountLost):
                self._answer(Outcome(event.error))
        elif isinstance(event, Stopped):
            self._gone.set()

    def _answer(self, outcome: Outcome) -> None:
        if (request := self._open) and request.stage is Stage.WAITING:
            self._stop_timer()
            request.outcome, request.stage = outcome, Stage.ANSWERED
            if not isinstance(outcome.error, AlreadyCountedError):
                self._open = None
            request.wake()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


def _close(request: Request, error: Exception | None) -> None:
    request.outcome, request.stage = Outcome(error), Stage.CLOSED
    request.wake()


def _reason_for_no_input(request: Request) -> str:
    if isinstance(request.refusal, BadValueError):
        return request.refusal.problem
    return _reason_to_withdraw(request.refusal) if request.refusal else request.reason or ""


def _reason_to_withdraw(error: BaseException) -> str:
    if isinstance(error, asyncio.CancelledError | KeyboardInterrupt | GeneratorExit):
        return "its call was cancelled"
    return f"its program raised {type(error).__name__}"


def _reason_to_leave(error: BaseException | None) -> str | None:
    """What the others are told. Never the exception's text, which may hold private data."""
    # A failed average is no news to them.
    if isinstance(error, AverageError | None) or (isinstance(error, SystemExit) and not error.code):
        return None
    if isinstance(error, asyncio.CancelledError | KeyboardInterrupt):
        return "it was interrupted"
    return f"its program raised {type(error).__name__}"
