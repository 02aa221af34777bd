"""Carries estimates to and from the neighbours, in chunks, over links that may lose anything.

The receiver drives: a sender offers the first chunks unasked, and everything more, or again, is
asked for. A slow receiver is therefore never flooded, and a lost chunk costs only itself. An
overdue chunk is first probed for, since sending it twice would make a slow link slower still.

A direct link has a wider window, and carries a run of chunks as one message. Positions mean the
same on both kinds, so an estimate that began on a direct link can be finished through the broker.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..algorithm.arithmetic import Bytes
from ..protocol.messages import (
    DIRECT_RUN,
    DIRECT_WINDOW,
    WINDOW,
    Chunk,
    Message,
    Probe,
    Sent,
    Want,
    Welcome,
)
from .window import Window

Send = Callable[[int, Message], None]

# On a grid, every partner can be ahead at once; the rest is room for stale chunks.
MAX_EARLY = 8 * WINDOW
# An estimate this small answers a probe itself, which saves a round trip.
_SMALL_BYTES = 1_000


class Key(NamedTuple):
    """Which exchange a chunk belongs to."""

    peer: int
    epoch: str
    number: int
    step: int


def key_of(peer: int, message: Chunk | Want | Probe | Sent) -> Key:
    return Key(peer, message.epoch, message.number, message.step)


class Links:
    def __init__(self, send: Send, window: Window) -> None:
        self.send = send
        self.window = window
        # An estimate is kept until the neighbour is known to have it: two a link at most.
        self.kept: dict[Key, tuple[bytes, Bytes, int]] = {}
        self.early: dict[tuple[Key, int], Chunk] = {}
        # The partners whose messages take a direct link, or wait for one that is being made.
        self.direct: set[int] = set()

    def offer(self, key: Key, digest: bytes, data: Bytes, welcome: Welcome) -> None:
        self.kept[key] = (digest, data, welcome.chunk_bytes)
        self._send_chunks(key, range(DIRECT_WINDOW if key.peer in self.direct else welcome.unasked))

    def take(self, peer: int, message: Message, epoch: str | None, at: tuple[int, int]) -> None:
        """Deal with what the open exchange has no use for. `at` is its number and step."""
        if isinstance(message, Want | Probe):
            self._serve(peer, message)
        elif isinstance(message, Chunk) and (
            message.epoch != epoch or (message.number, message.step) >= at
        ):
            # It may be early. A stale one is never asked for, and newer ones push it out.
            self.early[key_of(peer, message), message.position] = message
            if len(self.early) > MAX_EARLY:
                del self.early[next(iter(self.early))]

    def _serve(self, peer: int, request: Want | Probe) -> None:
        key = key_of(peer, request)
        if key not in self.kept:
            return
        _, data, chunk_bytes = self.kept[key]
        if isinstance(request, Want):
            self._send_chunks(key, request.chunks)
            if not request.chunks:
                del self.kept[key]
        elif len(data) <= min(_SMALL_BYTES, chunk_bytes):
            self._send_chunks(key, [0])
        else:
            self.send(peer, Sent(**request.model_dump()))

    def _send_chunks(self, key: Key, positions: Sequence[int]) -> None:
        digest, data, size = self.kept[key]
        if len(data) <= size:
            runs: Iterable[tuple[int, int]] = [(position, 1) for position in positions[:1]]
        elif key.peer in self.direct:
            runs = _runs(positions)
        else:
            runs = ((position, 1) for position in positions[:WINDOW])
        for position, length in runs:
            if position * size >= len(data):
                return
            part = data[position * size : (position + length) * size]
            self.send(key.peer, Chunk(*key[1:], digest, len(data), position, part))

    def forget_before(self, key: Key) -> None:
        """A neighbour that has begun this exchange has all of the earlier ones."""
        for old in [k for k in self.kept if k.peer == key.peer and k.step < key.step]:
            del self.kept[old]

    def take_early(self, key: Key) -> list[Chunk]:
        if not self.early:
            return []
        return [self.early.pop(slot) for slot in list(self.early) if slot[0] == key]


def _runs(positions: Iterable[int]) -> Iterator[tuple[int, int]]:
    """The first position and the length of each run of consecutive ones."""
    first = length = 0
    for position in positions:
        if length and (position != first + length or length == DIRECT_RUN):
            yield first, length
            length = 0
        first, length = position - length, length + 1
    if length:
        yield first, length


class Incoming:
    """One estimate on its way in."""

    def __init__(self, key: Key, welcome: Welcome, max_bytes: int, links: Links) -> None:
        self.key = key
        self.count = 0
        # Requests sent since the neighbour last said anything at all.
        self.unanswered = 0
        self._chunk_bytes = welcome.chunk_bytes
        self._max_bytes = max_bytes
        self._links = links
        self._buffer: memoryview | None = None
        self._have: set[int] = set()
        self._asked = welcome.unasked
        self._wants = 0

    def add(self, chunk: Chunk) -> Bytes | None:
        """The whole estimate, once this chunk completes it."""
        size, total, length = self._chunk_bytes, chunk.total_bytes, len(chunk.data)
        start = chunk.position * size
        end = start + length
        if total > self._max_bytes or end > total or (length % size and end < total):
            return None
        if length == total:
            return chunk.data
        if self._buffer is None:
            self._buffer = np.empty(total, np.uint8).data
        positions = range(chunk.position, -(-end // size))
        if total != len(self._buffer) or self._have.issuperset(positions):
            return None
        self._buffer[start:end] = chunk.data
        self._have.update(positions)
        self.count, chunks = len(self._have), -(-total // size)
        window = self._links.window.after_chunk(self.key.peer)
        if self.count == chunks:
            self._want([])
            return self._buffer
        if length > size and self.key.peer in self._links.direct:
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

    def ask_for_lost(self, sent: Sent) -> None:
        """Ask for what did not arrive, unless chunks asked for since the probe are on their way."""
        if sent.serial == self._wants:
            self._want(
                [at for at in range(max(self._asked, self.count + 1)) if at not in self._have][
                    :WINDOW
                ]
            )

    def _want(self, chunks: list[int]) -> None:
        self._wants += 1
        peer, epoch, number, step = self.key
        self._links.send(peer, Want(epoch=epoch, number=number, step=step, chunks=chunks))
