"""Carries a member's messages through the broker, except those for which it has a direct link.

The broker has one topic for each sender and receiver.
"""

import asyncio
from functools import lru_cache, partial
from typing import TYPE_CHECKING

from ...protocol.errors import RingError
from ...protocol.machine import LinksWanted, Shortcut
from ..access import Access
from ..carrier import Carrier, Listener
from ..direct.ports import Port
from .connection import PATIENT_OPEN_S, BrokerConnection

if TYPE_CHECKING:
    from ..direct.partner_links import PartnerLinks

_CACHED = 512
# How a card begins. Partners trade those through the broker, to make their link.
_CARD_MARK = b"RL"


class BrokerCarrier(Carrier):
    """With a `port`, it listens there for direct links."""

    def __init__(
        self, settings: Access, address: int, listener: Listener, port: Port | None
    ) -> None:
        self._settings, self._address, self._listener = settings, address, listener
        self._port = port
        # Both are asked for with every message, and nearly always for the same few members.
        self._topic_to = lru_cache(_CACHED)(partial(settings.topics.between, address))
        self._sender_of = lru_cache(_CACHED)(partial(settings.topics.sender, receiver=address))
        self._connection = BrokerConnection(
            settings,
            settings.topics.heard_by(address),
            self._receive,
            self._connected,
            listener.on_failure,
        )
        self._links: PartnerLinks | None = None
        self._advertising: asyncio.Task[None] | None = None

    def _ensure_links(self) -> "PartnerLinks":
        if self._links is None:
            # Here, so that a ring with no direct links loads no cryptography.
            from ..direct.partner_links import PartnerLinks

            self._links = PartnerLinks(self._settings, self._address, self._listener, self._publish)
        return self._links

    async def open(self) -> None:
        try:
            if self._port:
                await self._ensure_links().serve(bound := self._port.bind())
                self._bound_port: int = bound.getsockname()[1]
            if self._settings.is_patient:
                await self._connection.open(PATIENT_OPEN_S, is_needed=False)
            else:
                await self._connection.open(self._settings.connect_timeout_s)
        except BaseException:
            await self.close()
            raise

    def _connected(self) -> None:
        """The network may have come up only now, or this host may have a new address."""
        if self._advertising:
            self._advertising.cancel()
        if self._port and self._links:
            url, tell = self._connection.url, self._links.advertise
            self._advertising = asyncio.create_task(self._port.find(self._bound_port, url, tell))
        self._listener.on_connect()

    def _receive(self, topic: str, payload: bytes) -> None:
        if (sender := self._sender_of(topic)) is None:
            return
        if self._links and payload.startswith(_CARD_MARK):
            self._links.take_card(sender, payload)
        else:
            self._listener.on_message(sender, payload)

    def send(self, messages: list[tuple[int, bytes]]) -> None:
        if relayed := messages if self._links is None else self._links.send(messages):
            self._publish(relayed)

    def _publish(self, messages: list[tuple[int, bytes]]) -> None:
        self._connection.send([(self._topic_to(to), payload) for to, payload in messages])

    def keep_links(self, wanted: LinksWanted) -> None:
        if wanted.peers or self._links:
            self._ensure_links().keep(wanted)

    def send_shortcut(self, shortcut: Shortcut) -> None:
        # A ring that went on without its broker would commit results that nobody else hears of.
        if self._links and self._connection.is_up:
            self._links.send_shortcut(shortcut)

    def outage(self, waited_s: float) -> RingError | None:
        return None if self._connection.is_up else self._connection.unreachable(waited_s)

    async def close(self) -> None:
        if self._advertising:
            self._advertising.cancel()
        try:
            if self._links:
                await self._links.close()
        finally:
            await self._connection.close()
