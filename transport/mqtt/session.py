"""One MQTT connection, from its handshake until it is lost or closed.

paho connects, logs in and subscribes. Plain messages bypass it, and `packets` says what that buys.
Everything is sent at QoS 0: an acknowledged message may still be dropped, so the ring resends.
"""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from ...protocol.errors import BrokerError
from ...settings.urls import WEBSOCKET_SCHEMES, BrokerUrl
from ..access import Access
from . import packets
from .failures import refusal
from .sockets import dial
from .stream import Stream

Receiver = Callable[[str, bytes], None]

# What the broker is told: long enough for a message to get up a slow link, within AWS IoT's range.
_MIN_KEEPALIVE_S, _MAX_KEEPALIVE_S = 30, 1200
# Our own watch is stricter, so that a link that drops packets in silence is soon given up.
_MIN_QUIET_S, _MAX_QUIET_S = 2.0, 5.0
_MIN_TCP_CONNECT_S = 3.0
_MIN_ANSWER_S = 10.0
_FLUSH_S = 0.5
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)


class Session:
    def __init__(
        self,
        settings: Access,
        id: str,
        receive: Receiver,
        receive_retained: Receiver | None,
        will: tuple[str, bytes] | None,
        url: BrokerUrl,
    ) -> None:
        self._settings, self._id, self._url = settings, id, url
        self._receive, self._receive_retained = receive, receive_retained
        self._keepalive_s = int(min(max(settings.timeout_s, _MIN_KEEPALIVE_S), _MAX_KEEPALIVE_S))
        self._answer_s = min(max(settings.timeout_s, _MIN_ANSWER_S), _MAX_KEEPALIVE_S)
        # The codes with which the broker answers each request, and then why the session ended.
        self._answers: asyncio.Queue[Any] = asyncio.Queue()
        self._owes_ack = self._is_heard = False
        # How long it took to get in, which tells how distant the broker is.
        self.handshake_s = 0.0
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            id,
            transport="websockets" if url.scheme in WEBSOCKET_SCHEMES else "tcp",
            reconnect_on_failure=False,
        )
        client.host, client.port = url.host, url.port
        client.username_pw_set(settings.username, settings.password)
        if will:
            client.will_set(*will, retain=True)
        if settings.tls:
            client.tls_set_context(settings.tls)
        client.ws_set_options(
            (url.path or "/mqtt") + (f"?{url.query}" if url.query else ""),
            # paho would leave the brackets off an IPv6 address.
            {"Host": f"[{url.host}]:{url.port}"} if ":" in url.host else None,
        )
        client.on_connect = client.on_subscribe = client.on_unsubscribe = (
            lambda _client, _data, _request, codes, _properties: self._answers.put_nowait(codes)
        )

    async def open(self, filters: list[str]) -> None:
        began = time.monotonic()
        try:
            # The thread sends no MQTT. If it ended late, its login would evict a newer session's.
            self._stream = stream = Stream(await dial(self._open_socket), self._read)
            # Mends a fault: paho's own connecting would outlast both a timeout and Ctrl-C.
            vars(self._client)["_create_socket"] = lambda: stream
            self._client.connect(self._url.host, self._url.port, self._keepalive_s)
            if (code := await self._answer(self._answer_s)).is_failure:
                raise refusal(str(code), self._url, self._settings.username, self._id)
            self._client.subscribe([(topic, 0) for topic in filters])
            for topic, code in zip(filters, await self._answer(self._answer_s), strict=False):
                if code.is_failure:
                    cure = "its access list, and that these credentials belong to this id and ring"
                    if "." in topic or " " in topic:
                        cure = f"that it takes dots and spaces, as NATS does not; or else {cure}"
                    raise BrokerError(
                        f"the broker at {self._url} refuses a subscription to {topic}; "
                        f"check {cure}",
                        topic=topic,
                    )
        except BaseException:
            self.abandon()
            raise
        self.handshake_s = time.monotonic() - began

    def _open_socket(self) -> Any:
        """Mends a fault: paho has one timeout for TCP and for TLS.

        A host that is not there must soon be tried afresh, and a distant one needs time for TLS.
        """
        client = self._client
        client.connect_timeout = max(_MIN_TCP_CONNECT_S, self._answer_s / 6)
        tcp = client._create_socket_connection()
        vars(client).update(_create_socket_connection=lambda: tcp, _connect_timeout=self._answer_s)
        return client._create_socket()

    async def _answer(self, timeout_s: float) -> Any:
        """Raises a TimeoutError, or the OSError that ended the session."""
        async with asyncio.timeout(timeout_s):
            answer = await self._answers.get()
        if isinstance(answer, OSError):
            raise answer
        return answer

    async def wait_until_lost(self) -> None:
        """Keeps the connection alive meanwhile.

        Any byte shows that the broker is there. paho waits for the answer to its ping, which on a
        slow link comes behind a whole message.
        """
        quiet_s = min(max(self._settings.timeout_s / 6, _MIN_QUIET_S), _MAX_QUIET_S)
        # Seconds are counted one by one, so a pause of this process is no silence of the broker.
        silent_s = unpinged_s = 0
        while silent_s < quiet_s + max(quiet_s, min(self.handshake_s, self._answer_s)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._answers.get()  # Nothing is asked now, so only the end can come.
                    return
            silent_s, self._is_heard = 0 if self._is_heard else silent_s + 1, False
            unpinged_s += 1
            if silent_s == int(quiet_s) or unpinged_s > self._keepalive_s / 3:
                unpinged_s = 0
                self._stream.send(packets.PING)

    def _read(self) -> None:
        inbox: list[packets.Published] = []
        try:
            self._stream.receive()
            while packet := packets.take_whole(self._stream.unread, inbox):
                self._stream.for_paho = packet
                if self._client.loop_read():
                    raise ConnectionResetError
        except Exception as error:  # paho lets assorted errors out when a stream breaks off.
            # TLS 1.3 refuses a client's certificate after the handshake, so only a read learns why.
            self.abandon(error if isinstance(error, ssl.SSLError) else None)
        self._owes_ack = self._is_heard = True
        for topic, payload, is_retained in inbox:
            if receive := self._receive_retained if is_retained else self._receive:
                receive(topic, payload)
        if self._owes_ack and _QUICKACK:
            # A stock Mosquitto holds back its next small packet until we acknowledge this one.
            # An answer does that by itself; without one, Linux would wait 40 ms.
            try:  # noqa: SIM105  `suppress` would take longer than the call.
                self._stream.tcp.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError:
                pass

    def send(self, messages: list[tuple[str, bytes]], retain: bool = False) -> None:
        self._owes_ack = False
        for topic, payload in messages:
            self._stream.add(packets.publish(topic, payload, retain))
        self._stream.flush()

    async def close(self, topic: str) -> None:
        """One round trip, so that the broker has read our last words before the socket closes."""
        self._client.unsubscribe(topic)
        try:
            with contextlib.suppress(OSError):
                await self._answer(_FLUSH_S + min(self.handshake_s / 2, 10 * _FLUSH_S))
        finally:
            self.abandon()

    def abandon(self, cause: OSError | None = None) -> None:
        self._answers.put_nowait(cause or ConnectionResetError())
        self._client.disconnect()
