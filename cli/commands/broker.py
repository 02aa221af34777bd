"""`ringavg broker`: the embedded broker on its own."""

import contextlib
import logging

from ...settings.servers import EmbeddedBrokerSettings
from ...transport.mqtt import embedded
from ...transport.sockets import allow_many_files
from ..flags import with_flags
from ..signals import Interrupted, run_until_signal

logger = logging.getLogger("ringavg")


@with_flags
def command(settings: EmbeddedBrokerSettings) -> None:
    """Run the embedded MQTT broker.

    It has no passwords and no TLS, so any --host but loopback needs --insecure. Between hosts,
    see `ringavg deploy hosts`.

    \b
    Example:
      ringavg broker --port 1883
    """
    allow_many_files()
    listener, url = embedded.listen(settings.host, settings.port, settings.insecure)
    logger.info("the broker listens on %s", url)
    with contextlib.suppress(Interrupted):
        run_until_signal(embedded.serve(listener), is_last=True)
