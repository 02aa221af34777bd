"""One agent of the soak that runs `agent.loop`. It prints each state that the loop yields.

A step has two sums. The first has a lane for each agent, and the second adds up the draws that are
in those lanes. A draw is new each time, so a step that runs twice makes two different states.
"""

import asyncio
import json
import math
import random
import sys
import time

from loop_audit import DRAWS, START, lane_of, next_state, shown

from ringavg import Agent, BlockingAgent

PERIOD_S = 0.02
MISHAPS = ["late", "refused", "different", *[None] * 200]


class Program:
    def __init__(self, id, size, life):
        self._id, self._size, self._chance = id, size, random.Random(life)
        self._timing = {"every": PERIOD_S, "timeout": self._chance.choice([0.3, 1])}
        self._asked_at = time.monotonic()

    def _inputs(self, state):
        """Each sum's input, and how long to take over it."""
        chance = self._chance
        draw = chance.randrange(1, DRAWS)
        lanes = [0] * self._size
        lanes[self._id - 1] = lane_of(self._id, shown(state), draw)
        for value in (lanes, [draw]):
            mishap = chance.choice(MISHAPS)
            if mishap == "refused":
                value[0] = math.nan
            elif mishap == "different":
                value += [0] * self._id  # No two agents differ in the same way.
            yield value, chance.uniform(0, 0.4) * (mishap == "late")

    def _say(self, state):
        times = {"asked_at": self._asked_at, "got_at": time.monotonic()}
        print(json.dumps({"id": self._id, "state": shown(state)} | times), flush=True)
        state.clear()  # The loop must not depend on what it has handed out.
        self._asked_at = time.monotonic()

    def run_blocking(self):
        def step(ring, state):
            before, sums = dict(state), []
            state.clear()
            for value, delay_s in self._inputs(before):
                time.sleep(delay_s)
                sums.append(ring.sum(value))
            return next_state(shown(before), ring.version + 1, *sums, ring.members)

        with BlockingAgent(self._id, forever=True) as agent:
            for state in agent.loop(step, START, **self._timing):
                self._say(state)

    async def run_async(self):
        async def step(ring, state):
            before, sums = dict(state), []
            state.clear()
            for value, delay_s in self._inputs(before):
                await asyncio.sleep(delay_s)
                sums.append(await ring.sum(value))
            return next_state(shown(before), ring.version + 1, *sums, ring.members)

        async with Agent(self._id, forever=True) as agent:
            async for state in agent.loop(step, START, **self._timing):
                self._say(state)


if __name__ == "__main__":
    id, size, life = map(int, sys.argv[1:])
    if life % 2:
        Program(id, size, life).run_blocking()
    else:
        asyncio.run(Program(id, size, life).run_async())
