"""Gives `status` and the dashboard a mesh's heartbeats, results and links, under MQTT's topics."""

from collections.abc import Callable

from ...protocol.addresses import ALL, COORDINATOR
from ..access import Access
from .config import VIEWER
from .keys import LINKS, RESULT
from .node import Node


class MeshViewer:
    def __init__(
        self,
        settings: Access,
        on_message: Callable[[str, bytes], None],
        on_connect: Callable[[], None] = lambda: None,
    ) -> None:
        self._settings, self._on_message, self._on_connect = settings, on_message, on_connect
        topics = settings.topics
        heartbeats = topics.between(COORDINATOR, ALL)
        self._topics = {str(COORDINATOR): heartbeats, RESULT: topics.result, LINKS: topics.links}
        self._node: Node | None = None

    @property
    def is_up(self) -> bool:
        return self._node is not None and self._node.neighbours.is_linked

    async def open(self, patience_s: float) -> None:
        self._node = Node(self._settings, VIEWER, self._receive, self._on_connect)
        await self._node.open(patience_s)

    def _receive(self, sender: str, payload: bytes) -> None:
        if topic := self._topics.get(sender):
            self._on_message(topic, payload)

    async def close(self) -> None:
        if self._node:
            await self._node.close()
