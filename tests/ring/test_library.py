"""The library against real brokers."""

import asyncio
import threading
from urllib.parse import urlsplit

import numpy as np
import pytest

from ringavg.agent import (
    Agent,
    AgentLeftError,
    BlockingAgent,
    BrokerError,
    InputError,
    JoinTimeoutError,
    MismatchError,
    WithdrawnError,
)
from ringavg.coordinator import Coordinator
from ringavg.protocol.messages import Chunk, Probe
from support import brokers, until
from support.ports import free_port
from support.relays import Relay
from support.rings import library_ring, together
from support.wiretap import Wiretap


async def still_serves(agents):
    results = await together(*(agent.sum(agent.id, exact=True) for agent in agents))
    assert results == [len(agents) * (len(agents) + 1) / 2] * len(agents)


@pytest.mark.parametrize("rules", [{}, {"barrier": "final", "schedule": "fastest"}])
async def test_one_connection_serves_many_averages(each_broker, rules):
    async def loop(id):
        async with Agent(id, broker=each_broker.url, ring="lab") as agent:
            means = [await agent.average(id * step, exact=True, tag=step) for step in range(30)]
            others = [await agent.sum(id, exact=True), await agent.min(id), await agent.max([id])]
            weighted = await agent.average(id, weight=id % 2, exact=True)
            return means, others, weighted, (agent.number, agent.size, agent.members)

    async with Coordinator(3, broker=each_broker.url, ring="lab", **rules) as coordinator:
        loops = together(loop(1), loop(2), loop(3))
        results = [result async for result in coordinator.results()]
    assert await loops == [(list(range(0, 60, 2)), [6, 1, [3]], 2, (34, 3, (1, 2, 3)))] * 3
    assert [result.number for result in results] == list(range(1, 35))
    assert (results[5].average, results[5].tag, results[5].spread) == (10, "5", 0)
    assert (results[30].operation, results[30].agents) == ("sum", {1: 6, 2: 6, 3: 6})


async def test_a_million_numbers_pass_a_small_packet_cap_and_survive_lost_chunks(ringavg, tmp_path):
    broker = await brokers.mosquitto(ringavg, tmp_path, "max_packet_size 131072").start()
    arrays = np.random.default_rng(1).normal(size=(3, 1000, 1000))
    doomed = {("1", "2", 0), ("2", "3", 30), ("3", "1", 66)}

    def first_time(seen):
        key = isinstance(seen.message, Chunk) and (*seen[1:3], seen.message.position)
        return key in doomed and not doomed.remove(key)

    async with Wiretap(broker) as tap, Coordinator(3, broker=tap.url) as coordinator:
        tap.lose(first_time)

        async def one(id):
            async with Agent(id, broker=tap.url) as agent:
                return await agent.average(arrays[id - 1])

        for result in await together(one(1), one(2), one(3)):
            np.testing.assert_allclose(result, arrays.mean(axis=0), rtol=0, atol=1e-14)
        (collected,) = [result async for result in coordinator.results()]
    assert len(tap.lost) == 3
    assert max(seen.size for seen in tap.seen if seen.receiver == "coordinator") < 1000
    assert collected.summarised and collected.average["count"] == 1_000_000
    assert collected.average["mean"] == pytest.approx(arrays.mean())


@pytest.mark.parametrize("length", [10_000, 60_000])
async def test_a_slow_link_carries_nothing_twice(wiretap, length):
    # At this rate every chunk is overdue. The wiretap's own delays could reorder messages.
    async with (
        Relay(urlsplit(wiretap.url).port, down=300_000) as link,
        library_ring(link.url, 2) as agents,
    ):
        results = await together(*(agent.average(np.full(length, agent.id)) for agent in agents))
    assert np.array_equal(results, np.full((2, length), 1.5))
    assert any(isinstance(seen.message, Probe) for seen in wiretap.seen)
    chunks = [seen.message for seen in wiretap.seen if isinstance(seen.message, Chunk)]
    assert sum(len(chunk.data) for chunk in chunks) == 2 * 8 * (length + 1)


@pytest.mark.parametrize("barrier", ["round", "final"])
async def test_a_mismatch_fails_at_every_agent_and_the_ring_goes_on(embedded, barrier):
    usual = {"w": [1, 2]}
    cases = [
        ("shape", lambda a: a.average({"w": [[1], [2]]}), "shape (2,) at ['w']", "shape (2, 1)"),
        ("key", lambda a: a.average(usual | {"b": 1}), "no key ['b']", "has key ['b']"),
        ("operation", lambda a: a.max(usual), "'average'", "'max'"),
        ("exact", lambda a: a.average(usual, exact=False), "exact=False", "exact=True"),
        ("tag", lambda a: a.average(usual, tag="late"), "tag=None", "tag='late'"),
    ]
    async with library_ring(embedded.url, 5, barrier=barrier) as agents:
        for field, odd_call, *sides in cases:
            calls = [odd_call(a) if a.id == 5 else a.average(usual) for a in agents]
            errors = await together(*calls)
            assert {(type(e), e.field) for e in errors} == {(MismatchError, field)}
            assert len({str(error) for error in errors}) == 1
            assert 5 in errors[0].agents and all(side in str(errors[0]) for side in sides)
            await still_serves(agents)


async def test_nan_is_refused_at_once_and_the_others_learn_whose_it_was(wiretap):
    async with library_ring(wiretap.url, 3) as agents:
        with pytest.raises(InputError, match="NaN"):
            await agents[1].average([1.0, float("nan")])
        for error in await together(agents[0].average([1, 2]), agents[2].average([1, 2])):
            assert (type(error), error.agent, error.number) == (WithdrawnError, 2, 1)
            assert "NaN" in str(error)
        assert not [s for s in wiretap.seen if s.sender == "2" and isinstance(s.message, Chunk)]
        await still_serves(agents)


async def test_a_cancelled_call_fails_that_average_only(wiretap):
    async with library_ring(wiretap.url, 4) as agents:
        wiretap.lose(lambda seen: isinstance(seen.message, Chunk) and seen.message.exchange == 2)
        calls = [asyncio.create_task(agent.average(1)) for agent in agents]
        await until(lambda: wiretap.lost, "round 2")
        calls[2].cancel()
        errors = await together(*calls)
        assert isinstance(errors.pop(2), asyncio.CancelledError)
        assert {(type(error), error.agent) for error in errors} == {(WithdrawnError, 3)}
        wiretap.heal()
        await still_serves(agents)


async def test_a_second_call_at_once_is_refused_and_the_first_goes_on(embedded):
    async with library_ring(embedded.url, 2) as (one, two):
        first, second, other = await together(one.average(1), one.average(50), two.average(3))
        assert first == other == 2
        assert isinstance(second, InputError) and "already in a call" in str(second)


@pytest.mark.parametrize("averages_before", [0, 1])
@pytest.mark.parametrize("error", [KeyError("private"), None])
async def test_an_agent_that_goes_early_never_hangs_the_rest(embedded, averages_before, error):
    async def one(id):
        async with Agent(id, broker=embedded.url, timeout=1000) as agent:
            for _ in range(averages_before):
                await agent.average(1)
            if id == 2 and error:
                raise error
            return None if id == 2 else await agent.average(1)

    async with Coordinator(3, broker=embedded.url, timeout=1000):
        first, second, third = await together(one(1), one(2), one(3))
    assert second is error
    assert {(type(e), e.agent) for e in (first, third)} == {(AgentLeftError, 2)}
    assert "private" not in str(first) and ("KeyError" in str(first)) == bool(error)


@pytest.mark.slow
async def test_a_blocking_agent_stays_on_the_ring_while_its_caller_computes(wiretap):
    stop = threading.Event()

    async def notebook_cell():
        with BlockingAgent(1, broker=wiretap.url) as agent:
            agent.average(0)
            while not stop.is_set():
                sum(range(10_000))
            return agent.average(2), agent.sum(1), agent.min(1), agent.max(1), agent.number

    def beats():
        return sum(seen.sender == "1" and seen.receiver == "coordinator" for seen in wiretap.seen)

    async with Coordinator(2, broker=wiretap.url, timeout=2), Agent(2, broker=wiretap.url) as other:
        cell = asyncio.create_task(asyncio.to_thread(asyncio.run, notebook_cell()))
        try:
            await other.average(0)
            call, before = asyncio.create_task(other.average(4)), beats()
            await until(lambda: beats() > before + 20 or call.done(), "two timeouts of heartbeats")
        finally:
            stop.set()
        assert [await call, await other.sum(2), await other.min(2), await other.max(2)] == [
            3,
            3,
            1,
            2,
        ]
        assert await cell == (3, 3, 1, 2, 5)


async def test_errors_of_use_and_of_joining(embedded):
    with pytest.raises(InputError, match="RINGAVG_ID"):
        Agent()
    with pytest.raises(InputError, match="not connected"):
        await Agent(1).average(1)
    with pytest.raises(InputError, match="not connected"):
        BlockingAgent(1).average(1)
    nowhere = f"mqtt://127.0.0.1:{free_port()}"
    with pytest.raises(BrokerError, match=nowhere), BlockingAgent(1, broker=nowhere, timeout=0.2):
        pass
    assert "ringavg" not in [thread.name for thread in threading.enumerate()]
    async with Agent(1, broker=embedded.url, join_timeout=1) as agent:
        for _ in range(2):
            with pytest.raises(JoinTimeoutError, match="no coordinator answered"):
                await agent.average(1)
