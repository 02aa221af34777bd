"""Receives the partners' estimates. Every chunk, early or not, is `put` here and then taken."""

from collections import deque
from collections.abc import Callable

import numpy as np
from msgspec import Struct, field

from ...algorithm.arithmetic import Bytes, Weighted
from ...algorithm.plan import Move, Trader
from ...protocol.machine import Context
from ...protocol.messages import (
    DIRECT_WINDOW,
    WINDOW,
    Chunk,
    Describe,
    Message,
    Probe,
    Sent,
    Unopened,
    Want,
    Welcome,
)
from ...protocol.pacing import backlog_interval
from ...protocol.wire import opened
from .links import DirectLinks
from .sender import Sender

# What a chunk belongs to: the partner, epoch, number and exchange.
Key = tuple[int, str, int, int]

# On a grid, every partner can be ahead at once; the rest is room for stale exchanges.
_MAX_EXCHANGES = 24


class Incoming(Struct):
    """The estimate of the open exchange."""

    peer: int
    key: Key
    trader: Trader
    move: Move
    # Set if it has come as one short chunk. The fields below are then not needed.
    whole: bytes | None = None
    # The chunks below this have been asked for, or come unasked.
    asked: int = 1
    have: set[int] = field(default_factory=set)
    # The first chunk that has yet to come.
    gapless: int = 0
    buffer: memoryview | None = None
    # Whether the partner's chunks show that it averages something else.
    differs: bool = False
    # Requests sent in all, and probes sent since the partner last said anything.
    wants: int = 0
    unanswered: int = 0


class Receiver:
    def __init__(
        self, context: Context, links: DirectLinks, sender: Sender, timeout_s: float
    ) -> None:
        self._context = context
        self._links = links
        self._sender = sender
        self._timeout_s = timeout_s
        self.incoming: Incoming | None = None
        self._describe: Callable[[], Describe | None] | None = None
        # For each exchange, the chunks that have yet to be taken, by position.
        self._chunks: dict[Key, dict[int, Chunk]] = {}
        # When the latest chunks came from each partner.
        self._arrivals: dict[int, deque[float]] = {}

    def begin(
        self, welcome: Welcome, number: int, digest: bytes, describe: Callable[[], Describe | None]
    ) -> None:
        """What is expected from now on belongs to this average, which `describe` explains."""
        self._welcome, self._number, self._digest = welcome, number, digest
        self._describe = describe
        for key in list(self._chunks):
            if key[1] == welcome.epoch and key[2] < number:
                del self._chunks[key]

    def expect(self, peer: int, trader: Trader, move: Move) -> bool:
        """Open an exchange. True if some of the partner's estimate has come already."""
        key = (peer, self._welcome.epoch, self._number, move.step)
        self.incoming = Incoming(peer, key, trader, move)
        return key in self._chunks

    def end(self) -> None:
        """This agent waits for no more of the average."""
        self.incoming = self._describe = None

    def forget(self) -> None:
        self._chunks.clear()

    def copy_buffer(self) -> None:
        """The open exchange may lie in an array that the program is about to get back."""
        if (incoming := self.incoming) and incoming.buffer:
            incoming.buffer = np.array(incoming.buffer).data

    def put(self, peer: int, chunk: Chunk) -> bool:
        """Keep a chunk; true if it is for the open exchange. Newer ones push a stale one out."""
        key = (peer, chunk.epoch, chunk.number, chunk.exchange)
        incoming = self.incoming
        if incoming is not None and incoming.key == key and type(data := chunk.data) is bytes:
            is_whole = len(data) == chunk.total_bytes and not (chunk.position or chunk.weight)
            if is_whole and chunk.digest == self._digest:
                incoming.whole = data
                return True
        chunks = self._chunks.setdefault(key, {})
        if len(chunks) < WINDOW:
            chunks[chunk.position] = chunk
        if len(self._chunks) > _MAX_EXCHANGES:
            del self._chunks[next(iter(self._chunks))]
        return incoming is not None and incoming.key == key

    def take(self, incoming: Incoming) -> Bytes | None:
        """The estimate, if all of it has come."""
        for chunk in self._chunks.pop(incoming.key, {}).values():
            if chunk.digest != self._digest:
                if not incoming.differs:
                    incoming.differs = True
                    self.ask_again(incoming)
                continue
            is_whole = len(chunk.data) == chunk.total_bytes and not chunk.position
            if data := _placed(incoming, chunk) if is_whole else self._add(incoming, chunk):
                return Weighted.of(data, chunk.weight) if chunk.weight else data
        return None

    def _add(self, incoming: Incoming, chunk: Chunk) -> Bytes | None:
        """The estimate's bytes, if this chunk completes them."""
        incoming.unanswered = 0
        peer, trader, move = incoming.peer, incoming.trader, incoming.move
        size, total, length = self._welcome.rules.chunk_bytes, chunk.total_bytes, len(chunk.data)
        start = chunk.position * size
        end = start + length
        if total > trader.max_bytes(move) or end > total or (length % size and end < total):
            return None
        if incoming.buffer is None:
            incoming.buffer = trader.room(move, total) or np.empty(total, np.uint8).data
        positions = range(chunk.position, -(-end // size))
        if total != len(incoming.buffer) or incoming.have.issuperset(positions):
            return None
        # Damage shows only once a chunk is opened, so that must not be done over a sound one.
        data = chunk.data if incoming.have.isdisjoint(positions) else opened(chunk.data)
        if not (data and _write_into(incoming.buffer[start:end], data)):
            return None
        incoming.have.update(positions)
        while incoming.gapless in incoming.have:
            incoming.gapless += 1
        trader.note_progress(move, incoming.buffer[: incoming.gapless * size])
        count, chunks, window = len(incoming.have), -(-total // size), self._window(peer)
        if count == chunks:
            self._want(incoming, [])
            return incoming.buffer
        if length > size and peer in self._links.usable:
            window = DIRECT_WINDOW
            incoming.asked = max(incoming.asked, window) if start == 0 else incoming.asked
        if incoming.asked < chunks and incoming.asked - count <= window // 2:
            first, incoming.asked = max(incoming.asked, count), min(chunks, count + window)
            self._want(incoming, list(range(first, incoming.asked)))
        return None

    def _window(self, peer: int) -> int:
        """Count a chunk that has just come, and say how many may be on their way.

        Heartbeats wait behind chunks, so on a slow link a full window would make a live process
        seem silent. So ask for only as many as came in the last `backlog_interval`. Those take the
        link about as long again. On a fast link, the number doubles with each round trip.
        """
        now, arrivals = self._context.now, self._arrivals.setdefault(peer, deque(maxlen=WINDOW))
        arrivals.append(now)
        while arrivals[0] < now - backlog_interval(self._timeout_s, self._welcome.rules.beat_s):
            arrivals.popleft()
        return len(arrivals)

    def lose_link(self, peer: int) -> bool:
        """True if the open exchange used that link. Its window shrinks to suit the broker."""
        if (incoming := self.incoming) is None or incoming.peer != peer:
            return False
        incoming.asked = min(incoming.asked, len(incoming.have) + 1)
        return True

    def ask_again(self, incoming: Incoming) -> None:
        peer, epoch, number, exchange = incoming.key
        if described := incoming.differs and self._describe and self._describe():
            return self._sender.send(peer, described)
        incoming.unanswered += 1
        probe = Probe(epoch=epoch, number=number, exchange=exchange, serial=incoming.wants)
        return self._sender.send(peer, probe)

    def hear(self, peer: int, message: Message) -> None:
        """Ask for what did not arrive, unless chunks asked for since the probe are on their way."""
        if (incoming := self.incoming) is None or incoming.peer != peer:
            return
        incoming.unanswered = 0
        if isinstance(message, Sent) and message.serial == incoming.wants:
            asked = range(max(incoming.asked, len(incoming.have) + 1))
            if (peer, message.epoch, message.number, message.exchange) == incoming.key:
                self._want(incoming, [at for at in asked if at not in incoming.have][:WINDOW])

    def _want(self, incoming: Incoming, chunks: list[int]) -> None:
        incoming.wants += 1
        peer, epoch, number, exchange = incoming.key
        self._sender.send(peer, Want(epoch=epoch, number=number, exchange=exchange, chunks=chunks))


def _write_into(room: memoryview, data: Bytes | Unopened) -> bool:
    """False if the data turns out to be damaged."""
    if isinstance(data, Unopened):
        return data.open_into(room)
    room[:] = data
    return True


def _placed(incoming: Incoming, whole: Chunk) -> Bytes | None:
    """The data of a chunk that holds all of an estimate, in its room if it has yet to be opened."""
    data, room = whole.data, None
    if not isinstance(data, Unopened):
        return data
    if not incoming.have:
        room = incoming.trader.room(incoming.move, whole.total_bytes)
    room = room or np.empty(whole.total_bytes, np.uint8).data
    return room if data.open_into(room) else None
