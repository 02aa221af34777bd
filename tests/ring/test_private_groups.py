"""A private ring's members come and go in whole groups, so that no two totals expose one agent."""

import asyncio
import contextlib

import pytest

from ringavg import (
    Agent,
    AgentLostError,
    Coordinator,
    InputError,
    MissedError,
    RefusedError,
    WithdrawnError,
    launch,
)
from ringavg.agent.sensor import SensorAgent
from ringavg.protocol.groups import Groups
from ringavg.transport.identities import new_identity
from support import until
from support.rings import ProcessRing, agents_of, library_ring, together


@pytest.mark.parametrize(
    ("ids", "groups"),
    [
        (range(1, 3), "1-2"),
        (range(1, 6), "1-5"),
        (range(1, 7), "1-3 | 4-6"),
        (range(1, 9), "1-5 | 6-8"),
        (range(1, 12), "1-5 | 6-8 | 9-11"),
        ([1, 2, 3, 4, 5, 9, 10, 11], "1-5 | 9-11"),
        (range(6, 12), "6-8 | 9-11"),
    ],
)
def test_groups_stay_the_same_as_whole_ones_are_added_and_removed(ids, groups):
    assert str(Groups(ids, 3)) == groups


@contextlib.asynccontextmanager
async def private_ring(url, size, min_agents, grace=None, **keywords):
    each = {"private": True} | keywords
    rules = {"min_agents": min_agents, "grace": grace}
    async with library_ring(url, size, lambda id: each, **rules) as agents:
        await until(lambda: agents.coordinator.progress().is_formed)
        yield agents


async def test_a_late_agent_takes_its_group_out_and_its_mates_are_told(embedded):
    async with private_ring(embedded.url, 6, 3, grace=0.2) as agents:
        assert await together(*(a.sum(10**a.id, turn=0) for a in agents)) == [1111110] * 6
        got = await together(*(a.sum(10**a.id, turn=1) for a in agents if a.id != 5))
        assert await together(*(a.sum(10**a.id, turn=2) for a in agents)) == [1111110] * 6
    assert got[:3] == [1110] * 3
    for error in got[3:]:
        assert (type(error), error.field, error.counted) == (MissedError, "group", False)
        assert "its group lacks agent 5" in str(error)


async def test_an_agent_that_calls_after_its_mate_has_skipped_is_told_too(embedded):
    async with private_ring(embedded.url, 6, 3) as agents:
        assert await together(*(agent.sum(1, turn=0) for agent in agents)) == [6] * 6
        agents[4].skip("no reading", turn=1)
        assert await together(*(agent.sum(1, turn=1) for agent in agents[:3])) == [3] * 3
        with pytest.raises(MissedError, match="its group lacks agent 5"):
            await agents[3].sum(1, turn=1)
        results = agents.coordinator.results()
        stranded = dict.fromkeys((4, 6), "stranded, its group was not whole")
        assert [(await anext(results)).reasons for _ in range(2)] == [{}, stranded | {5: "skipped"}]


@pytest.mark.slow
async def test_a_stale_sensor_strands_its_group_whose_old_readings_then_expire(ringavg, mosquitto):
    """Agent 4 is the command. It has sent a reading by the time that agent 5 goes stale."""
    ring, url = ProcessRing(ringavg, mosquitto.url), mosquitto.url
    async with (
        Coordinator(6, broker=url, min_agents=3) as hub,
        contextlib.AsyncExitStack() as stack,
    ):
        command = ring.agent(4, None, "--private", "--every", 0.05, "--max-age", 1)
        own = {id: SensorAgent(id, broker=url, private=True) for id in (1, 2, 3, 5, 6)}
        for agent in own.values():
            await stack.enter_async_context(agent)
            agent.note_reading(0, age_s=0)

        def averages(*ids):
            return together(*(own[id].average(0) for id in ids))

        async def feeding(reading, work):
            task = asyncio.ensure_future(work)
            await until(lambda: command.feed(reading) or task.done())
            return task.result()

        assert await feeding(6, averages(*own)) == [1] * 5
        await feeding(6, until(lambda: 4 in hub.progress().calling))
        own[5].stand_aside()
        assert await feeding(600, averages(1, 2, 3)) == [0] * 3
        status = await feeding(600, ring.status())
        assert (status["stale"], status["stranded"]) == ([5], [4, 6])
        # That is logged after 3 s, by when the first reading is too old.
        await feeding(600, command.says("agent 4 is left out, since a private group"))
        own[5].note_reading(0, age_s=0)
        while (await feeding(600, ring.status()))["stranded"]:
            pass
        # The reading that it sends next may expire too, if the others are slow to call.
        while type((got := await feeding(600, averages(*own)))[0]) is WithdrawnError:
            pass
        assert got == [100] * 5


async def test_a_small_ring_needs_everyone_and_says_so_at_the_start(embedded, caplog):
    async with private_ring(embedded.url, 4, 3) as agents:
        assert "needs every agent" in caplog.text and "--group-size 1" in caplog.text
        agents[3].skip("no reading", turn=0)
        errors = await together(*(agent.sum(1, turn=0) for agent in agents[:3]))
    assert all(type(e) is MissedError and "in whole groups" in str(e) for e in errors)


async def test_a_group_size_of_one_lets_anyone_be_left_out(embedded, caplog):
    async with private_ring(embedded.url, 4, 3, grace=0.2, group_size=1) as agents:
        assert await together(*(agent.sum(1, turn=0) for agent in agents[:3])) == [3] * 3
    assert "needs every agent" not in caplog.text


async def test_in_a_loop_the_stranded_still_get_the_state(embedded):
    async def step(ring, log):
        total = await ring.sum(float("nan") if (ring.id, ring.version) == (2, 1) else ring.id)
        return [*log, (total, ring.absent)]

    async def last_state(agent):
        return [state async for state in agent.loop(step, [], steps=3)][-1]

    async with private_ring(embedded.url, 6, 3) as agents:
        got = await together(*map(last_state, agents))
    assert got == [[(21, ()), (15, (1, 2, 3)), (21, ())]] * 6


async def test_counted_calls_go_on_among_whole_groups_and_the_stranded_end_by_name(embedded):
    url = embedded.url
    hub = Coordinator(6, broker=url, min_agents=3)
    async with hub, agents_of(url, 1, 2, 3, 4, 6, private=True) as agents:
        async with agents_of(url, 5, private=True) as (leaver,):
            assert await together(*(a.sum(a.id) for a in (*agents, leaver))) == [21] * 6
        got = await together(*(agent.sum(agent.id) for agent in agents))
    assert got[:3] == [6] * 3
    assert all(type(e) is AgentLostError and e.agents == (5,) for e in got[3:]), got


async def test_an_agent_with_other_groups_is_refused(embedded):
    def each(id):
        return {"private": True, "group_size": 1 if id == 4 else None}

    async with library_ring(embedded.url, 4, each) as agents:
        errors = await together(*(agent.sum(1) for agent in agents))
    assert all(type(e) is RefusedError and "those of agent 4 are of 1" in str(e) for e in errors)


@pytest.mark.slow
async def test_a_folder_holds_an_agent_to_its_group(embedded, tmp_path):
    async def sums(size, **keywords):
        def each(id):
            return {"private": True, "state_dir": tmp_path / str(id)} | keywords

        async with library_ring(embedded.url, size, each) as agents:
            return await together(*(agent.sum(1, turn=0) for agent in agents))

    assert await sums(3) == [3] * 3
    assert await sums(6) == [6] * 6
    assert "was agents 1, 2, 3 and would now be agents 1, 2, 3, 4" in str((await sums(7))[0])
    assert await sums(7, group_size=1) == [7] * 7
    assert await sums(7) == [7] * 7


@pytest.mark.slow
async def test_a_folder_holds_an_agent_to_the_identities_in_its_group(embedded, keys, tmp_path):
    """A new agent 3 could otherwise subtract its total from an earlier one."""

    async def sums(folders):
        def each(id):
            return keys(id, 3) | {"state_dir": tmp_path / folders[id - 1]}

        async with library_ring(embedded.url, 3, each) as agents:
            return await together(*(agent.sum(1, turn=0) for agent in agents))

    assert await sums("abc") == [3] * 3
    (identity, line), roster = new_identity(3), keys(3, 3)["roster"]
    keys(3, 3)["identity"].write_text(identity)
    roster.write_text("\n".join([*roster.read_text().splitlines()[:2], line]))
    assert all("has a new identity for agent 3" in str(error) for error in (await sums("abd"))[:2])


@pytest.mark.parametrize("weight", [0, [1, 0]])
def test_a_weight_of_zero_is_refused(weight):
    def work(agent):
        return agent.average([1, 2], weight=weight if agent.id < 3 else 1)

    with pytest.raises(InputError, match="cannot have a weight of 0"):
        launch(work, 3, private=True)


def test_a_group_that_hides_nothing_is_refused():
    with pytest.raises(InputError, match="only if it has 4 agents"):
        Agent(1, private=True, colluders=2, group_size=3)
