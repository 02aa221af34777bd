"""The embedded broker: amqtt, on a socket that the caller has already opened."""

import asyncio
import logging
import os
import socket

from ...protocol.errors import BrokerError, InputError
from ...protocol.text import printable
from ...settings.addresses import check_exposure
from ...settings.urls import BrokerUrl
from ..sockets import adopt


def listen(host: str, port: int, is_insecure: bool = False) -> tuple[socket.socket, BrokerUrl]:
    """Clients may connect as soon as this returns; port 0 takes a free one."""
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

    from .embedded_logins import Logins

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
    adopt(broker, listener)
    await broker.start()
    server = await asyncio.start_server(Logins(broker).admit, sock=listener, backlog=1024)
    try:
        await asyncio.Future()
    finally:
        server.close()
