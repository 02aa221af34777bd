"""The TCP socket under an aiomqtt client, found through the operating system.

aiomqtt does not give out its socket, but it binds it to a port of our choice, and by that port we
find it among this process's open files. We never read from it or write to it. We need it to:

- end a connection at once, even one that aiomqtt is still making on a thread;
- see that a long message is arriving over a slow link;
- set TCP options, and keep the connection from forked children.

Where open files cannot be listed, as on Windows, all of that is left undone.
"""

import asyncio
import contextlib
import os
import socket
import stat
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..sockets import adopt, keep_from_children

_OPEN_FILES = Path("/dev/fd")
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
# Told so, Python leaves the blocking mode of a socket alone, whatever its default timeout.
_NONBLOCKING = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)
_SEND_BUFFER_BYTES = 2**20

# A port looks free until aiomqtt binds it, so two clients of this process could choose the same.
_chosen_ports: set[int] = set()


class _OpenFile(NamedTuple):
    """A file that someone else may close, after which its number may name another."""

    number: int
    identity: os.stat_result

    def fileno(self) -> int:
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(self.number), self.identity):
                return self.number
        return -1


class ClientSocket:
    """Give `port` to the client as its `bind_port`, and call `release` at the end."""

    def __init__(self, broker_port: int) -> None:
        self._broker_port = broker_port
        self.port = 0
        while not self.port or self.port in _chosen_ports:
            with socket.socket() as unused:
                unused.bind(("", 0))
                self.port = unused.getsockname()[1]
                self._can_be_found = (_OPEN_FILES / str(unused.fileno())).exists()
        _chosen_ports.add(self.port)
        # Once it is found: the client's own file, and our duplicate of it.
        self._original: _OpenFile | None = None
        self._copy: socket.socket | None = None

    def is_open(self) -> bool:
        """Whether the client is known to hold its socket now."""
        if self._original is None and self._can_be_found:
            self._find()
        return self._original is not None and self._original.fileno() >= 0

    def is_closed(self) -> bool:
        """Whether the client is known to hold none."""
        return self._can_be_found and not self.is_open()

    def _find(self) -> None:
        for number in sorted((int(path.name) for path in _OPEN_FILES.iterdir()), reverse=True):
            with contextlib.suppress(OSError):
                if not stat.S_ISSOCK((identity := os.fstat(number)).st_mode):
                    continue
                with socket.fromfd(number, socket.AF_INET6, _NONBLOCKING) as candidate:
                    if self._is_the_clients(candidate):
                        self._copy = socket.fromfd(number, socket.AF_INET6, _NONBLOCKING)
                        self._original = _OpenFile(number, identity)
                        adopt(self, self._copy)
                        keep_from_children(self._copy, self._original)
                        return

    def _is_the_clients(self, candidate: socket.socket) -> bool:
        address = candidate.getsockname()
        if not isinstance(address, tuple) or address[1] != self.port:
            return False
        try:
            has_other_peer = candidate.getpeername()[1] != self._broker_port
        except OSError:  # It has no peer yet, unless it is a listener.
            has_other_peer = candidate.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
        kind = candidate.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE)
        return kind == socket.SOCK_STREAM and not has_other_peer

    def widen_send_buffer(self) -> None:
        """Let a whole message fit whenever the socket is writable: when a third of it is free."""
        if self._copy:
            with contextlib.suppress(OSError):
                self._copy.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)

    def acknowledge(self) -> None:
        """Have TCP acknowledge what has come now, and not up to 40 ms later."""
        if self._copy and _QUICKACK:
            self._copy.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)

    def on_next_bytes(self, callback: Callable[[], None]) -> None:
        """Call back once, when anything arrives. This replaces an earlier callback."""
        if self._copy:
            loop, number = asyncio.get_running_loop(), self._copy.fileno()

            def call_once() -> None:
                loop.remove_reader(number)
                callback()

            loop.add_reader(number, call_once)

    def has_failed(self) -> bool:
        return bool(self._copy and self._copy.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def shut_down(self) -> None:
        """The client takes this for the broker's hanging up, whatever it was waiting for."""
        if self.is_open() and self._copy:
            with contextlib.suppress(OSError):
                self._copy.shutdown(socket.SHUT_RDWR)

    def release(self) -> None:
        _chosen_ports.discard(self.port)
        copy, self._copy, self._can_be_found = self._copy, None, False
        if copy:
            asyncio.get_running_loop().remove_reader(copy.fileno())
            copy.close()
