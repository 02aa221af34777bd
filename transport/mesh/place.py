"""A process's place on a mesh: where it listens, and whom it dials."""

import importlib.util
from collections.abc import Iterable
from typing import NamedTuple

from ...protocol.errors import InputError
from ...protocol.status import MAX_PEERS
from ..hostports import Address, checked_address


class MeshPlace(NamedTuple):
    listen: Address | None
    peers: tuple[Address, ...]


def checked_place(mesh: object, peers: object) -> MeshPlace | None:
    """None for a process that is on no mesh. Text may list several peers, with commas."""
    if not (mesh or peers):
        return None
    given = peers if isinstance(peers, Iterable) and not isinstance(peers, str) else [peers or ""]
    texts = [part for item in given for part in _parts(item)]
    dialled = tuple(dict.fromkeys(checked_address(text, "--peer", "peers") for text in texts))
    listen = checked_address(mesh, "--mesh", "mesh") if mesh else None
    if listen and not listen.port:
        raise InputError("peers could not dial port 0; give --mesh a fixed port", field="mesh")
    for peer in dialled:
        if peer.is_wildcard or not peer.port or peer == listen:
            raise InputError(
                f"cannot dial {peer}; give --peer the host and port at which another process "
                "listens",
                field="peers",
            )
    if len(dialled) > MAX_PEERS:
        message = f"a process dials at most {MAX_PEERS} peers, not {len(dialled)}; give fewer"
        raise InputError(message, field="peers")
    check_installed()
    return MeshPlace(listen, dialled)


def _parts(item: object) -> list[object]:
    if not isinstance(item, str):
        return [item]
    return [part.strip() for part in item.split(",") if part.strip()]


def check_installed() -> None:
    if importlib.util.find_spec("zenoh") is None:
        raise InputError('a mesh needs Zenoh; run: pip install "ringavg[mesh]"', field="mesh")
