"""The floor under `--fast` for one number: its messages on sealed TCP links, and nothing else.

The ring's size must be a power of two. There is no fault handling, and one key serves for all.
"""

import asyncio
import socket
import struct
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.mqtt.connection import BrokerConnection

from .rig import Job

_FRAME = struct.Struct("<Id44x")
_SEALED_BYTES = _FRAME.size + 16
_NONCE = bytes(12)
_REPORT = bytes(250)


class _End(asyncio.Protocol):
    def __init__(self, agent: "BareGrid") -> None:
        self._agent = agent

    def data_received(self, data: bytes) -> None:
        self._agent.take(data)


class BareGrid:
    def __init__(self, job: Job, agent: int) -> None:
        self._job, self._agent = job, agent
        self._rounds = job.size.bit_length() - 1
        self._cipher = AESGCM(bytes(32))
        self._topic = f"ringavg/{job.ring}/from/{agent}/to/coordinator"
        self._links: list[Any] = []
        self._early: dict[int, float] = {}
        self._round, self._value = self._rounds, 0.0

    async def open(self) -> None:
        job, loop = self._job, asyncio.get_running_loop()
        with socket.create_server(("127.0.0.1", 0)) as server:
            Path(f"{job.control}.{self._agent}").symlink_to(str(server.getsockname()[1]))
            accepted = {}
            for digit in range(self._rounds):
                if (partner := ((self._agent - 1) ^ 1 << digit) + 1) < self._agent:
                    while not (port := Path(f"{job.control}.{partner}")).is_symlink():
                        await asyncio.sleep(0.01)
                    accepted[digit] = socket.create_connection(("127.0.0.1", port.readlink().name))
                    accepted[digit].send(bytes([digit]))
            while len(accepted) < self._rounds:
                link = server.accept()[0]
                accepted[link.recv(1)[0]] = link
        for _, link in sorted(accepted.items()):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._links.append((await loop.create_connection(lambda: _End(self), sock=link))[0])
        settings = Access(ConnectionSettings.of(broker=f"mqtt://127.0.0.1:{job.port}"))
        filters = [f"ringavg/{job.ring}/from/coordinator/to/all"]
        self._hub = BrokerConnection(
            settings, filters, lambda *_: self._done.set_result(self._value)
        )
        await self._hub.open(60)

    def average(self, value: float) -> "asyncio.Future[float]":
        self._done: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        self._round, self._value = 0, value
        self._send()
        self._go_on()
        return self._done

    def take(self, data: bytes) -> None:
        round, value = _FRAME.unpack(self._cipher.decrypt(_NONCE, data[:_SEALED_BYTES], None))
        self._early[round] = value
        self._go_on()

    def _go_on(self) -> None:
        while self._round in self._early:
            self._value = (self._value + self._early.pop(self._round)) / 2
            self._round += 1
            self._send()

    def _send(self) -> None:
        if self._round == self._rounds:
            self._hub.send([(self._topic, _REPORT)])
        else:
            frame = _FRAME.pack(self._round, self._value)
            self._links[self._round].write(self._cipher.encrypt(_NONCE, frame, None))


async def coordinate(job: Job) -> BrokerConnection:
    reports = 0

    def count(topic: str, payload: bytes) -> None:
        nonlocal reports
        reports += 1
        if reports % job.size == 0:
            hub.send([(f"ringavg/{job.ring}/from/coordinator/to/all", _REPORT)])

    settings = Access(ConnectionSettings.of(broker=f"mqtt://127.0.0.1:{job.port}"))
    hub = BrokerConnection(settings, [f"ringavg/{job.ring}/from/+/to/coordinator"], count)
    await hub.open(60)
    return hub
