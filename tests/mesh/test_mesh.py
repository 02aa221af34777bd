"""A mesh on loopback: its flags, its guards, and how its members come and go."""

import asyncio
import contextlib
import itertools
import json
import os
import random
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import zenoh

from ringavg import Agent, BrokerError, Coordinator, InputError, JoinTimeoutError, launch
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.mesh.config import zenoh_config
from ringavg.transport.mesh.node import Node
from soak.churn import churn
from support import until
from support.authorities import Authority
from support.dashboards import fetch, sample, start_dashboard
from support.ports import free_port
from support.rings import together


def addresses(count):
    return [f"127.0.0.1:{free_port()}" for _ in range(count)]


@contextlib.asynccontextmanager
async def line_of(at, rules=None, **shared):
    """Each agent dials the next, which has not started yet. The coordinator dials the first."""
    async with contextlib.AsyncExitStack() as stack:
        hub = Coordinator(len(at), peers=at[:1], **(rules or {}), **shared)
        await stack.enter_async_context(hub)
        agents = [
            await Agent(id, mesh=own, peers=at[id : id + 1], **shared).__aenter__()
            for id, own in enumerate(at, 1)
        ]
        try:
            yield agents
        finally:
            await asyncio.gather(*(agent.__aexit__(None, None, None) for agent in agents))


@pytest.mark.slow
async def test_run_and_launch_make_a_mesh_of_their_own(ringavg):
    elsewhere = {"RINGAVG_BROKER": "mqtt://127.0.0.1:9", "RINGAVG_USERNAME": "other"}
    run = ringavg("run", 1, 2, 3, 4, 5, 6, "--links", "mesh", "--json", env=elsewhere)
    assert (await run.exits()).lines[0]["average"] == 3.5
    # It may mention only an agent that has taken seconds to start.
    assert all("no link to" in line for line in run.err.splitlines() if "ringavg:" in line)
    code = "import ringavg\nwith ringavg.BlockingAgent() as a: print(a.sum(a.id, exact=True))"
    launched = ringavg("launch", "-n", 3, "--links", "mesh", "--", sys.executable, "-c", code)
    assert sorted((await launched.exits()).out.splitlines()) == ["[1] 6.0", "[2] 6.0", "[3] 6.0"]
    await ringavg("run", 1, "--links", "mesh", "--broker", "hub").fails(2, "leave out --broker")


def test_launch_takes_large_values_over_a_mesh_of_any_name():
    def work(agent):
        return agent.average(np.arange(300_000.0) * agent.id)

    for mean in launch(work, 4, links="mesh", fast=True, ring="a*b $c? @d é"):
        assert np.array_equal(mean, np.arange(300_000.0) * 2.5)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"mesh": "127.0.0.1:7400", "broker": "hub"}, "--mesh .* no use for --broker"),
        ({"peers": ["a:1"], "username": "me"}, "--peer .* no use for --username"),
        ({"mesh": "7400"}, "write --mesh as HOST:PORT"),
        ({"mesh": "127.0.0.1:0"}, "a fixed port"),
        ({"peers": ["a:1", "tcp/b:2#iface=x"]}, "write --peer as HOST:PORT"),
        ({"peers": 7400}, "each HOST:PORT"),
        ({"peers": ["0.0.0.0:7400"]}, "cannot dial 0.0.0.0:7400"),
        ({"mesh": "localhost:1", "peers": ["localhost:1"]}, "cannot dial localhost:1"),
        ({"peers": [f"a:{port}" for port in range(1, 40)]}, "at most 32 peers"),
        ({"peers": ["a:1"], "ca_file": "ca.pem"}, "--cert-file and --key-file together"),
        ({"peers": ["a:1"], "listen": "127.0.0.1:0"}, "need no --listen"),
    ],
)
def test_bad_settings_are_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        Agent(1, **keywords)


def test_a_variable_that_clashes_is_named_and_so_is_the_missing_extra(monkeypatch):
    monkeypatch.setenv("RINGAVG_PEERS", "a:1, b:2")
    with pytest.raises(InputError, match=r"RINGAVG_PEERS .* --broker"):
        Coordinator(2, broker="hub")
    monkeypatch.setitem(sys.modules, "zenoh", None)
    with pytest.raises(InputError, match=r'pip install "ringavg\[mesh\]"'):
        Agent(1)


@pytest.mark.slow
async def test_a_taken_port_and_a_missing_peer_are_named(caplog):
    (here, nowhere), began_at = addresses(2), time.time()
    async with Agent(1, mesh=here, peers=[nowhere], join_timeout=4) as agent:
        with pytest.raises(InputError, match=f"cannot listen on {here}: Address already in use"):
            await Agent(2, mesh=here).__aenter__()
        with pytest.raises(BrokerError, match=rf"through {nowhere} \(connection refused\)"):
            await agent.average(1)
    warning = next(record for record in caplog.records if "no link to" in record.getMessage())
    assert warning.created > began_at + 1.9, "a short wait goes unmentioned"


@pytest.mark.slow
async def test_an_agent_that_is_done_relays_until_the_rest_have_left():
    at = addresses(3)
    async with Coordinator(3, peers=at[:1]) as hub:
        agents = [Agent(id, mesh=own, peers=at[id:][:1]) for id, own in enumerate(at, 1)]
        for agent in agents:
            await agent.__aenter__()
        assert await together(*(agent.sum(agent.id, exact=True) for agent in agents)) == [6] * 3
        relays = [asyncio.create_task(agent.__aexit__(None, None, None)) for agent in agents[:2]]
        # Longer than a leaver stays on a broker, even if nobody dismisses it.
        assert not (await asyncio.wait(relays, timeout=4.5))[0]
        await asyncio.gather(agents[2].__aexit__(None, None, None), *relays)
        assert [result.average async for result in hub.results()] == [6]


@pytest.mark.slow
async def test_status_and_the_dashboard_attach_and_show_a_link_that_is_down(ringavg):
    at = addresses(3)
    for id in (1, 2, 3):
        flags = ("--id", id, "--mesh", at[id - 1], "--peer", at[id % 3], "--every", 0.2)
        last = ringavg("agent", *flags, "--stdin", "--forever")
        last.feed(id)
    for _ in range(2):
        ringavg("coordinator", "--size", 3, "--min-agents", 2, "--standby", "--peer", at[0])
    _, url = await start_dashboard(ringavg, "--peer", at[1])

    def state():
        return json.loads(fetch(url + "state.json"))

    # The ring is healthy before any link is reported, and a link has no name until it is made.
    await until(lambda: [link["up"] for link in state()["mesh_links"]] == [True] * 3, "the links")
    well = {"healthy": 1, "standbys": 1, "average": pytest.approx(2), "mesh_links_down": 0}
    await until(lambda: {name: sample(url, name) for name in well} == well, "health")
    last.kill()
    await until(lambda: sample(url, "mesh_links_down") == 1, "the link to be missed")
    await until(lambda: "the link 2-3 is down" in state()["troubles"], "its name")
    check = await ringavg("status", "--check", "--json", "--peer", at[0]).fails(1, "2-3 is down")
    assert [(link["agent"], link["peer"], link["up"]) for link in check.lines[0]["mesh_links"]] == [
        (1, 2, True),
        (2, 3, False),
    ]
    await ringavg("dashboard", "--peer", at[0], "--home-assistant").fails(2, "a mesh has none")
    topic = ringavg("agent", "--id", 3, "--peer", at[0], "--topic", "t", "--every", 1)
    await topic.fails(2, "--topic-broker")


async def test_routes_mend_when_routers_leave_and_come_at_the_same_moment():
    """Zenoh by itself then leaves some pairs apart for good."""
    at, heard, nodes = dict(enumerate(addresses(5), 1)), set(), {}

    async def start(id):
        if id in nodes:
            await nodes[id].close()
        settings = Access(ConnectionSettings.of(mesh=at[id], peers=[at[id % 5 + 1]]))
        nodes[id] = Node(settings, id, lambda _, text: heard.add((text, id)), lambda: None)
        await nodes[id].open(None)

    def all_hear_all(round):
        pairs = {(b"%d %d" % (round, one), other) for one, other in itertools.permutations(at, 2)}
        for text, other in pairs - heard:
            node = nodes[int(text.split()[1])]
            node.router.send([(node.keys.between(1, other), text, False)])
        return pairs <= heard

    try:
        for round, ids in enumerate([at, (1, 2), (2, 4, 5), (1, 3)]):
            await asyncio.gather(*map(start, ids))
            await until(lambda round=round: all_hear_all(round), "all to hear all")
    finally:
        await asyncio.gather(*(node.close() for node in nodes.values()))


@contextlib.asynccontextmanager
async def node_at(id, own, *peers):
    node = Node(
        Access(ConnectionSettings.of(mesh=own, peers=peers)), id, lambda *_: None, lambda: None
    )
    await node.open(None)
    try:
        yield node
    finally:
        await node.close()


def is_up(node):
    return node.neighbours.states()[0].up


@pytest.mark.slow
async def test_of_two_that_dial_each_other_one_stops_until_the_other_does():
    one, two = addresses(2)
    async with node_at(1, one, two) as lower:
        first = lower.router.id
        async with node_at(2, two, one) as higher:
            await until(lambda: lower.router.id != first and is_up(lower) and is_up(higher))
            assert not lower.neighbours.dialled and higher.neighbours.dialled
        await until(lambda: not is_up(lower))
        async with node_at(2, two):
            await until(lambda: lower.neighbours.dialled and is_up(lower))


async def test_a_session_that_outlives_its_first_connection_is_begun_anew():
    """The bare router dials the node, which reaches it only through a relay."""
    own, relayed, far = addresses(3)
    writers = []

    async def relay(reader, writer):
        async def copy(source, sink):
            with contextlib.suppress(OSError):
                while data := await source.read(2**16):
                    sink.write(data)

        far_reader, far_writer = await asyncio.open_connection(*far.split(":"))
        writers.extend((writer, far_writer))
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    config = zenoh_config(Access(ConnectionSettings.of(mesh=far, peers=[own])).mesh, 1, {})
    server = await asyncio.start_server(relay, *relayed.split(":"))
    with zenoh.open(zenoh.Config.from_json5(json.dumps(config))) as bare:
        async with node_at(2, own, relayed) as node:
            await until(lambda: len(bare.info.links()) == 2)
            first = node.router.id
            server.close()
            for writer in writers:
                writer.close()
            await until(lambda: node.router.id != first and node.neighbours.is_linked)


@pytest.mark.slow
async def test_strangers_and_junk_do_no_harm(tmp_path, caplog):
    ours, theirs, at = Authority(tmp_path), Authority(tmp_path, "other"), addresses(2)
    member = ours.issue("member", "127.0.0.1")
    forged = theirs.issue("stranger", "127.0.0.1")
    strangers = {
        "it takes the connection but does not join": {},
        "it refuses this process's certificate": forged | {"ca_file": ours.file},
        "its certificate is not trusted": forged,
    }

    async def refused(cause, tls):
        # Were it let in, it would be told that id 1 is taken.
        async with Agent(1, peers=at[:1], join_timeout=5, **tls) as stranger:
            with pytest.raises(BrokerError, match=cause):
                await stranger.average(1000)

    async with line_of(at, **member) as agents:
        assert await together(*(agent.average(agent.id) for agent in agents)) == [1.5] * 2
        mute = await junk(at[0])
        assert await together(*(agent.average(agent.id) for agent in agents)) == [1.5] * 2
        await asyncio.gather(*(refused(*stranger) for stranger in strangers.items()))
        assert await together(*(agent.average(agent.id) for agent in agents)) == [1.5] * 2
        mute.close()


async def junk(address):
    """Sends rubbish on a few connections, and returns one more that says nothing."""
    host, port = address.split(":")
    noise = random.Random(1).randbytes
    for data in (b"GET / HTTP/1.1\r\n\r\n", b"\xff\xff", b"\x16\x03\x01\xff\xff", noise(200_000)):
        _, writer = await asyncio.open_connection(host, port)
        with contextlib.suppress(OSError):
            writer.write(data)
            await writer.drain()
        writer.close()
    return (await asyncio.open_connection(host, port))[1]


async def test_junk_on_a_plain_port_and_another_ring_on_the_same_mesh_do_no_harm():
    at = addresses(2)
    async with line_of(at) as agents:
        mute = await junk(at[1])
        async with Agent(1, peers=at, ring="other", join_timeout=1.5) as other:
            with pytest.raises(JoinTimeoutError, match="no coordinator answered"):
                await other.average(1000)
        assert await together(*(agent.average(agent.id) for agent in agents)) == [1.5] * 2
        mute.close()


def routers():
    children = (
        p for p in psutil.process_iter(["ppid", "cmdline"]) if p.info["ppid"] == os.getpid()
    )
    return [child for child in children if "router_process" in str(child.info["cmdline"])]


async def test_a_router_that_dies_is_replaced_and_one_that_is_frozen_holds_nothing_up():
    (here,) = addresses(1)
    async with Agent(1, mesh=here) as agent:
        (first,) = routers()
        async with Coordinator(1, peers=[here]):
            assert await agent.average(1) == 1
            first.terminate()  # As systemd does to every process of a service.
            assert await agent.average(2) == 2 and first in routers()
            first.kill()
            assert await agent.average(3) == 3
    async with node_at(1, here) as node:
        (frozen,) = routers()
        frozen.suspend()
        node.router.send([("more/than/a/pipe/holds", bytes(2**22), True)])
    assert not routers()


@pytest.mark.slow
@pytest.mark.alone
async def test_zenoh_does_not_panic_as_agents_come_and_go(ringavg):
    _, errors = await churn(ringavg, 15)
    assert "panicked" not in errors


async def test_a_program_that_never_closes_its_agent_still_ends(ringavg):
    code = "import ringavg, sys; ringavg.BlockingAgent(1, mesh=sys.argv[1]).__enter__()"
    process = await ringavg.start(sys.executable, "-c", code, *addresses(1)).exits()
    assert not process.err


async def test_a_closed_agent_leaves_no_socket_or_thread_of_its_own(monkeypatch):
    (here,), run = addresses(1), threading.Thread.run

    def linger(thread):  # As a thread does that loses the CPU after its last word.
        run(thread)
        time.sleep(0.2)

    monkeypatch.setattr(threading.Thread, "run", linger)

    async def life():
        async with line_of([here]) as (agent,):
            assert await agent.average(4) == 4

    files = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    await life()
    await until(lambda: len(os.listdir("/proc/self/fd")) <= files)  # noqa: PTH208
    assert not [thread for thread in threading.enumerate() if "mesh" in thread.name]
