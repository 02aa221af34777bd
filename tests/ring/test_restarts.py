"""Restarts, sleepers and stopped readers, with real processes."""

import asyncio
import json
import os
import signal
import sys

import pytest

from ringavg import Agent
from ringavg.protocol.messages import Chunk, Report
from support import until
from support.processes import RINGAVG
from support.rings import ProcessRing, all_print

pytestmark = pytest.mark.slow

# The command, loaded ahead of time: on a busy machine, starting Python can outlast a timeout.
ON_CUE = """
import sys
import ringavg.cli.app, ringavg.cli.commands.agent, ringavg.cli.main
print("loaded", file=sys.stderr, flush=True)
input()
ringavg.cli.main.main()
"""


async def test_a_sleepers_input_is_not_counted_again_after_a_restart(ringavg, wiretap):
    def is_last_estimate_to_3(seen):
        return isinstance(seen.message, Chunk) and seen[1:3] == ("1", "3")

    def finished():
        reports = [seen for seen in wiretap.seen if type(seen.message) is Report]
        return {seen.sender for seen in reports if seen.message.position.final}

    wiretap.lose(is_last_estimate_to_3)
    ring, rules = ProcessRing(ringavg, wiretap.url), ("--min-agents", 2)
    coordinator, agents = ring.coordinator(3, *rules), ring.agents(None, None, None)
    for agent, value in zip(agents, (3, 30, 300), strict=True):
        agent.feed(value)
    await until(lambda: finished() == {"1", "2"}, "two results")
    agents[2].signal(signal.SIGSTOP)
    coordinator.kill()
    coordinator = ring.coordinator(3, *rules, "--timeout", 3)
    await coordinator.says("average 2 goes on without agent 3")
    wiretap.heal()
    agents[2].signal(signal.SIGCONT)
    await agents[2].says("average 1 was committed with the input of agent 3")
    await coordinator.says("starts afresh with all agents")
    for agent in agents:
        agent.feed(6)
        agent.end_input()
    await all_print([*agents[:2], coordinator], 111, 6)
    assert [line["average"] for line in (await agents[2].exits(1)).lines] == [pytest.approx(6)]


async def test_a_sleeper_from_an_earlier_job_is_refused(ringavg, mosquitto):
    ring, rules = ProcessRing(ringavg, mosquitto.url), ("--min-agents", 2, "--timeout", 2)
    coordinator, agents = ring.coordinator(3, *rules), ring.agents(None, None, None)
    for agent in agents:
        agent.feed(7, 7, 7)
    await until(lambda: all(len(agent.lines) == 3 for agent in agents), "the first job's results")
    sleeper = agents.pop()
    sleeper.signal(signal.SIGSTOP)
    for agent in agents:
        agent.end_input()
    await coordinator.exits(1)
    coordinator, agents = ring.coordinator(3, *rules), ring.agents(None, None)
    for agent in agents:
        agent.feed(1)
    await until(lambda: coordinator.lines, "the second job's first result")
    sleeper.signal(signal.SIGCONT)
    await sleeper.exits(1)
    for agent in agents:
        agent.feed(2)
        agent.end_input()
    await all_print([*agents, coordinator], 1, 2)
    assert [line["number"] for line in coordinator.lines] == [1, 2]


@pytest.mark.alone
@pytest.mark.parametrize("needed", [1, 2])
async def test_an_agent_in_a_crash_loop_is_left_out_or_named(ringavg, mosquitto, needed):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator = ring.coordinator(2, "--min-agents", needed, "--timeout", 4)
    steady, flaky = ring.agents(None, None)
    for agent in (steady, flaky):
        agent.feed(1)
    await until(lambda: flaky.lines, "the first result")
    steady.feed(5)
    for restarts in range(1, 20):
        successor = ringavg.start(
            sys.executable, "-c", ON_CUE, "agent", "--id", 2, "--stdin", *ring.flags
        )
        await successor.says("loaded")
        flaky.kill()
        flaky = successor
        flaky.feed("go")
        await until(lambda n=restarts: coordinator.err.count("has restarted") >= n, "the restart")
        if "without" in coordinator.err:
            break
    assert "silent" not in coordinator.err
    if needed == 2:
        await steady.fails(1, "agent 2 has restarted", "times")
    else:
        await steady.says('"average": 5.0, "size": 1')


async def test_a_coordinator_restarted_with_a_larger_size_waits(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator = ring.coordinator(2)
    agents = [ring.agent(id, None, "--no-tag-lines") for id in (1, 2)]
    for agent in agents:
        agent.feed(1)
    await until(lambda: all(agent.lines for agent in agents), "the first result")
    coordinator.kill()
    coordinator = ring.coordinator(3, "--timeout", 2)
    await coordinator.says("waiting for agent 3 to join")
    for agent in agents:
        agent.feed(2)
        agent.end_input()
    await until(lambda: coordinator.err.count("waiting for agent 3 to join") > 2, "two timeouts")
    await all_print([ring.agent(3, 8)], 4)
    await all_print(agents, 1, 4)


async def test_a_restarted_agent_and_coordinator_do_not_decide_an_average_again(ringavg, mosquitto):
    ring, rules = ProcessRing(ringavg, mosquitto.url), ("--min-agents", 2)
    coordinator = ring.coordinator(3, *rules, "--timeout", 2)
    one, two, three = (ring.agent(id, None, "--no-tag-lines") for id in (1, 2, 3))
    for agent in (one, two, three):
        agent.feed(0)
    await until(lambda: three.lines, "the first result")
    three.signal(signal.SIGSTOP)
    one.feed(10)
    two.feed(20)
    await until(lambda: len(one.lines) == 2, "a result without agent 3")
    two.signal(signal.SIGSTOP)
    for process in (one, coordinator):
        process.kill()
    one = ring.agent(1, 10)
    three.feed(90)
    three.signal(signal.SIGCONT)
    coordinator = ring.coordinator(3, *rules, "--timeout", 4)
    for process in (coordinator, one, three):
        await process.fails(1, "this job has ended", "restarted, new or away: agents 1, 2")
    assert one.lines == [] and len(three.lines) == 1


@pytest.fixture
def unread(ringavg, tmp_path):
    """Starts a command whose output goes into a pipe that is open, but read only on demand."""
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as reader:
        yield (
            lambda *words: ringavg.start("sh", "-c", f'exec "$@" >{pipe}', "sh", RINGAVG, *words),
            reader,
        )


async def averages(url, count):
    async with Agent(1, broker=url, timeout=5) as agent:
        for step in range(count):
            await agent.average([step + 1 / 3] * 256)


async def test_a_ring_outlasts_an_unread_coordinator_which_says_what_it_lost(unread, mosquitto):
    start, reader = unread
    coordinator = start("coordinator", "--size", 1, "--json", "--broker", mosquitto.url)
    await averages(mosquitto.url, 8200)
    os.set_blocking(reader.fileno(), True)
    lines = (await asyncio.to_thread(reader.readall)).splitlines()
    numbers = [json.loads(line)["number"] for line in lines]
    assert numbers[0] == 1 and numbers[-1] == 8200 > len(numbers)
    resumed = next(number for at, number in enumerate(numbers, 1) if number != at)
    assert f"results before average {resumed} went unread" in (await coordinator.exits()).err


async def test_an_unread_coordinator_obeys_sigterm(unread, mosquitto):
    coordinator = unread[0]("coordinator", "--size", 1, "--forever", "--broker", mosquitto.url)
    await averages(mosquitto.url, 300)
    coordinator.signal(signal.SIGTERM)
    assert "output was lost" in (await coordinator.exits()).err


async def test_closed_output_does_not_hang_a_ring(ringavg, mosquitto):
    words = ("coordinator", "--size", 1, "--broker", mosquitto.url)
    coordinator = ringavg.start("sh", "-c", 'exec "$@" >&- 2>&-', "sh", RINGAVG, *words)
    await averages(mosquitto.url, 1)
    await coordinator.exits()


async def test_an_unread_agent_stays_on_the_ring_and_loses_nothing(ringavg, unread, mosquitto):
    start, reader = unread
    coordinator = ProcessRing(ringavg, mosquitto.url).coordinator(2, "--timeout", 2)
    agent = start("agent", "--id", 1, "--stdin", "--broker", mosquitto.url)
    other = ProcessRing(ringavg, mosquitto.url).agent(2)
    for member in (agent, other):
        member.feed(*[[0.1234567890123] * 100_000] * 2)
        member.end_input()
    await until(lambda: coordinator.err.count("the input of agent 1") > 1, "over a timeout")
    os.set_blocking(reader.fileno(), True)
    assert len((await asyncio.to_thread(reader.readall)).splitlines()) == 2
    await agent.exits()
