"""One aiomqtt client, from its login until it is lost or closed.

The client speaks plain MQTT into a `Tunnel`, and a `Stream` takes that to the broker.

Everything is sent at QoS 0: an acknowledged message may still be dropped, so the ring resends.

Messages that arrive are handed on at once, with no queue. Those that we send wait in an outbox, and
are published one at a time, and so in order.

No task has to live for the session to work. `asyncio.run` cancels every task as it ends, and an
agent that it cancels must still be able to tell the ring that it leaves.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import aiomqtt

from ...settings.urls import WEBSOCKET_SCHEMES, BrokerUrl
from ..access import Access
from .failures import check_version, refused_login, refused_subscription
from .stream import Stream
from .tunnel import new_tunnel

Receiver = Callable[[str, bytes], None]
T = TypeVar("T")

# What the broker is told: long enough for a message to get up a slow link, within AWS IoT's range.
_MIN_KEEPALIVE_S, _MAX_KEEPALIVE_S = 30, 1200
# Our own watch is stricter, so that a link that drops packets in silence is soon given up.
_MIN_QUIET_S, _MAX_QUIET_S = 2.0, 5.0
_MIN_ANSWER_S = 10.0
_FLUSH_S = 0.5
# How long aiomqtt has to report a refusal, and to act on the end of its connection.
_REFUSAL_S, _HANG_UP_S = 0.05, 0.2
_MAX_OUTBOX_BYTES = 32 * 2**20
_SUBSCRIPTION_REFUSED = 0x80
# aiomqtt has no ping. But a broker must answer an UNSUBSCRIBE, even of a topic that nobody uses.
_PING_TOPIC = "ringavg/ping"
# The libraries would repeat what we report ourselves, and show a URL's query, which may be secret.
_NO_LOG = logging.Logger("unheard", logging.CRITICAL)


def _queue_that_calls(
    receive: Callable[[aiomqtt.Message], None],
) -> type[asyncio.Queue[aiomqtt.Message]]:
    """A `queue_type` that holds nothing, so no backlog can grow and no message is dated late."""

    class Unbuffered(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            receive(item)

    return Unbuffered


def _new_stream(url: BrokerUrl) -> Stream:
    if url.scheme not in WEBSOCKET_SCHEMES:
        return Stream(url)
    from .websocket import WebSocketStream  # Here, so that other starts do not wait for it.

    return WebSocketStream(url, _NO_LOG)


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
        self._settings, self._id, self._will, self._url = settings, id, will, url
        self._receive, self._receive_retained = receive, receive_retained
        self._answer_s = min(max(settings.timeout_s, _MIN_ANSWER_S), _MAX_KEEPALIVE_S)
        self._loop = asyncio.get_running_loop()
        self._stream = _new_stream(url)
        self._logout = contextlib.AsyncExitStack()
        self._tasks: set[asyncio.Task[Any]] = set()
        # A topic, a payload, and whether to retain it. Each stays until the socket has taken it.
        self._outbox: deque[tuple[str, bytes, bool]] = deque()
        self._outbox_bytes = 0
        self._publisher: asyncio.Task[None] | None = None
        # For how long nothing has come, and for how long nothing has left a waiting outbox.
        self._silent_s = self._stalled_s = 0
        self._is_logged_in = self._is_handing_on = self._is_abandoned = False
        # How long it took to get in, which tells how distant the broker is.
        self.handshake_s = 0.0

    async def open(self, filters: list[str]) -> None:
        """Raises a BrokerError for a refusal, and an OSError for any other failure."""
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._answer_s):
                await self._stream.open(self._settings.tls, self._answer_s)
            self._tunnel = new_tunnel(self._stream)
        except BaseException:
            self._stream.cut()
            raise
        try:
            self._start(self._tunnel.admit_client())
            self._client = self._new_client()
            await self._ask(self._log_in())
            subscribing = self._client.subscribe([(topic, 0) for topic in filters])
            for topic, code in zip(filters, await self._ask(subscribing), strict=False):
                if code == _SUBSCRIPTION_REFUSED:
                    raise refused_subscription(topic, self._url)
        except BaseException as error:
            await self.abandon()
            if isinstance(error, Exception):
                check_version(self._stream.first_bytes, self._url)
            raise
        self.handshake_s = time.monotonic() - began

    def _new_client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            **self._tunnel.address,
            identifier=self._id,
            username=self._settings.username,
            password=self._settings.password,
            will=aiomqtt.Will(*self._will, retain=True) if self._will else None,
            timeout=self._answer_s,
            keepalive=int(max(self._answer_s, _MIN_KEEPALIVE_S)),
            queue_type=_queue_that_calls(self._hand_on),
            logger=_NO_LOG,
        )

    async def _log_in(self) -> None:
        try:
            await self._logout.enter_async_context(self._client)
        except aiomqtt.MqttCodeError as error:
            user = self._settings.username
            raise refused_login(str(error.rc), self._url, user, self._id) from None
        self._is_logged_in = True

    async def _ask(self, request: Coroutine[Any, Any, T]) -> T:
        """The broker's answer, or an OSError. aiomqtt would wait on after the connection's end."""
        answer = self._start(request)
        await asyncio.wait([answer, self._tunnel.ended], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():  # A refusal comes together with the end, and may be seen later.
            await asyncio.wait([answer], timeout=_REFUSAL_S)
        if answer.done() and not isinstance(answer.exception(), aiomqtt.MqttError):
            return answer.result()
        if self._stream.ended.done():
            raise self._stream.ended.result()
        raise ConnectionResetError() if self._tunnel.ended.done() else TimeoutError()

    async def _wait_for_end(self) -> None:
        await anext(self._client.messages)  # No message is ever queued, so this can only raise.

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that ends with the session. Its failure is not logged."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    def _hand_on(self, message: aiomqtt.Message) -> None:
        self._note_sign_of_life()
        receive = self._receive_retained if message.retain else self._receive
        if receive and not self._is_abandoned:
            self._is_handing_on = True
            try:
                receive(message.topic.value, message.payload)
            except Exception as error:  # aiomqtt would take it for the end of the connection.
                context = {"message": "a message could not be handled", "exception": error}
                self._loop.call_exception_handler(context)
            finally:
                self._is_handing_on = False
        if self._outbox:
            self._start_publisher()
        else:
            # A stock Mosquitto holds back its next small packet until we acknowledge this one.
            # An answer would do that by itself.
            self._stream.acknowledge()

    def send(self, messages: list[tuple[str, bytes]], retain: bool = False) -> None:
        """What does not fit into the outbox is dropped."""
        for topic, payload in messages:
            if self._outbox_bytes < _MAX_OUTBOX_BYTES:
                self._outbox_bytes += len(payload)
                self._outbox.append((topic, payload, retain))
        if not self._is_handing_on:
            # Not started here, where Ctrl-C could leave its task half made.
            self._loop.call_soon(self._start_publisher)

    def _start_publisher(self) -> None:
        if not self._is_abandoned and (self._publisher is None or self._publisher.done()):
            self._publisher = self._loop.create_task(self._publish_outbox())

    async def _publish_outbox(self) -> None:
        try:
            while self._outbox and not self._stream.ended.done():
                topic, payload, retain = self._outbox[0]
                await self._client.publish(topic, payload, retain=retain, timeout=math.inf)
                self._outbox.popleft()
                self._outbox_bytes -= len(payload)
                self._stalled_s = 0
        except aiomqtt.MqttError:
            pass  # The connection has ended, as `wait_until_lost` will find.

    async def wait_until_lost(self) -> None:
        """Returns once the connection ends, the broker falls silent, or it takes nothing more.

        Any byte shows that the broker is there. aiomqtt alone would wait for twice the keep-alive.
        """
        quiet_s = min(max(self._settings.timeout_s / 6, _MIN_QUIET_S), _MAX_QUIET_S)
        max_silent_s = quiet_s + max(quiet_s, min(self.handshake_s, self._answer_s))
        ends = [self._start(self._wait_for_end()), self._tunnel.ended]
        # Seconds are counted one by one, so a pause of this process is no silence of the broker.
        while self._silent_s < max_silent_s and self._stalled_s < self._answer_s:
            self._silent_s += 1
            self._stalled_s += bool(self._outbox)
            if self._silent_s > 1:  # While whole messages come, their bytes need no watching.
                self._stream.on_next_bytes(self._note_sign_of_life)
            if (await asyncio.wait(ends, timeout=1, return_when=asyncio.FIRST_COMPLETED))[0]:
                return
            if self._silent_s == int(quiet_s):
                self._start(self._client.unsubscribe(_PING_TOPIC))

    def _note_sign_of_life(self) -> None:
        self._silent_s = 0

    async def close(self) -> None:
        """Waits briefly until the broker has read our last words, and disconnects with no will."""
        try:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_FLUSH_S + min(self.handshake_s / 2, 10 * _FLUSH_S)):
                    await self._ask(self._log_out())
        finally:
            await self.abandon()

    async def _log_out(self) -> None:
        self._start_publisher()
        if self._publisher:
            await self._publisher
        await self._client.unsubscribe(_PING_TOPIC)
        await self._logout.aclose()
        # Either shows that the DISCONNECT has passed the tunnel.
        ends = [self._tunnel.ended, self._stream.ended]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)

    async def abandon(self) -> None:
        """Ends the connection at any stage. A login that went on might evict a newer session."""
        self._is_abandoned = True
        self._stream.cut()
        try:
            # aiomqtt closes its socket only if it sees the end itself, so give it time for that.
            if not self._is_logged_in:
                await asyncio.wait([self._tunnel.ended], timeout=_HANG_UP_S)
            if self._is_logged_in:  # Unless its error is fetched, asyncio logs it.
                await asyncio.wait([self._start(self._wait_for_end())], timeout=_HANG_UP_S)
        finally:
            self._tunnel.close()
            for task in filter(None, [*self._tasks, self._publisher]):
                task.cancel()
