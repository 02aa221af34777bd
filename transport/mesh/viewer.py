"""Gives `status` and the dashboard a mesh's heartbeats, results and links, under MQTT's topics."""

from collections.abc import Callable

from ...protocol.addresses import ALL, COORDINATOR
from ..access import Access
from .config import VIEWER
from .keys import LINKS, RESULT
from .node import Node


class MeshViewer(Node):
    def __init__(self, settings: Access, on_message: Callable[[str, bytes], None]) -> None:
        topics = settings.topics
        heartbeats = topics.between(COORDINATOR, ALL)
        topic_of = {str(COORDINATOR): heartbeats, RESULT: topics.result, LINKS: topics.links}

        def receive(sender: str, payload: bytes) -> None:
            if sender in topic_of:
                on_message(topic_of[sender], payload)

        super().__init__(settings, VIEWER, receive, on_connect=lambda: None)
