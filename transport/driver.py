"""Runs a state machine on asyncio. The only place where one meets a carrier and the clock."""

import asyncio
import functools
import logging
import secrets
import sys
from collections.abc import Callable
from typing import Generic, TypeVar

from ..protocol.errors import (
    AgentLeftError,
    AgentLostError,
    CoordinatorLostError,
    InputError,
    JoinTimeoutError,
    RingError,
)
from ..protocol.machine import Machine
from ..protocol.pacing import LINGER_S
from .carrier import Carrier, Listener
from .clock import Clock
from .mqtt.carrier import BrokerCarrier
from .settings import Settings

logger = logging.getLogger("ringavg")

M = TypeVar("M", bound=Machine)


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()  # The default loop cannot watch paho's socket.
    import uvloop

    return uvloop.new_event_loop()


class Driver(Generic[M]):
    """Each `start` gives `build` a new incarnation and the time. `react` follows every event."""

    def __init__(
        self,
        settings: Settings,
        build: Callable[[str, float], M],
        react: Callable[[], None],
        carrier: Callable[[Settings, int, Listener], Carrier] = BrokerCarrier,
    ) -> None:
        self._settings = settings
        self._build = build
        self._react = react
        self._new_carrier = carrier
        # Whether the machine is being driven. If not, nothing is worth waiting for.
        self.is_running = False
        self._carrier: Carrier | None = None
        self._reset()

    def _reset(self) -> None:
        self._clock = Clock(self._settings.timeout_s)
        self.machine = self._build(secrets.token_hex(8), self._clock.now())
        self._links = self.machine.wanted_links
        self.error: RingError | None = None
        self._timer: asyncio.TimerHandle | None = None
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
        machine = self.machine
        listener = Listener(
            functools.partial(self.act, machine.receive),
            functools.partial(self.act, machine.connected),
            self._break,
            functools.partial(self.act, machine.linked),
        )
        self._carrier = self._new_carrier(self._settings, machine.address, listener)
        self.is_running = True
        try:
            await self._carrier.open()
        except BaseException:
            self._carrier, self.is_running = None, False
            raise
        self._clock.tick()  # Waiting for the carrier was no pause.
        self._tick()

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
        self.act(self.machine.tick, paused_s)
        self._timer = asyncio.get_running_loop().call_later(self.machine.tick_s, self._tick)

    def _recent_pause_s(self) -> float:
        paused_s, ended_at = self._pause
        return (
            paused_s if self._clock.now() - ended_at < self._settings.timeout_s + LINGER_S else 0.0
        )

    def act(self, event: Callable[..., None], *arguments: object) -> None:
        if not (self.is_running and self._carrier):
            return None
        machine = self.machine
        try:
            event(*arguments, self._clock.now())
        except Exception as cause:  # Such as MemoryError. Left to the event loop, it would hang.
            error = RingError(f"internal error: {cause!r}")
            error.__cause__ = cause
            return self._break(error)
        if machine.wanted_links is not self._links:
            self._links = machine.wanted_links
            self._carrier.keep_links(self._links)
        if machine.outbox:
            self._carrier.send(machine.outbox)
            machine.outbox.clear()
        while machine.logged:
            level, line = machine.logged.pop(0)
            logger.log(getattr(logging, level), "%s", line)
        if machine.error and not self.error:
            self.error = self._true_cause(machine.error, self._carrier)
        return self._react()

    def _true_cause(self, error: RingError, carrier: Carrier) -> RingError:
        """A silence is not the other side's fault if this process or its carrier was away."""
        timeout_s, agent = self._settings.timeout_s, self.machine.address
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
        self._react()
