"""What the carriers need of the operating system: socket options, name lookups and open files."""

import asyncio
import contextlib
import os
import socket
import sys
import threading
import weakref
from concurrent.futures import Future
from typing import Any, Protocol

from ..protocol.text import printable

# In falling order, since macOS refuses a high limit although it reports no hard one.
_WANTED_FILES = (65_536, 8_192)


class _File(Protocol):
    def fileno(self) -> int: ...


# By owner, since the sockets that asyncio's transports give out take no weak reference.
_kept: weakref.WeakKeyDictionary[object, _File] = weakref.WeakKeyDictionary()


def keep_from_children(owner: object, file: _File) -> None:
    """Close it in every child that is forked while `owner` lives."""
    _kept[owner] = file


def adopt(owner: object, tcp: socket.socket) -> None:
    """Have it send small packets at once, and keep it from children forked while `owner` lives."""
    keep_from_children(owner, tcp)
    with contextlib.suppress(OSError):
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _close_in_child() -> None:
    """A child's copy would keep a port taken, and hide the end of a connection from the other end.

    An unused socket takes each number, because the child's objects may yet close that number.
    """
    for number in {inherited.fileno() for inherited in _kept.values()} - {-1}:
        with socket.socket() as unused:
            os.dup2(unused.fileno(), number, inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


async def dial(host: str, port: int, timeout_s: float | None = None) -> socket.socket:
    """A connection to the first of the host's addresses that answers within `timeout_s`."""
    failure = OSError()
    for family, kind, protocol, _, address in await look_up(host, port):
        try:
            with contextlib.ExitStack() as unless_connected:
                tcp = unless_connected.enter_context(socket.socket(family, kind, protocol))
                adopt(tcp, weakref.proxy(tcp))  # It owns itself, and must not keep itself alive.
                async with asyncio.timeout(timeout_s):
                    await _connect(tcp, address)
                unless_connected.pop_all()
                return tcp
        except OSError as error:
            failure = error
    raise failure


async def _connect(tcp: socket.socket, address: Any) -> None:
    """uvloop's `sock_connect` starts libuv's threads, and then a forked child crashes at exit."""
    loop, is_answered = asyncio.get_running_loop(), asyncio.Event()
    tcp.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        tcp.connect(address)
    loop.add_writer(tcp.fileno(), is_answered.set)
    try:
        await is_answered.wait()
    finally:
        loop.remove_writer(tcp.fileno())
    if number := tcp.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(number, os.strerror(number))


async def look_up(host: str, port: int, family: int = socket.AF_UNSPEC) -> list[Any]:
    """The host's addresses, or an OSError.

    A lookup cannot be interrupted, and asyncio waits for its own threads before it ends. So this
    one runs on a thread that nobody waits for once the call is cancelled. uvloop's own lookup,
    which its `create_connection` uses too, would make a forked child crash at exit.
    """
    found: Future[list[Any]] = Future()
    found.set_running_or_notify_cancel()

    def work() -> None:
        try:
            found.set_result(socket.getaddrinfo(host, port, family, socket.SOCK_STREAM))
        except UnicodeError:
            found.set_exception(OSError("that is no host name"))
        except Exception as error:
            found.set_exception(error)

    threading.Thread(target=work, name="ringavg-lookup", daemon=True).start()
    return await asyncio.wrap_future(found)


def cause_of(error: OSError) -> str:
    """Why `dial` failed, in words that fit into a sentence."""
    return printable(error.strerror or str(error)).lower()


def allow_many_files() -> None:
    """Many systems allow 1,024 open files, which is too few for a large ring."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in _WANTED_FILES:
            allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, allowed), hard))
                break
