"""Carries a member's messages through the broker, on one topic for each sender and receiver."""

from functools import lru_cache, partial

from ...protocol.errors import RingError
from ..access import Access
from ..carrier import Carrier, Listener
from .connection import PATIENT_OPEN_S, BrokerConnection

_CACHED = 512


class BrokerCarrier(Carrier):
    def __init__(self, settings: Access, address: int, listener: Listener) -> None:
        self._settings = settings
        # Both are asked for with every message, and nearly always for the same few members.
        self._topic_to = lru_cache(_CACHED)(partial(settings.topics.between, address))
        self._sender_of = lru_cache(_CACHED)(partial(settings.topics.sender, receiver=address))
        self._listener = listener
        filters = settings.topics.heard_by(address)
        self._connection = BrokerConnection(
            settings, filters, self._receive, listener.on_connect, listener.on_failure
        )

    async def open(self) -> None:
        if self._settings.is_patient:
            await self._connection.open(PATIENT_OPEN_S, is_needed=False)
        else:
            await self._connection.open(self._settings.connect_timeout_s)

    def _receive(self, topic: str, payload: bytes) -> None:
        if (sender := self._sender_of(topic)) is not None:
            self._listener.on_message(sender, payload)

    def send(self, messages: list[tuple[int, bytes]]) -> None:
        self._connection.send([(self._topic_to(to), payload) for to, payload in messages])

    def outage(self, waited_s: float) -> RingError | None:
        return None if self._connection.is_up else self._connection.unreachable(waited_s)

    async def close(self) -> None:
        await self._connection.close()
