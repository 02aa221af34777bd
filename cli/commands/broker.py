"""`ringavg broker`: the embedded broker on its own."""

import contextlib
import logging
from typing import Annotated

from typer import Option

from ...transport.mqtt import embedded
from ...transport.settings import switch
from ...transport.sockets import allow_many_files
from ..flags.common import Insecure
from ..signals import Interrupted, run_until_signal

logger = logging.getLogger("ringavg")


def command(
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="P", help="The port; 0 takes a free one.")] = 1883,
    insecure: Insecure = None,
) -> None:
    """Run the embedded MQTT broker.

    It has no passwords and no TLS, so any --host but loopback needs --insecure. Between hosts,
    see `ringavg deploy hosts`.

    \b
    Example:
      ringavg broker --port 1883
    """
    allow_many_files()
    listener, url = embedded.listen(host, port, switch(insecure, "insecure"))
    logger.info("the broker listens on %s", url)
    with contextlib.suppress(Interrupted):
        run_until_signal(embedded.serve(listener), is_last=True)
