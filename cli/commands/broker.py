"""`ringavg broker`: the embedded broker on its own."""

import contextlib
import ipaddress
import logging
from typing import Annotated

from typer import Option

from ...transport.mqtt import embedded
from ...transport.mqtt.sockets import allow_many_files
from ..signals import Interrupted, run_until_signal

logger = logging.getLogger("ringavg")


def command(
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="P", help="The port; 0 takes a free one.")] = 1883,
) -> None:
    """Run the embedded MQTT broker.

    It has no passwords and no TLS. Between hosts, see `ringavg deploy hosts`.

    \b
    Example:
      ringavg broker --port 1883
    """
    allow_many_files()
    listener, url = embedded.listen(host, port)
    logger.info("the broker listens on %s", url)
    if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        logger.warning("anyone who reaches this port can read and forge a ring's messages")
    with contextlib.suppress(Interrupted):
        run_until_signal(embedded.serve(listener), is_last=True)
