"""Direct links on loopback: real sockets, a real broker, and a relay that misbehaves."""

import asyncio
import contextlib
import os
import sys
from unittest.mock import Mock

import numpy as np
import psutil
import pytest

from ringavg import Agent, Coordinator, InputError
from ringavg.protocol.machine import LinksWanted
from ringavg.protocol.messages import Chunk, Welcome
from ringavg.protocol.wire import chunk_message
from ringavg.transport.direct.keys import OwnKey
from ringavg.transport.direct.link import Link
from ringavg.transport.direct.partner_links import MAX_STRANGERS, PartnerLinks
from support import until
from support.exact_lanes import holds_lane
from support.meddler import Meddler
from support.ports import free_port
from support.rings import ProcessRing, all_print, library_ring, together

ANY_PORT = "127.0.0.1:0"


def relayed(wiretap):
    """The pairs between which the broker has carried estimates."""
    chunks = (seen for seen in wiretap.seen if isinstance(seen.message, Chunk))
    return {tuple(sorted(map(int, seen[1:3]))) for seen in chunks}


async def census(wiretap, direct):
    """The links of the first heartbeat to come that has so many direct."""
    start = len(wiretap.seen)

    def found():
        statuses = (getattr(seen.message, "status", None) for seen in wiretap.seen[start:])
        return next((s.links for s in statuses if s and s.links and s.links.direct == direct), None)

    return await until(found, f"{direct} direct links")


async def averages(agents, length):
    pattern = np.arange(length) + 0.5
    results = await together(*(agent.average(pattern * agent.id) for agent in agents))
    for result in results:
        assert np.allclose(result, pattern * (len(agents) + 1) / 2, rtol=1e-14, atol=0), result


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"fast": True}, {"schedule": "sliced"}], ids=str)
async def test_the_broker_carries_no_estimate_from_the_first_average_on(wiretap, rules):
    async with library_ring(wiretap.url, 5, lambda id: {"listen": ANY_PORT}, **rules) as agents:
        for length in (1, 20_000, 700_000):
            await averages(agents, length)
    assert relayed(wiretap) == set()
    assert max(seen.size for seen in wiretap.seen) < 1_000


@pytest.mark.slow
@pytest.mark.parametrize("listener", [1, 2, 4])
async def test_one_listening_end_is_enough_and_the_others_open_no_port(wiretap, listener):
    def ports():
        found = psutil.Process().net_connections("tcp")
        return {link.laddr.port for link in found if link.status == psutil.CONN_LISTEN}

    before, port = ports(), free_port()
    each = lambda id: {"listen": f"127.0.0.1:{port}"} if id == listener else {}  # noqa: E731
    async with library_ring(wiretap.url, 4, each) as agents:
        await averages(agents, 100_000)
        assert ports() - before == {port}
        links = await census(wiretap, direct=2)
    ring = {(1, 2), (2, 3), (3, 4), (1, 4)}
    assert set(links.direct_pairs) == {pair for pair in ring if listener in pair}
    assert set(links.relayed_pairs) == relayed(wiretap) == ring - set(links.direct_pairs)
    assert ports() == before


async def test_a_link_that_cannot_be_made_falls_back_and_says_so(wiretap, caplog):
    nowhere = f"127.0.0.1:{free_port()}"
    own = {1: {"listen": ANY_PORT, "advertise": nowhere, "timeout": 4}, 2: {"timeout": 4}}
    async with library_ring(wiretap.url, 2, own.get) as agents:
        await averages(agents, 300_000)
        assert (await census(wiretap, direct=0)).relayed_pairs == [(1, 2)]
    said = (
        f"no direct link to agent 1 (connection refused at {nowhere}); trading through the broker"
    )
    assert caplog.messages.count(said) == 1


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["break", "silence", "flip", "repeat"])
async def test_a_link_that_fails_in_mid_average_falls_back_and_comes_back(wiretap, caplog, harm):
    caplog.set_level("INFO")
    async with Meddler() as meddler:
        own = {1: meddler.keywords | {"timeout": 6}, 2: {"timeout": 6}}
        async with library_ring(wiretap.url, 2, own.get, max_message_bytes=50_000) as agents:
            await averages(agents, 1)
            meddler.harm, meddler.spare = harm, 2_000_000
            await averages(agents, 500_000)
            assert relayed(wiretap) == {(1, 2)}
            assert max(seen.size for seen in wiretap.seen) < 50_000
            assert "trading through the broker" in caplog.text
            meddler.harm = None
            # A heartbeat may still count the link from before it failed.
            await until(lambda: "is direct again" in caplog.text, "a new link")
            await census(wiretap, direct=1)
            wiretap.seen.clear()
            await averages(agents, 500_000)
            assert relayed(wiretap) == set()


async def test_a_long_frame_that_is_damaged_leaves_nothing_in_the_result(wiretap, caplog):
    """Such a frame is opened straight into the result, before the damage shows."""
    pattern = np.arange(900_000, dtype="f4")
    async with Meddler() as meddler:
        own = {1: meddler.keywords | {"timeout": 6}, 2: {"timeout": 6}}
        async with library_ring(wiretap.url, 2, own.get) as agents:
            await averages(agents, 1)
            meddler.harm, meddler.spare = "flip", 700_000
            calls = (agent.average(pattern * agent.id, precision="float32") for agent in agents)
            for result in await together(*calls):
                assert np.array_equal(result, pattern * 1.5)
    assert "a frame was damaged" in caplog.text


@pytest.mark.slow
async def test_an_idle_link_stays_up_and_a_partner_that_leaves_is_no_fault(wiretap, caplog):
    async with Meddler() as meddler:
        own = {1: meddler.keywords | {"timeout": 4}, 2: {"timeout": 4}}
        async with library_ring(wiretap.url, 2, own.get) as agents:
            await averages(agents, 1)
            enough = len(meddler.carried) + 4 * 20
            await until(lambda: len(meddler.carried) > enough, "a ping and its answer")
            wiretap.seen.clear()
            await averages(agents, 1)
            assert relayed(wiretap) == set()
    assert "direct link" not in caplog.text


def test_a_link_is_acknowledged_only_if_no_message_goes_back_within_two_ticks():
    keys = {id: OwnKey("ring", id) for id in (1, 2)}
    heard, wires, links = [], {1: bytearray(), 2: bytearray()}, {}
    for id, peer in ((1, 2), (2, 1)):
        secret = keys[id].shared_with(peer, keys[peer].public)
        owner = Mock(
            secret_of=lambda _, secret=secret: secret,
            is_first_link=lambda _: True,
            on_message=lambda *m: heard.append(m),
        )
        links[id] = Link(owner, id, peer) if id == 1 else Link(owner, id)
        links[id].connection_made(Mock(write=wires[peer].extend, is_closing=lambda: False))

    def deliver():
        while waiting := [id for id in wires if wires[id]]:
            data = bytes(wires[id := waiting[0]])
            wires[id].clear()
            links[id].get_buffer(-1)[: len(data)] = data
            links[id].buffer_updated(len(data))

    deliver()
    links[1].send(b"there")
    deliver()
    links[2].tick(0.5, 3)
    assert not wires[1]
    links[2].send(b"back")
    deliver()
    for _ in range(2):
        assert not wires[2]
        links[1].tick(0.5, 3)
        links[2].tick(0.5, 3)
    assert (len(wires[1]), len(wires[2])) == (0, 4 + 16)
    assert heard == [(1, b"there"), (2, b"back")]


async def test_a_message_that_waits_for_its_link_no_longer_needs_its_array():
    links = PartnerLinks(Mock(timeout_s=30, topics=Mock(ring="ring")), 1, Mock(), Mock())
    links.keep(LinksWanted(frozenset({2})))
    array = np.full(200_000, 5, np.uint8)
    assert links.send([(2, chunk_message(b"header", array.data))]) == []
    array[:] = 7
    links.on_proven(link := Mock(peer=2))
    await links.close()
    link.send.assert_called_once_with(b"header" + b"\5" * 200_000)


async def test_nothing_on_the_link_can_be_read(wiretap):
    secret = 1234.5678
    async with Meddler() as meddler:
        for each, traffic in (
            (lambda id: {}, lambda: b"".join(seen.payload for seen in wiretap.seen)),
            (lambda id: meddler.keywords if id == 1 else {}, lambda: meddler.carried),
        ):
            wiretap.seen.clear()
            async with library_ring(wiretap.url, 2, each) as agents:
                await together(*(agent.average([secret] * 100) for agent in agents))
            assert len(traffic()) > 1_400
            assert holds_lane(traffic(), secret) == (each(1) == {})


async def test_a_stranger_on_the_port_gets_nothing_and_holds_little(wiretap, caplog):
    async def knock(words):
        """What comes back before the agent hangs up."""
        reader, writer = await asyncio.open_connection("127.0.0.1", meddler.target)
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            writer.write(words)
            return await reader.read()
        return b""

    async with (
        Meddler() as meddler,
        library_ring(wiretap.url, 2, lambda id: meddler.keywords if id == 1 else {}) as agents,
    ):
        await averages(agents, 1)
        greeting = bytes(meddler.carried[:39])
        for junk in (
            b"GET / HTTP/1.1\r\n" * 5,
            os.urandom(10**6),
            greeting[:-1] + bytes([greeting[-1] ^ 1]),
        ):
            assert await knock(junk) == b""
        # A replayed greeting gets a salt, an empty frame and a trial's pings, all under a new key.
        # It may then announce no large frame.
        for after in (b"\xff\xff\x01\x00", bytes(meddler.carried[39:])):
            assert len(await knock(greeting + after)) <= 36 + 450 * 21
        idlers = [asyncio.create_task(knock(b"R")) for _ in range(MAX_STRANGERS + 30)]
        await until(lambda: sum(idler.done() for idler in idlers) >= 30, "the oldest to be dropped")
        await averages(agents, 100_000)
        for idler in idlers:
            idler.cancel()
    assert relayed(wiretap) == set() and "direct link" not in caplog.text


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"listen": "7400"}, "HOST:PORT"),
        ({"listen": 7400}, "HOST:PORT"),
        ({"listen": "host:70000"}, "HOST:PORT"),
        ({"listen": "::1:7400"}, "[fd00::20]:7400"),
        ({"advertise": "host:1"}, "goes with --listen"),
        ({"listen": ANY_PORT, "advertise": "0.0.0.0:1"}, "nobody can dial"),
    ],
)
def test_bad_addresses(keywords, words):
    with pytest.raises(InputError) as raised:
        Agent(1, **keywords)
    assert words in str(raised.value)


async def test_a_taken_port_is_a_clear_error(ringavg, mosquitto):
    agent = ProcessRing(ringavg, mosquitto.url).agent(
        1, 1, "--listen", f"127.0.0.1:{mosquitto.port}"
    )
    await agent.fails(2, "cannot listen on", "already in use", "port 0")


FORKS_A_POOL = """
import asyncio, multiprocessing, os, socket, sys, psutil, ringavg
url, port = sys.argv[1], int(sys.argv[2])
keywords = {"broker": url, "listen": f"127.0.0.1:{port}"}

def connections():
    return psutil.Process().net_connections("tcp")

def fork():
    global pool
    assert len(connections()) >= 3  # The port, the link and the broker.
    pool = multiprocessing.get_context("fork").Pool(1)
    assert pool.apply(connections) == []

async def main():
    async with ringavg.Agent(1, **keywords) as agent:
        await agent.average(1)
        fork()

if sys.argv[3] == "asyncio":
    asyncio.run(main())
else:
    with ringavg.BlockingAgent(1, **keywords) as agent:
        agent.average(1)
        fork()
with pool, socket.create_server(("127.0.0.1", port)):
    assert pool.apply(os.getppid) == os.getpid()
"""


@pytest.mark.parametrize("kind", ["asyncio", "blocking"])
async def test_a_forked_pool_holds_neither_the_port_nor_a_connection(ringavg, mosquitto, kind):
    url = mosquitto.url
    program = ringavg.start(sys.executable, "-c", FORKS_A_POOL, url, free_port(), kind)
    async with Coordinator(2, broker=url), Agent(2, broker=url) as agent:
        await agent.average(2)
        await program.exits()


@pytest.mark.slow
async def test_a_grid_forms_again_when_an_agent_dies_and_when_it_returns(ringavg, wiretap):
    ring = ProcessRing(ringavg, wiretap.url)
    coordinator = ring.coordinator(5, "--fast", "--min-agents", 4, "--timeout", 3)
    flags = ("--listen", "[::1]:0", "--no-tag-lines")
    agents = [ring.agent(id, None, *flags) for id in range(1, 6)]

    async def average(members):
        count = len(coordinator.lines)
        for id in members:
            agents[id - 1].feed([id] * 20_000)
        await until(lambda: len(coordinator.lines) > count, "a result")
        return coordinator.lines[-1]["average"]["max"], coordinator.lines[-1]["rounds"]

    assert await average([1, 2, 3, 4, 5]) == (pytest.approx(3), 5)
    agents[1].kill()
    assert await average([1, 3, 4, 5]) == (3.25, 3)
    agents[1] = ring.agent(2, None, *flags)
    await coordinator.says("starts afresh with all agents")
    await census(wiretap, direct=5)
    wiretap.seen.clear()
    assert await average([1, 2, 3, 4, 5]) == (pytest.approx(3), 5)
    assert relayed(wiretap) == set()


@pytest.mark.slow
@pytest.mark.alone
async def test_run_and_launch_pass_the_ways_on(ringavg, wiretap, tmp_path):
    words = ("--broker", wiretap.url, "--json", *range(1, 10))
    for flags, rounds, is_direct in (
        (["--fast"], 5, True),
        (["--fast", "--schedule", "sliced", "--topology", "ring", "--links", "broker"], 10, False),
        (["--links", "direct"], 12, True),
    ):
        wiretap.seen.clear()
        await all_print([run := ringavg("run", *flags, *words)], 5)
        assert (run.lines[0]["rounds"], not relayed(wiretap)) == (rounds, is_direct)
    wiretap.seen.clear()
    program = "import ringavg\nwith ringavg.BlockingAgent() as a: print(a.sum(a.id))"
    launch = ringavg(
        "launch",
        "-n",
        4,
        "--broker",
        wiretap.url,
        "--",
        sys.executable,
        "-c",
        program,
        env={"RINGAVG_FAST": "1"},
    )
    assert (await launch.exits()).out.count("] 10.0\n") == 4
    assert {s.message.rules.topology for s in wiretap.seen if type(s.message) is Welcome} == {
        "grid"
    }
    assert not relayed(wiretap)
