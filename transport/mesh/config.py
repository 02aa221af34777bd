"""How Zenoh is set up, and why each setting differs from its default."""

import secrets
from collections.abc import Mapping
from typing import Any

from ...protocol.addresses import COORDINATOR
from ...protocol.messages import MAX_MESSAGE_BYTES
from ...protocol.pacing import LINK_LEASE_S
from .place import MeshPlace

# Stands for `status` and the dashboard, where members have their address.
VIEWER = 0xFFFF

_MEMBER_DIGITS = 4


def member_name(member: int) -> str:
    return {COORDINATOR: "a coordinator", VIEWER: "a viewer"}.get(member, f"agent {member}")


def member_of(router_id: object) -> int:
    """A router's id ends in its member's address, so a neighbour knows it without asking."""
    return int(str(router_id)[-_MEMBER_DIGITS:], 16)


def zenoh_config(place: MeshPlace, member: int, files: Mapping[str, Any]) -> dict[str, Any]:
    """`files` has the three files of TLS, or none."""
    scheme = "tls" if files else "tcp"
    return {
        "mode": "router",
        # Zenoh refuses a leading zero.
        "id": f"a{secrets.token_hex(12)}{member:0{_MEMBER_DIGITS}x}",
        "listen": {"endpoints": [f"{scheme}/{place.listen}"] if place.listen else []},
        "connect": {
            # An IPv6 address has no brackets here, or Zenoh would seek them in the certificate too.
            "endpoints": [f"{scheme}/{peer.host}:{peer.port}" for peer in place.peers],
            "retry": {"period_init_ms": 100, "period_max_ms": 500, "period_increase_factor": 2},
        },
        "scouting": {"delay": 0, "multicast": {"enabled": False}, "gossip": {"enabled": False}},
        # The hosts' clocks need not agree.
        "timestamping": {"enabled": False},
        "transport": {
            "shared_memory": {"enabled": False},
            # A dial into a dead link is soon tried afresh, and a mute caller soon hung up on.
            "unicast": {"open_timeout": 3000, "accept_timeout": 3000},
            "link": {
                "protocols": [scheme],
                "rx": {"max_message_size": 2 * MAX_MESSAGE_BYTES},
                "tx": _sending(),
                "tls": _tls(files) if files else {},
            },
        },
    }


def _sending() -> dict[str, Any]:
    """Messages are dropped when a link's queue stays full, since the ring sends them again.

    Zenoh's other choice is to block, with which one frozen process would stall its neighbours.
    """
    return {
        "lease": int(LINK_LEASE_S * 1000),
        "queue": {
            # The most that Zenoh allows, which holds a whole window of chunks.
            "size": {"data": 16},
            "congestion_control": {
                "drop": {"wait_before_drop": 50_000, "max_wait_before_drop_fragments": 200_000},
                # Zenoh's own routing messages do block, but no longer than a lease.
                "block": {"wait_before_close": int(LINK_LEASE_S * 1_000_000)},
            },
        },
    }


def _tls(files: Mapping[str, Any]) -> dict[str, Any]:
    certificate = str(files["cert_file"])
    key = str(files.get("key_file", certificate))
    return {
        "enable_mtls": True,
        # Zenoh also trusts the public CAs when it dials, so the name must always be checked.
        "verify_name_on_connect": True,
        "close_link_on_expiration": True,
        "root_ca_certificate": str(files["ca_file"]),
        "listen_certificate": certificate,
        "listen_private_key": key,
        "connect_certificate": certificate,
        "connect_private_key": key,
    }
