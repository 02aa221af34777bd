"""What `run` and `launch` share: a broker and a ring name of their own, unless they are given."""

import os
import secrets

from ...transport.mqtt import embedded
from ...transport.settings import Options, Settings, from_environment, variable
from ..options import ConnectionFlags
from .children import Child, Children

MAX_PROCESSES = 512

_CREDENTIALS = ("username", "password", "password_file", "ca_file", "cert_file", "key_file", "alpn")

_OF_ONE_AGENT = ("listen", "advertise")


def local_options(flags: ConnectionFlags, children: Children) -> tuple[Options, list[Child]]:
    """The settings for every process of the ring, and the embedded broker if one was started."""
    options = flags.options()
    if flags.ring is None and from_environment("ring") is None:
        options["ring"] = f"run-{secrets.token_hex(4)}"
    for keyword in _OF_ONE_AGENT:
        os.environ.pop(variable(keyword), None)
    brokers = []
    if flags.broker is None and from_environment("broker") is None:
        for keyword in _CREDENTIALS:  # They are meant for some other broker.
            os.environ.pop(variable(keyword), None)
        listener, url = embedded.listen("127.0.0.1", 0)
        with listener:
            options["broker"] = str(url)
            brokers.append(children.start("the broker", embedded.serve, listener))
    options["client_id"] = Settings(**options).client_id
    return options, brokers
