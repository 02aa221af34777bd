"""Child processes of this command, none of which outlives it, however it ends."""

import asyncio
import contextlib
import gc
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Coroutine
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Self

from ...protocol.errors import RingError
from ...transport.driver import new_event_loop
from ...transport.mqtt import embedded
from ...transport.sockets import allow_many_files

MAX_PROCESSES = 512

Work = Callable[..., Coroutine[Any, Any, Any]]

# A fork starts in milliseconds where an import takes half a second. It is safe on Linux alone.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


class Child(NamedTuple):
    name: str
    process: Any
    pipe: Connection

    def answer(self) -> Any:
        """What its work returned, once the pipe is ready. Raises if it failed or died."""
        try:
            reply = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join(1)
            how = describe_exit(self.process.exitcode or 0)
            raise RingError(f"the process of {self.name} (pid {self.process.pid}) {how}") from None
        if isinstance(reply, RingError):
            raise reply
        return reply


def describe_exit(code: int) -> str:
    return f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"


class Children:
    """Start them all before any event loop or thread, since a fork would copy those."""

    def __enter__(self) -> Self:
        self._children: list[Child] = []
        # Nothing is ever written: the children read the end of this pipe when we are gone.
        self._lifeline = _CONTEXT.Pipe(duplex=False)
        allow_many_files()
        gc.freeze()  # Otherwise each child's first collection copies the pages that they share.
        return self

    def start(self, name: str, work: Work, *arguments: object) -> Child:
        try:
            pipe, theirs = _CONTEXT.Pipe(duplex=False)
            process = _CONTEXT.Process(target=_live, args=(self._lifeline, theirs, work, arguments))
            process.start()
        except OSError as error:
            raise RingError(
                f"cannot start {name}: {error.strerror}; raise this user's limits, or use fewer "
                "agents"
            ) from None
        self._children.append(Child(name, process, pipe))
        theirs.close()
        return self._children[-1]

    def start_broker(self, listener: socket.socket | None) -> list[Child]:
        """The embedded broker, if the ring needs one. Only that process keeps the port."""
        if listener is None:
            return []
        with listener:
            return [self.start("the broker", embedded.serve, listener)]

    def __exit__(self, *exception: object) -> None:
        # Last first, so that no agent lives to complain that the broker is gone.
        for child in reversed(self._children):
            child.process.kill()
        for child in self._children:
            child.process.join()


def _live(
    lifeline: tuple[Connection, Connection], pipe: Connection, work: Work, arguments: tuple[Any]
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    lifeline[1].close()
    threading.Thread(target=_die_with_parent, args=(lifeline[0],), daemon=True).start()
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        try:
            reply = runner.run(work(*arguments))
        except RingError as error:
            reply = error
    pipe.send(reply)


def _die_with_parent(lifeline: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
