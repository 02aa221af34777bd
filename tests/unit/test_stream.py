"""The end of a connection to the broker is noticed, on either event loop."""

import asyncio
import select
import socket
import struct

import pytest
import uvloop

from ringavg.transport.mqtt.stream import Stream

LAST_WORDS = b"x" * 20_000


async def read_until_the_end(own):
    ended = asyncio.Event()

    def read():
        try:
            stream.receive()
        except OSError:
            stream.close()
            ended.set()

    stream = Stream(own, read)
    stream.setblocking(False)
    async with asyncio.timeout(10):
        while not stream.unread:
            await asyncio.sleep(0)
        stream.send(b"a heartbeat")
        await ended.wait()
    return stream.unread


@pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, uvloop.new_event_loop])
def test_a_reset_that_comes_behind_unread_bytes(new_loop):
    with socket.create_server(("127.0.0.1", 0)) as server:
        own = socket.create_connection(server.getsockname())
        with server.accept()[0] as broker:
            broker.sendall(LAST_WORDS)
            broker.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    (reset := select.poll()).register(own, select.POLLERR)
    assert reset.poll(10_000)
    with own, asyncio.Runner(loop_factory=new_loop) as runner:
        assert runner.run(read_until_the_end(own)) == LAST_WORDS
