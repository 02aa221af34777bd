"""One estimate on its way in, in several chunks or overdue."""

from collections.abc import Callable

import numpy as np

from ..protocol.messages import DIRECT_WINDOW, WINDOW, Chunk, Message, Probe, Sent, Want, Welcome
from .links import Key, Links


class Incoming:
    """`room` may give a buffer for an estimate of some size, if it has a place ready."""

    def __init__(
        self,
        key: Key,
        welcome: Welcome,
        max_bytes: int,
        room: Callable[[int], memoryview | None],
        links: Links,
    ) -> None:
        self.key = key
        self.count = 0
        # Requests sent since the neighbour last said anything at all.
        self.unanswered = 0
        self._chunk_bytes = welcome.chunk_bytes
        self._max_bytes = max_bytes
        self._room = room
        self._links = links
        self._buffer: memoryview | None = None
        self._have: set[int] = set()
        self._asked = welcome.unasked
        self._wants = 0

    def add(self, chunk: Chunk) -> memoryview | None:
        """The whole estimate, once this chunk completes it."""
        self.unanswered = 0
        size, total, length = self._chunk_bytes, chunk.total_bytes, len(chunk.data)
        start = chunk.position * size
        end = start + length
        if total > self._max_bytes or end > total or (length % size and end < total):
            return None
        if self._buffer is None:
            self._buffer = self._room(total) or np.empty(total, np.uint8).data
        positions = range(chunk.position, -(-end // size))
        if total != len(self._buffer) or self._have.issuperset(positions):
            return None
        self._buffer[start:end] = chunk.data
        self._have.update(positions)
        self.count, chunks = len(self._have), -(-total // size)
        window = self._links.window.after_chunk(self.key[0])
        if self.count == chunks:
            self._want([])
            return self._buffer
        if length > size and self.key[0] in self._links.direct:
            window = DIRECT_WINDOW
            self._asked = max(self._asked, window) if start == 0 else self._asked
        if self._asked < chunks and self._asked - self.count <= window // 2:
            first = max(self._asked, self.count)
            self._asked = min(chunks, self.count + window)
            self._want(list(range(first, self._asked)))
        return None

    def forget_requests(self) -> None:
        """The direct link has failed, and the broker must not be asked for its whole window."""
        self._asked = min(self._asked, self.count + 1)

    def probe(self) -> None:
        self.unanswered += 1
        peer, epoch, number, step = self.key
        self._links.send(peer, Probe(epoch=epoch, number=number, step=step, serial=self._wants))

    def hear(self, message: Message) -> None:
        """Ask for what did not arrive, unless chunks asked for since the probe are on their way."""
        self.unanswered = 0
        if isinstance(message, Sent) and (
            message.epoch,
            message.number,
            message.step,
            message.serial,
        ) == (*self.key[1:], self._wants):
            self._want(
                [at for at in range(max(self._asked, self.count + 1)) if at not in self._have][
                    :WINDOW
                ]
            )

    def _want(self, chunks: list[int]) -> None:
        self._wants += 1
        peer, epoch, number, step = self.key
        self._links.send(peer, Want(epoch=epoch, number=number, step=step, chunks=chunks))
