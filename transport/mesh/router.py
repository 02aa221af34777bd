"""This process's Zenoh router. Whatever may block in Zenoh runs on a thread, never on the loop.

Zenoh's own threads relay for the neighbours. They never call Python, so a program that is busy
holds up nobody else's messages.
"""

import asyncio
import atexit
import contextlib
import itertools
import json
import os
import queue
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import zenoh

from ...protocol.errors import InputError
from ...protocol.text import printable
from ...settings.addresses import Address, parse_address
from .config import member_of

# How many messages may wait to be sent or read. More are dropped, as a network would drop them.
_MAX_WAITING = 2048
_CLOSE_S = 2.0


class Link(NamedTuple):
    member: int
    router: str
    far_end: Address | None


class Router:
    def __init__(
        self, config: dict[str, Any], heard: str, on_message: Callable[[str, bytes], None]
    ) -> None:
        self._config, self._heard, self._on_message = config, heard, on_message
        self.id: str = config["id"]
        self._loop, self._pid = asyncio.get_running_loop(), os.getpid()
        # What the sending thread is to do next: send messages, or run a function. None ends it.
        self._work = queue.SimpleQueue[list[tuple[str, bytes, bool]] | Callable[[], None] | None]()
        self._room = threading.Semaphore(_MAX_WAITING)
        self._opened, self._closed = self._loop.create_future(), self._loop.create_future()
        self._is_closing = False
        self._covering_keys = itertools.cycle([f"{heard}*", f"{heard}/**"])
        self._reminder: Any = None
        # By neighbour: the connections that joined a session which had begun without them.
        self._latecomers = Counter[str]()
        self.is_out_of_step = False
        # Daemons, and closed at exit: a program that never closes its agent can still end.
        self._thread = threading.Thread(target=self._run, name="ringavg mesh out", daemon=True)

    async def open(self) -> None:
        atexit.register(self._close_at_exit)
        self._thread.start()
        await asyncio.shield(self._opened)
        if error := self._opened.result():
            raise error

    def send(self, messages: list[tuple[str, bytes, bool]]) -> None:
        """Each is a key, a payload, and whether it is bulk, which other messages may overtake."""
        if self._work.qsize() < _MAX_WAITING:
            self._work.put(messages)

    async def links(self) -> list[Link]:
        found: asyncio.Future[list[Link]] = self._loop.create_future()

        def look() -> None:
            ends = ((link.zid, link.dst.partition("/")[2]) for link in self._session.info.links())
            links = [Link(member_of(id), str(id), parse_address(end)) for id, end in ends]
            self._check_sessions(Counter(link.router for link in links))
            self._settle(found, links)

        self._work.put(look)
        return await found

    def _check_sessions(self, routers: Counter[str]) -> None:
        """A session that has lost its first connection may be one that the other end has given up.

        The ends then never understand each other; `neighbours` says why. With one end dialling, it
        takes a link that returns just as its lease runs out.
        """
        put = zenoh.SampleKind.PUT
        while event := self._link_events.try_recv():
            self._latecomers[str(event.link.zid)] += event.kind == put
        while change := self._session_events.try_recv():
            self._latecomers[str(change.transport.zid)] -= change.kind == put
        for router, count in list(self._latecomers.items()):
            self.is_out_of_step |= count > 0 and routers[router] == 1
            if count >= 0 and not routers[router]:
                del self._latecomers[router]

    def declare_again(self) -> None:
        """Tell every router once more what this one wants to hear.

        Zenoh tells only the routers that are new to it. If one leaves within 0.1 s of another's
        coming, it takes the second for the first, which then never learns where to send. It also
        passes on no key twice, so this takes turns with two keys that cover the real one.
        """

        def declare() -> None:
            with contextlib.suppress(zenoh.ZError):
                before, key = self._reminder, next(self._covering_keys)
                self._reminder = self._session.declare_subscriber(
                    key, zenoh.handlers.RingChannel(1)
                )
                if before:
                    before.undeclare()

        self._work.put(declare)

    async def close(self) -> None:
        """What has been sent goes out first."""
        self._stop()
        await asyncio.wait([self._closed], timeout=_CLOSE_S)
        if self._closed.done():
            self._thread.join(_CLOSE_S)  # It has left Zenoh, and has only to return.

    def _stop(self) -> None:
        self._is_closing = True
        self._work.put(None)

    def _close_at_exit(self) -> None:
        if os.getpid() == self._pid:  # A forked process has none of the threads.
            self._stop()
            self._thread.join(_CLOSE_S)

    def _run(self) -> None:
        try:
            self._session = zenoh.open(zenoh.Config.from_json5(json.dumps(self._config)))
        except zenoh.ZError as error:
            self._settle(self._opened, self._refusal(error))
        else:
            self._serve()
            # Python aborts if a daemon thread is inside Zenoh at exit, as it is to free these.
            del self._session, self._session_events, self._link_events, self._reminder
        atexit.unregister(self._close_at_exit)
        self._settle(self._closed, None)

    def _serve(self) -> None:
        # A ring buffer never makes Zenoh wait for Python.
        inbox = self._session.declare_subscriber(
            self._heard,
            zenoh.handlers.RingChannel(_MAX_WAITING),
            allowed_origin=zenoh.Locality.REMOTE,
        )
        self._session_events = self._session.info.declare_transport_events_listener(
            zenoh.handlers.RingChannel(_MAX_WAITING), history=True
        )
        self._link_events = self._session.info.declare_link_events_listener(
            zenoh.handlers.RingChannel(_MAX_WAITING), history=True
        )
        reader = threading.Thread(
            target=self._read, args=(inbox,), name="ringavg mesh in", daemon=True
        )
        reader.start()
        self._settle(self._opened, None)
        self._send_until_closed()
        with contextlib.suppress(zenoh.ZError):
            self._session.close()
        reader.join(_CLOSE_S)

    def _send_until_closed(self) -> None:
        put, drop = self._session.put, zenoh.CongestionControl.DROP
        priorities = (zenoh.Priority.INTERACTIVE_HIGH, zenoh.Priority.DATA)
        while (work := self._work.get()) is not None:
            if callable(work):
                work()
                continue
            for key, payload, is_bulk in work:
                priority = priorities[is_bulk]
                with contextlib.suppress(zenoh.ZError):
                    put(key, payload, congestion_control=drop, priority=priority, express=True)

    def _read(self, inbox: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The event loop has closed.
            for sample in inbox:
                if self._room.acquire(blocking=False):
                    message = (str(sample.key_expr), sample.payload.to_bytes())
                    self._loop.call_soon_threadsafe(self._deliver, *message)

    def _deliver(self, key: str, payload: bytes) -> None:
        self._room.release()
        if not self._is_closing:
            self._on_message(key, payload)

    def _settle(self, future: asyncio.Future[Any], value: object) -> None:
        def settle() -> None:
            if not future.done():
                future.set_result(value)

        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(settle)

    def _refusal(self, error: Exception) -> InputError:
        # Zenoh appends the lines of its source that the error passed through.
        cause = str(error).partition(" at /")[0].partition(" (os error")[0].rpartition(": ")[2]
        where = "".join(self._config["listen"]["endpoints"]).partition("/")[2]
        if not where:
            return InputError(f"cannot join the mesh: {printable(cause)}", field="peers")
        return InputError(
            f"cannot listen on {where}: {printable(cause)}; give --mesh an address of this machine "
            "and a free port",
            field="mesh",
        )
