"""One MQTT connection, from its handshake until it is lost or closed.

aiomqtt awaits the broker's answers. Messages bypass it, and bypass its paho client too unless they
arrive in pieces. That needs aiomqtt's private `_client`, and wins `python -m benchmarks layers`.
Everything is sent at QoS 0: an acknowledged message may still be dropped, so the ring resends.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable
from typing import Any

import aiomqtt

from ...protocol.errors import BrokerError
from ..settings import Settings
from . import packets
from .dialing import dial
from .failures import explain, hangup
from .stream import Stream
from .urls import BrokerUrl

Receiver = Callable[[str, bytes], None]

# What the broker is told: long enough for a message to get up a slow link, within AWS IoT's range.
_MIN_KEEPALIVE_S, _MAX_KEEPALIVE_S = 30, 1200
# Our own watch is stricter, so that a link that drops packets in silence is soon given up.
_MIN_QUIET_S, _MAX_QUIET_S = 2.0, 5.0
_MIN_TCP_CONNECT_S = 3.0
_MIN_ANSWER_S = 10.0
_FLUSH_S = 0.5
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)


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
        self._keepalive_s = int(min(max(settings.timeout_s, _MIN_KEEPALIVE_S), _MAX_KEEPALIVE_S))
        super().__init__(
            url.host,
            url.port,
            username=settings.username,
            password=settings.password,
            identifier=id,
            will=aiomqtt.Will(*will, retain=True) if will else None,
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
        self._owes_ack = self._is_heard = False
        self._lost = asyncio.Event()
        # How long it took to get in, which tells how distant the broker is.
        self.handshake_s = 0.0
        client = self._client
        client.disable_logger()
        client.on_message = lambda _client, _data, message: self._inbox.append(
            (message.topic, bytes(message.payload), message.retain)
        )
        client.on_disconnect = lambda *_: self._lost.set()
        # The stream watches the socket, and paho then writes each packet at once.
        client.on_socket_open = client.on_socket_register_write = None
        client.on_socket_close = client.on_socket_unregister_write = None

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
                raise hangup(self._url, self._stream.tls_alert)
            handshake.result()
        except (aiomqtt.MqttError, OSError) as error:
            raise explain(error, self._url, self._settings.username, self.identifier) from None
        finally:
            handshake.cancel()
            lost.cancel()
        self.handshake_s = time.monotonic() - began

    async def _shake_hands(self, filters: list[str]) -> None:
        client = self._client
        client.connect_timeout = max(_MIN_TCP_CONNECT_S, self.timeout / 6)
        client.connect_async(self._url.host, self._url.port, self._keepalive_s)
        # The thread sends no MQTT. If it finished late, its login would evict a newer session's.
        self._stream = Stream(await dial(self._open_socket), self._read)
        # Mends a fault: aiomqtt connects on a thread that outlasts both a timeout and Ctrl-C. So
        # paho is handed the open stream, and we await aiomqtt's `_connected` ourselves.
        vars(client)["_create_socket"] = lambda: self._stream
        client.reconnect()
        await asyncio.wait_for(self._connected, self.timeout)
        codes = await self.subscribe([(topic, 0) for topic in filters])
        for topic, code in zip(filters, codes, strict=False):
            if getattr(code, "is_failure", False):
                raise BrokerError(
                    f"the broker at {self._url} refuses a subscription to {topic}; check "
                    "its access list, and that these credentials belong to this id and ring",
                    topic=topic,
                )

    def _open_socket(self) -> Any:
        """Mends a fault: paho has one timeout for TCP and for TLS.

        A host that is not there must soon be tried afresh, and a distant one needs time for TLS.
        """
        client = self._client
        tcp = client._create_socket_connection()
        vars(client).update(_create_socket_connection=lambda: tcp, _connect_timeout=self.timeout)
        return client._create_socket()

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
            if silent_s == int(quiet_s) or unpinged_s > self._keepalive_s / 3:
                unpinged_s = 0
                self._stream.send(packets.PING)

    def _read(self) -> None:
        try:
            # The socket will not wake us for bytes that were read ahead, or that TLS holds.
            while self._read_some() and (self._stream.unread or self._stream.pending()):
                pass
        except Exception:  # paho lets assorted errors out when a stream breaks off.
            self._lost.set()
        self._hand_over()

    def _read_some(self) -> bool:
        """False if the stream has ended."""
        stream = self._stream
        # paho's `_in_packet` tells whether it is in mid-packet. `packets` says what that buys.
        is_between_packets = not self._client._in_packet["command"]
        if is_between_packets and (used := packets.take_small(stream.peek(), self._inbox)):
            stream.unread = stream.unread[used:]
            return True
        return not self._client.loop_read()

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
                self._stream.tcp.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError:
                pass

    def send(self, messages: list[tuple[str, bytes]], retain: bool = False) -> None:
        self._owes_ack = False
        for topic, payload in messages:
            self._stream.send(packets.publish(topic, payload, retain))

    async def flush(self, topic: str) -> None:
        """One round trip, so that the broker has read our last words before the socket closes."""
        with contextlib.suppress(aiomqtt.MqttError):
            await self.unsubscribe(
                topic, timeout=_FLUSH_S + min(self.handshake_s / 2, 10 * _FLUSH_S)
            )

    def abandon(self) -> None:
        self._lost.set()
        self._client.disconnect()
        if self._connected.done() and not self._connected.cancelled():
            self._connected.exception()
