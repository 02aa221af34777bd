"""A real agent joins through a slow link, while the others' state changes with every step."""

import asyncio
import contextlib
import re

import numpy as np
import pytest

from ringavg import Coordinator, MissedError
from support import until
from support.relays import Relay
from support.rings import agents_of

pytestmark = pytest.mark.slow

# The link takes 1.5 s for the state.
RATE, SIZE = 1_000_000, 1_500_000
RING = {"min_agents": 2, "grace": 0.05}


@contextlib.asynccontextmanager
async def ring_with_a_slow_agent(mosquitto):
    async with (
        Coordinator(3, broker=mosquitto.url, **RING),
        Relay(mosquitto.port, down=RATE) as relay,
        agents_of(mosquitto.url, 1, 2) as others,
        agents_of(relay.url, 3) as (slow,),
    ):
        yield others, slow


async def test_it_gets_the_state_at_once_with_the_timeout_that_its_error_asks_for(mosquitto):
    async def work(agent):
        turn, state = 1, np.zeros(SIZE, np.uint8)
        while True:
            turn, state = await agent.sync(state, turn=turn)
            await asyncio.sleep(0.02)
            await agent.average(1.0, turn=turn)
            turn, state = turn + 1, np.full(SIZE, turn % 256, np.uint8)

    async with ring_with_a_slow_agent(mosquitto) as (others, slow):
        workers = [asyncio.create_task(work(agent)) for agent in others]
        message = ""
        while not (found := re.search(r"needs about (\S+) s.*this agent for (\S+) s", message)):
            with pytest.raises(MissedError) as missed:
                await slow.sync(None, turn=0, timeout=0.6)
            message = str(missed.value)
        needed_s = float(found[1])
        assert needed_s > 0.9 * SIZE / RATE
        turn, state = await slow.sync(None, turn=0, timeout=needed_s + 2)
        assert np.array_equal(state, np.full(SIZE, (turn - 1) % 256))
        for worker in workers:
            worker.cancel()


async def test_a_loop_that_has_gone_on_without_it_hands_it_the_last_state(mosquitto):
    misses = []

    async def step(ring, state):
        await asyncio.sleep(0.05)
        await ring.sum(1)
        return state + 1

    async def last_state(agent, **timing):
        states = agent.loop(step, np.zeros(SIZE, np.uint8), steps=30, **timing)
        return [state[-1] async for state in states][-1]

    async with ring_with_a_slow_agent(mosquitto) as (others, slow):
        looping = [asyncio.create_task(last_state(agent)) for agent in others]
        await until(lambda: others[0].number, "a first step")
        late = last_state(slow, timeout=0.5, on_miss=misses.append)
        assert await asyncio.gather(*looping, late) == [30] * 3
    assert any("do not wait for this agent" in str(miss) for miss in misses)
