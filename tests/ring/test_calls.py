"""Calls that are cancelled, repeated, timed out, forked or blocked, on real brokers."""

import asyncio
import contextlib
import logging
import random
import signal
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ringavg import (
    Agent,
    AgentLeftError,
    AlreadyCountedError,
    AverageError,
    BlockingAgent,
    Coordinator,
    InputError,
    WithdrawnError,
)
from support import until
from support.rings import ProcessRing, library_ring, together


def program(ringavg, broker, id, source):
    env = {"RINGAVG_BROKER": broker.url, "RINGAVG_ID": str(id), "PYTHONUNBUFFERED": "1"}
    opening = "import asyncio, os, signal, sys, time, ringavg\n"
    return ringavg.start(sys.executable, "-c", opening + source, env=env)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["tag", "error", "timeout"])
async def test_a_loop_that_times_out_and_retries_stays_in_step(wiretap, way):
    chance, repeats = random.Random(1), []
    # A slow verdict makes a call likely to be cancelled at the last barrier.
    wiretap.rule = lambda seen: [0.03 if getattr(seen.message, "verdict", None) else 0]

    async def attempt(agent, step):
        patience_s = chance.choice([0.02, 0.05] + [5] * 8)
        if way == "timeout":
            return await agent.average(step, exact=True, timeout=patience_s)
        async with asyncio.timeout(patience_s):
            return await agent.average(step, exact=True, tag=step if way == "tag" else None)

    async def loop(agent):
        means = []
        while len(means) < 20:
            try:
                means.append(await attempt(agent, len(means)))
                await asyncio.sleep(chance.uniform(0, 0.03))
            except (TimeoutError, AverageError):
                repeats.append(agent.id)
            except AlreadyCountedError as error:
                assert way != "timeout"
                means.append(error.result)
        return means

    async with library_ring(wiretap.url, 3) as agents:
        assert await asyncio.gather(*map(loop, agents)) == [list(range(20))] * 3
    assert repeats


async def test_a_call_that_is_cancelled_as_its_result_arrives_is_repeated_safely(embedded):
    async with library_ring(embedded.url, 1) as (agent,):
        call = agent.average(5)
        # Play the part of a task that is cancelled when its wait is over, but before it wakes.
        await asyncio.wait([call.send(None)])
        with pytest.raises(asyncio.CancelledError):
            call.throw(asyncio.CancelledError())
        with pytest.raises(AlreadyCountedError) as caught:
            await agent.average(5)
        assert (caught.value.number, caught.value.result, agent.number) == (1, 5, 1)


async def test_a_cell_that_is_run_again_after_ctrl_c_is_told_that_it_has_counted(ringavg, wiretap):
    source = """
with ringavg.BlockingAgent() as agent:
    try:
        agent.average(1, tag="cell 1")
    except KeyboardInterrupt:
        print("interrupted")
    try:
        agent.average(1, tag="cell 1")
    except ringavg.AlreadyCountedError as error:
        print(error.result, agent.average(10, tag="cell 2"))
"""
    wiretap.lose(lambda seen: getattr(seen.message, "verdict", None) and seen.receiver != "2")
    notebook = program(ringavg, wiretap, 1, source)
    async with Coordinator(2, broker=wiretap.url), Agent(2, broker=wiretap.url) as other:
        assert await other.average(3, tag="cell 1") == 2
        notebook.signal(signal.SIGINT)
        await notebook.says("interrupted")
        wiretap.heal()
        with pytest.raises(WithdrawnError, match=r"agent 1 .* cancelled its call too late"):
            await other.average(20, tag="cell 2")
        assert await other.average(20, tag="cell 2") == 15
        assert (await notebook.exits()).out == "interrupted\n2.0 15.0\n"


@pytest.mark.slow
async def test_an_agent_that_never_calls_is_logged_and_timed_out(ringavg, embedded, caplog):
    caplog.set_level(logging.INFO, "ringavg")
    coordinator = ProcessRing(ringavg, embedded.url).coordinator(3)
    one, two, idler = (Agent(id, broker=embedded.url) for id in (1, 2, 3))
    async with one, two, idler:
        patient = asyncio.create_task(two.average(1))
        await until(lambda: "waiting for the input of agents 1, 3" in caplog.text, "the log")
        errors = await together(one.average(1, timeout=0.1), patient)
        errors += await together(one.max(1, timeout=0.1), two.max(1, timeout=0.2))
        errors += [*await together(idler.average(1)), *await together(idler.max(1))]
        assert {(type(e), e.field, e.agents) for e in errors} == {(WithdrawnError, "timeout", (3,))}
        assert [str(error) for error in errors] == [
            f"average {number}: timed out waiting for agent 3" for number in (1, 1, 2, 2, 1, 2)
        ]
        assert await together(*(a.sum(1, timeout=60) for a in (one, two, idler))) == [3] * 3
    assert [line["number"] for line in (await coordinator.exits()).lines] == [3]


async def test_a_late_agent_gets_the_same_timeout_though_the_others_have_left(embedded):
    async with Coordinator(2, broker=embedded.url), Agent(2, broker=embedded.url) as late:
        async with Agent(1, broker=embedded.url) as early:
            await together(early.sum(1), late.sum(1))
            (first,) = await together(early.sum(1, timeout=0.05))
        await together(late.wait_closed())
        second, third = await together(late.sum(1), late.sum(1))
    assert repr(first) == repr(second) and "waiting for agent 2" in str(first)
    assert type(third) is AgentLeftError


async def test_a_timeout_holds_before_the_ring_has_formed(embedded):
    async with Agent(1, broker=embedded.url) as one, Agent(2, broker=embedded.url) as two:
        with pytest.raises(WithdrawnError, match="timed out waiting for the ring"):
            await one.average(1, timeout=0.05)
        async with Coordinator(2, broker=embedded.url):
            with pytest.raises(WithdrawnError, match="average 1: timed out waiting for the ring"):
                await two.average(1)
            assert await together(one.average(2), two.average(4)) == [3, 3]


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), "soon"])
async def test_a_bad_timeout_is_refused_and_takes_its_turn(embedded, timeout):
    async with library_ring(embedded.url, 2) as (one, two):
        refused, withdrawn = await together(one.min(1, timeout=timeout), two.min(2))
        assert (type(refused), refused.field) == (InputError, "timeout")
        assert (type(withdrawn), withdrawn.agent) == (WithdrawnError, 1)


async def test_the_input_is_copied_before_the_task_starts(embedded):
    async with library_ring(embedded.url, 2) as (one, two):
        value = np.array([2.0])
        call = asyncio.create_task(one.average(value))
        value += 100
        assert await together(call, two.average([4])) == [3, [3]]


async def test_a_second_call_that_is_cancelled_before_it_starts_takes_no_turn(embedded):
    async with library_ring(embedded.url, 2) as agents:
        first = asyncio.create_task(agents[0].average(1))
        await until(lambda: agents.coordinator.progress().calling)
        asyncio.create_task(agents[0].average(99)).cancel()
        assert await together(first, agents[1].average(1)) == [1, 1]
        assert await together(*(agent.average(2) for agent in agents)) == [2, 2]


async def test_a_task_that_waits_for_its_turn_at_the_agent_gets_the_next_step(embedded):
    async def retrying(agent, value):
        while True:
            with contextlib.suppress(InputError):
                return await agent.average(value)
            await asyncio.sleep(0)

    async def both(agent):
        return [await agent.average(1), await agent.average(2)]

    async with library_ring(embedded.url, 2) as (one, two):
        calls = (retrying(one, 1), retrying(one, 2), both(two))
        assert await together(*calls) == [1, 2, [1, 2]]


async def test_a_thread_that_calls_while_another_copies_its_input_takes_no_turn(embedded):
    is_copying, may_go_on = threading.Event(), threading.Event()

    class Slow:
        def __array__(self, *arguments, **keywords):
            is_copying.set()
            may_go_on.wait()
            return np.ones(1)

    def program():
        with BlockingAgent(1, broker=embedded.url) as agent, ThreadPoolExecutor() as pool:
            first = pool.submit(agent.average, Slow())
            is_copying.wait()
            try:
                with pytest.raises(InputError, match="already in a call"):
                    agent.average([99])
            finally:
                may_go_on.set()
            return list(first.result())

    async with Coordinator(2, broker=embedded.url), Agent(2, broker=embedded.url) as partner:
        assert await together(asyncio.to_thread(program), partner.average([3])) == [[2], [2]]


async def test_no_input_is_held_between_calls(embedded):
    async with library_ring(embedded.url, 1) as (agent,):
        value, weight = np.ones(1000), np.ones(1000)
        result = await agent.average(value, weight=weight)
        held = [weakref.ref(array) for array in (value, weight)]
        del value, weight
        assert list(result) == [1] * 1000 and not any(array() is not None for array in held)


async def test_a_forked_child_cannot_call_and_leaves_the_ring_alone(ringavg, embedded):
    source = """
with ringavg.BlockingAgent() as agent:
    agent.average(1)
    if not (child := os.fork()):
        try:
            agent.average(1)
        except ringavg.InputError as error:
            print(error)
        sys.exit()
    print(os.waitpid(child, 0)[1], agent.average(5))
"""
    coordinator = ProcessRing(ringavg, embedded.url).coordinator(1)
    refusal, result = (await program(ringavg, embedded, 1, source).exits()).out.splitlines()
    assert "forked from" in refusal and result == "0 5.0"
    assert [line["average"] for line in (await coordinator.exits()).lines] == [1, 5]


BLOCKING_AGENTS = """
async def member(id):
    async with ringavg.Agent(id, timeout=2) as agent:
        await agent.average(id)
        time.sleep(4 * (id == 1))
        return await agent.average(id)

async def main():
    print(*await asyncio.gather(*map(member, (1, 2, 3, 4)), return_exceptions=True), sep="\\n")

asyncio.run(main())
"""


@pytest.mark.slow
async def test_agents_that_block_their_loop_are_told_so(ringavg, mosquitto):
    coordinator = ProcessRing(ringavg, mosquitto.url).coordinator(4, "--timeout", 2)
    await coordinator.says("to join")
    done = await program(ringavg, mosquitto, 1, BLOCKING_AGENTS).exits()
    assert len(done.out.splitlines()) == 4
    for line in done.out.splitlines():
        assert "was blocked or frozen for 4." in line and "coordinator" not in line


@pytest.mark.slow
async def test_a_coordinator_on_the_blocked_loop_takes_nobody_for_lost(mosquitto):
    async def member(id):
        async with Agent(id, broker=mosquitto.url, timeout=2) as agent:
            await agent.average(id)
            time.sleep(1)
            return await agent.average(id)

    async with Coordinator(4, broker=mosquitto.url, timeout=2):
        assert await together(*map(member, (1, 2, 3, 4))) == [2.5] * 4


async def test_a_loop_that_is_blocked_while_connecting_does_not_blame_the_broker(mosquitto):
    asyncio.get_running_loop().call_soon(time.sleep, 1.5)
    async with Coordinator(1, broker=mosquitto.url, timeout=1), Agent(1, broker=mosquitto.url) as a:
        assert await a.sum(2) == 2
