"""Hosts and ports as users write them, and which of them are beyond this machine."""

import ipaddress
import re
from typing import NamedTuple

from ..protocol.errors import InputError
from ..protocol.text import printable

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([\w.-]{1,253})):([0-9]{1,5})", re.A)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return not self.host.strip("0.:")


def parse_address(text: object) -> Address | None:
    match = _ADDRESS.fullmatch(text) if isinstance(text, str) else None
    if not match or int(match[3]) > 65_535:
        return None
    return Address(match[1] or match[2], int(match[3]))


def checked_address(text: object, flag: str, field: str) -> Address:
    if address := parse_address(text):
        return address
    raise InputError(
        f"bad address {printable(repr(text), 80)}: write {flag} as HOST:PORT, like "
        "192.168.1.20:7400 or [fd00::20]:7400",
        field=field,
    )


def is_loopback(host: str) -> bool:
    """No name but `localhost` counts, since another may stand for something else tomorrow."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_exposure(host: str, is_insecure: bool, danger: str, cure: str) -> None:
    """Call it before listening on `host` with no login, or sending it a secret with no TLS."""
    if not (is_insecure or is_loopback(host)):
        raise InputError(
            f"{danger}; {cure}, or on a network that you trust, give --insecure or set "
            "RINGAVG_INSECURE=1",
            field="insecure",
        )
