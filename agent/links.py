"""Carries estimates to and from the neighbours, in chunks, over links that may lose anything.

The receiver drives: a sender offers the first chunks unasked, and everything more, or again, is
asked for. A slow receiver is therefore never flooded, and a lost chunk costs only itself. An
overdue chunk is first probed for, since sending it twice would make a slow link slower still.

A direct link has a wider window, and carries a run of chunks as one message. Positions mean the
same on both kinds, so an estimate that began on a direct link can be finished through the broker.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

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
from ..protocol.wire import chunk_headers, encode, is_chunk
from .window import Window

# Which exchange a chunk belongs to: the partner, epoch, number and step.
Key = tuple[int, str, int, int]

# On a grid, every partner can be ahead at once; the rest is room for stale exchanges.
MAX_EARLY = 24
# An estimate this small answers a probe itself, which saves a round trip.
_SMALL_BYTES = 1_000
# Enough for one number, even a private one.
_MAX_AHEAD_BYTES = 2_000


class Links:
    def __init__(self, post: Callable[[tuple[int, bytes]], None], window: Window) -> None:
        """`post` takes a partner's id together with the bytes for it."""
        self.post = post
        self.window = window
        # For each partner, by step: the estimates of the average at hand that it may still lack.
        self.kept: dict[int, dict[int, Bytes]] = {}
        # For each exchange that has yet to open here, its chunks by position.
        self.early: dict[Key, dict[int, Chunk]] = {}
        # From each direct partner, one small early chunk. It is seldom necessary to decode it.
        self.ahead: dict[int, bytes] = {}
        # The partners whose messages take a direct link, or wait for one that is being made.
        self.direct: set[int] = set()

    def begin(self, welcome: Welcome, number: int, digest: bytes) -> None:
        """What is offered from now on belongs to this average."""
        self._epoch, self._number, self._digest = welcome.epoch, number, digest
        self._chunk_bytes, self._unasked = welcome.chunk_bytes, welcome.unasked
        self._header = chunk_headers(self._epoch, number)
        for key in list(self.early):
            if key[1] == self._epoch and key[2] < number:
                del self.early[key]

    def send(self, peer: int, message: Message) -> None:
        self.post((peer, encode(message)))

    def offer(self, peer: int, step: int, data: Bytes) -> bytes | None:
        """Gives the header of its chunk, if it takes just one."""
        # This partner has answered the last offer, so it has all that came before that one.
        before = self.kept.get(peer)
        self.kept[peer] = dict([before.popitem(), (step, data)]) if before else {step: data}
        if len(data) <= self._chunk_bytes:
            header = self._header(step, self._digest, len(data), 0)
            self.post((peer, header + data))
            return header
        unasked = DIRECT_WINDOW if peer in self.direct else self._unasked
        self._send_chunks(peer, step, range(unasked))
        return None

    def keep_ahead(self, peer: int, payload: bytes) -> bool:
        """Whether it is a small chunk, and has found its place in `ahead` free."""
        is_small = len(payload) <= _MAX_AHEAD_BYTES
        if is_small and peer in self.direct and peer not in self.ahead and is_chunk(payload):
            self.ahead[peer] = payload
            return True
        return False

    def forget_early(self) -> None:
        self.early.clear()
        self.ahead.clear()

    def keep_early(self, peer: int, chunk: Chunk) -> None:
        """A stale chunk is never asked for, and newer ones push it out."""
        chunks = self.early.setdefault((peer, chunk[0], chunk[1], chunk[2]), {})
        if len(chunks) < WINDOW:
            chunks[chunk.position] = chunk
        if len(self.early) > MAX_EARLY:
            del self.early[next(iter(self.early))]

    def serve(self, peer: int, request: Want | Probe) -> None:
        step, data = request.step, self.kept.get(peer, {}).get(request.step)
        if data is None or (request.epoch, request.number) != (self._epoch, self._number):
            return
        if isinstance(request, Want):
            self._send_chunks(peer, step, request.chunks)
            if not request.chunks:
                del self.kept[peer][step]
        elif len(data) <= min(_SMALL_BYTES, self._chunk_bytes):
            self._send_chunks(peer, step, [0])
        else:
            self.send(peer, Sent(**request.model_dump()))

    def _send_chunks(self, peer: int, step: int, positions: Sequence[int]) -> None:
        data, size = memoryview(self.kept[peer][step]), self._chunk_bytes
        singly = ((position, 1) for position in positions[:WINDOW])
        for position, length in _runs(positions) if peer in self.direct else singly:
            if part := data[position * size : (position + length) * size]:
                self.post((peer, self._header(step, self._digest, len(data), position) + part))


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
