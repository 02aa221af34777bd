"""Relays on loopback that stand between a client and a real broker, and misbehave as links do."""

import asyncio
import contextlib

_SEGMENT_BYTES = 1400


class Relay:
    """Passes bytes on at `up` and `down` bytes a second, each `delay_s` late.

    A new connection first waits for `first_delay_s`.
    Its buffers have no limit, as is nearly so in a mobile network: a sender never feels the link.
    `admit(client_id)` may give an MQTT return code with which to refuse a login instead.
    """

    def __init__(self, port, up=None, down=None, delay_s=0.0, tls=None, first_delay_s=0.0):
        self._port, self._rates, self._delay_s, self._tls = port, (up, down), delay_s, tls
        self._first_delay_s = first_delay_s
        self._tasks = set()
        self._to_broker = []
        self._unnoticed = []
        self.admit = None
        self.client_ids = []
        self.protocols = []
        self.connections = self.bytes_down = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, ssl=self._tls)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *exception):
        self._server.close()
        await self.cut()
        self.let_the_broker_notice()

    def let_the_broker_notice(self):
        while self._unnoticed:
            self._unnoticed.pop().close()

    async def cut(self, is_noticed=True):
        """End every connection. Unless it `is_noticed`, the broker's end stays open."""
        if not is_noticed:
            live = (writer for writer in self._to_broker if not writer.is_closing())
            self._unnoticed += [writer.get_extra_info("socket").dup() for writer in live]
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, client):
        self.connections += 1
        if self._tls:
            self.protocols.append(client.get_extra_info("ssl_object").selected_alpn_protocol())
        self._tasks.add(asyncio.create_task(self._relay(reader, client)))

    async def _relay(self, client_reader, client):
        with contextlib.suppress(OSError, EOFError), contextlib.closing(client):
            await asyncio.sleep(self._first_delay_s)
            login = b""
            if self.admit:
                login = await client_reader.readexactly(2)
                login += await client_reader.readexactly(login[1])
                self.client_ids.append(login[14 : 14 + int.from_bytes(login[12:14])].decode())
                if code := self.admit(self.client_ids[-1]):
                    client.write(bytes([0x20, 2, 0, code]))
                    return
            broker_reader, broker = await asyncio.open_connection("127.0.0.1", self._port)
            with contextlib.closing(broker):
                self._to_broker.append(broker)
                broker.write(login)
                up, down = self._rates
                await asyncio.gather(
                    self._carry(client_reader, broker, up), self._carry(broker_reader, client, down)
                )

    async def _carry(self, reader, writer, rate):
        loop, line = asyncio.get_running_loop(), asyncio.Queue()

        async def take():
            free_at = 0.0
            with contextlib.suppress(OSError):
                while data := await reader.read(_SEGMENT_BYTES if rate else 2**16):
                    free_at = max(free_at, loop.time()) + (len(data) / rate if rate else 0)
                    line.put_nowait((free_at + self._delay_s, data))
            line.put_nowait(None)

        async def give():
            with contextlib.closing(writer):
                while (parcel := await line.get()) and not writer.is_closing():
                    await asyncio.sleep(parcel[0] - loop.time())
                    writer.write(parcel[1])
                    self.bytes_down += len(parcel[1]) * (writer not in self._to_broker)

        await asyncio.gather(take(), give())
