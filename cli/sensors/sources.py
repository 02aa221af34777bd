"""Where readings come from: standard input, or a topic on the ring's broker or the site's."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator, Iterator

from ...protocol.errors import BadValueError, InputError, RingError
from ...transport.mqtt.connection import PATIENT_OPEN_S, Connection
from ...transport.settings import Options, Settings, client_id_of
from ..member.lines import TOO_LONG, Lines
from .flags import SensorFlags
from .latest import Latest

logger = logging.getLogger("ringavg")

_MAX_PAYLOAD_BYTES = 2**20


@contextlib.asynccontextmanager
async def from_lines(latest: Latest) -> AsyncIterator[asyncio.Future[None]]:
    """Feeds `latest`, and gives a future that is done when the input ends."""

    async def read() -> None:
        async for number, line in Lines():
            if line is None:
                latest.skip(f"line {number}", BadValueError(*TOO_LONG))
            else:
                latest.offer(line, f"line {number}")

    reader = asyncio.create_task(read())
    try:
        yield reader
    finally:
        reader.cancel()


@contextlib.asynccontextmanager
async def from_topic(
    latest: Latest, flags: SensorFlags, ring: Options, is_forever: bool
) -> AsyncIterator[asyncio.Future[None]]:
    """Feeds `latest`, and gives a future that is done only if the connection fails for good."""
    topic, what = str(flags.topic), f"a message on {flags.topic}"
    failure = asyncio.get_running_loop().create_future()

    def receive(source: str, payload: bytes, is_retained: bool = False) -> None:
        # amqtt sends retained messages that nobody asked for, and RabbitMQ turns dots to slashes.
        if source not in (topic, topic.replace(".", "/")):
            return
        if not payload.strip():
            latest.empty()
        elif len(payload) > _MAX_PAYLOAD_BYTES:
            latest.skip(what, BadValueError(f"it is over {_MAX_PAYLOAD_BYTES:,} bytes"))
        else:
            text = payload.decode("utf-8-sig", errors="replace").strip()
            latest.offer(text, what, is_retained=is_retained)

    with contextlib.nullcontext() if flags.topic_broker is None else _errors_name_site_flags():
        settings = _on_ring_broker(ring) if flags.topic_broker is None else _on_site(flags, ring)
        connection = Connection(
            settings,
            [topic],
            receive,
            on_failure=failure.set_exception,
            on_retained=lambda source, payload: receive(source, payload, is_retained=True),
        )
        patience_s = PATIENT_OPEN_S if is_forever else settings.connect_timeout_s
        await connection.open(patience_s, is_needed=not is_forever)
    logger.info("reading %s at %s", topic, settings.urls[0])
    try:
        yield failure
    finally:
        await connection.close()


def _on_ring_broker(ring: Options) -> Settings:
    settings = Settings(**ring)
    if settings.mesh:
        raise InputError("a mesh has no broker on which to read --topic; give --topic-broker URL")
    settings.client_id = settings.client_id and client_id_of("topic", settings.client_id)
    return settings


def _on_site(flags: SensorFlags, ring: Options) -> Settings:
    """The ring's timeouts, and nothing of its login."""
    own = Settings(**ring)
    settings = Settings("topic_", **flags.site_login())
    settings.timeout_s, settings.connect_timeout_s = own.timeout_s, own.connect_timeout_s
    return settings


@contextlib.contextmanager
def _errors_name_site_flags() -> Iterator[None]:
    try:
        yield
    except RingError as error:
        text = re.sub(r"--(broker|username|(ca|cert|key)-file)\b", r"--topic-\1", str(error))
        kind = InputError if isinstance(error, InputError) else RingError
        raise kind(f"for the readings: {text}") from None
