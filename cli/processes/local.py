"""What `run` and `launch` share: a broker or a mesh, and a ring name of their own."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...local.members import options_of
from ...local.mesh import local_mesh
from ...transport.mqtt import embedded
from ...transport.settings import Options, Settings, from_environment, variable
from ..flags.common import BrokerFlags
from .children import Child, Children

MAX_PROCESSES = 512

_CREDENTIALS = ("username", "password", "password_file", "ca_file", "cert_file", "key_file", "alpn")

_OF_ONE_AGENT = ("listen", "advertise", "mesh", "peers")


class LocalRing(NamedTuple):
    children: Children
    # The settings of an agent, by its id, or of the "coordinator".
    options_of: Callable[[int | str], Options]
    # The embedded broker, if one was started.
    brokers: list[Child]


@contextlib.contextmanager
def local_ring(flags: BrokerFlags, size: int, is_mesh: bool) -> Iterator[LocalRing]:
    options = flags.options()
    if flags.ring is None and from_environment("ring") is None:
        options["ring"] = f"run-{secrets.token_hex(4)}"
    for keyword in _OF_ONE_AGENT:
        os.environ.pop(variable(keyword), None)
    with contextlib.ExitStack() as stack:
        wiring = stack.enter_context(local_mesh(size, options)) if is_mesh else {}
        children = stack.enter_context(Children())
        brokers = [] if is_mesh else _ensure_broker(options, children)
        yield LocalRing(children, lambda member: options_of(member, options, wiring), brokers)


def _ensure_broker(options: Options, children: Children) -> list[Child]:
    brokers = []
    if options.get("broker") is None and from_environment("broker") is None:
        for keyword in _CREDENTIALS:  # They are meant for some other broker.
            os.environ.pop(variable(keyword), None)
        listener, url = embedded.listen("127.0.0.1", 0)
        with listener:
            options["broker"] = str(url)
            brokers.append(children.start("the broker", embedded.serve, listener))
    options["client_id"] = Settings(**options).client_id
    return brokers
