"""Opens a socket without holding up the event loop, a timeout, or the end of the process."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from typing import Any

from ...protocol.errors import InputError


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
    loop = asyncio.get_running_loop()
    opened: asyncio.Future[Any] = loop.create_future()

    def deliver(stream: Any, error: Exception | None) -> None:
        if opened.cancelled():
            _discard(stream)
        elif error:
            opened.set_exception(error)
        else:
            opened.set_result(stream)

    def work() -> None:
        stream, failure = None, None
        try:
            stream = open_socket()
        except Exception as error:
            failure = error
        try:
            loop.call_soon_threadsafe(deliver, stream, failure)
        except RuntimeError:  # The loop has closed meanwhile.
            _discard(stream)

    threading.Thread(target=work, name="ringavg-dial", daemon=True).start()
    return await opened


def _discard(stream: Any) -> None:
    if stream is not None:
        with contextlib.suppress(OSError):
            stream.close()
