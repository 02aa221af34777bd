"""Sends this agent's estimates, and keeps each for as long as its partner may ask for it."""

from collections.abc import Callable, Iterator, Sequence

from ...algorithm.arithmetic import Bytes, Weighted, copy_of, lanes_and_weight
from ...protocol.machine import Context
from ...protocol.messages import (
    DIRECT_RUN,
    DIRECT_WINDOW,
    LONG_RUN,
    WINDOW,
    Message,
    Probe,
    Sent,
    Want,
    Welcome,
)
from ...protocol.wire import chunk_headers, chunk_message, encode
from .links import DirectLinks

# An estimate this small answers a probe itself, which saves a round trip.
_SMALL_BYTES = 1_000
# A link is quick once an exchange has gone at this many bytes a second, until one takes seconds.
# On a slow link, a long run would hide the exchange's progress for too long.
_QUICK_RATE, _SLOW_S = 20e6, 2.0


class Sender:
    def __init__(
        self, context: Context, links: DirectLinks, seal: Callable[[int, bytes], bytes] | None
    ) -> None:
        self._context = context
        self._links = links
        self._seal = seal
        # For each partner, by exchange: the estimates of this average that it may still lack.
        self._kept: dict[int, dict[int, Bytes]] = {}
        # Small estimates are simply kept until the average ends.
        self.has_large_offers = False
        self._quick: set[int] = set()
        # When each long offer was made, and its size, until its exchange is over.
        self._timed: dict[int, tuple[float, int]] = {}

    def begin(self, welcome: Welcome, number: int, digest: bytes) -> None:
        """What is offered from now on belongs to this average."""
        self._welcome, self._number, self._digest = welcome, number, digest
        self._header = chunk_headers(welcome.epoch)

    def forget(self) -> None:
        self._kept.clear()
        self._timed.clear()
        self.has_large_offers = False

    def copy_offers(self) -> None:
        """Its offers may lie in arrays that the program is about to get back."""
        for kept in self._kept.values():
            kept |= {exchange: copy_of(offer) for exchange, offer in kept.items()}

    def note_exchange_over(self, peer: int, exchange: int, lead: int) -> None:
        """The partner had all earlier offers when it made its own, but for the last `lead`."""
        if len(kept := self._kept[peer]) > 1:
            exchanges = list(kept)
            for earlier in exchanges[: max(0, exchanges.index(exchange) - lead)]:
                del kept[earlier]
        if exchange not in self._timed:
            return
        began, size = self._timed.pop(exchange)
        if (seconds := self._context.now - began) < size / _QUICK_RATE:
            self._quick.add(peer)
        elif seconds > _SLOW_S:
            self._quick.discard(peer)

    def send(self, peer: int, message: Message) -> None:
        self._post(peer, encode(message))

    def offer(self, peer: int, exchange: int, offer: Bytes) -> None:
        """It spells out `lanes_and_weight` and `_post`, since a call costs time in every round."""
        self._kept.setdefault(peer, {})[exchange] = offer
        data, weight = (offer.lanes, offer.weight) if type(offer) is Weighted else (offer, 0.0)
        self.has_large_offers |= len(data) > _SMALL_BYTES
        if len(data) <= self._welcome.rules.chunk_bytes:
            header = self._header(self._number, exchange, self._digest, len(data), 0, weight)
            payload = self._seal(peer, header + data) if self._seal else header + data
            self._context.messages.append((peer, payload))
        else:
            self._timed[exchange] = (self._context.now, len(data))
            unasked = DIRECT_WINDOW if peer in self._links.usable else 1
            self._send_chunks(peer, exchange, range(unasked))

    def serve(self, peer: int, request: Want | Probe) -> None:
        exchange = request.exchange
        data, _ = lanes_and_weight(self._kept.get(peer, {}).get(exchange, b""))
        if not data or (request.epoch, request.number) != (self._welcome.epoch, self._number):
            return
        if isinstance(request, Want):
            self._send_chunks(peer, exchange, request.chunks)
            if not request.chunks:
                self._kept[peer][exchange] = b""  # It still marks its place among the offers.
        elif len(data) <= min(_SMALL_BYTES, self._welcome.rules.chunk_bytes):
            self._send_chunks(peer, exchange, [0])
        else:
            self.send(peer, Sent(request.epoch, request.number, exchange, request.serial))

    def _send_chunks(self, peer: int, exchange: int, positions: Sequence[int]) -> None:
        lanes, weight = lanes_and_weight(self._kept[peer][exchange])
        data, size = memoryview(lanes), self._welcome.rules.chunk_bytes
        if peer in self._links.usable:
            runs = _runs(positions, LONG_RUN if peer in self._quick else DIRECT_RUN)
        else:
            runs = _runs(positions[:WINDOW], 1)
        for run in runs:
            if part := data[run.start * size : run.stop * size]:
                fields = (self._number, exchange, self._digest, len(data), run.start, weight)
                self._post(peer, chunk_message(self._header(*fields), part))

    def _post(self, peer: int, payload: bytes) -> None:
        self._context.messages.append((peer, self._seal(peer, payload) if self._seal else payload))


def _runs(positions: Sequence[int], longest: int) -> Iterator[range]:
    """The positions, cut into runs of consecutive ones."""
    at = 0
    while at < len(positions):
        run = range(positions[at], positions[at] + min(longest, len(positions) - at))
        while list(run) != list(positions[at : at + len(run)]):
            run = run[:-1]
        yield run
        at += len(run)
