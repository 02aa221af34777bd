"""The seven rules of `agent.loop`, on real agents."""

import asyncio
import contextlib
import math
import time

import numpy as np
import pytest

import ringavg
from ringavg import Agent, AverageError, Coordinator, InputError, MissedError, RefusedError
from support import until
from support.rings import agents_of, library_ring, together


async def states_of(agent, step, state=0.0, **keywords):
    return [state async for state in agent.loop(step, state, **keywords)]


async def add_ids(ring, total):
    return total + await ring.sum(ring.id)


@contextlib.asynccontextmanager
async def formed_ring(url, size, **rules):
    async with library_ring(url, size, **rules) as agents:
        await until(lambda: agents.coordinator.progress().is_formed)
        yield agents


@pytest.mark.parametrize("keywords", [{}, {"fast": True}, {"private": True}, {"links": "mesh"}])
def test_a_blocking_loop_yields_each_version_but_the_first(keywords):
    def step(ring, state):
        return {"total": state["total"] + ring.average(ring.id), "version": ring.version + 1}

    def work(agent):
        return list(agent.loop(step, {"total": 0.0, "version": 0}, steps=3))

    expected = [{"total": 2.0 * version, "version": version} for version in (1, 2, 3)]
    assert ringavg.launch(work, 3, **keywords) == [expected] * 3


def test_a_call_in_a_step_refuses_a_turn_and_uses_none_up():
    def step(ring, total):
        if ring.id == 1:
            with pytest.raises(TypeError, match="turn"):
                ring.sum(100, turn=5)
        return total + ring.sum(ring.id)

    assert ringavg.launch(lambda agent: list(agent.loop(step, 0, steps=1)), 2) == [[3]] * 2


async def test_a_step_has_all_six_calls_and_knows_its_members(embedded):
    async def step(ring, state):
        with pytest.raises(InputError, match="until its first call"):
            ring.members  # noqa: B018
        names = ("average", "sum", "min", "max", "median", "gather")
        return [await getattr(ring, name)(ring.id**2) for name in names], ring.members, ring.absent

    async with library_ring(embedded.url, 3) as agents:
        got = await together(*(states_of(agent, step, steps=1) for agent in agents))
    assert got == [[([14 / 3, 14, 1, 9, 4, {1: 1, 2: 4, 3: 9}], (1, 2, 3), ())]] * 3


@pytest.mark.parametrize("fault", ["slow", "nan", "caught"])
async def test_a_step_that_loses_a_member_runs_again_without_it_and_leaves_no_trace(
    embedded, fault
):
    has_run_again = asyncio.Event()

    async def step(ring, log):
        log.append(await ring.sum(10))
        is_broken = (ring.id, ring.version) == (3, 1)
        if is_broken and fault == "slow":
            await has_run_again.wait()
        with contextlib.suppress(AverageError if fault == "caught" else ()):
            log.append(await ring.sum(math.nan if is_broken and fault != "slow" else 1))
        if ring.absent:
            has_run_again.set()
        return log

    misses, grace = [], 0.3 if fault == "slow" else None
    async with formed_ring(embedded.url, 3, min_agents=2, grace=grace) as agents:
        loops = (states_of(agent, step, [], steps=3, on_miss=misses.append) for agent in agents)
        got = await together(*loops)
    assert got == [[[30, 3], [30, 3, 20, 2], [30, 3, 20, 2, 30, 3]]] * 3 and not misses


async def test_states_that_differ_end_as_the_same_bits_and_the_body_cannot_change_them(embedded):
    async def step(ring, state):
        return state + await ring.average(np.ones(2)) + (math.inf if ring.id == 1 else ring.id)

    async def spoil(agent):
        seen = []
        async for state in agent.loop(step, np.zeros(2), steps=2):
            seen.append(state.tolist())
            state += 100
        return seen

    async with library_ring(embedded.url, 3) as agents:
        assert await together(*map(spoil, agents)) == [[[3, 3], [6, 6]]] * 3


async def test_one_that_joins_yields_the_rings_state_first_and_all_end_together(embedded):
    url, may_go_on = embedded.url, asyncio.Event()

    async def step(ring, total):
        if ring.version == 2:
            await may_go_on.wait()
        return await add_ids(ring, total)

    hub = Coordinator(3, broker=url, min_agents=2, grace=0.3)
    async with hub, agents_of(url, 1, 2, 3) as (one, two, late):
        first = together(states_of(one, step, steps=4), states_of(two, step, steps=4))
        await until(lambda: two.turn == 2)
        joined = asyncio.create_task(states_of(late, step, -1000.0, steps=4))
        await until(lambda: hub.progress().calling == (3,))
        may_go_on.set()
        assert await first == [[3, 6, 9, 15]] * 2 and await joined == [9, 15]


async def test_a_straggler_gets_the_last_state_although_the_others_are_done(embedded):
    others_are_done = asyncio.Event()

    async def step(ring, total):
        if ring.id == 3:
            await others_are_done.wait()
        return await add_ids(ring, total)

    async def program(id):
        async with Agent(id, broker=embedded.url) as agent:
            async for state in agent.loop(step, 0.0, steps=1):  # noqa: B007
                others_are_done.set()
            return state

    async with Coordinator(3, broker=embedded.url, min_agents=2, grace=0.3):
        assert await together(*map(program, (1, 2, 3))) == [3] * 3


async def test_an_agent_whose_value_differs_is_left_out_but_gets_the_state(embedded, caplog):
    async def step(ring, total):
        return total + (await ring.sum([ring.id] * (1 + (ring.id == 1))))[0]

    async with formed_ring(embedded.url, 3, min_agents=2) as agents:
        assert await together(*(states_of(a, step, steps=2) for a in agents)) == [[5, 10]] * 3
    assert "agent 1 was left out of a step" in caplog.text


async def test_any_other_exception_leaves_the_loop_at_that_agent_alone(embedded):
    async def step(ring, total):
        return await add_ids(ring, total) / (ring.id != 3 or ring.version == 0)

    async with formed_ring(embedded.url, 3, min_agents=2) as agents:
        loops = [asyncio.create_task(anext(a.loop(step, 0.0))) for a in agents]
        assert await together(*loops) == [6] * 3
        # A second loop with the same step goes on from the ring's state.
        rest = [a.loop(step, 0.0) for a in agents]
        assert await together(*map(anext, rest)) == [6] * 3
        second = await together(*map(anext, rest))
        assert second[:2] == [12, 12] and type(second[2]) is ZeroDivisionError
        assert await together(*map(anext, rest[:2])) == [15, 15]
        with pytest.raises(InputError, match="one loop"):
            agents[0].loop(add_ids, 0.0)


async def test_on_miss_is_called_each_period_with_no_hub_and_steps_start_on_the_clock(embedded):
    misses, starts = [], []

    async def step(ring, total):
        starts.append(time.time())
        return await add_ids(ring, total)

    async with agents_of(embedded.url, 1, 2, forever=True) as agents:
        keywords = {"every": 0.25, "steps": 3, "on_miss": misses.append}
        loops = together(*(states_of(agent, step, **keywords) for agent in agents))
        await until(lambda: len(misses) >= 4)
        assert {(type(error), error.field) for error in misses} == {(MissedError, "timeout")}
        async with Coordinator(2, broker=embedded.url):
            assert await loops == [[3, 6, 9]] * 2
    assert len({start // 0.25 for start in starts}) >= 3


async def test_a_quick_loop_that_waits_for_the_ring_does_not_blame_the_coordinator(embedded):
    misses, url = [], embedded.url
    async with Coordinator(2, broker=url, timeout=3) as hub, agents_of(url, 1) as (agent,):
        await until(lambda: hub.progress().joined)
        loop = asyncio.create_task(states_of(agent, add_ids, every=0.02, on_miss=misses.append))
        await until(lambda: len(misses) > 75)
        loop.cancel()
    assert any("waiting for agent 2 to join" in str(error) for error in misses[50:])


def test_a_blocking_loop_refuses_a_fallback_that_it_could_never_run():
    async def fall_back(error): ...

    with pytest.raises(InputError, match="cannot await"):
        ringavg.BlockingAgent(1).loop(lambda ring, state: state, 0, on_miss=fall_back)


async def test_a_step_that_hangs_is_cancelled_and_the_loop_recovers(embedded):
    hangs, misses = [asyncio.Event()], []

    async def step(ring, total):
        if ring.id == 2 and hangs:
            await hangs.pop().wait()
        return await add_ids(ring, total)

    async with formed_ring(embedded.url, 2) as agents:
        keywords = {"timeout": 0.5, "steps": 2, "on_miss": misses.append}
        assert await together(*(states_of(a, step, **keywords) for a in agents)) == [[3, 6]] * 2
    assert any("while this agent computed" in str(error) for error in misses)


async def test_a_loops_timeout_gives_the_ring_a_grace(embedded):
    async with formed_ring(embedded.url, 3, min_agents=2) as agents:
        loops = [agent.loop(add_ids, 0.0, timeout=1) for agent in agents[:2]]
        assert await together(*map(anext, loops)) == [3, 3]


async def test_a_state_that_all_its_holders_have_lost_ends_the_job_by_name(embedded):
    url = embedded.url
    hub = Coordinator(3, broker=url, min_agents=1, grace=0.1, forever=True)
    async with hub, agents_of(url, 2, 3) as stale:
        async with agents_of(url, 1) as (holder,):
            assert await anext(holder.loop(add_ids, 0.0)) == 1
        errors = await together(*(anext(agent.loop(add_ids, 0.0)) for agent in stale))
    assert all(type(e) is RefusedError and "held version 1" in str(e) for e in errors), errors


async def forgets_to_return(ring, state):
    await ring.sum(1)


@pytest.mark.parametrize(
    ("step", "keywords", "words"),
    [
        (forgets_to_return, {}, "returned None"),
        (lambda ring, state: state, {}, "async def"),
        (None, {}, "a function step"),
        (add_ids, {"every": 0}, "every is a positive"),
        (add_ids, {"steps": 1.5}, "steps is a whole"),
        (add_ids, {"timeout": -1}, "a timeout is"),
        (add_ids, {"state": object()}, "cannot be carried"),
    ],
)
async def test_a_mistake_is_named(embedded, step, keywords, words):
    async with library_ring(embedded.url, 1) as (agent,):
        with pytest.raises(InputError, match=words):
            await states_of(agent, step, **keywords)
