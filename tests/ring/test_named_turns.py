"""The nine rules of named turns, on real brokers. Agent i gives 100 * turn + i unless stated."""

import asyncio
import math

import numpy as np
import pytest

import ringavg
from ringavg import (
    Agent,
    AlreadyCountedError,
    Coordinator,
    InputError,
    MismatchError,
    MissedError,
)
from support import until
from support.rings import library_ring, together

WAYS = {
    "paper": ({}, {}),
    "sliced": ({"schedule": "sliced"}, {}),
    "fast": ({"fast": True}, {"listen": "127.0.0.1:0"}),
    "private": ({"schedule": "fastest"}, {"private": True, "group_size": 1}),
}


@pytest.fixture(params=WAYS)
def ring(request, embedded):
    """Five agents, of whom three may go on."""
    rules, own = WAYS[request.param]

    def start(**more):
        return library_ring(embedded.url, 5, lambda id: own, **{"min_agents": 3} | rules | more)

    return start


def calls(agents, turn, **keywords):
    return together(
        *(a.average(100.0 * turn + a.id, turn=turn, exact=True, **keywords) for a in agents)
    )


def mean(turn, *ids):
    return (100 * turn * len(ids) + sum(ids)) / len(ids)


async def test_turns_may_have_gaps_and_parts(ring):
    async with ring() as agents:
        assert agents[0].turn is None
        for turn in (0, 1, 7, 2**62):
            assert await together(*(a.sum(a.id, turn=turn) for a in agents)) == pytest.approx(
                [15] * 5
            )
        for turn in ((2**62, 0), (2**62, 0, 3, 9), (2**62 + 1,)):
            await together(*(a.average(a.id, turn=turn) for a in agents))
        assert {agent.turn for agent in agents} == {2**62 + 1}
        results = agents.coordinator.results()
        turns = [(await anext(results)).turn for _ in range(7)]
    assert turns == [0, 1, 7, 2**62, (2**62, 0), (2**62, 0, 3, 9), 2**62 + 1]


async def test_an_agent_that_calls_a_later_turn_is_not_waited_for(ring):
    async with ring() as agents:
        await calls(agents, 1)
        ahead = asyncio.ensure_future(calls(agents[4:], 3))
        assert await calls(agents[:4], 2) == [mean(2, 1, 2, 3, 4)] * 4
        assert agents[0].members == (1, 2, 3, 4)
        assert [*await calls(agents[:4], 3), *await ahead] == [303] * 5


@pytest.mark.parametrize("how", ["skip", "nan", "cancel"])
async def test_an_agent_with_no_input_is_left_out_and_is_back_at_its_next_call(ring, how):
    async with ring() as agents:
        await calls(agents, 1)
        if how == "skip":
            agents[1].skip("its probe is cold", turn=2)
        elif how == "nan":
            with pytest.raises(InputError):
                await agents[1].average(math.nan, weight=0, turn=2)
        else:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(agents[1].average(999.0, turn=2, exact=True), 0.05)
        assert await calls([agents[0], *agents[2:]], 2) == [mean(2, 1, 3, 4, 5)] * 4
        assert await calls(agents, 3) == [303] * 5


async def test_with_too_few_the_turn_fails_and_may_be_repeated(embedded):
    async with library_ring(embedded.url, 3) as agents:
        await calls(agents, 1)
        agents[2].skip("its probe is cold", turn=2)
        for error in await calls(agents[:2], 2):
            assert (type(error), error.turn, error.counted, error.agent) == (
                MissedError,
                1,
                False,
                3,
            )
            assert "needs 3 agents, but agent 3 has no input, since its probe is cold" in str(error)
        # A repeat that overtook agent 3's call would rightly fail again.
        third = calls(agents[2:], 2)
        await until(lambda: 3 in agents.coordinator.progress().calling)
        assert await calls(agents[:2], 2) + await third == [202] * 3
        assert await calls(agents, 3) == [302] * 3


@pytest.mark.slow
async def test_the_late_have_only_the_grace(ring):
    async with ring(grace=0.5) as agents:
        await calls(agents, 1)
        assert await calls(agents[:4], 2) == [mean(2, 1, 2, 3, 4)] * 4
        (late,) = await calls(agents[4:], 2)
        assert (type(late), late.turn, late.counted) == (MissedError, 2, False)
        assert await calls(agents, 3) == [303] * 5
        results = agents.coordinator.results()
        seen = [(await anext(results)).as_dict() for _ in range(3)]
    assert [(result["turn"], result["late"]) for result in seen] == [(1, []), (2, [5]), (3, [])]


@pytest.mark.slow
async def test_an_agent_whose_clock_is_ahead_waits_alone_and_is_told_so(ring):
    async with ring() as agents:
        await calls(agents, 1)
        ahead = asyncio.ensure_future(calls(agents[:1], 1000, timeout=2))
        for turn in (2, 3):
            assert await calls(agents[1:], turn) == [mean(turn, 2, 3, 4, 5)] * 4
        (error,) = await ahead
        assert (type(error), error.turn, error.counted) == (MissedError, 3, False)
        assert "waited alone, ahead of the ring" in str(error)
        # Nobody waits for it until the coordinator has heard that it is no longer ahead.
        await until(lambda: 1 not in agents.coordinator.progress().calling)
        back = calls(agents[:1], 4)
        await until(lambda: 1 in agents.coordinator.progress().calling)
        assert await calls(agents[1:], 4) + await back == [403] * 5


@pytest.mark.slow
async def test_a_repeat_gets_the_same_result_and_another_input_is_refused(ring):
    async with ring() as agents:
        first = await together(*(a.average(np.full(2, a.id), turn=1) for a in agents))
        first[0][:] = -1
        assert (await agents[0].average(np.full(2, 1), turn=1)).tolist() == [3, 3]
        with pytest.raises(AlreadyCountedError) as refusal:
            await agents[0].average(np.full(2, 9), turn=1)
        assert refusal.value.result.tolist() == [3, 3]
        assert await calls(agents, 2) == [203] * 5
        with pytest.raises(MissedError) as older:
            await agents[0].average(np.full(2, 1), turn=1)
        assert (older.value.turn, older.value.counted) == (2, True)


async def test_a_timeout_is_hard_and_the_repeat_learns_what_happened(wiretap):
    async with library_ring(wiretap.url, 3) as agents:
        await calls(agents, 1)
        wiretap.lose(lambda seen: seen.sender == "coordinator")
        for error in await calls(agents, 2, timeout=1):
            assert (type(error), error.field, error.counted) == (MissedError, "timeout", None)
        wiretap.lose(lambda seen: False)
        assert await calls(agents, 2) == [202] * 3
        assert agents[0].number == 2


@pytest.mark.slow
async def test_values_with_no_majority_fail_that_turn_only(ring):
    async with ring() as agents:
        for turn in (1, 3):
            errors = await together(*(a.average([1.0] * a.id, turn=turn) for a in agents))
            assert {type(error) for error in errors} == {MismatchError}
            assert await calls(agents, turn + 1) == [100 * turn + 103] * 5


@pytest.mark.parametrize("is_named", [True, False])
async def test_a_call_of_the_other_kind_is_refused_to_its_caller_alone(embedded, is_named):
    def kind(turn, is_named):
        return {"turn": turn} if is_named else {}

    async with library_ring(embedded.url, 3) as agents:
        await together(*(a.average(1, **kind(1, is_named)) for a in agents))
        with pytest.raises(InputError, match="turn=") as refusal:
            await agents[0].average(50, **kind(2, not is_named))
        with pytest.raises(InputError, match="turn="):
            agents[0].skip("", **kind(2, not is_named))
        assert refusal.value.field == "turn"
        assert await together(*(a.average(2, **kind(2, is_named)) for a in agents)) == [2] * 3


async def test_a_first_average_of_both_kinds_is_an_error_at_every_agent(embedded):
    async with library_ring(embedded.url, 3) as agents:
        errors = await together(agents[0].average(1), *(a.average(1, turn=0) for a in agents[1:]))
    assert [(type(error), error.field) for error in errors] == [
        (MismatchError, "turn"),
        *[(InputError, "turn")] * 2,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "turn", [-1, 1.5, 2.0, True, "3", (), (1, 2, 3, 4, 5), (1, -1), [1], 2**63]
)
async def test_a_bad_turn_harms_no_other_agent(embedded, turn):
    async with library_ring(embedded.url, 2) as agents:
        other = asyncio.ensure_future(calls(agents[1:], 1))
        for call in (agents[0].average, agents[0].sync):
            with pytest.raises(InputError, match="a turn is a whole number") as refusal:
                await call(1.0, turn=turn)
            assert refusal.value.field == "turn"
        assert [*await calls(agents[:1], np.int64(1)), *await other] == [101.5] * 2


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"grace": 1}, "so it needs --min-agents"),
        ({"grace": -1, "min_agents": 2}, "0 or more"),
        ({"grace": math.nan, "min_agents": 2}, "finite"),
    ],
)
def test_a_bad_grace_is_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        Coordinator(3, **keywords)
    with pytest.raises(InputError, match=words):
        ringavg.launch(print, 3, **keywords)


async def test_each_batch_under_one_coordinator_starts_afresh(embedded):
    async with Coordinator(2, broker=embedded.url, forever=True) as coordinator:
        for kind in ({"turn": 5}, {"turn": 0}, {}, {"turn": 0}):
            async with Agent(1, broker=embedded.url) as one, Agent(2, broker=embedded.url) as two:
                assert await together(one.average(1, **kind), two.average(2, **kind)) == [1.5] * 2
            await until(lambda: not coordinator.progress().is_formed)


def syncs(agents, states, turns, **keywords):
    given = zip(agents, states, turns, strict=True)
    return together(*(agent.sync(state, turn=turn, **keywords) for agent, state, turn in given))


async def test_with_no_result_yet_sync_takes_the_highest_turn_and_the_lowest_id(ring):
    async with ring() as agents:
        assert await syncs(agents, "abcde", [3, 4, 0, 4, 3]) == [(4, "b")] * 5
        assert await calls(agents, 4) == [403] * 5


async def test_sync_hands_the_state_of_a_holder_to_the_rest(ring):
    state = {"w": np.arange(100_000, dtype=np.float32), "why": None, "best": -math.inf, "n": 10**30}
    async with ring() as agents:
        await calls(agents, 1)
        for agent in agents[:2]:
            agent.skip("", turn=2)
        await calls(agents[2:], 2)
        got = await syncs(agents, [None, "stale", state, state, state], [0, 1000, 3, 3, 3])
    for turn, theirs in got:
        assert (turn, repr(theirs)) == (3, repr(state))
        assert theirs["w"].tobytes() == state["w"].tobytes()


async def test_one_holder_that_is_ahead_does_not_move_the_ring(embedded):
    async with library_ring(embedded.url, 3) as agents:
        await calls(agents, 1)
        assert await syncs(agents, "aaa", [900, 2, 2]) == [(2, "a")] * 3


async def test_a_sync_that_is_behind_waits_for_the_next(embedded):
    async with library_ring(embedded.url, 3, min_agents=2) as agents:
        await calls(agents, 1)
        behind = asyncio.ensure_future(agents[0].sync("first weights", turn=0))
        for turn in (2, 3):
            assert await calls(agents[1:], turn) == [mean(turn, 2, 3)] * 2
        assert not behind.done()
        assert [*await syncs(agents[1:], "xx", [4, 4]), await behind] == [(4, "x")] * 3
        assert await agents[0].sync("x", turn=4) == (4, "x")
        assert await calls(agents, 4) == [402] * 3


async def test_a_sync_never_returns_a_turn_that_is_over(embedded):
    async with library_ring(embedded.url, 2) as agents:
        await calls(agents, 7)
        assert await syncs(agents, "ab", [7, 7]) == [(8, "a")] * 2


async def test_equal_states_do_not_travel(wiretap):
    async with library_ring(wiretap.url, 4) as agents:
        await syncs(agents, [np.ones(100_000)] * 4, [0] * 4)
        assert sum(len(seen.payload) for seen in wiretap.seen) < 50_000
        await syncs(agents, [np.ones(100_000)] * 3 + [None], [1] * 4)
        assert 800_000 < sum(len(seen.payload) for seen in wiretap.seen) < 900_000


async def test_a_state_that_cannot_be_carried_is_refused_to_its_caller(embedded):
    async with library_ring(embedded.url, 3, min_agents=2) as agents:
        refusal, *got = await syncs(agents, [{"f": print}, 1, 1], [0] * 3)
    assert (type(refusal), got) == (InputError, [(0, 1)] * 2)
    assert "['f']" in str(refusal)


def test_blocking_agents_sync_and_name_turns_under_launch():
    def work(agent):
        turn, state = agent.sync({"x": agent.id}, turn=agent.id)
        if agent.id == 1:
            return agent.skip("it rests", turn=turn)
        return turn, agent.average(state["x"] + agent.id, turn=turn), agent.members

    got = ringavg.launch(work, 3, min_agents=2, grace=20)
    assert got == [None, *[(3, 5.5, (2, 3))] * 2]
