"""A program may fork, as a DataLoader does, whichever way its agent reaches the ring."""

import os
import signal
import socket
import sys

import pytest

from support import until
from support.ports import free_port

FORKS_AFTER_LOOKUPS = """
import asyncio, logging, os, sys, uvloop
from ringavg import Agent, Coordinator

async def direct(broker):
    keywords = {"broker": broker, "listen": "localhost:0", "advertise": "localhost:0"}
    async with Coordinator(2, broker=broker), Agent(1, **keywords) as one:
        async with Agent(2, **keywords) as two:
            await asyncio.gather(one.average(1), two.average(2))

async def mesh(nowhere):
    is_diagnosed = asyncio.Event()
    logging.getLogger("ringavg").addFilter(lambda record: is_diagnosed.set())
    async with Agent(1, peers=[nowhere]):
        await is_diagnosed.wait()

uvloop.run(globals()[sys.argv[1]](sys.argv[2]))
if child := os.fork():
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.parametrize("links", ["direct", pytest.param("mesh", marks=pytest.mark.slow)])
async def test_a_forked_child_ends_cleanly_after_names_were_looked_up(ringavg, mosquitto, links):
    """Once libuv has started its threads, a child crashes as it tries to join them."""
    address = mosquitto.url if links == "direct" else f"localhost:{free_port()}"
    program = ringavg.start(sys.executable, "-c", FORKS_AFTER_LOOKUPS, links, address)
    assert (await program.exits()).lines == [0]


FORKS_AND_WAITS = """
import os, signal, sys, ringavg
with ringavg.BlockingAgent(1, mesh=sys.argv[1]):
    os.write(1, b"%d\\n" % os.fork())
    signal.pause()
"""


async def test_a_forked_child_does_not_keep_the_mesh_port_of_a_killed_agent(ringavg):
    port = free_port()
    program = ringavg.start(sys.executable, "-c", FORKS_AND_WAITS, f"127.0.0.1:{port}")
    await until(lambda: program.out.count("\n") == 2, "the fork")

    def is_free():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) != 0

    assert not is_free()
    os.kill(program.pid, signal.SIGKILL)
    await until(is_free, "the port to be free")
