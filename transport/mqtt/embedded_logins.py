"""Reads each client's CONNECT before the embedded broker does, to mend two faults of amqtt.

It leaves a client of MQTT 5 waiting without an answer. And when a second client takes the id of a
first, it leaves the first connected, with no subscriptions.
"""

import asyncio
import contextlib
import logging

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.errors import MQTTError
from amqtt.mqtt.packet import CONNECT, MQTTFixedHeader

logger = logging.getLogger("ringavg")

_MQTT_311 = b"\x00\x04MQTT\x04"
# Clients of every version understand this answer, and some then try an older one.
_UNACCEPTABLE_VERSION = b"\x20\x02\x00\x01"
# After the version come the flags and the keep-alive, then the id's length and the id.
_ID_STARTS = len(_MQTT_311) + 3 + 2
# An id, a will's topic and message, a name and a password, each of up to 65,535 bytes.
_MAX_CONNECT_BYTES = _ID_STARTS + 5 * 65_537
_EVICTION_S = 2.0


class Logins:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        # By client id: the connection, and what is set once amqtt has let go of it.
        self._clients: dict[bytes, tuple[asyncio.StreamWriter, asyncio.Event]] = {}
        self._has_warned = False

    async def admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, MQTTError):
            header = await MQTTFixedHeader.from_stream(StreamReaderAdapter(reader))
            if header is None or not _can_be_connect(header):
                return
            body = await reader.readexactly(header.remaining_length)
            if not body.startswith(_MQTT_311):
                self._refuse(writer)
                return
            id = body[_ID_STARTS:][: int.from_bytes(body[_ID_STARTS - 2 : _ID_STARTS])]
            await self._serve(id, _Replaying(header.to_bytes() + body, reader), writer)

    def _refuse(self, writer: asyncio.StreamWriter) -> None:
        writer.write(_UNACCEPTABLE_VERSION)
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "refused a client: this broker speaks only MQTT 3.1.1; for MQTT 5, as in Home "
                "Assistant, use Mosquitto"
            )

    async def _serve(self, id: bytes, reader: "_Replaying", writer: asyncio.StreamWriter) -> None:
        # An empty id asks the broker for a new one.
        earlier = self._clients.get(id) if id else None
        self._clients[id] = own = (writer, asyncio.Event())
        try:
            if earlier:
                # Its will must be published before anything that its successor sends.
                earlier[0].transport.abort()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(earlier[1].wait(), _EVICTION_S)
            if not writer.is_closing():
                await self._broker.external_connected(
                    reader, StreamWriterAdapter(writer), "default"
                )
        finally:
            own[1].set()
            if self._clients.get(id) is own:
                del self._clients[id]


def _can_be_connect(header: MQTTFixedHeader) -> bool:
    is_short = header.remaining_length <= _MAX_CONNECT_BYTES
    return is_short and (header.packet_type, header.flags) == (CONNECT, 0)


class _Replaying(StreamReaderAdapter):
    """Gives the bytes that were already read, and then the rest of the stream."""

    def __init__(self, seen: bytes, reader: asyncio.StreamReader) -> None:
        super().__init__(reader)
        self._seen = seen

    async def read(self, n: int = -1) -> bytes:
        if not self._seen:
            return await super().read(n)
        n = len(self._seen) if n < 0 else n
        taken, self._seen = self._seen[:n], self._seen[n:]
        if len(taken) < n:  # A field runs past the end of its packet.
            raise asyncio.IncompleteReadError(taken, n)
        return taken
