"""Counted programs and lines that restart, with real processes. Their steps must never mix."""

import sys

import pytest

from support import until
from support.rings import ProcessRing

PROGRAM = """
import sys, ringavg

with ringavg.BlockingAgent() as agent:
    for step, _ in enumerate(sys.stdin, 1):
        print(agent.average(100.0 * step), flush=True)
"""


@pytest.mark.parametrize("needed", [3, 2])
async def test_a_restarted_program_is_named_and_meets_no_other_step(ringavg, mosquitto, needed):
    def program(id):
        env = {"RINGAVG_BROKER": mosquitto.url, "RINGAVG_ID": str(id)}
        return ringavg.start(sys.executable, "-c", PROGRAM, env=env)

    ProcessRing(ringavg, mosquitto.url).coordinator(3, "--min-agents", needed)
    *survivors, victim = programs = [program(id) for id in (1, 2, 3)]
    for each in programs:
        each.feed("go", "go")
    await until(lambda: all(len(each.lines) == 2 for each in programs), "two steps")
    victim.kill()
    again = program(3)
    for each in (*survivors, again):
        each.feed("go", "go", "go")
        each.end_input()
    for each in (*survivors, again) if needed == 3 else (again,):
        assert "agent 3 has restarted" in (await each.exits(1)).err
        assert "restart all agents together, or name the steps with turn=" in each.err
    for each in survivors:
        await each.exits(1 if needed == 3 else 0)
        assert each.lines == ([100, 200] if needed == 3 else [100, 200, 300, 400, 500])
    assert again.lines == []


@pytest.fixture
async def replay(ringavg, mosquitto):
    """Agent 1 is at its line 2, and has 20 there, when agent 2 begins again with 10."""

    async def replay(*flags, needed=2):
        ring = ProcessRing(ringavg, mosquitto.url)
        ring.coordinator(2, "--min-agents", needed)
        steady, first = (ring.agent(id, None, *flags) for id in (1, 2))
        steady.feed(10)
        first.feed("", 10)  # A blank line is no step.
        await until(lambda: first.lines and steady.lines, "the first result")
        first.kill()
        again = ring.agent(2, None, *flags)
        again.feed(10)
        steady.feed(20)
        return steady, again

    return replay


def averages(agent):
    return [line["average"] for line in agent.lines]


async def test_an_agent_that_replays_its_file_is_named(replay):
    steady, again = await replay()
    for agent in (steady, again):
        await agent.says("agent 2 has restarted")
        assert "agent 1 has tag='2', but agent 2 has tag='1'" in agent.err
        assert "--no-tag-lines" in agent.err
    assert (averages(steady), averages(again)) == ([10], [])


@pytest.mark.slow
async def test_the_rest_go_on_without_an_agent_that_replays_its_file(replay):
    steady, again = await replay(needed=1)
    await again.fails(1, "agent 2 has restarted")
    await until(lambda: averages(steady) == [10, 20], "the second line, averaged alone")


@pytest.mark.slow
async def test_lines_with_no_tags_are_live_readings(replay):
    steady, again = await replay("--no-tag-lines")
    await until(lambda: (averages(steady), averages(again)) == ([10, 15], [15]), "the mean")


async def test_tag_lines_needs_lines(ringavg):
    await ringavg("agent", "--id", 1, "--value", 1, "--tag-lines").fails(2, "goes with --stdin")
