"""The same messages as a healthy ring, with no fault handling: on aiomqtt, and on plain sockets.

A program here is a generator. It yields (topic, payload) to publish, or a key to be given the
payload that starts with that key.
"""

import asyncio
import math
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any

import aiomqtt
import numpy as np

from ringavg.algorithm.ring import RingPlan
from ringavg.algorithm.rule import divisor
from ringavg.protocol.messages import CHUNK_BYTES
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.mqtt.connection import BrokerConnection

Program = Generator[tuple[str, bytes] | bytes, bytes, Any]

# Sender, number, step or round, and chunk; padded to the lengths of the real messages.
_KEY = struct.Struct("<4I")
_HEADER_BYTES, _CONTROL_BYTES, _RESULT_BYTES_PER_AGENT = 52, 200, 45


class BareRing:
    """Even rings, and odd ones on the paper's schedule."""

    def __init__(self, name: str, size: int, barrier: str, length: int) -> None:
        self._prefix = f"ringavg/{name}/from/"
        self._schedule = RingPlan(size)
        rounds = self._schedule.rounds
        self._barriers = range(1 if barrier == "round" else rounds, rounds + 1)

    def filters(self, agent: int) -> list[str]:
        if agent == 0:
            return [f"{self._prefix}+/to/coordinator"]
        return [f"{self._prefix}+/to/{agent}", f"{self._prefix}coordinator/to/all"]

    def average(self, agent: int, number: int, value: Any) -> Program:
        schedule = self._schedule
        seats = [np.atleast_1d(value)] * schedule.seats_at(agent)
        for round in range(1, schedule.rounds + 1):
            if move := schedule.move(agent, round):
                peer = move.partner
                own = seats[move.seat]
                data = own.tobytes()
                starts = range(0, len(data), CHUNK_BYTES)
                for at in starts:
                    header = _KEY.pack(agent, number, move.step, at).ljust(_HEADER_BYTES)
                    yield f"{self._prefix}{agent}/to/{peer}", header + data[at : at + CHUNK_BYTES]
                parts = []
                for at in starts:
                    parts.append((yield _KEY.pack(peer, number, move.step, at))[_HEADER_BYTES:])
                other = np.frombuffer(b"".join(parts))
                seats[move.seat] = other + (own - other) / divisor(move.step, schedule.steps)
            if schedule.doubled and round % 3 == 0:
                part = (seats[0] - seats[1]) / divisor(2 * round // 3 + 1, schedule.steps)
                seats = [seats[1] + part, seats[0] - part]
            if round in self._barriers:
                report = _KEY.pack(agent, number, round, 1).ljust(_CONTROL_BYTES)
                yield f"{self._prefix}{agent}/to/coordinator", report
                yield _KEY.pack(0, number, round, 1)
        return seats[0]

    def coordinate(self, number: int) -> Program:
        size = self._schedule.size
        for round in self._barriers:
            for agent in range(1, size + 1):
                yield _KEY.pack(agent, number, round, 1)
            release = _KEY.pack(0, number, round, 1).ljust(_CONTROL_BYTES)
            yield f"{self._prefix}coordinator/to/all", release
        yield self._prefix.replace("from/", "result"), bytes(_RESULT_BYTES_PER_AGENT * size)


class Star(BareRing):
    """Every agent sends its value to the hub, which averages and tells all."""

    def __init__(self, name: str, size: int, barrier: str, length: int) -> None:
        super().__init__(name, size, barrier, length)
        self._size, self._length = size, length
        self._parts = range(0, length, CHUNK_BYTES // 8)

    def _send(self, topic: str, sender: int, number: int, array: Any) -> Program:
        for at in self._parts:
            part = array[at : at + self._parts.step].tobytes()
            yield self._prefix + topic, _KEY.pack(sender, number, 0, at) + part

    def _add(self, total: Any, sender: int, number: int) -> Program:
        for at in self._parts:
            payload = yield _KEY.pack(sender, number, 0, at)
            total[at : at + self._parts.step] += np.frombuffer(payload, offset=_KEY.size)

    def average(self, agent: int, number: int, value: Any) -> Program:
        yield from self._send(f"{agent}/to/coordinator", agent, number, np.atleast_1d(value))
        yield from self._add(mean := np.zeros(self._length), 0, number)
        return mean

    def coordinate(self, number: int) -> Program:
        total = np.zeros(self._length)
        for agent in range(1, self._size + 1):
            yield from self._add(total, agent, number)
        yield from self._send("coordinator/to/all", 0, number, total / self._size)


class Link(ABC):
    def __init__(self) -> None:
        self._early: dict[bytes, bytes] = {}

    @abstractmethod
    async def open(self, port: int, filters: list[str]) -> None: ...

    @abstractmethod
    async def publish(self, topic: str, payload: bytes) -> None: ...

    @abstractmethod
    async def receive(self) -> bytes: ...

    async def run(self, program: Program) -> Any:
        reply: Any = None
        try:
            while True:
                request = program.send(reply)
                if isinstance(request, tuple):
                    await self.publish(*request)
                    continue
                while request not in self._early:
                    payload = await self.receive()
                    self._early[payload[: _KEY.size]] = payload
                reply = self._early.pop(request)
        except StopIteration as end:
            return end.value


class AiomqttLink(Link):
    """aiomqtt at its fastest: no timeout on a call, and messages read straight from the queue."""

    async def open(self, port: int, filters: list[str]) -> None:
        self._queue: asyncio.Queue[aiomqtt.Message] = asyncio.Queue()
        shared: Any = lambda maxsize: self._queue  # noqa: E731
        self._client = await aiomqtt.Client(
            "127.0.0.1",
            port,
            queue_type=shared,
            timeout=math.inf,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        ).__aenter__()
        await self._client.subscribe([(topic, 0) for topic in filters])

    async def publish(self, topic: str, payload: bytes) -> None:
        await self._client.publish(topic, payload)

    async def receive(self) -> bytes:
        return (await self._queue.get()).payload


class PlainAiomqttLink(AiomqttLink):
    """aiomqtt as its manual shows it: with its default timeout, and `client.messages`."""

    async def open(self, port: int, filters: list[str]) -> None:
        nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        self._client = await aiomqtt.Client("127.0.0.1", port, socket_options=nodelay).__aenter__()
        await self._client.subscribe([(topic, 0) for topic in filters])

    async def receive(self) -> bytes:
        return (await anext(self._client.messages)).payload


class TransportLink(Link):
    """ringavg's own connection, without its protocol."""

    async def open(self, port: int, filters: list[str]) -> None:
        self._queue: asyncio.Queue[bytes] = asyncio.Queue()
        settings = Access(ConnectionSettings.of(broker=f"mqtt://127.0.0.1:{port}"))
        self._connection = BrokerConnection(
            settings, filters, lambda _, p: self._queue.put_nowait(p)
        )
        await self._connection.open(60)

    async def publish(self, topic: str, payload: bytes) -> None:
        self._connection.send([(topic, payload)])

    async def receive(self) -> bytes:
        return await self._queue.get()


class SocketLink(Link):
    """Just enough hand-packed MQTT to measure the floor. It blocks, though its calls are async."""

    async def open(self, port: int, filters: list[str]) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self._socket.makefile("rb")
        self._write(0x10, _string("MQTT") + b"\x04\x02\x00\x00" + _string(""))
        self._read()
        self._write(0x82, b"\x00\x01" + b"".join(_string(topic) + b"\x00" for topic in filters))
        self._read()

    async def publish(self, topic: str, payload: bytes) -> None:
        self._write(0x30, _string(topic) + payload)

    async def receive(self) -> bytes:
        body = self._read()
        return body[2 + int.from_bytes(body[:2]) :]

    def _write(self, kind: int, body: bytes) -> None:
        head, length = [kind], len(body)
        while length > 127:
            head.append(length & 127 | 128)
            length >>= 7
        self._socket.sendall(bytes([*head, length]) + body)

    def _read(self) -> bytes:
        digit, length, shift = self._stream.read(2)[1], 0, 0
        while digit > 127:
            length, shift = length | (digit & 127) << shift, shift + 7
            digit = self._stream.read(1)[0]
        return self._stream.read(length | digit << shift)


def _string(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


LINKS: dict[str, type[Link]] = {
    "aiomqtt": AiomqttLink,
    "plain-aiomqtt": PlainAiomqttLink,
    "transport": TransportLink,
    "sockets": SocketLink,
    "star": TransportLink,
}
