"""A ring of processes on this machine, wired as a mesh in which each agent dials only the next."""

import contextlib
import socket
import sys
from collections.abc import Iterator
from typing import Any

from ..protocol.errors import InputError
from ..transport.mesh.place import check_installed
from ..transport.settings import Options

MAX_MESHED = 64

_NOT_HERE = sorted(Options.__annotations__.keys() - {"ring", "timeout", "join_timeout", "insecure"})

Wiring = dict[int | str, Options]


@contextlib.contextmanager
def local_mesh(size: int, given: Options) -> Iterator[Wiring]:
    """Each member's own keywords. The coordinator sits as if on agent 1's host."""
    check_installed()
    if stray := next((key for key in _NOT_HERE if given.get(key)), None):
        raise InputError(
            f"--links mesh makes a mesh of its own on this machine; leave out "
            f"--{stray.replace('_', '-')}",
            field=stray,
        )
    if size > MAX_MESHED:
        raise InputError(
            f"a mesh on one machine takes at most {MAX_MESHED} agents, not {size}; use --links "
            "direct"
        )
    with contextlib.ExitStack() as reservations:
        ports = [_reserve(reservations) for _ in range(size)]
        if sys.platform != "linux":  # Only there can a port be listened on while it is reserved.
            reservations.close()
        at = [f"127.0.0.1:{port}" for port in ports]
        # Empty text keeps a RINGAVG_* variable, which is meant for some other ring, from counting.
        blank: Any = dict.fromkeys(_NOT_HERE, "")
        wiring: Wiring = {"coordinator": blank | {"peers": [*at[:2], *at[-1:]]}}
        for place, own in enumerate(at, 1):
            wiring[place] = blank | {"mesh": own, "peers": [at[place % size]] * (size > 1)}
        yield wiring


def _reserve(reservations: contextlib.ExitStack) -> int:
    held = reservations.enter_context(socket.socket())
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind(("127.0.0.1", 0))
    return int(held.getsockname()[1])
