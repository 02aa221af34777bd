"""Several URLs of one cluster, and RabbitMQ."""

import asyncio
import signal

import numpy as np
import psutil
import pytest

from ringavg.agent import Agent, BrokerError
from ringavg.coordinator import Coordinator
from ringavg.protocol.messages import Chunk
from support import brokers, until
from support.ports import free_port
from support.relays import Relay
from support.rings import ProcessRing, all_print
from support.wiretap import Wiretap

pytestmark = pytest.mark.slow


def ports_of(process):
    return {link.raddr.port for link in psutil.Process(process.pid).net_connections() if link.raddr}


@pytest.mark.parametrize(("fault", "victim"), [("SIGKILL", 0), ("SIGKILL", 1), ("SIGSTOP", 0)])
async def test_a_ring_outlives_a_node_that_fails_in_mid_average(ringavg, tmp_path, fault, victim):
    """Agents 1 and 4 and the coordinator are on node 0, agents 2 and 5 on 1, and 3 and 6 on 2."""
    nodes = await brokers.nats_cluster(ringavg, tmp_path)
    async with Wiretap(nodes[2]) as tap:
        tap.lose(lambda seen: isinstance(seen.message, Chunk) and seen.message.exchange == 2)
        urls = [nodes[0].url, nodes[1].url, tap.url]
        rings = [ProcessRing(ringavg, ",".join(urls[at:] + urls[:at])) for at in range(3)]
        coordinator = rings[0].coordinator(6)
        agents = [
            rings[at % 3].agent(at + 1, value) for at, value in enumerate((1, 2, 3, 4, 5, 45))
        ]
        await until(lambda: {seen.receiver for seen in tap.lost} == {"3", "6"}, "round 2")
        everyone = [*agents, coordinator]
        moved = [process for process in everyone if nodes[victim].port in ports_of(process)]
        assert agents[victim] in moved and len(moved) < 5
        assert not any(process.out for process in everyone)
        nodes[victim].process.signal(getattr(signal, fault))
        await until(lambda: all("lost the broker" in process.err for process in moved), "the loss")
        tap.heal()
        await all_print(everyone, 10)
    for process in moved:
        assert "connected to the broker at" in process.err


async def test_nodes_that_are_down_frozen_or_refusing_are_passed_over(ringavg, mosquitto, tmp_path):
    frozen = await brokers.mosquitto(ringavg, tmp_path).start()
    frozen.process.signal(signal.SIGSTOP)
    async with Relay(mosquitto.port) as refusing:
        refusing.admit = lambda _: 5
        urls = [f"mqtt://127.0.0.1:{free_port()}", frozen.url, refusing.url, mosquitto.url]
        run = await ringavg("run", 1, 2, "--json", "--broker", ",".join(urls)).exits()
        assert run.lines[0]["average"] == 1.5
        with pytest.raises(BrokerError, match="not authorized"):
            both = f"{refusing.url},{refusing.url.replace('127.0.0.1', 'localhost')}"
            async with asyncio.timeout(30), Agent(1, broker=both, join_timeout=3600):
                pass


async def test_an_error_names_every_node(ringavg):
    urls = [f"mqtt://127.0.0.1:{free_port()}" for _ in range(2)]
    status = ringavg("status", "--broker", ",".join(urls), "--timeout", 0.5)
    await status.fails(1, *(f"{url} (Connection refused)" for url in urls))


async def test_rabbitmq_carries_rings_with_a_dot_in_their_name(ringavg, tmp_path):
    broker = await brokers.rabbitmq(ringavg, tmp_path)
    assert {host for host, _ in broker.process.listening()} == {"127.0.0.1"}
    arrays = np.random.default_rng(1).random((2, 200_000))
    for name in ("lab", "lab.1", ".a..b é."):
        options = {"broker": broker.url, "ring": name, "join_timeout": 20}
        async with Coordinator(2, **options), Agent(1, **options) as a, Agent(2, **options) as b:
            for result in await asyncio.gather(a.average(arrays[0]), b.average(arrays[1])):
                np.testing.assert_allclose(result, arrays.mean(axis=0), rtol=1e-14)
            assert (await ProcessRing(ringavg, broker.url, "--ring", name).status())["size"] == 2
