"""A process's place on a mesh: where it listens, and whom it dials."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...protocol.errors import InputError
from ...protocol.status import MAX_PEERS
from ...protocol.text import printable
from ...settings.addresses import Address, checked_address

_MAX_FILE_BYTES = 100_000


class MeshPlace(NamedTuple):
    listen: Address | None
    peers: tuple[Address, ...]
    # As they were given. One that starts with @ is a file of addresses.
    given: tuple[str, ...] = ()

    @property
    def files(self) -> list[Path]:
        return [Path(text[1:]) for text in self.given if text[0] == "@"]

    def read_again(self) -> "MeshPlace":
        return checked_place(self.listen and str(self.listen), self.given)


def checked_place(mesh: str | None, peers: Sequence[str]) -> MeshPlace:
    """Each of `peers` may list several, with commas."""
    texts = [part.strip() for item in peers for part in item.split(",") if part.strip()]
    listed = [address for text in texts for address in _listed(text)]
    dialled = tuple(dict.fromkeys(checked_address(text, "--peer", "peers") for text in listed))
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
    return MeshPlace(listen, dialled, tuple(texts))


def _listed(text: str) -> list[str]:
    if not text.startswith("@"):
        return [text]
    try:
        with Path(text[1:]).open(encoding="utf-8-sig", errors="replace") as file:
            lines = file.read(_MAX_FILE_BYTES).splitlines()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "that is no file name"
        message = f"cannot read peers from {printable(text[1:], 200)}: {cause}; check --peer"
        raise InputError(message, field="peers") from None
    return [word for line in lines for word in line.partition("#")[0].split()]


def check_installed() -> None:
    if importlib.util.find_spec("zenoh") is None:
        raise InputError('a mesh needs Zenoh; run: pip install "ringavg[mesh]"', field="mesh")
