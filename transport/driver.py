"""Runs a state machine on asyncio. The only place where one meets MQTT and the clock."""

import asyncio
import logging
import secrets
import sys
from collections.abc import Callable
from typing import Generic, TypeVar

from ..protocol.errors import AgentLostError, CoordinatorLostError, JoinTimeoutError, RingError
from ..protocol.machine import Machine
from .clock import Clock
from .connection import Connection
from .settings import Settings

logger = logging.getLogger("ringavg")

M = TypeVar("M", bound=Machine)


def new_event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.SelectorEventLoop()  # The default loop cannot watch paho's socket.
    import uvloop

    return uvloop.new_event_loop()


class Driver(Generic[M]):
    """`build` gets a fresh incarnation and the time. `react` is called after every event."""

    def __init__(
        self, settings: Settings, build: Callable[[str, float], M], react: Callable[[], None]
    ) -> None:
        self._settings = settings
        self._react = react
        self._clock = Clock()
        self.machine = machine = build(secrets.token_hex(8), self._clock())
        self.error: RingError | None = None
        # Set when the machine can no longer be driven, so that nothing is worth waiting for.
        self.is_broken = False
        self._timer: asyncio.TimerHandle | None = None
        self._connection = Connection(
            settings,
            settings.topics.heard_by(machine.address),
            lambda topic, payload: self.act(machine.receive, topic, payload),
            lambda: self.act(machine.connected),
            self._break,
        )

    async def start(self) -> None:
        await self._connection.open(self._settings.connect_timeout_s)
        self._tick()

    async def stop(self) -> None:
        self.is_broken = True
        if self._timer:
            self._timer.cancel()
        await self._connection.close()

    def _tick(self) -> None:
        self.act(self.machine.tick)
        self._timer = asyncio.get_running_loop().call_later(self.machine.tick_s, self._tick)

    def act(self, event: Callable[..., None], *arguments: object) -> None:
        if self.is_broken:
            return None
        machine = self.machine
        try:
            event(*arguments, self._clock())
        except Exception as cause:  # Such as MemoryError. Left to the event loop, it would hang.
            error = RingError(f"internal error: {cause!r}")
            error.__cause__ = cause
            return self._break(error)
        if machine.outbox:
            self._connection.send(machine.outbox)
            machine.outbox.clear()
        while machine.notices:
            logger.info("%s", machine.notices.pop(0))
        if machine.error and not self.error:
            self.error = self._blame(machine.error)
        return self._react()

    def _blame(self, error: RingError) -> RingError:
        """Silence is nobody's fault but the broker's while the broker is away."""
        if not self._connection.is_up:
            if isinstance(error, JoinTimeoutError):
                return self._connection.unreachable(self._settings.join_timeout_s)
            if isinstance(error, AgentLostError | CoordinatorLostError):
                return self._connection.unreachable(self._settings.timeout_s)
        return error

    def _break(self, error: RingError) -> None:
        self.error, self.is_broken = self.error or error, True
        self._react()
