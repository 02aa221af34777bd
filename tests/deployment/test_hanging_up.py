"""Connections that end at awkward moments, and must do so promptly and quietly."""

import asyncio
import contextlib
import gc
import signal
import socket
import struct
import sys
import tracemalloc

import psutil
import pytest

from ringavg.agent import Agent, AgentLeftError, BrokerError
from ringavg.coordinator import Coordinator
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.driver import new_event_loop
from ringavg.transport.mqtt.connection import BrokerConnection
from support import until

LOOPS = pytest.mark.parametrize("new_loop", [asyncio.new_event_loop, new_event_loop])


def sockets_to(port, pid=None):
    links = psutil.Process(pid).net_connections("tcp")
    return {link.laddr for link in links if link.raddr and link.raddr.port == port}


@contextlib.contextmanager
def mute_server(is_black_hole):
    """Its port. A black hole has a full backlog, so the kernel drops every further SYN."""
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0 if is_black_hole else 9) as server,
        socket.create_connection(server.getsockname()),
    ):
        yield server.getsockname()[1]


# What the client is left waiting for.
STAGES = {
    "TCP": ("mqtt", True),
    "TLS": ("mqtts", False),
    "WebSocket": ("ws", False),
    "login": ("mqtt", False),
}


@LOOPS
@pytest.mark.parametrize("stage", STAGES)
def test_a_try_that_times_out_leaves_no_socket_for_a_thread_to_wait_on(new_loop, stage, caplog):
    scheme, is_black_hole = STAGES[stage]

    async def connect(port):
        before = sockets_to(port)
        with pytest.raises(BrokerError, match="no answer"):
            async with Agent(1, broker=f"{scheme}://127.0.0.1:{port}", timeout=0.3):
                pass
        assert sockets_to(port) == before

    with mute_server(is_black_hole) as port, asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(connect(port))
    gc.collect()
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["TCP", "login"])
async def test_ctrl_c_ends_a_blocking_agent_that_is_connecting(ringavg, stage):
    source = """
import sys, ringavg
try:
    ringavg.BlockingAgent(1, broker=sys.argv[1], timeout=3600).__enter__()
except KeyboardInterrupt:
    print("interrupted")
"""
    with mute_server(STAGES[stage][1]) as port:
        agent = ringavg.start(sys.executable, "-c", source, f"mqtt://127.0.0.1:{port}")
        await until(lambda: sockets_to(port, agent.pid), "its try")
        agent.signal(signal.SIGINT)
        await agent.exits()
    assert (agent.out, agent.err) == ("interrupted\n", "")


@LOOPS
def test_a_reset_that_comes_behind_unread_messages(new_loop, caplog):
    """Each is answered, so the client also writes to the socket that was reset."""

    async def reset(reader, writer):
        await reader.read(999)
        writer.write(b"\x20\x02\x00\x00")  # CONNACK
        writer.write(b"\x90\x03" + (await reader.read(999))[2:4] + b"\x00")  # SUBACK
        await reader.read(999)
        writer.write(b"\x30\x04\x00\x01tx" * 50)  # PUBLISH
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()

    async def connect():
        async with await asyncio.start_server(reset, "127.0.0.1", 0) as server:
            port = server.sockets[0].getsockname()[1]
            settings = Access(
                ConnectionSettings.of(broker=f"mqtt://127.0.0.1:{port}", timeout=1000)
            )
            link = BrokerConnection(settings, ["t"], lambda *message: link.send([message]))
            await link.open(10)
            link.send([("t", b"go")])
            await until(lambda: "lost the broker" in caplog.text)
            await link.close()

    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(connect())
    gc.collect()
    assert "Traceback" not in caplog.text


async def test_an_agent_that_is_cancelled_with_every_other_task_says_that_it_leaves(mosquitto):
    options = {"broker": mosquitto.url, "timeout": 1000}

    async def member(has_averaged):
        async with Agent(1, **options) as agent:
            await agent.average(1)
            has_averaged.set()
            await asyncio.Future()

    async def main():
        task = asyncio.create_task(member(has_averaged := asyncio.Event()))
        await has_averaged.wait()
        return task

    async with Coordinator(2, **options), Agent(2, **options) as partner:
        await asyncio.gather(asyncio.to_thread(asyncio.run, main()), partner.average(2))
        with pytest.raises(AgentLeftError, match="interrupted"):
            await partner.average(2)


async def test_what_waits_for_a_frozen_broker_is_bounded_and_holds_up_no_close(mosquitto):
    link = BrokerConnection(
        Access(ConnectionSettings.of(broker=mosquitto.url)), ["t"], lambda *_: None
    )
    await link.open(10)
    mosquitto.process.signal(signal.SIGSTOP)
    tracemalloc.start()
    try:
        for _ in range(2000):
            link.send([("t", bytes(100_000))])
            await asyncio.sleep(0)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        await link.close()
    assert held < 50e6
    assert not sockets_to(mosquitto.port)
