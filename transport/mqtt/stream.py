"""The bytes of one connection to the broker. paho takes this for its socket."""

import asyncio
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Any, NoReturn

from .sockets import adopt

_FIRST_READ_BYTES, _LATER_READ_BYTES = 4096, 128_000
_BINARY = 2
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Stream:
    """paho reads and writes only whole packets here, so the session can put its own between them.

    It frames what goes to a WebSocket, and writes to that one's private `_socket`. This mends a
    fault: paho drops a packet that the socket takes only in part, which garbles those after it.
    """

    def __init__(self, opened: Any, on_readable: Callable[[], None]) -> None:
        """`opened` is a socket, or paho's WebSocket around one."""
        self._receive: Callable[[int], bytes] = opened.recv
        self._pending: Callable[[], int] = getattr(opened, "pending", int)
        self._is_websocket = not isinstance(opened, socket.socket)
        self.tcp: socket.socket = opened._socket if self._is_websocket else opened
        adopt(self, self.tcp)
        self.setblocking = self.tcp.setblocking
        if self._is_websocket:  # Mends a fault: paho answers a ping unmasked, and in mid-frame.
            opened._create_frame = self._answer
        self.unread, self._unsent, self.for_paho = bytearray(), bytearray(), b""
        # The loop will drain `_unsent`. Bytes there do not show that: Ctrl-C may have left them.
        self._is_backed_up = False
        # A write has failed. uvloop no longer watches such a socket, so it is read to its end here.
        self._has_failed = False
        self._loop, self._on_readable = asyncio.get_running_loop(), on_readable
        self._loop.add_reader(self.tcp.fileno(), on_readable)

    def receive(self) -> None:
        """Add what has come to `unread`. Raises an OSError if the stream has ended."""
        try:
            if not (data := self._receive(_LATER_READ_BYTES if self.unread else _FIRST_READ_BYTES)):
                raise ConnectionResetError
            self.unread += data
        except _WOULD_BLOCK:
            if self._has_failed:
                raise ConnectionResetError from None
        if self._has_failed or self._pending():  # Nor does a socket wake us for bytes in TLS.
            self._loop.call_soon(self._on_readable)

    def recv(self, size: int) -> bytes:
        if not self.for_paho:
            raise BlockingIOError
        data, self.for_paho = self.for_paho[:size], self.for_paho[size:]
        return data

    def send(self, packet: bytes, opcode: int = _BINARY) -> int:
        self.add(packet, opcode)
        self.flush()
        return len(packet)

    def add(self, packet: bytes, opcode: int = _BINARY) -> None:
        self._unsent += _frame(opcode, packet) if self._is_websocket else packet

    def flush(self) -> None:
        if not self._is_backed_up:
            self._drain()

    def _answer(self, opcode: int, payload: bytes, _do_masking: int) -> NoReturn:
        """Send the pong or close that paho was about to frame, and tell it that no data came."""
        self.send(bytes(payload), opcode)
        raise BlockingIOError

    def _drain(self) -> None:
        try:
            while self._unsent:
                del self._unsent[: self.tcp.send(self._unsent)]
            if self._is_backed_up:
                self._is_backed_up = False
                self._loop.remove_writer(self.tcp.fileno())
        except _WOULD_BLOCK:
            if not self._is_backed_up:
                self._loop.add_writer(self.tcp.fileno(), self._drain)
                self._is_backed_up = True
        except OSError:  # A read will say why.
            if not self._has_failed and self.tcp.fileno() >= 0:
                self._loop.call_soon(self._on_readable)
                self._has_failed = True

    def close(self) -> None:
        self._loop.remove_reader(self.tcp.fileno())
        self._loop.remove_writer(self.tcp.fileno())
        self.tcp.close()


def _frame(opcode: int, payload: bytes) -> bytes:
    """RFC 6455, section 5.2: final and masked."""
    size, key = len(payload), secrets.token_bytes(4)
    if size < 126:
        length = bytes([0x80 | size])
    else:
        length = b"\xfe" + size.to_bytes(2) if size < 2**16 else b"\xff" + size.to_bytes(8)
    masked = int.from_bytes(payload) ^ int.from_bytes((key * (size // 4 + 1))[:size])
    return bytes([0x80 | opcode]) + length + key + masked.to_bytes(size)
