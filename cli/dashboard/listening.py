"""The dashboard's one connection to the broker, which it waits for as long as it takes."""

import asyncio
import logging
import time

from ...protocol.errors import BrokerError
from ...transport.mqtt.connection import Connection
from ...transport.settings import Settings
from .home_assistant import OFFLINE, HomeAssistant
from .watch import Watch

logger = logging.getLogger("ringavg")

_TICK_S = 0.25
_CENTURY_S = 3e9
# How long the broker has to return what was published for Home Assistant.
_ECHO_S = 5.0


class Listener:
    def __init__(self, settings: Settings, watch: Watch, assistant: HomeAssistant | None) -> None:
        self._watch = watch
        self._assistant = assistant
        self._failure: BrokerError | None = None
        self._awaits_echo = assistant is not None
        self._availability = assistant.topics.availability if assistant else None
        self._connection = Connection(
            settings,
            watch.filters + ([self._availability] if self._availability else []),
            self._receive,
            self._connected,
            self._fail,
            will=(self._availability, OFFLINE) if self._availability else None,
        )

    def _receive(self, topic: str, payload: bytes) -> None:
        if topic.endswith("/home-assistant/availability"):
            self._awaits_echo = False
        else:
            self._watch.take(topic, payload)

    def _connected(self) -> None:
        self._watch.is_connected = True
        if self._assistant:
            self._assistant.start_over()

    def _fail(self, error: BrokerError) -> None:
        self._failure = error

    async def run(self) -> None:
        """Ends only if it is cancelled, or with the broker's refusal."""
        connection = self._connection
        await connection.open(_CENTURY_S)
        opened_at = time.monotonic()
        try:
            while self._failure is None:
                self._watch.is_connected = connection.is_up
                if self._assistant and connection.is_up:
                    connection.send(self._assistant.news(time.monotonic()), retain=True)
                    self._check_echo(opened_at)
                await asyncio.sleep(_TICK_S)
            raise self._failure
        finally:
            if self._availability:
                connection.send([(self._availability, OFFLINE)], retain=True)
            await connection.close()

    def _check_echo(self, opened_at: float) -> None:
        """Mosquitto drops a forbidden message in silence."""
        if self._awaits_echo and time.monotonic() > opened_at + _ECHO_S:
            self._awaits_echo = False
            logger.warning(
                "nothing published on %s comes back, so Home Assistant may hear nothing; use a "
                "login that may write its topics, as from `ringavg deploy hosts --home-assistant`",
                self._availability,
            )
