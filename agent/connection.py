"""An agent's state machine and its driver, and the course of each call through them.

All of this runs on the agent's event loop. Whatever moves a call on does so inside `Driver.act`,
where an interrupt ends the agent by name instead of leaving the call half made.
"""

import asyncio
import contextlib
import functools
import logging
import os
from typing import TYPE_CHECKING

from ..protocol.errors import AverageError, BadValueError, InputError, RefusedInputError, RingError
from ..protocol.groups import Groups
from ..protocol.machine import Context, Failed, Stopped
from ..protocol.messages import Profile
from ..protocol.turns import NO_TURN
from ..settings.agent import AgentSettings
from ..transport.access import Access
from ..transport.direct.ports import port_of
from ..transport.driver import Driver
from .calls import Call
from .core import (
    AgentConfig,
    AgentMachine,
    NewestTurn,
    Observer,
    Outcome,
    RingSize,
    Sealer,
    Untold,
    Write,
)
from .private.policy import PrivacyPolicy
from .size import SizeOfRing

if TYPE_CHECKING:
    from .store import Store

logger = logging.getLogger("ringavg")

# A refusal in one of these is a fault of the data at hand. Any other is one of the program.
_OF_DATA = ("value", "weight", "bound")
_CANCELLED = "its call was cancelled"
NOT_CONNECTED = "the agent is not connected; call it inside its `with` block"


class Connection:
    def __init__(self, settings: AgentSettings, observer: Observer | None, has_steps: bool) -> None:
        if settings.id is None:
            message = "the agent has no id; give --id I, set RINGAVG_ID, or use `ringavg launch`"
            raise InputError(message, field="id")
        self.agent, port = settings.id, port_of(settings)
        self._policy = _privacy_policy(self.agent, settings) if settings.private else None
        profile = Profile(name=settings.name, listens=port is not None)
        self._config = AgentConfig(
            settings.timeout, settings.join_timeout, profile, observer, settings.forever, has_steps
        )
        self._settings = settings
        # With a state folder, while it is open: the store, and what that held at the start.
        self._store: Store | None = None
        self._found: Write | None = None
        self._last_refusal = ""
        access = Access(settings, is_patient=settings.forever)
        self.driver = Driver(access, self.agent, self._build, self._on_event, port)
        self.size, self.newest_turn = SizeOfRing(settings.size or 0), NO_TURN
        # While it takes calls: its event loop, and the process in which that runs.
        self._loop: asyncio.AbstractEventLoop | None = None
        self._pid = 0
        self._gone = asyncio.Event()
        # A call is first written, then waiting, and then answered. The caller's thread adds to
        # `written`, which is in the order of the program.
        self.written: list[Call] = []
        self._waiting: Call | None = None
        self._answered: Call | None = None
        # An error that came between calls, for the next one to raise.
        self._untold: RingError | None = None
        self._timer: asyncio.TimerHandle | None = None

    def _build(self, context: Context) -> AgentMachine:
        found, self._found = self._found, None
        if self._policy is None:
            return AgentMachine(context, self._config, Sealer(), found)
        from .private.sealer import PrivateSealer  # Other agents load no cryptography.

        return AgentMachine(context, self._config, PrivateSealer(context, self._policy), found)

    async def open(self, refusal: str) -> None:
        if self.driver.is_started or self._store:
            raise InputError(refusal)
        self._gone = asyncio.Event()  # The machine may stop before the start has returned.
        try:
            await self._open_store()
            await self.driver.start(refusal)
        except BaseException:
            await self._close_store()
            raise
        self._loop = asyncio.get_running_loop()
        self._pid, self._untold = os.getpid(), None
        try:
            await self.size.wait_for_coordinator()
        except BaseException as error:
            await self.close(error)
            raise

    async def _open_store(self) -> None:
        if place := self._settings.own_folder:
            from .store import Store

            self._store = Store(*place, self.agent)
            self._found = await self._store.open()
            if kept := self._found.kept:
                logger.info(
                    "%s holds version %d of the loop's state", place[0], kept.accepted.version
                )

    async def _close_store(self) -> None:
        store, self._store = self._store, None
        if store:
            await store.close()

    async def close(self, error: BaseException | None) -> None:
        driver = self.driver
        try:
            while self.written:
                self._withdraw(self.written[0], _CANCELLED)
            self._loop = None
            self._answer(Outcome(InputError("the agent was closed during this call")))
            reason = None
            if error is None or (isinstance(error, SystemExit) and not error.code):
                driver.act(driver.machine.note_done)
            elif not isinstance(error, AverageError):  # A failed average is no news to the others.
                reason = _reason_for(error, if_cancelled="it was interrupted")
            driver.act(driver.machine.leave, reason, isinstance(error, InputError))
            await self.wait_until_gone()
        finally:
            self._loop, self._pid, self._answered = None, 0, None
            self._gone.set()
            try:
                await driver.stop()
            finally:
                await self._close_store()

    async def wait_until_gone(self) -> None:
        if self.driver.is_running:
            await self._gone.wait()

    @property
    def is_forked(self) -> bool:
        return self._pid not in (0, os.getpid())

    def check_process(self) -> None:
        if self.is_forked:
            raise InputError(
                f"agent {self.agent} belongs to the process that this one was forked from; return "
                "the value to that process, or make a new agent here with an id of its own"
            )

    @property
    def is_in_a_call(self) -> bool:
        return bool(self._waiting or (self._answered and self._answered.is_live))

    def _before(self, call: Call) -> list[Call]:
        """The calls that were written before this one, and have not begun."""
        return self.written[: self.written.index(call)] if call in self.written else []

    def _objection(self, call: Call) -> RingError | None:
        """Why this call cannot be made now. Such a call takes no turn."""
        if self.driver.error and self.driver.is_started:
            return self.driver.error.with_traceback(None)
        if self._loop is None:
            return InputError(NOT_CONNECTED)
        is_behind_another = len(self.written) > 1 and any(c.is_live for c in self._before(call))
        if self.is_in_a_call or call.is_second or is_behind_another:
            return InputError(
                f"agent {self.agent} is already in a call, so this one does not count; wait for "
                "that one, or put both values in one mapping"
            )
        return None

    def begin(self, call: Call) -> None:
        """Make a call that has been read. It is woken once it has an outcome."""
        if len(self.written) > 1:
            self._withdraw_those_before(call)
        if error := self._untold or self._objection(call):
            self._untold = None
            self._refuse(call, error)
        elif call not in self.written:
            message = "a later call has started first; await each call before making the next"
            self._refuse(call, InputError(message))
        elif call.is_named and call.turn is None:  # A bad turn is nobody else's concern.
            self._refuse(call, call.refusal)
        else:
            self.driver.act(self._submit, call)
            if call.given is None:
                self._answer(Outcome(self._refusal_of(call)))

    def give_up(self, call: Call, error: BaseException) -> None:
        """Tell the others now that this call has raised, rather than at the next call."""
        call.is_live = False
        if self.is_forked or self._loop is None or self._loop.is_closed():
            return
        if call is self._waiting:
            self.driver.act(self._cancel, call, _reason_for(error))
        elif call in self.written:
            self._withdraw_those_before(call)
            self._withdraw(call, _reason_for(error))

    def _withdraw_those_before(self, call: Call) -> None:
        for earlier in self._before(call):
            if not earlier.is_live:
                self._withdraw(earlier, _CANCELLED)

    def _withdraw(self, call: Call, reason: str) -> None:
        """This call has never begun. It takes its turn, unless it would have been refused one."""
        with contextlib.suppress(Exception):  # It may have been cut short before it was read.
            call.read_turn()
        has_bad_turn = call.is_named and call.turn is None
        if self._untold or self._objection(call) or has_bad_turn:
            self.written.remove(call)
        else:
            self.driver.act(self._pass_turn, call, reason)

    def _refuse(self, call: Call, error: Exception | None) -> None:
        if call in self.written:
            self.written.remove(call)
        call.unseen.append(Outcome(error))
        call.wake()

    def _refusal_of(self, call: Call) -> Exception | None:
        if not isinstance(refusal := call.refusal, BadValueError):
            return refusal
        message = f"agent {self.agent}: {refusal}"
        if not (call.turn and call.turn.is_average and refusal.field in _OF_DATA):
            return InputError(message, agents=(self.agent,), field=refusal.field)
        if not call.observer and refusal.problem != self._last_refusal:
            self._last_refusal = refusal.problem
            logger.warning("%s", message)  # A loop that catches AverageError would hide it.
        return RefusedInputError(message, agents=(self.agent,), field=refusal.field)

    def _submit(self, call: Call, now: float) -> None:
        self._waiting = call
        if call.given is None:
            return self._pass_turn(call, _reason_for_no_input(call), now)
        self._start_turn(call, now)
        if call.timeout and self._loop:
            expire = self.driver.machine.expire
            self._timer = self._loop.call_later(call.timeout, self.driver.act, expire)
        return self.driver.machine.submit(call.given, call.turn, now, timeout_s=call.timeout)

    def _pass_turn(self, call: Call, reason: str, now: float) -> None:
        self._start_turn(call, now)
        self.driver.machine.skip(call.turn, reason, now, is_refused=call.refusal is not None)

    def _start_turn(self, call: Call, now: float) -> None:
        self.written.remove(call)
        previous, self._answered = self._answered, None
        if previous and previous.unseen:
            self.driver.machine.note_unseen_outcome(previous.turn, previous.unseen[0], now)

    def _cancel(self, call: Call, reason: str, now: float) -> None:
        self._stop_waiting()
        if call.given:
            self.driver.machine.cancel(reason, now)

    def _on_event(self, event: object) -> None:
        if isinstance(event, Outcome):
            self._answer(event)
        elif isinstance(event, Write) and self._store:
            on_end = functools.partial(self.driver.act, self.driver.machine.note_written)
            self._store.write(event, on_end)
        elif isinstance(event, NewestTurn):
            self.newest_turn = event.turn
        elif isinstance(event, Failed):
            self._answer(Outcome(event.error))
        elif isinstance(event, RingSize):
            if error := self.size.hear(event.size):
                give_up = self.driver.machine.give_up
                asyncio.get_running_loop().call_soon(self.driver.act, give_up, error)
        elif isinstance(event, Untold) and self._waiting:
            self._answer(Outcome(event.error))
        elif isinstance(event, Untold):
            self._untold = event.error
        elif isinstance(event, Stopped):
            self._gone.set()

    def _answer(self, outcome: Outcome) -> None:
        if call := self._waiting:
            self._stop_waiting()
            self._answered = call if call.given else None
            call.unseen.append(outcome)
            call.wake()

    def _stop_waiting(self) -> None:
        if self._timer:
            self._timer.cancel()
        call, self._waiting, self._timer = self._waiting, None, None
        if call and call.is_borrowing:
            self.driver.machine.release_arrays()


def _privacy_policy(agent: int, settings: AgentSettings) -> PrivacyPolicy:
    identity = roster = None
    if settings.identity and settings.roster:
        from ..transport.identities import read_keys

        identity, roster = read_keys(agent, settings.identity, settings.roster)
    policy = PrivacyPolicy(
        settings.colluders,
        identity,
        roster,
        settings.min_agents,
        settings.share_result,
        settings.group_size,
    )
    if roster and len(roster) < policy.needed:
        raise InputError(
            f"this agent needs {policy.needed} members, but its roster has {len(roster)}; add the "
            "others' lines, or lower --colluders or --min-agents",
            field="roster",
        )
    if roster and (warning := Groups(roster, policy.group_size).warning(policy.needed)):
        logger.warning("%s", warning)
    return policy


def _reason_for_no_input(call: Call) -> str:
    if isinstance(call.refusal, BadValueError):
        return call.refusal.problem
    return _reason_for(call.refusal) if call.refusal else str(call.value)


def _reason_for(error: BaseException, if_cancelled: str = _CANCELLED) -> str:
    """What the others are told. Never the exception's text, which may hold private data."""
    if isinstance(error, asyncio.CancelledError | KeyboardInterrupt | GeneratorExit):
        return if_cancelled
    return f"its program raised {type(error).__name__}"
