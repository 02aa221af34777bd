"""The process in which a Zenoh router runs. `router.py` starts this file as a script.

A router must never be closed. `Session.close` wipes the routing tables while Zenoh's own threads
may still use them, and they then panic. Two routers with one link are enough, if they send to each
other as they close. Only the end of a process stops a router safely, so each has one of its own.

It reads pickled orders from standard input, and writes what it hears, and its answers, to standard
output. It imports nothing of ringavg, so that it starts quickly and stays small.
"""

import contextlib
import itertools
import json
import os
import pickle
import signal
import sys
import threading
from collections import Counter
from typing import Any

import zenoh

# How many messages may wait to be read. Older ones are dropped, so Zenoh never waits for Python.
_MAX_WAITING = 2048
_LOOK_FOR_PARENT_S = 0.25

_telling = threading.Lock()
# It is kept to the end, since Zenoh closes a session that is freed.
_session: "_Session"


def _tell(kind: str, content: object) -> None:
    with _telling, contextlib.suppress(OSError):
        sys.stdout.buffer.write(pickle.dumps((kind, content)))
        sys.stdout.buffer.flush()


class _Session:
    def __init__(self, config: dict[str, Any], heard: str) -> None:
        self._session = zenoh.open(zenoh.Config.from_json5(json.dumps(config)))
        self._inbox = self._session.declare_subscriber(
            heard, zenoh.handlers.RingChannel(_MAX_WAITING), allowed_origin=zenoh.Locality.REMOTE
        )
        self._covering_keys = itertools.cycle([f"{heard}*", f"{heard}/**"])
        self._reminder: Any = None
        # These two calls and `links` are unstable in Zenoh, so pyproject.toml bounds its version.
        self._session_events = self._session.info.declare_transport_events_listener(
            zenoh.handlers.RingChannel(_MAX_WAITING), history=True
        )
        self._link_events = self._session.info.declare_link_events_listener(
            zenoh.handlers.RingChannel(_MAX_WAITING), history=True
        )
        # By neighbour: the connections that joined a session which had begun without them.
        self._latecomers = Counter[str]()
        threading.Thread(target=self._hand_on, daemon=True).start()

    def _hand_on(self) -> None:
        for sample in self._inbox:
            _tell("message", (str(sample.key_expr), sample.payload.to_bytes()))

    def send(self, messages: list[tuple[str, bytes, bool]]) -> None:
        drop = zenoh.CongestionControl.DROP
        for key, payload, is_bulk in messages:
            priority = zenoh.Priority.DATA if is_bulk else zenoh.Priority.INTERACTIVE_HIGH
            with contextlib.suppress(zenoh.ZError):
                self._session.put(
                    key, payload, congestion_control=drop, priority=priority, express=True
                )

    def tell_links(self) -> None:
        ends = [(str(link.zid), link.dst.partition("/")[2]) for link in self._session.info.links()]
        if self._is_out_of_step(Counter(router for router, _ in ends)):
            os._exit(0)  # `Node` starts another router, whose sessions are all new.
        _tell("answer", ends)

    def _is_out_of_step(self, routers: Counter[str]) -> bool:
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
            if count >= 0 and not routers[router]:
                del self._latecomers[router]
        return any(count > 0 and routers[router] == 1 for router, count in self._latecomers.items())

    def declare_again(self) -> None:
        """Zenoh passes on no key twice, so this takes turns with two that cover the real one."""
        with contextlib.suppress(zenoh.ZError):
            before, key = self._reminder, next(self._covering_keys)
            self._reminder = self._session.declare_subscriber(key, zenoh.handlers.RingChannel(1))
            if before:
                before.undeclare()


def _follow_orders() -> None:
    global _session
    with contextlib.suppress(EOFError, pickle.UnpicklingError):  # The parent has ended.
        while True:
            match pickle.load(sys.stdin.buffer):
                case "open", config, heard:
                    try:
                        _session = _Session(config, heard)
                        _tell("answer", "")
                    except zenoh.ZError as refusal:
                        _tell("answer", str(refusal))
                case "send", messages:
                    _session.send(messages)
                case ("links",):
                    _session.tell_links()
                case ("declare",):
                    _session.declare_again()


def main() -> None:
    # systemd signals every process of a service, and the parent still has last words to send.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    parent, worker = os.getppid(), threading.Thread(target=_follow_orders, daemon=True)
    worker.start()
    # If the parent has forked, its children may keep standard input open after its end.
    while worker.is_alive() and os.getppid() == parent:
        worker.join(_LOOK_FOR_PARENT_S)
    os._exit(0)


if __name__ == "__main__":
    main()
