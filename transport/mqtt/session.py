"""One MQTT connection, from its handshake until it is lost or closed.

aiomqtt awaits the broker's answers. Messages go straight to and from its socket, or its paho client
if they are in pieces, which spares a task, a future and a turn of the event loop for each.
Everything is sent at QoS 0: an acknowledged message may still be dropped, so the ring resends.
"""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

from ...protocol.errors import BrokerError
from ..settings import Settings
from . import packets
from .dialing import dial
from .failures import explain, hangup
from .streams import FrameWriter, ReadAhead
from .urls import BrokerUrl

Receiver = Callable[[str, bytes], None]

# What the broker is told: long enough for a message to get up a slow link, within AWS IoT's range.
_MIN_KEEPALIVE_S, _MAX_KEEPALIVE_S = 30, 1200
# Our own watch is stricter, so that a link that drops packets in silence is soon given up.
_MIN_QUIET_S, _MAX_QUIET_S = 2.0, 5.0
_MIN_TCP_CONNECT_S = 3.0
_MIN_ANSWER_S = 10.0
_FLUSH_S = 0.5
_QOS = 0b0110
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)


class _NobodyWaits(paho.MQTTMessageInfo):
    def _set_as_published(self) -> None:
        pass


_NOBODY_WAITS = _NobodyWaits(0)


def _raise_early_alert(stream: Any) -> None:
    """TLS 1.3 refuses a client's certificate after the handshake, and a write would hide why."""
    if isinstance(stream, ssl.SSLSocket):
        stream.setblocking(False)
        with contextlib.suppress(ssl.SSLWantReadError):
            stream.recv(1)


class Session(aiomqtt.Client):
    def __init__(
        self,
        settings: Settings,
        url: BrokerUrl,
        id: str,
        receive: Receiver,
        receive_retained: Receiver | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        super().__init__(
            url.host,
            url.port,
            username=settings.username,
            password=settings.password,
            identifier=id,
            will=aiomqtt.Will(*will, retain=True) if will else None,
            keepalive=int(min(max(settings.timeout_s, _MIN_KEEPALIVE_S), _MAX_KEEPALIVE_S)),
            timeout=min(max(settings.timeout_s, _MIN_ANSWER_S), _MAX_KEEPALIVE_S),
            tls_context=settings.tls,
            transport="websockets" if url.uses_websockets else "tcp",
            websocket_path=(url.path or "/mqtt") + (f"?{url.query}" if url.query else ""),
            # paho would leave the brackets off an IPv6 address.
            websocket_headers={"Host": f"[{url.host}]:{url.port}"} if ":" in url.host else None,
        )
        self._settings = settings
        self._url = url
        self._receive = receive
        self._receive_retained = receive_retained
        self._inbox: list[packets.Published] = []
        self._last_complaint = ""
        self._owes_ack = False
        self._is_heard = self._is_open = False
        self._lost = asyncio.Event()
        # How long it took to get in, which tells how distant the broker is.
        self.handshake_s = 0.0
        client = self._client
        client.disable_logger()
        client.on_log = self._note_complaint
        client.on_disconnect = lambda *_: self._lost.set()
        client.on_publish = client.on_socket_open = client.on_socket_register_write = None

    def _note_complaint(self, _client: object, _data: object, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:
            self._last_complaint = text

    async def open(self, filters: list[str]) -> None:
        began = time.monotonic()
        # aiomqtt alone would sit out its timeout when the broker hangs up without a word.
        handshake = asyncio.ensure_future(self._shake_hands(filters))
        lost = asyncio.ensure_future(self._lost.wait())
        try:
            await asyncio.wait((handshake, lost), return_when=asyncio.FIRST_COMPLETED)
            if not handshake.done():
                await asyncio.wait((handshake,), timeout=0.05)
            if not handshake.done():
                raise hangup(self._url, self._last_complaint)
            handshake.result()
        except (aiomqtt.MqttError, OSError) as error:
            raise explain(error, self._url, self._settings.username, self.identifier) from None
        finally:
            handshake.cancel()
            lost.cancel()
        self._client.on_log, self._is_open = None, True
        self.handshake_s = time.monotonic() - began

    async def _shake_hands(self, filters: list[str]) -> None:
        client = self._client
        client.connect_timeout = max(_MIN_TCP_CONNECT_S, self.timeout / 6)
        client.connect_async(self._url.host, self._url.port, self._keepalive)
        # The thread sends no MQTT. If it finished late, its login would evict a newer session's.
        stream = await dial(self._open_socket)
        try:
            _raise_early_alert(stream)
        except OSError:
            stream.close()
            raise
        self._take_over(stream)
        client.reconnect()
        self._write_later()
        await self._wait_for(self._connected, None)
        codes = await self.subscribe([(topic, 0) for topic in filters])
        for topic, code in zip(filters, codes, strict=False):
            if getattr(code, "is_failure", False):
                raise BrokerError(
                    f"the broker at {self._url} refuses a subscription to {topic}; check "
                    "its access list, and that these credentials belong to this id and ring",
                    topic=topic,
                )

    def _open_socket(self) -> Any:
        """A host that is not there is soon tried afresh. One that is gets time for TLS."""
        client = self._client
        tcp = client._create_socket_connection()
        vars(client).update(_create_socket_connection=lambda: tcp, _connect_timeout=self.timeout)
        return client._create_socket()

    def _take_over(self, stream: Any) -> None:
        client = self._client
        vars(client)["_create_socket"] = lambda: stream
        self._fileno = stream.fileno()
        self._pending: Callable[[], int] = getattr(stream, "pending", int)
        self._tcp = tcp = getattr(stream, "_socket", stream)
        if self._url.uses_websockets:
            stream.send = writer = FrameWriter(tcp)
            stream._create_frame = writer.answer
        self._ahead = vars(client)["_sock_recv"] = ReadAhead(client._sock_recv)
        vars(client)["_handle_publish"] = self._take_publish
        vars(client)["_handle_on_message"] = lambda message: self._inbox.append(
            (message.topic, bytes(message.payload), message.retain)
        )
        with contextlib.suppress(OSError):
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(self._fileno, self._read)

    async def wait_until_lost(self) -> None:
        """Keeps the connection alive meanwhile.

        Any byte shows that the broker is there. paho waits for the answer to its ping, which on a
        slow link comes behind a whole message.
        """
        quiet_s = min(max(self._settings.timeout_s / 6, _MIN_QUIET_S), _MAX_QUIET_S)
        # Seconds are counted one by one, so a pause of this process is no silence of the broker.
        silent_s = unpinged_s = 0
        while silent_s < quiet_s + max(quiet_s, min(self.handshake_s, self.timeout)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._lost.wait()
                    return
            silent_s, self._is_heard = 0 if self._is_heard else silent_s + 1, False
            unpinged_s += 1
            if silent_s == int(quiet_s) or unpinged_s > self._keepalive / 3:
                unpinged_s = 0
                self._client._send_pingreq()
                self._write_later()

    def _read(self) -> None:
        try:
            # The socket will not wake us for bytes that were read ahead, or that TLS holds.
            while self._read_some() and (self._ahead.unread or self._pending()):
                pass
        except Exception:  # paho lets assorted errors out when a stream breaks off.
            self._lost.set()
        self._hand_over()

    def _read_some(self) -> bool:
        """False if the stream has ended. Until the handshake is over, only paho can say why."""
        ahead, is_between_packets = self._ahead, not self._client._in_packet["command"]
        if self._is_open and is_between_packets:
            used = packets.take_small(ahead.peek(), self._inbox)
            if used:
                ahead.unread = ahead.unread[used:]
                return True
        return not self._client.loop_read()

    def _take_publish(self) -> MQTTErrorCode:
        """In place of paho's, which makes a lock and several copies for each message.

        At QoS 0, a packet holds just a topic, after its length, and the payload.
        """
        packet = self._client._in_packet
        if packet["command"] & _QOS:  # amqtt sends retained messages as they were published.
            return paho.Client._handle_publish(self._client)
        body = memoryview(packet["packet"])
        end = 2 + (body[0] << 8 | body[1])
        topic = str(body[2:end], "utf-8", "replace")
        self._inbox.append((topic, bytes(body[end:]), bool(packet["command"] & packets.RETAINED)))
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _hand_over(self) -> None:
        self._owes_ack = self._is_heard = True
        inbox = self._inbox.copy()
        self._inbox.clear()
        for topic, payload, is_retained in inbox:
            if receive := self._receive_retained if is_retained else self._receive:
                receive(topic, payload)
        if self._owes_ack and _QUICKACK and not self._lost.is_set():
            # A stock Mosquitto holds back its next small packet until we acknowledge this one.
            # An answer does that by itself; without one, Linux would wait 40 ms.
            try:  # noqa: SIM105  `suppress` would take longer than the call.
                self._tcp.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError:
                pass

    def send(self, messages: list[tuple[str, bytes]], retain: bool = False) -> None:
        client, self._owes_ack = self._client, False
        for topic, payload in messages:
            packet = packets.publish(topic, payload, retain)
            try:
                sent = 0 if client._out_packet else client._sock_send(packet)
            except (OSError, ValueError):  # paho tries again, and knows what each error means.
                sent = 0
            if sent < len(packet) and client.socket():
                client._packet_queue(packets.PUBLISH, packet[sent:], 0, 0, _NOBODY_WAITS)
        if client._out_packet:
            self._write_later()

    def _write_later(self) -> None:
        client = self._client
        if client.want_write() and client.socket():
            self._loop.add_writer(self._fileno, client.loop_write)

    async def flush(self, topic: str) -> None:
        """One round trip, so that the broker has read our last words before the socket closes."""
        with contextlib.suppress(aiomqtt.MqttError):
            await self.unsubscribe(
                topic, timeout=_FLUSH_S + min(self.handshake_s / 2, 10 * _FLUSH_S)
            )

    def abandon(self) -> None:
        client = self._client
        self._lost.set()
        if client.socket():
            client.disconnect()
            client._sock_close()
        if self._connected.done() and not self._connected.cancelled():
            self._connected.exception()
