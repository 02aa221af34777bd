"""The dashboard's one connection, to the broker or the mesh. It waits for as long as it takes."""

import asyncio
import logging
import time

from ..protocol.errors import BrokerError
from ..transport.access import Access
from ..transport.mqtt.connection import BrokerConnection
from .home_assistant import BIRTH_TOPIC, OFFLINE, ONLINE, HomeAssistant, Publication
from .monitor import RingMonitor

logger = logging.getLogger("ringavg")

_TICK_S = 0.25
_CENTURY_S = 3e9
# How long the broker has to return what was published for Home Assistant.
_ECHO_S = 5.0


async def listen_on_mesh(settings: Access, monitor: RingMonitor) -> None:
    from ..transport.mesh.viewer import MeshViewer  # Zenoh is an extra.

    viewer = MeshViewer(settings, monitor.take)
    await viewer.open(_CENTURY_S)
    try:
        while True:
            monitor.is_connected = viewer.is_up
            await asyncio.sleep(_TICK_S)
    finally:
        await viewer.close()


class Listener:
    def __init__(
        self, settings: Access, monitor: RingMonitor, assistant: HomeAssistant | None
    ) -> None:
        self._settings, self._monitor, self._assistant = settings, monitor, assistant
        self._failure: BrokerError | None = None
        self._awaits_echo = assistant is not None

    def _receive(self, topic: str, payload: bytes) -> None:
        if topic.endswith("/home-assistant/availability"):
            self._awaits_echo = False
        elif self._assistant and (topic, payload) == (BIRTH_TOPIC, ONLINE):
            self._assistant.start_over()
        else:
            self._monitor.take(topic, payload)

    def _connected(self) -> None:
        self._monitor.is_connected = True
        if self._assistant:
            self._assistant.start_over()

    def _fail(self, error: BrokerError) -> None:
        self._failure = error

    async def run(self) -> None:
        """Ends only if it is cancelled, or with the broker's refusal."""
        assistant, filters, will = self._assistant, list(self._monitor.filters), None
        if assistant:
            topics = assistant.topics
            filters += [topics.availability, BIRTH_TOPIC, topics.state("+/availability")]
            will = (topics.availability, OFFLINE)
        connection = BrokerConnection(
            self._settings,
            filters,
            self._receive,
            self._connected,
            self._fail,
            on_retained=assistant.take_retained if assistant else None,
            will=will,
        )
        await connection.open(_CENTURY_S)
        opened_at = time.monotonic()
        try:
            while self._failure is None:
                self._monitor.is_connected = connection.is_up
                if assistant and connection.is_up:
                    for topic, payload, retain in self._news(assistant, opened_at):
                        connection.send([(topic, payload)], retain)
                await asyncio.sleep(_TICK_S)
            raise self._failure
        finally:
            if will:
                connection.send([will], retain=True)
            await connection.close()

    def _news(self, assistant: HomeAssistant, opened_at: float) -> list[Publication]:
        """It says "offline" until the broker echoes that. Retained messages have come by then."""
        now, availability = time.monotonic(), assistant.topics.availability
        if self._awaits_echo and now > opened_at + _ECHO_S:
            # Mosquitto drops a forbidden message in silence.
            self._awaits_echo = False
            logger.warning(
                "nothing published on %s comes back, so Home Assistant may hear nothing; use a "
                "login that may write its topics, as from `ringavg deploy hosts --home-assistant`",
                availability,
            )
        return [Publication(availability, OFFLINE)] if self._awaits_echo else assistant.news(now)
