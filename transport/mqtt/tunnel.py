"""A local socket that aiomqtt takes for the broker, and whose bytes go to and from our stream.

aiomqtt neither takes a socket nor gives out its own. If it dialled the broker itself:

- Its lookup and handshakes would run on a thread that Ctrl-C and timeouts cannot stop.
- They would also be cut off after 5 s, which is too little on a slow link.
- We could not hang up on a broker that answers no login, or that has stopped reading.
- We would see only whole messages, and so take a slow link for a dead one.
- Forked children would keep the connection open.

The stream may carry our certificate, so only this process is let in.
"""

import asyncio
import os
import secrets
import socket
import struct
import sys
from abc import ABC, abstractmethod
from typing import Any, cast

from ..sockets import adopt
from .stream import Stream


class Tunnel(asyncio.Protocol, ABC):
    # The arguments that lead an aiomqtt client here.
    address: dict[str, Any]

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._loop = asyncio.get_running_loop()
        self._listener = self._listen()
        self._listener.setblocking(False)
        # Done once the client has closed its socket.
        self.ended: asyncio.Future[Any] = self._loop.create_future()
        self._transport: asyncio.Transport | None = None

    @abstractmethod
    def _listen(self) -> socket.socket: ...

    @abstractmethod
    def _is_this_process(self, peer: socket.socket, address: object) -> bool: ...

    async def admit_client(self) -> None:
        with self._listener:
            while True:
                peer, address = await self._loop.sock_accept(self._listener)
                if self._is_this_process(peer, address):
                    break
                peer.close()
        await self._loop.connect_accepted_socket(lambda: self, peer)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        adopt(self, transport.get_extra_info("socket"))

    def data_received(self, data: bytes) -> None:
        # The client joins with its first bytes. Until then, its thread still uses its socket.
        self._stream.client = self._transport
        if self._stream.ended.done():
            self._stream.cut()
        else:
            self._stream.write(data)

    def pause_writing(self) -> None:
        if self._stream.transport:
            self._stream.transport.pause_reading()

    def resume_writing(self) -> None:
        if self._stream.transport:
            self._stream.transport.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = self._stream.client = None
        self.ended.set_result(None)

    def close(self) -> None:
        if self._transport:
            self._transport.abort()


class UnixTunnel(Tunnel):
    """On one of Linux's abstract sockets, which need no folder to write to, and leave no file."""

    def _listen(self) -> socket.socket:
        name = f"\0ringavg-{secrets.token_hex(16)}"
        self.address = {"hostname": name, "transport": "unix"}
        return socket.create_server(name, family=socket.AF_UNIX)

    def _is_this_process(self, peer: socket.socket, address: object) -> bool:
        credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
        return bool(struct.unpack("3i", credentials)[0] == os.getpid())


class LoopbackTunnel(Tunnel):
    """On TCP, which is slower, but which every system has."""

    def _listen(self) -> socket.socket:
        listener = socket.create_server(("127.0.0.1", 0))
        host, port = listener.getsockname()
        no_delay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.address = {"hostname": host, "port": port, "socket_options": [no_delay]}
        return listener

    def _is_this_process(self, peer: socket.socket, address: object) -> bool:
        import psutil  # Here, so that a start on Linux does not wait for it.

        ends = (address, peer.getsockname())
        return any((own.laddr, own.raddr) == ends for own in psutil.Process().net_connections())


new_tunnel = UnixTunnel if sys.platform == "linux" else LoopbackTunnel
