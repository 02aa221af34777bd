"""Runs a state machine on asyncio. The only place where one meets a carrier and the clock."""

import asyncio
import contextlib
import functools
import logging
import math
import secrets
import sys
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ..protocol.errors import (
    AgentLeftError,
    AgentLostError,
    CoordinatorLostError,
    InputError,
    JoinTimeoutError,
    RingError,
)
from ..protocol.machine import Context, Failed, LinksWanted, Logged, Machine, Shortcut, Stopped
from ..protocol.pacing import LINGER_S
from .access import Access
from .carrier import Carrier, Listener
from .clock import Clock
from .direct.ports import Port
from .mqtt.carrier import BrokerCarrier

logger = logging.getLogger("ringavg")

M = TypeVar("M", bound=Machine)


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()  # The default loop cannot watch a socket.
    import uvloop

    loop = uvloop.new_event_loop()
    loop.set_exception_handler(_log_unless_harmless)
    return loop


def _log_unless_harmless(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Two of aiomqtt's callbacks can fail on a connection that has ended, which is logged anyway.

    One adds a writer for a socket that has just closed. The other looks at a cancelled login.
    """
    is_cancelled = isinstance(context.get("exception"), asyncio.CancelledError)
    if not (is_cancelled or "add_writer" in context["message"]):
        loop.default_exception_handler(context)


class Driver(Generic[M]):
    """Each `start` builds a new machine. `on_event` gets the events meant for its owner."""

    def __init__(
        self,
        settings: Access,
        address: int,
        build: Callable[[Context], M],
        on_event: Callable[[object], None],
        port: Port | None = None,
    ) -> None:
        self._settings, self._address, self._port = settings, address, port
        self._build, self._on_event = build, on_event
        # Whether the machine is being driven. If not, nothing is worth waiting for.
        self.is_running = False
        self._carrier: Carrier | None = None
        self._reset()

    def _reset(self) -> None:
        self._clock = Clock(self._settings.timeout_s)
        incarnation, routes = secrets.token_hex(8), self._settings.topics
        self.machine = self._build(Context(self._address, incarnation, routes, self._clock.now()))
        self.error: RingError | None = None
        self._timer: asyncio.TimerHandle | None = None
        # None until the first tick, which waits for the carrier.
        self._tick_at: float | None = None
        # The length of this process's latest long pause, and the machine's time at its end.
        self._pause = (0.0, 0.0)

    @property
    def is_started(self) -> bool:
        return self._carrier is not None

    async def start(self, refusal: str) -> None:
        """Raises InputError, with the text `refusal`, if it is started already."""
        if self.is_started:
            raise InputError(refusal)
        self._reset()
        self._carrier = self._new_carrier()
        self.is_running = True
        try:
            await self._carrier.open()
        except BaseException:
            self._carrier, self.is_running = None, False
            raise
        self._clock.tick()  # Waiting for the carrier was no pause.
        self._tick()

    def _new_carrier(self) -> Carrier:
        listener = Listener(
            on_message=self._receive,
            on_connect=functools.partial(self.act, self.machine.connected),
            on_failure=self._break,
            on_link=functools.partial(self.act, self.machine.linked),
        )
        if self._settings.mesh:
            from .mesh.carrier import MeshCarrier  # Here, so that other starts do not wait for it.

            return MeshCarrier(self._settings, self._address, listener)
        return BrokerCarrier(self._settings, self._address, listener, self._port)

    async def stop(self) -> None:
        carrier, self._carrier, self.is_running = self._carrier, None, False
        if self._timer:
            self._timer.cancel()
        if carrier:
            await carrier.close()

    def _tick(self) -> None:
        paused_s = self._clock.tick()
        if paused_s > min(self._recent_pause_s(), self._settings.timeout_s):
            self._pause = (paused_s, self._clock.now())
        self._tick_at = math.inf
        self.act(self.machine.tick, paused_s)

    def _recent_pause_s(self) -> float:
        paused_s, ended_at = self._pause
        return (
            paused_s if self._clock.now() - ended_at < self._settings.timeout_s + LINGER_S else 0.0
        )

    def act(self, event: Callable[..., None], *arguments: object) -> None:
        """Give the machine an event. One that is cut short, even by Ctrl-C, ends the machine."""
        if self.is_running and (carrier := self._carrier):
            try:
                event(*arguments, self._clock.now())
                self._take_output(carrier)
            except BaseException as cause:  # Left to the event loop, it would hang the ring.
                self._abort(cause, carrier)

    def _receive(self, sender: int, payload: bytes) -> None:
        """As `act` does. Most events are messages, and Python is quicker at a plain call."""
        if self.is_running and (carrier := self._carrier) is not None:
            try:
                self.machine.receive(sender, payload, self._clock.now())
                self._take_output(carrier)
            except BaseException as cause:
                self._abort(cause, carrier)

    def _take_output(self, carrier: Carrier) -> None:
        output = self.machine.take_output()
        if output.events:
            self._pass_on(output.events, carrier)
        if output.messages:
            carrier.send(output.messages)
        if output.tick_at != self._tick_at and self._tick_at is not None:
            self._set_timer(output.tick_at)

    def _pass_on(self, events: list[object], carrier: Carrier) -> None:
        for event in events:
            if type(event) is Shortcut:
                carrier.send_shortcut(event)
            elif type(event) is Logged:
                logger.log(getattr(logging, event.level), "%s", event.line)
            elif type(event) is LinksWanted:
                carrier.keep_links(event)
            elif type(event) is Failed:
                self.error = self.error or self._true_cause(event.error, carrier)
                self._on_event(Failed(self.error))
            else:
                self._on_event(event)

    def _set_timer(self, tick_at: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._tick_at, delay_s = tick_at, tick_at - self._clock.now()
        self._timer = asyncio.get_running_loop().call_later(delay_s, self._tick)

    def _abort(self, cause: BaseException, carrier: Carrier) -> None:
        reason, error = "it failed", RingError(f"internal error: {cause!r}")
        if isinstance(cause, RingError):
            error = cause
        elif isinstance(cause, MemoryError) or not isinstance(cause, Exception):
            reason = (
                "it ran out of memory" if isinstance(cause, Exception) else "it was interrupted"
            )
            who = f"agent {self._address}" if self._address else "the coordinator"
            error = RingError(f"{who} has stopped, since {reason}")
        with contextlib.suppress(Exception):
            self.machine.abort(reason, self._clock.now())
            carrier.send(self.machine.take_output().messages)
        error.__cause__ = None if error is cause else cause
        self._break(error)
        if not isinstance(cause, Exception):
            raise cause

    def _true_cause(self, error: RingError, carrier: Carrier) -> RingError:
        """A silence is not the other side's fault if this process or its carrier was away."""
        timeout_s, agent = self._settings.timeout_s, self._address
        if isinstance(error, JoinTimeoutError):
            return carrier.outage(self._settings.join_timeout_s) or error
        if not isinstance(error, AgentLostError | CoordinatorLostError):
            return error
        paused_s = max(self._clock.paused_s(), self._recent_pause_s())
        is_named = agent in error.agents and not isinstance(error, AgentLeftError)
        if agent and paused_s > (0 if is_named else timeout_s):
            return AgentLostError(
                f"average {error.number}: the process of agent {agent} was blocked or frozen for "
                f"{paused_s:.1f} s, and the ring has ended meanwhile; use BlockingAgent, compute "
                "in a thread, or raise the timeout",
                agents=error.agents if is_named else (agent,),
                number=error.number,
                round=error.round,
                topic=error.topic,
            )
        return carrier.outage(timeout_s) or error

    def _break(self, error: RingError) -> None:
        self.error, self.is_running = self.error or error, False
        self._on_event(Failed(self.error))
        self._on_event(Stopped())
