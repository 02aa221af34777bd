"""No open port and no unencrypted password goes beyond this machine, unless the user allows it."""

import ipaddress

from ..protocol.errors import InputError


def is_loopback(host: str) -> bool:
    """No name but `localhost` counts, since another may stand for something else tomorrow."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_exposure(host: str, is_insecure: bool, *, danger: str, cure: str) -> None:
    """Call it before listening on `host` with no login, or sending it a secret with no TLS."""
    if not (is_insecure or is_loopback(host)):
        raise InputError(
            f"{danger}; {cure}, or on a network that you trust, give --insecure or set "
            "RINGAVG_INSECURE=1",
            field="insecure",
        )
