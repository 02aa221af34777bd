"""Where readings come from: standard input, or a topic on the ring's broker or the site's."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator, Iterator

from ..protocol.errors import InputError, RingError
from ..settings.addresses import is_loopback
from ..settings.agent import AgentSettings
from ..settings.connection import BrokerSettings, client_id_of
from ..settings.inputs import SensorSettings
from ..settings.urls import BrokerUrl
from ..transport.access import Access
from ..transport.mqtt.connection import PATIENT_OPEN_S, BrokerConnection
from . import bridged
from .inbox import Inbox
from .lines import Lines

logger = logging.getLogger("ringavg")

_MAX_PAYLOAD_BYTES = 2**20


@contextlib.asynccontextmanager
async def from_lines(inbox: Inbox) -> AsyncIterator[asyncio.Future[None]]:
    """Fills `inbox`, and gives a future that is done when the input ends."""

    async def read() -> None:
        async for number, line in Lines():
            inbox.put(line, f"line {number}")
        inbox.parse()

    reader = asyncio.create_task(read())
    try:
        yield reader
    finally:
        reader.cancel()


@contextlib.asynccontextmanager
async def from_topic(
    inbox: Inbox, sensor: SensorSettings, ring: AgentSettings
) -> AsyncIterator[asyncio.Future[None]]:
    """Fills `inbox`, and gives a future that is done only if the connection fails for good."""
    topic, what = str(sensor.topic), f"a message on {sensor.topic}"
    failure = asyncio.get_running_loop().create_future()
    replay = bridged.Replay()
    # amqtt sends retained messages that nobody asked for, and RabbitMQ turns dots to slashes.
    own = (topic, topic.replace(".", "/"))

    def receive(source: str, payload: bytes, is_retained: bool = False) -> None:
        if source in own:
            inbox.put(_text(payload), what, is_retained=is_retained or replay.is_under_way)
        elif sensor.bridged:
            replay.take(source, payload, is_retained)

    with contextlib.nullcontext() if sensor.topic_broker is None else _errors_name_site_flags():
        access = Access(_broker_of(sensor, ring))
        connection = BrokerConnection(
            access,
            [bridged.CONNECTED, bridged.REPLAYED, topic] if sensor.bridged else [topic],
            receive,
            on_failure=failure.set_exception,
            on_retained=lambda source, payload: receive(source, payload, is_retained=True),
        )
        patience_s = PATIENT_OPEN_S if ring.forever else access.connect_timeout_s
        await connection.open(patience_s, is_needed=not ring.forever)
    logger.info("reading %s at %s", topic, access.urls[0])
    try:
        yield failure
    finally:
        await connection.close()


def _text(payload: bytes) -> str | None:
    if len(payload) > _MAX_PAYLOAD_BYTES:
        return None
    return payload.decode("utf-8-sig", "replace").strip()


def check_topic_is_private(sensor: SensorSettings, ring: AgentSettings) -> None:
    """Sensors publish in the clear, so a private agent must not read from the ring's broker."""
    if ring.is_mesh:
        return
    with _errors_name_site_flags():
        urls = _broker_of(sensor, ring).urls
    if {*map(_address, urls)} & {*map(_address, ring.urls)}:
        raise InputError(
            "the ring's broker would see every reading on --topic, though this agent is private; "
            "read from another broker at its own site, with --topic-broker URL, or from --stdin"
        )


def _address(url: BrokerUrl) -> tuple[str, int]:
    return "localhost" if is_loopback(url.host) else url.host.rstrip("."), url.port


def _broker_of(sensor: SensorSettings, ring: AgentSettings) -> BrokerSettings:
    if sensor.topic_broker is not None:  # The site's broker is never sent the ring's login.
        shared = {name: getattr(ring, name) for name in ("timeout", "join_timeout", "insecure")}
        return BrokerSettings.of(
            **{k: v for k, v in shared.items() if ring.is_set(k)}, **sensor.site()
        )
    if ring.is_mesh:
        raise InputError("a mesh has no broker on which to read --topic; give --topic-broker URL")
    return ring.model_copy(
        update={"client_id": ring.client_id and client_id_of("topic", ring.client_id)}
    )


@contextlib.contextmanager
def _errors_name_site_flags() -> Iterator[None]:
    try:
        yield
    except RingError as error:
        text = re.sub(r"--(broker|username|(ca|cert|key)-file)\b", r"--topic-\1", str(error))
        kind = InputError if isinstance(error, InputError) else RingError
        raise kind(f"for the readings: {text}") from None
