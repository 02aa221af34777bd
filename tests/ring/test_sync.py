"""Programs that call `sync` themselves: which state wins, and who is in a step."""

import asyncio
import contextlib
import math

import numpy as np
import pytest

from ringavg import AverageError, Coordinator, InputError, MissedError
from support import until
from support.rings import agents_of, library_ring, together

NAN, INF = math.nan, math.inf


@pytest.mark.parametrize(
    ("states", "winner"),
    [
        ([None, {"w": 1.0}, {"w": 1.0}, {"w": 1.0}], {"w": 1.0}),
        ([None, None, None, 0], 0),
        ([None] * 4, None),
        ([NAN, 2.0, 2.0, 2.0], 2.0),
        ([1.0, 2.0, 3.0, 3.0], 3.0),
        ([[INF, INF], [NAN, 1.0], [2.0, 2.0], [3.0, 3.0]], [2.0, 2.0]),
        ([1.0, INF, INF, 2.0], INF),
        ([4.0, 3.0, 3.0, 4.0], 4.0),
    ],
)
async def test_among_equals_most_holders_win_then_fewest_flaws_then_the_lowest_id(
    embedded, states, winner
):
    async with library_ring(embedded.url, 4) as agents:
        calls = (agent.sync(state, turn=0) for agent, state in zip(agents, states, strict=True))
        assert await together(*calls) == [(0, winner)] * 4


async def test_none_does_not_move_the_turn_and_does_not_win_as_the_newest(embedded):
    async with library_ring(embedded.url, 2) as (one, two):
        assert await together(one.sync(None, turn=90), two.sync("a", turn=3)) == [(3, "a")] * 2
        assert await together(one.sync(None, turn=4), two.sync("b", turn=4)) == [(4, "b")] * 2


async def test_a_worker_that_has_overflowed_is_not_copied(embedded):
    async with library_ring(embedded.url, 3) as agents:
        await together(*(agent.sync(np.ones(2), turn=0) for agent in agents))
        models = [np.array([INF, 1]), np.array([2.0, 1]), np.array([3.0, 1])]
        pairs = list(zip(agents, models, strict=True))
        errors = await together(*(agent.average(model, turn=0) for agent, model in pairs))
        assert all(isinstance(error, AverageError) for error in errors)
        synced = await together(*(agent.sync(model, turn=1) for agent, model in pairs))
    assert [state.tolist() for _, state in synced] == [[2, 1]] * 3


async def test_a_sleeper_that_follows_the_clock_loses_to_newer_checkpoints(embedded):
    """Agent 3 has seen turn 2. The others reach turn 30, and restart one after the other."""
    url = embedded.url
    hub = Coordinator(3, broker=url, min_agents=2)
    async with hub, agents_of(url, 3) as (sleeper,), contextlib.AsyncExitStack() as last:
        async with agents_of(url, 1) as (one,):
            (two,) = await last.enter_async_context(agents_of(url, 2))
            await together(*(agent.sync("step 2", turn=2) for agent in (one, two, sleeper)))
            await together(*(agent.average(1, turn=2) for agent in (one, two, sleeper)))
            sleeper.skip("it sleeps", turn=30)
            await together(one.average(1, turn=30), two.average(1, turn=30))
        async with agents_of(url, 1) as (restarted,):
            await until(lambda: hub.progress().joined == (1, 2, 3))
            await last.aclose()
            by_clock = sleeper.sync("step 2", turn=1_800_000_000)
            got = await together(restarted.sync("step 30", turn=30), by_clock)
    assert got == [(31, "step 30")] * 2


async def test_a_nan_in_a_named_turn_is_an_average_error_too(embedded, caplog):
    async with library_ring(embedded.url, 3, min_agents=2) as agents:
        got = await together(*(a.average(NAN if a.id == 1 else a.id, turn=0) for a in agents))
        with pytest.raises(InputError) as mistake:
            await agents[0].average(1, turn=1, tag=0.5)
    assert isinstance(got[0], InputError) and isinstance(got[0], AverageError)
    assert got[1:] == [2.5, 2.5] and "NaN" in caplog.text
    assert not isinstance(mistake.value, AverageError)


async def test_the_averages_of_one_step_cover_the_same_members_or_fail(embedded):
    async with library_ring(embedded.url, 3, min_agents=2) as agents:
        await together(*(agent.sync(0, turn=0) for agent in agents))
        assert await together(*(agent.sum(10, turn=(0, 0)) for agent in agents)) == [30] * 3
        agents[2].skip("no input", turn=(0, 1))
        errors = await together(*(agent.sum(1, turn=(0, 1)) for agent in agents[:2]))
        assert [(type(error), error.agents) for error in errors] == [(MissedError, (3,))] * 2

        await together(*(agent.sync(0, turn=1) for agent in agents))
        agents[2].skip("no input", turn=(1, 0))
        assert await together(*(agent.sum(10, turn=(1, 0)) for agent in agents[:2])) == [20] * 2
        late = asyncio.create_task(agents[2].sum(1, turn=(1, 1)))
        await until(lambda: agents.coordinator.progress().calling == (3,))
        assert await together(*(agent.sum(1, turn=(1, 1)) for agent in agents[:2])) == [2] * 2
        assert type((await together(late))[0]) is MissedError


async def test_a_late_caller_is_never_handed_another_part(embedded):
    async def parts(agent, turn, model, optimiser):
        (turn, _), model = await agent.sync(model, turn=(turn, 0))
        return turn, model, (await agent.sync(optimiser, turn=(turn, 1)))[1]

    async with library_ring(embedded.url, 3, min_agents=2, grace=0.05) as (late, *rest):
        await together(*(agent.sync("m1", turn=(1, 0)) for agent in rest))
        joining = asyncio.create_task(parts(late, 1, "stale model", "stale optimiser"))
        assert await together(*(a.sync("o1", turn=(1, 1)) for a in rest)) == [((1, 1), "o1")] * 2
        got = await together(joining, parts(rest[0], 2, "m2", "o2"))
    assert got == [(2, "m2", "o2")] * 2


async def test_a_later_part_fails_if_the_ring_needs_one_that_waits_in_an_earlier(embedded):
    async with library_ring(embedded.url, 2) as (one, two):
        waiting = asyncio.create_task(one.sync("a", turn=(0, 0)))
        with pytest.raises(MissedError, match="agent 1 is at the sync of turn"):
            await two.sync("b", turn=(5, 1))
        assert await together(waiting, two.sync("c", turn=(6, 0))) == [((6, 0), "c")] * 2


async def test_a_step_that_begins_again_after_its_second_part_has_failed_syncs_anew(embedded):
    async with library_ring(embedded.url, 2) as (one, two):
        await together(one.sync("a", turn=(0, 0)), two.sync("a", turn=(0, 0)))
        waiting = asyncio.create_task(two.sync("b", turn=(0, 0)))
        with pytest.raises(MissedError):
            await one.sync("second part", turn=(0, 1))
        assert await together(one.sync("a", turn=(0, 0)), waiting) == [((1, 0), "a")] * 2
