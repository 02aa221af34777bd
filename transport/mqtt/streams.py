"""Stand-ins for the two ways in which paho touches its socket, where those are slow or wrong."""

import contextlib
import secrets
import socket
from collections.abc import Callable
from typing import NoReturn

_READ_AHEAD_BYTES = 4096
_BINARY = 2


class ReadAhead:
    """paho reads a packet's type, length and body with a system call each. This makes it one."""

    def __init__(self, receive: Callable[[int], bytes]) -> None:
        self._receive = receive
        self.unread = b""

    def __call__(self, size: int) -> bytes:
        data = self.unread or self._receive(max(size, _READ_AHEAD_BYTES))
        self.unread = data[size:]
        return data[:size]

    def peek(self) -> bytes:
        """Empty if the stream has nothing, or has failed. paho's next read then learns which."""
        try:
            self.unread = self.unread or self._receive(_READ_AHEAD_BYTES)
        except OSError:
            return b""
        return self.unread


class FrameWriter:
    """Stands in for paho's way of writing to a WebSocket, which cannot carry large arrays.

    That one masks byte by byte in Python, and drops a packet that the socket takes only in part,
    which garbles the packets after it. It also answers a ping unmasked, and in mid-frame.
    """

    def __init__(self, tcp: socket.socket) -> None:
        self._tcp = tcp
        self._unsent = bytearray()
        self._has_packet = False

    def __call__(self, packet: bytes) -> int:
        """After a BlockingIOError, paho offers the same packet again."""
        if not self._has_packet:
            self._unsent += _frame(_BINARY, packet)
            self._has_packet = True
        self._write()
        self._has_packet = False
        return len(packet)

    def answer(self, opcode: int, payload: bytes, _do_masking: int) -> NoReturn:
        """Send the pong or close that paho was about to frame, and tell it that no data came."""
        self._unsent += _frame(opcode, bytes(payload))
        # What the socket does not take now goes out ahead of the next packet.
        with contextlib.suppress(OSError):
            self._write()
        raise BlockingIOError

    def _write(self) -> None:
        while self._unsent:
            del self._unsent[: self._tcp.send(self._unsent)]


def _frame(opcode: int, payload: bytes) -> bytes:
    """RFC 6455, section 5.2: final and masked."""
    size, key = len(payload), secrets.token_bytes(4)
    if size < 126:
        length = bytes([0x80 | size])
    else:
        length = b"\xfe" + size.to_bytes(2) if size < 2**16 else b"\xff" + size.to_bytes(8)
    masked = int.from_bytes(payload) ^ int.from_bytes((key * (size // 4 + 1))[:size])
    return bytes([0x80 | opcode]) + length + key + masked.to_bytes(size)
