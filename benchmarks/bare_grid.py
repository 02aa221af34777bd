"""The floor under `--fast` for one number: its messages on sealed TCP links, and its result.

The ring's size must be a power of two. There is no fault handling, and one key serves for all.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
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
    def __init__(self, take: Callable[[bytes], None]) -> None:
        self._take = take

    def data_received(self, data: bytes) -> None:
        self._take(data)


async def _dial(job: Job, agent: int, digit: int) -> socket.socket:
    """`digit` tells the agent in which round to use the link. The coordinator's is the last."""
    while not (port := Path(f"{job.control}.{agent}")).is_symlink():
        await asyncio.sleep(0.01)
    link = socket.create_connection(("127.0.0.1", port.readlink().name))
    link.send(bytes([digit]))
    return link


async def _watch(link: socket.socket, take: Callable[[bytes], None]) -> Any:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return (await asyncio.get_running_loop().create_connection(lambda: _End(take), sock=link))[0]


class BareGrid:
    def __init__(self, job: Job, agent: int) -> None:
        self._job, self._agent = job, agent
        self._rounds = job.size.bit_length() - 1
        self._cipher = AESGCM(bytes(32))
        self._links: list[Any] = []
        self._early: dict[int, float] = {}
        self._round, self._value = self._rounds, 0.0

    async def open(self) -> None:
        job = self._job
        with socket.create_server(("127.0.0.1", 0)) as server:
            Path(f"{job.control}.{self._agent}").symlink_to(str(server.getsockname()[1]))
            accepted = {}
            for digit in range(self._rounds):
                if (partner := ((self._agent - 1) ^ 1 << digit) + 1) < self._agent:
                    accepted[digit] = await _dial(job, partner, digit)
            while len(accepted) <= self._rounds:
                link = server.accept()[0]
                accepted[link.recv(1)[0]] = link
        for digit, link in sorted(accepted.items()):
            take = self._take_estimate if digit < self._rounds else self._take_verdict
            self._links.append(await _watch(link, take))

    def average(self, value: float) -> "asyncio.Future[float]":
        self._done: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        self._round, self._value = 0, value
        self._send()
        self._go_on()
        return self._done

    def _take_verdict(self, data: bytes) -> None:
        self._cipher.decrypt(_NONCE, data, None)
        self._done.set_result(self._value)

    def _take_estimate(self, data: bytes) -> None:
        round, value = _FRAME.unpack(self._cipher.decrypt(_NONCE, data[:_SEALED_BYTES], None))
        self._early[round] = value
        self._go_on()

    def _go_on(self) -> None:
        while self._round in self._early:
            self._value = (self._value + self._early.pop(self._round)) / 2
            self._round += 1
            self._send()

    def _send(self) -> None:
        is_last = self._round == self._rounds
        frame = _REPORT if is_last else _FRAME.pack(self._round, self._value)
        self._links[self._round].write(self._cipher.encrypt(_NONCE, frame, None))


async def coordinate(job: Job) -> BrokerConnection:
    reports, cipher, links = 0, AESGCM(bytes(32)), list[Any]()

    def count(data: bytes) -> None:
        nonlocal reports
        cipher.decrypt(_NONCE, data, None)
        reports += 1
        if reports % job.size == 0:
            for link in links:
                link.write(cipher.encrypt(_NONCE, _REPORT, None))
            hub.send([(f"ringavg/{job.ring}/result", _REPORT)])

    settings = Access(ConnectionSettings.of(broker=f"mqtt://127.0.0.1:{job.port}"))
    hub = BrokerConnection(settings, [f"ringavg/{job.ring}/from/+/to/coordinator"], print)
    await hub.open(60)
    for agent in range(1, job.size + 1):
        links.append(await _watch(await _dial(job, agent, job.size.bit_length() - 1), count))
    return hub
