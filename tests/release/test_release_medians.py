"""Versions 0.1 and 0.2 know no median. They are named, and nobody waits for a timeout."""

import asyncio
import functools
import json

import pytest

from ringavg import Agent, Coordinator, WithdrawnError
from support import until
from support.rings import ProcessRing, together

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("version", ["0.1", "0.2"])]


@pytest.fixture
def old(ringavg, release, version, wiretap):
    return ProcessRing(functools.partial(ringavg.start, release(version).command), wiretap.url)


async def test_an_older_agent_is_named_to_all(old, wiretap):
    older, url = old.agent(2), wiretap.url
    older.feed(5, 5)
    async with Coordinator(3, broker=url), Agent(1, broker=url) as a, Agent(3, broker=url) as b:
        for error in await together(a.median(1), b.median(3)):
            assert isinstance(error, WithdrawnError) and error.agents == (2,)
            assert "later release at agent 2; upgrade" in str(error)
        await older.says("later release at agent 2; upgrade")
        assert await together(a.average(1), b.average(3)) == pytest.approx([3, 3])


async def test_an_older_coordinator_commits_a_finished_median_and_is_named_at_the_next(
    ringavg, old, wiretap
):
    def is_verdict_for_2(seen):
        is_for_2 = seen.sender == "coordinator" and seen.receiver != "1"
        return is_for_2 and json.loads(seen.payload).get("verdict")

    wiretap.lose(is_verdict_for_2)
    first, url = ProcessRing(ringavg, wiretap.url).coordinator(2), wiretap.url
    async with Agent(1, broker=url) as a, Agent(2, broker=url) as b:
        waiting = asyncio.ensure_future(b.median(4))
        assert await a.median(1) == 2.5
        first.kill()
        wiretap.heal_for_next_coordinator()
        successor = old.coordinator(2)
        assert await waiting == 2.5
        for error in await together(a.gather(1), b.gather(4)):
            assert isinstance(error, WithdrawnError)
            assert "later release at the coordinator; upgrade" in str(error)
        assert await together(a.average(1), b.average(5)) == [3, 3]
        await until(lambda: len(successor.lines) == 2, "both results")
    assert [(r["number"], r["average"]) for r in successor.lines] == [(1, None), (3, 3)]
