"""Where an agent listens for its partners, and what it tells them to dial."""

import asyncio
import socket
from collections.abc import Callable
from typing import NamedTuple

from ...protocol.errors import InputError
from ...settings.addresses import Address, checked_address
from ...settings.agent import AgentSettings
from ...settings.urls import BrokerUrl
from ..sockets import look_up

_LOOK_AGAIN_S = 5.0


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

    async def find(self, bound: int, broker: BrokerUrl, tell: Callable[[Address], None]) -> None:
        """Tell what partners should dial. `bound` is the number of the port that was bound.

        For every interface, that is the address from which this host reaches the broker. The host's
        name stands in for as long as there is none, as when IPv6 comes up before IPv4.
        """
        given = self.advertise or self.listen
        if not given.is_wildcard:
            return tell(Address(given.host, given.port or bound))
        family = socket.AF_UNSPEC if ":" in self.listen.host else socket.AF_INET
        while True:
            try:
                routes = await look_up(broker.host, broker.port, family)
                with socket.socket(routes[0][0], socket.SOCK_DGRAM) as probe:
                    probe.connect(routes[0][4])  # This only looks up the route; nothing is sent.
                    return tell(Address(probe.getsockname()[0], bound))
            except OSError:
                tell(Address(socket.gethostname(), bound))
                await asyncio.sleep(_LOOK_AGAIN_S)


def port_of(settings: AgentSettings) -> Port | None:
    here, there = settings.listen, settings.advertise
    if here is None:
        return None
    advertised = None if there is None else checked_address(there, "--advertise", "advertise")
    return Port(checked_address(here, "--listen", "listen"), advertised)
