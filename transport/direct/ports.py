"""Where an agent listens for its partners, and what it tells them to dial."""

import asyncio
import ipaddress
import re
import socket
from typing import NamedTuple

from ...protocol.errors import InputError
from ...protocol.text import printable
from ..settings import from_environment

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([\w.-]{1,253})):([0-9]{1,5})", re.A)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_unspecified
        except ValueError:
            return False


def parse_address(text: object) -> Address | None:
    match = _ADDRESS.fullmatch(text) if isinstance(text, str) else None
    if not match or int(match[3]) > 65_535:
        return None
    return Address(match[1] or match[2], int(match[3]))


class Port(NamedTuple):
    listen: Address
    advertise: Address | None

    def bind(self) -> socket.socket:
        host, port = self.listen
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
        except (OSError, ValueError) as error:
            cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
            raise InputError(
                f"cannot listen on {self.listen}: {cause}; give --listen an address of this "
                "machine and a free port, or port 0 for any",
                field="listen",
            ) from None

    async def advertised(self, bound_port: int, broker: tuple[str, int]) -> Address:
        """On every interface, it gives the address from which it reaches the broker."""
        if self.advertise:
            return Address(self.advertise.host, self.advertise.port or bound_port)
        if not self.listen.is_wildcard:
            return Address(self.listen.host, bound_port)
        family = socket.AF_UNSPEC if ":" in self.listen.host else socket.AF_INET
        try:
            routes = await asyncio.get_running_loop().getaddrinfo(
                *broker, family=family, type=socket.SOCK_DGRAM
            )
            with socket.socket(routes[0][0], socket.SOCK_DGRAM) as probe:
                probe.connect(routes[0][4])  # This only looks up the route; nothing is sent.
                return Address(probe.getsockname()[0], bound_port)
        except OSError:
            return Address(socket.gethostname(), bound_port)


def checked_port(listen: object, advertise: object) -> Port | None:
    """From keywords, or else from their variables."""
    here, there = _checked(listen, "listen"), _checked(advertise, "advertise")
    if there and not here:
        raise InputError("--advertise goes with --listen; give both", field="advertise")
    if there and there.is_wildcard:
        raise InputError(
            f"nobody can dial {there}; give --advertise a name or address of this machine",
            field="advertise",
        )
    return here and Port(here, there)


def _checked(given: object, keyword: str) -> Address | None:
    text = from_environment(keyword) if given is None else given
    if text is None or (address := parse_address(text)):
        return None if text is None else address
    raise InputError(
        f"bad address {printable(repr(text), 80)}: write --{keyword} as HOST:PORT, like "
        "192.168.1.20:7400 or [fd00::20]:7400",
        field=keyword,
    )
