"""What a private agent demands of its partners and of itself, under an honest coordinator."""

import asyncio
import hashlib

import pytest

from ringavg import Coordinator, MissedError, RefusedError, WithdrawnError
from ringavg.agent.private.disclosure import told_report
from ringavg.agent.private.keys import SEALED_HEADER
from ringavg.agent.sensor import SensorAgent
from ringavg.protocol.messages import Call, LastEpoch, Position, Profile, Report, Summary, Welcome
from ringavg.transport.identities import new_identity
from support import pack, until
from support.rings import library_ring, together
from support.wiretap import is_sealed


async def test_an_agent_refuses_partners_that_would_go_on_without_it(wiretap, keys):
    def each(id):
        return keys(id, 6) | ({} if id == 6 else {"min_agents": 3})

    async with library_ring(wiretap.url, 6, each, min_agents=3) as agents:
        *others, strict = await together(*(agent.average(agent.id) for agent in agents))
    assert (type(strict), strict.agents, others[:3]) == (RefusedError, (6, 1), [2] * 3)
    assert "it needs 6 members, but agent 1 would average with 3" in str(strict)
    assert not [seen for seen in wiretap.seen if is_sealed(seen) and seen.sender == "6"]


@pytest.mark.parametrize("alike_in", ["group size", "needing everyone"])
async def test_agents_may_differ_in_colluders(embedded, keys, alike_in):
    def each(id):
        shared = {"private": True, "group_size": 4} if alike_in == "group size" else keys(id, 4)
        return shared | {"colluders": 1 + id // 4}

    async with library_ring(embedded.url, 4, each) as agents:
        assert await together(*(agent.average(agent.id) for agent in agents)) == [2.5] * 4


@pytest.mark.parametrize(
    ("wrong", "words"), [([4], "the line of agent 4"), ([3, 4], "several lines")]
)
async def test_a_wrong_line_in_one_roster_is_named(embedded, keys, tmp_path, wrong, words):
    lines = keys(1)["roster"].read_text().splitlines()
    lines = [new_identity(id)[1] if id in wrong else line for id, line in enumerate(lines, 1)]
    (own := tmp_path / "own.txt").write_text("\n".join(reversed(lines)))
    async with library_ring(
        embedded.url, 5, lambda id: keys(id) | ({"roster": own} if id == 1 else {})
    ) as agents:
        errors = await together(*(agent.average(1) for agent in agents))
    assert all(f"differ in {words}" in str(error) for error in errors), errors


def has_sent_to(wiretap, size):
    """Whether agents 1 to 3 have each sent an input in an epoch of this many members."""
    welcomes = [seen.message for seen in wiretap.seen if type(seen.message) is Welcome]
    terms = {welcome.term for welcome in welcomes if welcome.place.size == size}
    sealed = wiretap.lost
    return {"1", "2", "3"} <= {
        s.sender for s in sealed if SEALED_HEADER.unpack_from(s.payload)[1] in terms
    }


async def lose_members(wiretap, leavers, calls):
    """Each leaver goes once the rest have sent their inputs to a set that has it."""
    wiretap.lose(is_sealed)
    waiting = asyncio.ensure_future(calls)
    for leaver in leavers:
        await until(lambda last=leaver.id: has_sent_to(wiretap, last))
        await leaver.__aexit__(OSError, OSError(), None)
    wiretap.heal()
    return await waiting


def lax(id):
    return {"private": True, "min_agents": 3, "group_size": 1}


async def test_with_no_groups_a_named_turn_goes_to_one_set_only(wiretap):
    async with library_ring(wiretap.url, 4, lax, min_agents=3) as agents:
        calls = together(*(agent.average(agent.id, turn=1) for agent in agents))
        errors = (await lose_members(wiretap, agents[3:], calls))[:3]
        assert {type(error) for error in errors} == {MissedError}
        assert any("has gone to agents 1, 2, 3, 4" in str(error) for error in errors)
        again = await together(*(agent.average(-agent.id, turn=1) for agent in agents[:3]))
        assert {type(error) for error in again} == {MissedError}
        assert await together(*(agent.average(agent.id, turn=2) for agent in agents[:3])) == [2] * 3


async def test_with_no_groups_a_counted_call_goes_to_one_set_only(wiretap, caplog):
    async with library_ring(wiretap.url, 4, lax, min_agents=3) as agents:
        calls = together(*(agent.average(agent.id) for agent in agents))
        errors = (await lose_members(wiretap, agents[3:], calls))[:3]
        assert {type(error) for error in errors} == {WithdrawnError}
        assert "has gone to agents 1, 2, 3, 4" in caplog.text
        assert await together(*(agent.average(agent.id) for agent in agents[:3])) == [2] * 3


@pytest.mark.parametrize("turn", [None, 1])
async def test_with_groups_an_input_goes_on_among_those_that_are_still_whole(wiretap, turn):
    async with library_ring(wiretap.url, 6, lambda id: {"private": True}, min_agents=3) as agents:
        calls = together(*(agent.average(agent.id, turn=turn) for agent in agents))
        assert (await lose_members(wiretap, agents[5:], calls))[:3] == [2] * 3


@pytest.mark.parametrize(("private", "mean"), [(True, 2), (False, 12)])
async def test_a_private_reading_is_frozen_once_it_is_sent(wiretap, private, mean):
    def sensor(id):
        return SensorAgent(id, broker=wiretap.url, private=private)

    async with (
        Coordinator(3, broker=wiretap.url),
        sensor(1) as one,
        sensor(2) as two,
        sensor(3) as three,
    ):
        calls = asyncio.ensure_future(together(*(a.average(a.id, exact=True) for a in (one, two))))
        await until(lambda: any(s.sender == "1" and s.receiver in "23" for s in wiretap.seen))
        one.note_reading(31, age_s=0, exact=True)
        # Standing aside for an instant starts the average over.
        three.stand_aside()
        three.note_reading(3, age_s=0, exact=True)
        assert [*await together(three.average(3, exact=True)), *await calls] == [mean] * 3


def test_a_new_field_or_a_new_type_does_not_reach_the_hub():
    class Later(Profile):
        secret: float = 21.5

    summary = Summary(21.5, rounds=3, seconds=0.5, tag="21.5")
    parts = {"position": Position(round=21.5, summary=summary), "call": Call(excuse="21.5")}
    parts |= {"past": LastEpoch(1, "1-3", (), summary=summary), "profile": Later(name="A")}
    report = Report("a" * 16, stamp=1, **parts)
    told = told_report(report, shares_result=False, is_own_fault=False, is_own_reason=False)
    assert "21.5" not in repr(told)
    assert (told.stamp, told.past.term, told.position.summary.rounds) == (1, 1, 3)


async def test_a_sync_shows_the_hub_no_state_and_no_digest(wiretap):
    states = ["the first secret state", "the second secret state", None]
    async with library_ring(
        wiretap.url, 3, lambda id: {"private": True, "share_result": True}
    ) as agents:
        syncs = (agent.sync(state, turn=0) for agent, state in zip(agents, states, strict=True))
        assert await together(*syncs) == [(0, states[0])] * 3
    digests = [hashlib.sha256(pack(state)).digest()[:8] for state in states]
    everything = b"".join(seen.payload for seen in wiretap.seen)
    for secret in (b"secret state", *digests, *(digest.hex().encode() for digest in digests)):
        assert secret not in everything
