"""The embedded broker and a coordinator, on a thread of the caller's process."""

import asyncio
import concurrent.futures
import contextlib
import logging
import socket
import threading
from collections.abc import Iterator

from ..coordinator import Coordinator
from ..transport.driver import new_event_loop
from ..transport.mqtt import embedded


@contextlib.contextmanager
def running_hub(coordinator: Coordinator, listener: socket.socket | None) -> Iterator[None]:
    """Without a `listener` there is no broker to serve. Raises what keeps the hub from starting."""
    started, stop = concurrent.futures.Future[None](), concurrent.futures.Future[None]()

    async def serve() -> None:
        """It ends by being cancelled, which also cuts short a wait for an unreachable broker."""
        task, stopping = asyncio.current_task(), asyncio.wrap_future(stop)
        assert task
        stopping.add_done_callback(lambda _: task.cancel())
        broker = listener and asyncio.create_task(embedded.serve(listener))
        try:
            async with coordinator:
                started.set_result(None)
                await asyncio.Event().wait()
        finally:
            stopping.cancel()  # Or the caller would try to wake a loop that has closed.
            if broker:
                broker.cancel()

    def run() -> None:
        try:
            with asyncio.Runner(loop_factory=new_event_loop) as runner:
                # amqtt complains of every client that hangs up.
                runner.get_loop().set_exception_handler(lambda *_: None)
                runner.run(serve())
        except BaseException as error:
            if not started.done():
                started.set_exception(error)

    # The broker silences this logger, which is the caller's too.
    level = logging.getLogger("asyncio").level
    thread = threading.Thread(target=run, name="ringavg hub", daemon=True)
    thread.start()
    try:
        started.result()
        logging.getLogger("asyncio").setLevel(level)
        yield
    finally:
        stop.cancel()
        thread.join()
