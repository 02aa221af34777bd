"""A relay in front of a real broker that sees each message, and can lose, repeat or delay it.

Holding back a chosen message is how a test makes a fault land in mid-average for certain.
"""

import asyncio
import contextlib
from typing import NamedTuple

from ringavg.protocol.messages import State
from ringavg.protocol.wire import Rejected, decode

_PUBLISH = 3


class Seen(NamedTuple):
    topic: str
    sender: str
    receiver: str
    message: object
    size: int
    payload: bytes


def is_sealed(seen):
    return seen.payload.startswith(b"RS")


def _coordinator_of(seen):
    return seen.message.coordinator if isinstance(seen.message, State) else None


def _look(body):
    length = int.from_bytes(body[:2])
    topic, payload = body[2 : 2 + length].decode(), body[2 + length :]
    levels = [*topic.split("/"), "", "", ""]
    try:
        message = decode(payload)
    except Rejected:
        message = None
    return Seen(topic, levels[3], levels[5], message, len(payload), payload)


def _publish(topic, payload):
    body = len(topic.encode()).to_bytes(2) + topic.encode() + payload
    head, length = [_PUBLISH << 4], len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


async def _packet(reader):
    head, length = await reader.readexactly(1), 0
    for shift in range(0, 28, 7):
        head += await reader.readexactly(1)
        length |= (head[-1] & 127) << shift
        if head[-1] < 128:
            break
    return head, await reader.readexactly(length)


class Wiretap:
    """`rule(seen)` gives the delay of each copy to deliver: [0] passes, [] loses, [0, 1] repeats.

    It is applied on the way out of the broker, so the broker has accepted what is lost.
    `forge(seen)` may give a list of other payloads to deliver in its place, as a lying hub would.
    """

    def __init__(self, broker):
        self._broker = broker
        self._writers = set()
        self.rule = lambda seen: [0]
        self.forge = lambda seen: None
        self.seen = []
        self.lost = []

    def lose(self, condition):
        self.rule = lambda seen: [] if condition(seen) else [0]

    def heal(self):
        self.lose(lambda seen: False)

    def heal_for_next_coordinator(self):
        """The last messages of a dead one may still be in the broker. The rule holds for those."""
        dead, rule = set(map(_coordinator_of, self.seen)) - {None}, self.rule
        assert dead
        self.rule = lambda seen: rule(seen) if _coordinator_of(seen) in dead else [0]

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *exception):
        self._server.close()
        for writer in self._writers:
            writer.close()
        await asyncio.sleep(0)

    async def _relay(self, client_reader, client):
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(client):
            broker_reader, broker = await asyncio.open_connection("127.0.0.1", self._broker.port)
            self._writers |= {client, broker}
            await asyncio.gather(self._up(client_reader, broker), self._down(broker_reader, client))

    async def _up(self, reader, broker):
        with contextlib.suppress(OSError), contextlib.closing(broker):
            while data := await reader.read(2**16):
                broker.write(data)

    async def _down(self, reader, client):
        def deliver(packet):
            if not client.is_closing():
                client.write(packet)

        with contextlib.suppress(OSError, EOFError), contextlib.closing(client):
            while True:
                head, body = await _packet(reader)
                delays, packet = [0], head + body
                if head[0] >> 4 == _PUBLISH:
                    seen = _look(body)
                    delays = self.rule(seen)
                    (self.seen if delays else self.lost).append(seen)
                    if (forged := self.forge(seen)) is not None:
                        packet = b"".join(_publish(seen.topic, payload) for payload in forged)
                for delay in delays:
                    if delay:
                        asyncio.get_running_loop().call_later(delay, deliver, packet)
                    else:
                        deliver(packet)
