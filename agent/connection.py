"""An agent's driver, and the course of its calls through the state machine.

`end` may be called from any thread. All else runs on the agent's event loop, and whatever changes
a call's stage does so inside `Driver.act`, where an interrupt ends the agent instead of tearing it.
"""

import asyncio
import functools
import os
import threading
from collections.abc import Callable

from ..protocol.errors import (
    AlreadyCountedError,
    AverageError,
    BadValueError,
    InputError,
    RingError,
)
from ..protocol.machine import Context, Failed, Stopped
from ..transport.direct.carrier import DirectCarrier
from ..transport.direct.ports import Port
from ..transport.driver import Driver
from ..transport.settings import Settings
from .core.calls import Outcome
from .core.machine import AgentMachine, MissedTimeout
from .core.watch import RingSize
from .requests import Request, Stage

NOT_CONNECTED = "the agent is not connected; call it inside its `with` block"


class Connection:
    def __init__(
        self,
        agent: int,
        settings: Settings,
        port: Port | None,
        build: Callable[[Context], AgentMachine],
    ) -> None:
        self._agent = agent
        carrier = functools.partial(DirectCarrier, port=port)
        self.driver = Driver(settings, agent, build, self._on_event, carrier)
        self.ring_size = 0
        # While it takes calls: its event loop, and the process and thread in which that runs.
        self._loop: asyncio.AbstractEventLoop | None = None
        self._pid = self._thread = 0
        self._gone = asyncio.Event()
        self._missed_timeout: RingError | None = None
        self._serial = 0
        # The latest call, while it waits, or if it may not have seen its `AlreadyCountedError`.
        self._open: Request | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def open(self, refusal: str) -> None:
        await self.driver.start(refusal)
        self._loop, self._gone = asyncio.get_running_loop(), asyncio.Event()
        self._pid, self._thread, self._missed_timeout = os.getpid(), threading.get_ident(), None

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
        if self.driver.is_started and self.driver.error:
            missed, self._missed_timeout = self._missed_timeout, None
            return missed or self.driver.error.with_traceback(None)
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
        if error := self._objection():
            _close(request, error)
        else:
            self.driver.act(self._submit, request)

    def _submit(self, request: Request, now: float) -> None:
        machine, refusal = self.driver.machine, request.refusal
        self._make_latest(request, now)
        if request.contribution:
            self._open, request.stage = request, Stage.WAITING
            if request.timeout and self._loop:
                self._timer = self._loop.call_later(
                    request.timeout, self.driver.act, machine.expire
                )
            machine.submit(request.contribution, now)
        elif isinstance(refusal, BadValueError):
            message = f"agent {self._agent}: {refusal}"
            _close(request, InputError(message, agents=(self._agent,), field=refusal.field))
            machine.skip(None, refusal.problem, now)
        elif refusal:
            _close(request, refusal)
            machine.interrupt(f"its program raised {type(refusal).__name__}", now)
        else:
            _close(request, None)
            machine.skip(None, str(request.reason), now)

    def _make_latest(self, request: Request, now: float) -> None:
        if self._open:
            self._abandon(self._open, "", now)
        self._serial = request.serial = self._serial + 1

    def end(self, request: Request | None, error: BaseException) -> None:
        """A call has raised. With no `request`, it had not even bundled its arguments."""
        if (loop := self._loop) is None or self.is_forked or loop.is_closed():
            pass
        elif threading.get_ident() != self._thread:
            loop.call_soon_threadsafe(self.end, request, error)
        elif request and request.outcome and request.outcome.error is error:
            request.stage = Stage.CLOSED
        elif request or not isinstance(error, TypeError):
            self.driver.act(self._abandon, request or Request(None), _reason_to_withdraw(error))

    def _abandon(self, request: Request, reason: str, now: float) -> None:
        """Its caller will never see its outcome. It takes its turn, whatever its stage."""
        machine, stage, contribution = self.driver.machine, request.stage, request.contribution
        request.stage = Stage.CLOSED
        if request is self._open:
            self._open = None
        if stage is Stage.NEW and not (self.driver.error or self._objection()):
            self._make_latest(request, now)
            if contribution or request.reason or isinstance(request.refusal, BadValueError):
                machine.skip(contribution, reason, now)
            else:
                machine.interrupt(reason, now)
        elif stage is Stage.WAITING:
            self._stop_timer()
            machine.cancel(reason, now)
        elif stage is Stage.ANSWERED and request.serial == self._serial:
            assert contribution and request.outcome
            machine.miss(contribution, request.outcome, now)

    def _on_event(self, event: object) -> None:
        if isinstance(event, Outcome):
            self._answer(event)
        elif isinstance(event, Failed):
            self._answer(Outcome(event.error))
        elif isinstance(event, RingSize):
            self.ring_size = event.size
        elif isinstance(event, MissedTimeout):
            self._missed_timeout = event.error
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
