"""A ring whose ids have gaps."""

import contextlib

import pytest

from ringavg import Agent, Coordinator, InputError
from support import until
from support.rings import ProcessRing, together


async def test_a_retired_id_is_neither_waited_for_nor_absent(ringavg, mosquitto):
    url, patient = mosquitto.url, {"timeout": 1000}
    ring = ProcessRing(ringavg, url)
    async with contextlib.AsyncExitStack() as stack:
        old = await Coordinator(4, broker=url, min_agents=3, **patient).__aenter__()
        agents = [await stack.enter_async_context(Agent(i, broker=url)) for i in (1, 2, 4)]
        retired = ring.agent(3, None)
        retired.feed(3)
        assert await together(*(agent.average(agent.id, tag=1) for agent in agents)) == [2.5] * 3
        retired.kill()
        await old.__aexit__()

        new = ringavg("coordinator", "--members", "7, 1-2,4", "--timeout", 1000, *ring.flags)
        agents.append(await stack.enter_async_context(Agent(7, broker=url)))
        assert await together(*(agent.average(agent.id, tag=2) for agent in agents)) == [3.5] * 4
        assert (agents[0].number, agents[0].ring_size) == (2, 4)
        result = await until(lambda: [line for line in new.lines if line["number"] == 2])
        assert (result[0]["size"], result[0]["absent"]) == (4, [])
        status = (await ringavg("status", "--check", *ring.flags).exits()).lines[0]
        assert [agent["id"] for agent in status["agents"]] == [1, 2, 4, 7] and not status["absent"]
        with pytest.raises(InputError, match="one of agents 1, 2, 4, 7, or add this one"):
            async with Agent(3, broker=url) as outsider:
                await outsider.average(3)
    await new.exits()


@pytest.mark.parametrize(
    "members", ["", "0-2", "1,1", "3-1", "1-", "a", "1-999999999", [], [1.5], 3]
)
def test_bad_members_are_refused(members):
    with pytest.raises(InputError, match="--members must be ids like 1-2,4-6"):
        Coordinator(members=members)


def test_a_keyword_beats_the_variables_but_must_not_contradict_another(monkeypatch):
    monkeypatch.setenv("RINGAVG_SIZE", "9")
    with pytest.raises(InputError, match="from 1 to the size, 2,"):
        Coordinator(members=[5, 2], min_agents=3)
    with pytest.raises(InputError, match="names 2 agents, but --size is 3"):
        Coordinator(3, members="2,5")


@pytest.mark.parametrize("minimum", [0, 4, 1.5, True])
def test_a_minimum_that_is_no_count_of_agents_is_refused(minimum):
    with pytest.raises(InputError, match=r"--min-agents must be (from 1 to the size|a whole)"):
        Coordinator(3, min_agents=minimum)
