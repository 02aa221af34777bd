"""The stream of bytes to and from a broker, over TCP or TLS. It knows nothing of MQTT."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable
from typing import cast

from ...settings.urls import BrokerUrl
from ..sockets import adopt, dial, keep_from_children

_MIN_DIAL_S = 3.0
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)


class Stream(asyncio.Protocol):
    """Writes the broker's bytes to the client that has joined it, and takes the client's."""

    def __init__(self, url: BrokerUrl) -> None:
        self._url = url
        self._loop = asyncio.get_running_loop()
        # Its result is the cause.
        self.ended: asyncio.Future[OSError] = self._loop.create_future()
        self.client: asyncio.Transport | None = None
        self.transport: asyncio.Transport | None = None
        # The transport has a duplicate of this, since a loop lets nobody else watch its sockets.
        self._socket: socket.socket | None = None
        self.first_bytes = b""
        self._owes_acknowledgement = False

    async def open(self, tls: ssl.SSLContext | None, patience_s: float) -> None:
        """Raises an OSError. The caller must end it after `patience_s`, and `cut` it in the end."""
        self._socket = await dial(self._url.host, self._url.port, max(patience_s / 6, _MIN_DIAL_S))
        keep_from_children(self, duplicate := self._socket.dup())
        await self._loop.create_connection(
            lambda: self,
            sock=duplicate,
            ssl=tls,
            server_hostname=self._url.host if tls else None,
            ssl_handshake_timeout=2 * patience_s if tls else None,
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        adopt(self, transport.get_extra_info("socket"))

    def write(self, data: bytes) -> None:
        if self.transport and not self.transport.is_closing():
            self._owes_acknowledgement = False
            self.transport.write(data)

    def data_received(self, data: bytes) -> None:
        self._owes_acknowledgement = True
        if len(self.first_bytes) < 4:
            self.first_bytes += data[:4]
        if self.client and not self.client.is_closing():
            self.client.write(data)

    def pause_writing(self) -> None:
        if self.client:
            self.client.pause_reading()

    def resume_writing(self) -> None:
        if self.client:
            self.client.resume_reading()

    def acknowledge(self) -> None:
        """Have TCP acknowledge what has come now, and not up to 40 ms later."""
        if self._owes_acknowledgement and self._socket and _QUICKACK:
            self._owes_acknowledgement = False
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)

    def on_next_bytes(self, callback: Callable[[], None]) -> None:
        """Call back once, when anything arrives, be it only part of a TLS record or a frame."""
        if tcp := self._socket:

            def call_once() -> None:
                self._loop.remove_reader(tcp.fileno())
                callback()

            self._loop.add_reader(tcp.fileno(), call_once)

    def connection_lost(self, error: Exception | None) -> None:
        self.transport = None
        self.cut(error if isinstance(error, OSError) else None)

    def cut(self, cause: OSError | None = None) -> None:
        """End it at once, at any stage. The client reads what has come, and then sees the end."""
        if not self.ended.done():
            self.ended.set_result(cause or ConnectionResetError())
        transport, tcp, client = self.transport, self._socket, self.client
        self.transport = self._socket = self.client = None
        if transport:
            transport.abort()
        if tcp:
            self._loop.remove_reader(tcp.fileno())
            tcp.close()
        if client and not client.is_closing():
            client.resume_reading()
            with contextlib.suppress(OSError):
                client.write_eof()
