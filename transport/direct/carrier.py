"""Carries a member's messages on direct links where it has them, and else through the broker."""

import asyncio
from typing import TYPE_CHECKING

from ...protocol.machine import LinksWanted, Shortcut
from ..access import Access
from ..carrier import Listener
from ..mqtt.carrier import BrokerCarrier
from .ports import Port

if TYPE_CHECKING:
    from .partner_links import PartnerLinks

_CARD_MARK = b"RL"


class DirectCarrier(BrokerCarrier):
    def __init__(
        self, settings: Access, address: int, listener: Listener, port: Port | None = None
    ) -> None:
        super().__init__(settings, address, listener._replace(on_connect=self._connected))
        self._address = address
        self._on_connect = listener.on_connect
        self._port = port
        self._links: PartnerLinks | None = None
        self._advertising: asyncio.Task[None] | None = None

    def _ensure_links(self) -> "PartnerLinks":
        if self._links is None:
            from .partner_links import PartnerLinks  # So that other rings load no cryptography.

            self._links = PartnerLinks(self._settings, self._address, self._listener, super().send)
        return self._links

    async def open(self) -> None:
        try:
            if self._port:
                await self._ensure_links().serve(bound := self._port.bind())
                self._bound_port: int = bound.getsockname()[1]
            await super().open()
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
        self._on_connect()

    def keep_links(self, wanted: LinksWanted) -> None:
        if wanted.peers or self._links:
            self._ensure_links().keep(wanted)

    def send_shortcut(self, shortcut: Shortcut) -> None:
        # A ring that went on without its broker would commit results that nobody else hears of.
        if self._links and self._connection.is_up:
            self._links.send_shortcut(shortcut)

    def _receive(self, topic: str, payload: bytes) -> None:
        if not (self._links and payload.startswith(_CARD_MARK)):
            super()._receive(topic, payload)
        elif (sender := self._sender_of(topic)) is not None:
            self._links.take_card(sender, payload)

    def send(self, messages: list[tuple[int, bytes]]) -> None:
        if relayed := self._links.send(messages) if self._links else messages:
            super().send(relayed)

    async def close(self) -> None:
        if self._advertising:
            self._advertising.cancel()
        try:
            if self._links:
                await self._links.close()
        finally:
            await super().close()
