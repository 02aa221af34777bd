"""Loops with named turns, while real processes are killed, frozen and restarted."""

import asyncio
import contextlib
import os
import signal
import sys

import pytest

from ringavg import Coordinator, MissedError
from support import brokers, until
from support.rings import ProcessRing, agents_of, library_ring, together

# Longer than any test, so that only named turns can explain why a call returns.
NEVER_S = 1000

# Agent 3. It averages a model and a loss in each turn, and waits for a line between the two.
WORKER = """
import json, sys
from ringavg import BlockingAgent

with BlockingAgent(3, broker=sys.argv[1], timeout=1000) as agent:
    turn, model = agent.sync([-1000.0, -1000.0], turn=0)
    model = agent.average([x + 3 for x in model], turn=(turn, 0), exact=True)
    print(json.dumps([turn, model]), flush=True)
    input()
    print(agent.average(30.0, turn=(turn, 1), exact=True), flush=True)
"""


@pytest.mark.slow
async def test_a_worker_restarts_between_model_and_loss_with_its_first_weights(ringavg, mosquitto):
    url, history = mosquitto.url, {1: [], 2: []}

    async def train(agent):
        turn, model = 1, [0.0, 10.0]
        while sum(len(members) == 3 for _, _, members, _ in history[agent.id][1:]) < 1:
            turn, model = await agent.sync(model, turn=turn)
            model = await agent.average([x + agent.id for x in model], turn=(turn, 0), exact=True)
            members = agent.members
            try:
                loss = await agent.average(10.0 * agent.id, turn=(turn, 1), exact=True)
            except MissedError as error:
                loss = (error.field, error.agents)
            history[agent.id].append((turn, model, members, loss))
            turn += 1

    async with (
        Coordinator(3, broker=url, min_agents=2, grace=1, timeout=NEVER_S) as hub,
        agents_of(url, 1, 2, timeout=NEVER_S) as agents,
    ):
        worker = ringavg.start(sys.executable, "-c", WORKER, url)
        await until(lambda: hub.progress().calling == (3,), "the worker's first call")
        training = asyncio.gather(*map(train, agents))
        assert await until(lambda: worker.lines) == [[1, [2, 12]]]
        worker.kill()
        await until(lambda: history[1] or training.done(), "the dead worker's step to end")
        worker = ringavg.start(sys.executable, "-c", WORKER, url)
        worker.feed("")
        await worker.exits()
        await training
    # A step adds the mean of the members' ids: 2 with agent 3, and 1.5 without it.
    last = len(history[1])
    without = [(k, [0.5 + 1.5 * k, 10.5 + 1.5 * k], (1, 2), 15) for k in range(2, last)]
    model = [1 + 1.5 * last, 11 + 1.5 * last]
    # The loss of the first step cannot cover the members that its model has, so it fails.
    first = (1, [2, 12], (1, 2, 3), ("members", (3,)))
    expected = [first, *without, (last, model, (1, 2, 3), 20)]
    assert history == {1: expected, 2: expected}
    assert worker.lines == [[last, model], 20]


def calls(agents, turn, **keywords):
    return together(*(a.average(100.0 * turn + a.id, turn=turn, **keywords) for a in agents))


async def test_a_timeout_ends_a_call_while_the_hub_passes_nothing(mosquitto):
    patient = {"timeout": NEVER_S}
    async with library_ring(mosquitto.url, 2, lambda id: patient, **patient) as agents:
        assert await calls(agents, 1) == [101.5] * 2
        mosquitto.process.signal(signal.SIGSTOP)  # As with a pulled cable, no connection closes.
        for turn in (2, 3):
            errors = await calls(agents, turn, timeout=0.2)
            assert [(type(error), error.field) for error in errors] == [
                (MissedError, "timeout")
            ] * 2
        mosquitto.process.signal(signal.SIGCONT)
        assert await calls(agents, 4) == [401.5] * 2


@contextlib.asynccontextmanager
async def blocked(folder):
    """The next write of a state waits until the block ends, since its file is a pipe."""
    pipe = folder / "new-state.ringavg"

    def is_laid():
        with contextlib.suppress(FileExistsError):  # A write is under way.
            os.mkfifo(pipe)
        return pipe.is_fifo()

    await until(is_laid, "a moment between two writes")
    try:
        yield
    finally:
        reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
        pipe.unlink(missing_ok=True)
        os.close(reader)


async def test_an_agent_whose_disk_is_blocked_is_left_out_until_it_answers(mosquitto, tmp_path):
    misses, states = {1: [], 2: [], 3: []}, {}

    async def step(ring, state):
        return await ring.sum(ring.id)

    async def run(agent):
        """No loop stops early, since an agent that has missed a step needs the others' next."""
        async for state in agent.loop(step, 0, timeout=0.5, on_miss=misses[agent.id].append):
            states[agent.id] = state

    async def reach(total, *ids):
        states.clear()
        await until(lambda: all(states.get(id) == total for id in ids), f"a step of agents {ids}")

    def each(id):
        return {"state_dir": tmp_path / str(id)}

    async with library_ring(mosquitto.url, 3, each, min_agents=2) as agents:
        loops = [asyncio.create_task(run(agent)) for agent in agents]
        await reach(6, 1, 2, 3)
        async with blocked(tmp_path / "3"):
            misses[3].clear()
            await reach(3, 1, 2)
            await until(lambda: "state folder was being written" in str(misses[3]), "its miss")
        await reach(6, 1, 2, 3)
        for loop in loops:
            assert loop.cancel(), loop.exception()
        await together(*loops)


async def test_a_slow_disk_has_only_the_grace_even_where_no_step_times_out(mosquitto, tmp_path):
    async def step(ring, total):
        return total + await ring.sum(ring.id)

    def each(id):
        return {"state_dir": tmp_path / str(id)}

    async with library_ring(mosquitto.url, 3, each, min_agents=2, grace=0.5) as agents:
        await until(lambda: agents.coordinator.progress().is_formed)
        loops = [agent.loop(step, 0) for agent in agents]
        assert await asyncio.gather(*map(anext, loops)) == [6] * 3
        async with blocked(tmp_path / "3"):
            slow = asyncio.create_task(anext(loops[2]))
            others = asyncio.gather(*map(anext, loops[:2]))
            await until(others.done, "a step of the other two")
            assert await others == [12] * 2 and not slow.done()
        slow.cancel()


@pytest.mark.slow
async def test_forever_agents_start_before_the_broker_and_outlive_the_hub(ringavg, tmp_path):
    broker = brokers.mosquitto(ringavg, tmp_path)
    ring, turns = ProcessRing(ringavg, broker.url), iter(range(10**6))

    async def has_result():
        got = await calls(agents, turn := next(turns), timeout=0.5)
        assert all(type(each) is MissedError or each == 100 * turn + 1.5 for each in got), got
        return got == [100 * turn + 1.5] * 2

    async def outlast_the_timeouts():
        for _ in range(3):
            assert not await has_result()

    limits = {"timeout": 1, "join_timeout": 1}
    async with agents_of(broker.url, 1, 2, forever=True, **limits) as agents:
        await outlast_the_timeouts()
        await broker.start()
        coordinator = ring.coordinator(2, "--forever")
        await until(has_result, "a first result")

        broker.kill()
        await outlast_the_timeouts()
        await broker.start()
        await until(has_result, "a result from the new broker")

        coordinator.kill()
        await outlast_the_timeouts()
        ring.coordinator(2, "--forever")
        await until(has_result, "a result from the new coordinator")


@pytest.mark.slow
async def test_the_agent_command_with_forever_outlives_the_hub(ringavg, tmp_path):
    broker = brokers.mosquitto(ringavg, tmp_path)
    ring, limits = ProcessRing(ringavg, broker.url), ("--timeout", 1, "--join-timeout", 1)
    agent = ring.agent(1, None, "--forever", *limits)
    # An agent without the flag shows when the timeouts have run out.
    await ring.agent(1, 5, "--ring", "other", *limits).exits(1)
    await broker.start()
    coordinator = ring.coordinator(1)
    agent.feed(7)
    await until(lambda: agent.lines or not agent.is_running, "the first result")

    coordinator.kill()
    broker.kill()
    await ring.agent(1, 5, "--ring", "other", *limits).exits(1)
    await broker.start()
    ring.coordinator(1)
    agent.feed(8)
    agent.end_input()
    assert [line["average"] for line in (await agent.exits()).lines] == [7, 8]


@pytest.mark.slow
@pytest.mark.parametrize(("dying", "code"), [({3}, 0), ({2, 3}, 137)])
async def test_launch_goes_on_while_enough_copies_live(ringavg, dying, code):
    source = f"""
import os
from ringavg import BlockingAgent

with BlockingAgent() as agent:
    agent.average(agent.id, turn=0)
    if agent.id in {dying}:
        os.kill(os.getpid(), 9)
    print(agent.average(agent.id, turn=1), *agent.members)
"""
    flags = ("--min-agents", 2, "--grace", 0.5, "--timeout", NEVER_S)
    done = await ringavg("launch", "-n", 3, *flags, "--", sys.executable, "-c", source).exits(code)
    assert sorted(done.out.splitlines()) == ([] if code else ["[1] 1.5 1 2", "[2] 1.5 1 2"])
    assert ("stopping the rest" if code else "the rest go on without it") in done.err


@pytest.mark.slow
async def test_status_and_the_coordinator_show_the_turn_and_who_was_late(ringavg, mosquitto):
    url = mosquitto.url
    flags = ("--size", 3, "--min-agents", 2, "--grace", 0.5, "--broker", url)
    coordinator = ringavg("coordinator", *flags)
    async with agents_of(url, 1, 2, 3) as agents:
        assert await calls(agents, 6, exact=True) == [602] * 3
        assert await calls(agents[:2], 7) == [701.5] * 2
        await coordinator.says("turn 7: 701.5")
        text, as_json = (ringavg("status", "--broker", url, *more) for more in ((), ("--json",)))
        assert "turn         7\nlate         agent 3\n" in (await text.exits()).out
        (status,) = (await as_json.exits()).lines
    assert (status["turn"], status["late"]) == (7, [3])
    whole, short = coordinator.out.splitlines()
    assert "turn 6: 602" in whole and "late" not in whole
    assert short.endswith("without agent 3; late: agent 3")
