"""Carries a member's messages over the mesh."""

import asyncio
import contextlib

from ...protocol.addresses import COORDINATOR, MAX_AGENTS
from ...protocol.errors import RingError
from ..access import Access
from ..carrier import Carrier, Listener
from .node import Node

# A process that is done relays a little longer, until its last words and those of others are out.
_LAST_RELAY_S = 0.25
_MAX_CLOSE_S = 2.0


class MeshCarrier(Carrier):
    """It names the sender that a message's key names. Any member can forge that."""

    def __init__(self, settings: Access, address: int, listener: Listener) -> None:
        self._address, self._listener = address, listener
        self._node = Node(settings, address, self._receive, listener.on_connect)

    async def open(self) -> None:
        await self._node.open(None)  # Peers may start in any order.

    def _receive(self, sender: str, payload: bytes) -> None:
        if sender.isascii() and sender.isdigit() and len(sender) < 8 and int(sender) <= MAX_AGENTS:
            self._listener.on_message(int(sender), payload)

    def send(self, messages: list[tuple[int, bytes]]) -> None:
        own, keys = self._address, self._node.keys
        self._node.router.send(
            [(keys.between(own, to), data, COORDINATOR not in (own, to)) for to, data in messages]
        )

    def outage(self, waited_s: float) -> RingError | None:
        return None if self._node.is_up else self._node.neighbours.unreachable(waited_s)

    async def close(self) -> None:
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_MAX_CLOSE_S):
                    if await self._node.router.links():
                        await asyncio.sleep(_LAST_RELAY_S)
        finally:
            await self._node.close()
