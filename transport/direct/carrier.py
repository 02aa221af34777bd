"""Carries an agent's messages on direct links where it has them, and else through the broker."""

from typing import TYPE_CHECKING

from ...protocol.errors import RingError
from ..carrier import Carrier, Listener
from ..mqtt.carrier import BrokerCarrier
from ..settings import Settings
from .ports import Port

if TYPE_CHECKING:
    from .partner_links import PartnerLinks

_CARD_MARK = b"RL"


class DirectCarrier(Carrier):
    def __init__(self, settings: Settings, address: int, listener: Listener, port: Port | None):
        self._settings = settings
        self._address = address
        self._listener = listener
        self._port = port
        self._broker = BrokerCarrier(settings, address, listener._replace(on_message=self._receive))
        self._links: PartnerLinks | None = None

    def _ensure_links(self) -> "PartnerLinks":
        if self._links is None:
            from .partner_links import (
                PartnerLinks,
            )  # Only now, so that other agents load no cryptography.

            def post(peer: int, payload: bytes) -> None:
                self._broker.send([(peer, payload)])

            self._links = PartnerLinks(self._settings, self._address, self._listener, post)
        return self._links

    async def open(self) -> None:
        try:
            if self._port:
                links, bound = self._ensure_links(), self._port.bind()
                number, url = bound.getsockname()[1], self._settings.urls[0]
                await links.serve(bound)
                links.advertised = await self._port.advertised(number, (url.host, url.port))
            await self._broker.open()
        except BaseException:
            if self._links:
                await self._links.close()
            raise

    def keep_links(self, peers: frozenset[int]) -> None:
        if peers or self._links:
            self._ensure_links().keep(peers)

    def _receive(self, sender: int, payload: bytes) -> None:
        if self._links and payload.startswith(_CARD_MARK):
            self._links.take_card(sender, payload)
        else:
            self._listener.on_message(sender, payload)

    def send(self, messages: list[tuple[int, bytes]]) -> None:
        if relayed := self._links.send(messages) if self._links else messages:
            self._broker.send(relayed)

    def outage(self, waited_s: float) -> RingError | None:
        return self._broker.outage(waited_s)

    async def close(self) -> None:
        try:
            if self._links:
                await self._links.close()
        finally:
            await self._broker.close()
