"""Ports on loopback for servers that must be told their port before they start.

The kernel's own choice will not do. Once it is let go, the kernel may give the same port to the
next caller, or to any outgoing connection, and also while a killed broker is away.
"""

import itertools
import os
import socket

_PORTS = range(20000, 32768)  # Linux chooses from 32768 up, and macOS and Windows from 49152.


def free_ports(worker, workers):
    """This worker's share of the ports, in turn, but for those that are in use."""
    share = _PORTS[worker::workers]
    first = os.getpid() * 997 % len(share)  # Two runs on one machine start far apart.
    return filter(_is_free, itertools.cycle([*share[first:], *share[:first]]))


def _is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


_mine = free_ports(
    int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")),
    int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")),
)


def free_port():
    return next(_mine)
