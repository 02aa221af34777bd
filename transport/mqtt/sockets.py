"""Opens sockets without holding anything up, and keeps them out of forked children."""

import asyncio
import contextlib
import os
import socket
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ...protocol.errors import InputError

# By owner, since the sockets that asyncio's transports give out take no weak reference.
_adopted: weakref.WeakKeyDictionary[object, socket.socket] = weakref.WeakKeyDictionary()


def adopt(owner: object, tcp: socket.socket) -> None:
    """Have it send small packets at once, and keep it from children forked while `owner` lives."""
    _adopted[owner] = tcp
    with contextlib.suppress(OSError):
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _close_in_child() -> None:
    """A child's copy would keep a port taken, and hide the end of a connection from the other end.

    An unused socket takes each number, because the child's objects may yet close that number.
    """
    for number in {inherited.fileno() for inherited in _adopted.values()} - {-1}:
        with socket.socket() as unused:
            os.dup2(unused.fileno(), number, inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


def check_event_loop() -> None:
    if type(asyncio.get_running_loop()).add_reader is asyncio.AbstractEventLoop.add_reader:
        raise InputError(
            "this event loop cannot watch a socket, as is the case with the default one on "
            "Windows; use BlockingAgent, or run your coroutine with "
            "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop).run(main())"
        )


async def dial(open_socket: Callable[[], Any]) -> Any:
    """Run `open_socket` on a thread that nobody waits for once this call is cancelled.

    A name lookup cannot be interrupted, and asyncio waits for its own threads before it ends.
    """
    opened: Future[Any] = Future()
    opened.set_running_or_notify_cancel()

    def work() -> None:
        try:
            opened.set_result(open_socket())
        except Exception as error:
            opened.set_exception(error)

    threading.Thread(target=work, name="ringavg-dial", daemon=True).start()
    try:
        return await asyncio.wrap_future(opened)
    except asyncio.CancelledError:
        opened.add_done_callback(lambda _: opened.exception() or opened.result().close())
        raise
