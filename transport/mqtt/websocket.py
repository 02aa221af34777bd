"""A stream inside a WebSocket, whose handshake and frames are the websockets library's.

aiomqtt's own WebSockets answer a ping without a mask, and lose what a socket takes only in part.
"""

import asyncio
import logging
import ssl
from dataclasses import replace
from typing import Any

from websockets.client import ClientProtocol
from websockets.frames import DATA_OPCODES, Frame
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from ...settings.urls import BrokerUrl
from .failures import NoWebSocketError
from .stream import Stream

# MQTT lets a frame end anywhere. These fit under any limit on packets that a ring can work with.
_FRAME_BYTES = 4000


class WebSocketStream(Stream):
    def __init__(self, url: BrokerUrl, logger: logging.Logger) -> None:
        super().__init__(url)
        uri = parse_uri(replace(url, path=url.path or "/mqtt").with_query())
        self._websocket = ClientProtocol(
            uri, subprotocols=[Subprotocol("mqtt")], max_size=None, logger=logger
        )
        self._accepted: asyncio.Future[Any] = self._loop.create_future()

    async def open(self, tls: ssl.SSLContext | None, patience_s: float) -> None:
        await super().open(tls, patience_s)
        self._websocket.send_request(self._websocket.connect())
        self._flush()
        await asyncio.wait([self._accepted, self.ended], return_when=asyncio.FIRST_COMPLETED)
        if not self._accepted.done():
            cause = self.ended.result()
            raise cause if isinstance(cause, ssl.SSLError) else NoWebSocketError()

    def write(self, data: bytes) -> None:
        if not self.ended.done():
            for start in range(0, len(data), _FRAME_BYTES):
                self._websocket.send_binary(data[start : start + _FRAME_BYTES])
            self._flush()

    def data_received(self, data: bytes) -> None:
        self._websocket.receive_data(data)
        for event in self._websocket.events_received():
            if isinstance(event, Frame) and event.opcode in DATA_OPCODES:
                super().data_received(bytes(event.data))
        self._flush()
        if self._websocket.handshake_exc or self._websocket.close_expected():
            self.cut()
        elif self._websocket.state is State.OPEN and not self._accepted.done():
            self._accepted.set_result(None)

    def _flush(self) -> None:
        if data := b"".join(self._websocket.data_to_send()):
            super().write(data)
