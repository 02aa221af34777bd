"""One MQTT connection, from its handshake until it is lost or closed.

aiomqtt connects, subscribes and keeps the connection alive. Messages then go straight to and from
its paho client, which spares a task, a future and a turn of the event loop for each.
Everything is sent at QoS 0: an acknowledged message may still be dropped, so the ring resends.
"""

import asyncio
import contextlib
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from ...protocol.errors import BrokerError
from ...protocol.text import printable
from ..settings import Settings
from .streams import FrameWriter, ReadAhead

Receiver = Callable[[str, bytes], None]

# Short, so that a link that drops packets in silence gets a new connection soon after it heals.
_KEEPALIVE_S = 5
_CONNECT_S = 2.0
_FLUSH_S = 0.5
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
_BUSY = ("Server unavailable", "Server busy")


class Unreachable(Exception):
    """A failure that may pass, unlike a BrokerError."""


class Session(aiomqtt.Client):
    def __init__(self, settings: Settings, receive: Receiver) -> None:
        url = settings.url
        super().__init__(
            url.host,
            url.port,
            username=settings.username,
            password=settings.password,
            # Two clients with one id would evict each other for ever.
            identifier=f"ringavg{secrets.token_hex(8)}",
            keepalive=_KEEPALIVE_S,
            tls_context=settings.tls,
            transport="websockets" if url.uses_websockets else "tcp",
            websocket_path=(url.path or "/mqtt") + (f"?{url.query}" if url.query else ""),
            # paho would leave the brackets off an IPv6 address.
            websocket_headers={"Host": f"[{url.host}]:{url.port}"} if ":" in url.host else None,
        )
        self._settings = settings
        self._receive = receive
        self._inbox: list[paho.MQTTMessage] = []
        self._last_complaint = ""
        self._owes_ack = False
        self.lost = asyncio.Event()
        client = self._client
        client.connect_timeout = _CONNECT_S
        client.disable_logger()
        client.on_log = self._note_complaint
        client.on_disconnect = lambda *_: self.lost.set()
        client.on_message = lambda _client, _data, message: self._inbox.append(message)

    def _note_complaint(self, _client: object, _data: object, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:
            self._last_complaint = text

    async def open(self, filters: list[str]) -> None:
        # aiomqtt alone would sit out its timeout when the broker hangs up without a word.
        handshake = asyncio.ensure_future(self._shake_hands(filters))
        hangup = asyncio.ensure_future(self.lost.wait())
        try:
            await asyncio.wait((handshake, hangup), return_when=asyncio.FIRST_COMPLETED)
            if not handshake.done():
                await asyncio.wait((handshake,), timeout=0.05)
            if not handshake.done():
                raise self._explain_hangup()
            handshake.result()
        except aiomqtt.MqttError as error:
            raise self._explain(error) from None
        finally:
            handshake.cancel()
            hangup.cancel()
        self._take_over()

    async def _shake_hands(self, filters: list[str]) -> None:
        await self.__aenter__()
        codes = await self.subscribe([(topic, 0) for topic in filters])
        for topic, code in zip(filters, codes, strict=False):
            if getattr(code, "is_failure", False):
                raise BrokerError(
                    f"the broker at {self._settings.url} refuses a subscription to {topic}; check "
                    "its access list, and that these credentials belong to this id and ring",
                    topic=topic,
                )

    def _explain(self, error: aiomqtt.MqttError) -> Exception:
        url, cause = self._settings.url, error.__context__
        if isinstance(error, aiomqtt.MqttCodeError) and not isinstance(error.rc, int | None):
            if str(error.rc) in _BUSY:
                return Unreachable(str(error.rc))
            user = self._settings.username
            who = f"user {user!r}" if user else "a client with no user name"
            return BrokerError(
                f"the broker at {url} refused {who}: {str(error.rc).lower()}; check --username "
                "and the password"
            )
        if isinstance(cause, ssl.SSLCertVerificationError):
            return BrokerError(
                f"the certificate of the broker at {url} is not trusted: "
                f"{printable(cause.verify_message).rstrip('.')}; check --ca-file and the host name"
            )
        if type(cause) is ssl.SSLError and "EOF" not in str(cause):
            return self._tls_refusal(str(cause))
        if isinstance(cause, paho.WebsocketConnectionError):
            return Unreachable("it took up no WebSocket; check the URL's scheme, port and path")
        if isinstance(cause, ssl.SSLError | ConnectionResetError):
            return self._explain_hangup()
        return Unreachable(printable(getattr(cause, "strerror", None) or str(error)))

    def _explain_hangup(self) -> Exception:
        if "alert" in self._last_complaint:
            return self._tls_refusal(self._last_complaint)
        return Unreachable("it hung up; check that the URL's scheme suits that port")

    def _tls_refusal(self, detail: str) -> BrokerError:
        cause = detail.rpartition("] ")[2].partition(" (_ssl")[0]
        return BrokerError(
            f"TLS with the broker at {self._settings.url} failed: {printable(cause)}; check the "
            "port, and --cert-file and --key-file if it wants a client certificate"
        )

    def _take_over(self) -> None:
        client = self._client
        stream: Any = client.socket()
        if stream is None:
            raise self._explain_hangup()
        client.on_log = client.on_publish = client.on_socket_register_write = None
        self._fileno = stream.fileno()
        self._pending: Callable[[], int] = getattr(stream, "pending", int)
        self._tcp = tcp = getattr(stream, "_socket", stream)
        if self._settings.url.uses_websockets:
            stream.send = FrameWriter(tcp)
        self._ahead = vars(client)["_sock_recv"] = ReadAhead(client._sock_recv)
        # paho would match each topic against its callbacks, of which there are none.
        vars(client)["_handle_on_message"] = self._inbox.append
        with contextlib.suppress(OSError):
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(self._fileno, self._read)
        self._loop.call_soon(self._hand_over)

    def _read(self) -> None:
        try:
            # The socket will not wake us for bytes that were read ahead, or that TLS holds.
            while not self._client.loop_read() and (self._ahead.unread or self._pending()):
                pass
        except Exception:  # paho lets assorted errors out when a stream breaks off.
            self.lost.set()
        self._hand_over()

    def _hand_over(self) -> None:
        self._owes_ack = True
        inbox = self._inbox.copy()
        self._inbox.clear()
        for message in inbox:
            if not message.retain:
                self._receive(message.topic, bytes(message.payload))
        if self._owes_ack and _QUICKACK and not self.lost.is_set():
            # A stock Mosquitto holds back its next small packet until we acknowledge this one.
            # An answer does that by itself; without one, Linux would wait 40 ms.
            with contextlib.suppress(OSError):
                self._tcp.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)

    def send(self, messages: list[tuple[str, bytes]]) -> None:
        client, self._owes_ack = self._client, False
        for topic, payload in messages:
            client.publish(topic, payload)
        if client.want_write() and client.socket():
            self._loop.add_writer(self._fileno, client.loop_write)

    async def flush(self, topic: str) -> None:
        """One round trip, so that the broker has read our last words before the socket closes."""
        with contextlib.suppress(aiomqtt.MqttError):
            await self.unsubscribe(topic, timeout=_FLUSH_S)

    def abandon(self) -> None:
        client = self._client
        self.lost.set()
        client.on_socket_open = client.on_socket_register_write = None
        if client.socket():
            client.disconnect()
            client._sock_close()
        # The thread that connects may outlive us; its socket must then not touch the event loop.
        client.on_socket_close = client.on_socket_unregister_write = None
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()
