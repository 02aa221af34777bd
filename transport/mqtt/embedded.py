"""The embedded broker: amqtt, on a socket that the caller has already opened."""

import asyncio
import logging
import os
import socket
from collections.abc import Iterator
from typing import Any

from ...protocol.errors import BrokerError, InputError
from ...protocol.text import printable
from ...settings.addresses import check_exposure
from ...settings.urls import BrokerUrl
from .sockets import adopt


def listen(host: str, port: int, is_insecure: bool = False) -> tuple[socket.socket, BrokerUrl]:
    """Clients may connect as soon as this returns; port 0 takes a free one."""
    if not 0 <= port <= 65_535:
        raise InputError(f"the port must be from 0 to 65535, not {port}", field="port")
    host = host.strip("[]")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        address = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)[0][4]
        check_exposure(
            str(address[0]),
            is_insecure,
            danger=f"this broker has no logins, so on {printable(host, 100)} anyone could read and "
            "forge a ring's messages",
            cure="have `ringavg deploy hosts` set up one that has",
        )
        listener = socket.create_server(address, family=family, backlog=1024)
    except (socket.gaierror, UnicodeError):
        message = f"'{printable(host, 100)}' is not an address of this machine; check --host"
        raise InputError(message, field="host") from None
    except OSError as error:
        raise BrokerError(
            f"cannot listen on {host} port {port}: {os.strerror(error.errno or 0)}; choose "
            "another --host or --port"
        ) from None
    return listener, BrokerUrl("mqtt", host, listener.getsockname()[1])


async def serve(listener: socket.socket) -> None:
    """Serve anonymous clients until cancelled."""
    from amqtt.broker import Broker

    from .door import Door

    # amqtt logs a traceback for every client that drops its connection.
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    broker._subscriptions = _Filters(broker._broadcast_queue)
    adopt(broker, listener)
    await broker.start()
    server = await asyncio.start_server(Door(broker).admit, sock=listener, backlog=1024)
    try:
        await asyncio.Future()
    finally:
        server.close()


class _Filters(dict[str, Any]):
    """amqtt tries every filter on every message, so a round would cost the square of the ring.

    Show it only the filters that can match: those that end in the topic's last level or in a
    wildcard. It still does the matching itself. Without this reach into its private parts, a ring
    of 64 takes half as much CPU time again to average one number.
    """

    def __init__(self, outgoing: Any) -> None:
        self._ending = ""
        self._by_ending: dict[str, set[str]] = {}
        self._take_next, outgoing.get = outgoing.get, self._note_next

    async def _note_next(self) -> Any:
        message = await self._take_next()
        self._ending = message["topic"].rpartition("/")[2]
        return message

    def __setitem__(self, pattern: str, sessions: Any) -> None:
        super().__setitem__(pattern, sessions)
        self._by_ending.setdefault(pattern.rpartition("/")[2], set()).add(pattern)

    def __delitem__(self, pattern: str) -> None:
        super().__delitem__(pattern)
        self._by_ending[pattern.rpartition("/")[2]].discard(pattern)

    def items(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        for ending in (self._ending, "+", "#"):
            yield from [(pattern, self[pattern]) for pattern in self._by_ending.get(ending, ())]
