"""What paho takes for its socket. The session reads and writes plain messages on it too."""

import asyncio
import contextlib
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Any, NoReturn

_READ_AHEAD_BYTES = 4096
_BINARY = 2


class Stream:
    """It reads ahead, and takes every packet whole, so that paho never holds part of one to send.

    It also frames what goes to a WebSocket. paho masks byte by byte in Python, and drops a packet
    that the socket takes only in part, which garbles the packets after it.
    """

    def __init__(self, opened: Any, on_readable: Callable[[], None]) -> None:
        """`opened` is a socket, or paho's WebSocket around one."""
        self._receive: Callable[[int], bytes] = opened.recv
        self.pending: Callable[[], int] = getattr(opened, "pending", int)
        self._is_websocket = not isinstance(opened, socket.socket)
        self.tcp: socket.socket = opened._socket if self._is_websocket else opened
        self.setblocking = self.tcp.setblocking
        if self._is_websocket:  # Mends a fault: paho answers a ping unmasked, and in mid-frame.
            opened._create_frame = self._answer
        self.unread = b""
        self._unsent = bytearray()
        # TLS 1.3 refuses a client's certificate after the handshake, so only a read learns why.
        self.tls_alert = ""
        with contextlib.suppress(OSError):
            self.tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self.tcp.fileno(), on_readable)

    def _read_ahead(self, size: int) -> bytes:
        try:
            self.unread = self.unread or self._receive(size)
        except ssl.SSLError as error:
            if "alert" in str(error):
                self.tls_alert = str(error)
            raise
        return self.unread

    def recv(self, size: int) -> bytes:
        data = self._read_ahead(max(size, _READ_AHEAD_BYTES))
        self.unread = data[size:]
        return data[:size]

    def peek(self) -> bytes:
        """Empty if the stream has nothing, or has failed. paho's next read then learns which."""
        try:
            return self._read_ahead(_READ_AHEAD_BYTES)
        except OSError:
            return b""

    def send(self, packet: bytes) -> int:
        self._write(_frame(_BINARY, packet) if self._is_websocket else packet)
        return len(packet)

    def _answer(self, opcode: int, payload: bytes, _do_masking: int) -> NoReturn:
        """Send the pong or close that paho was about to frame, and tell it that no data came."""
        self._write(_frame(opcode, bytes(payload)))
        raise BlockingIOError

    def _write(self, data: bytes) -> None:
        is_backed_up = bool(self._unsent)
        self._unsent += data
        if not (is_backed_up or self._drain()) and self.tcp.fileno() >= 0:
            self._loop.add_writer(self.tcp.fileno(), self._write_rest)

    def _write_rest(self) -> None:
        if self._drain():
            self._loop.remove_writer(self.tcp.fileno())

    def _drain(self) -> bool:
        try:
            while self._unsent:
                del self._unsent[: self.tcp.send(self._unsent)]
        except OSError:  # The socket is full, or it has failed and the next read will say why.
            return False
        return True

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
