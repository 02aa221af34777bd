"""Carries a member's messages through the broker, on one topic for each sender and receiver."""

from ...protocol.errors import RingError
from ..carrier import Carrier, Listener
from ..settings import Settings
from .connection import Connection


class BrokerCarrier(Carrier):
    def __init__(self, settings: Settings, address: int, listener: Listener) -> None:
        self._settings = settings
        self._address = address
        self._listener = listener
        filters = settings.topics.heard_by(address)
        self._connection = Connection(
            settings, filters, self._receive, listener.on_connect, listener.on_failure
        )

    async def open(self) -> None:
        await self._connection.open(self._settings.connect_timeout_s)

    def _receive(self, topic: str, payload: bytes) -> None:
        if (sender := self._settings.topics.sender(topic, self._address)) is not None:
            self._listener.on_message(sender, payload)

    def send(self, messages: list[tuple[int, bytes]]) -> None:
        topic, address = self._settings.topics.between, self._address
        self._connection.send([(topic(address, to), payload) for to, payload in messages])

    def outage(self, waited_s: float) -> RingError | None:
        return None if self._connection.is_up else self._connection.unreachable(waited_s)

    async def close(self) -> None:
        await self._connection.close()
