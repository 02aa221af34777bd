"""One agent of the soak whose turns are named: a loop that follows the clock, and has mishaps.

Its input has two lanes for each agent. In its own are a serial that names this process and input,
and the turn for which the input was made. It prints each call before it makes it, and then what it
is told.
"""

import asyncio
import contextlib
import itertools
import json
import math
import random
import sys
import time

from ringavg import Agent, AlreadyCountedError, InputError, MissedError

PERIOD_S = 0.1
MISHAPS = ["late", "skipped", "refused", "ahead", *[None] * 60]


class Loop:
    def __init__(self, agent, size, life):
        self._agent, self._size, self._life = agent, size, life
        self._chance = random.Random(life)
        self._serials = itertools.count(life * 10**7)
        self._state = {"after": None}
        # The number of the latest sum that it got, unless it has synced since.
        self._holds = None

    def _say(self, kind, turn, **facts):
        line = {"kind": kind, "id": self._agent.id, "life": self._life, "turn": turn}
        print(json.dumps(line | facts), flush=True)

    def _patience_s(self):
        return self._chance.choice([self._chance.uniform(0.001, 0.03), *[1] * 19])

    async def run(self):
        while True:
            await asyncio.sleep(PERIOD_S - time.time() % PERIOD_S)
            with contextlib.suppress(MissedError):
                await self._take_turn(await self._sync(round(time.time() / PERIOD_S)))

    async def _sync(self, turn):
        own, held = self._state, self._holds
        self._say("offer", turn, state=own)
        turn, self._state = await self._agent.sync(own, turn=turn, timeout=self._patience_s())
        self._holds = None
        self._say("sync", turn, state=self._state, own=own, held=held)
        return turn

    async def _take_turn(self, turn):
        chance = self._chance
        mishap = chance.choice(MISHAPS)
        if mishap == "skipped":
            self._agent.skip("it has no reading", turn=turn)
            return
        if mishap == "refused":
            with contextlib.suppress(InputError):
                await self._agent.sum([math.nan] * 2 * self._size, exact=True, turn=turn)
            return
        if mishap == "late":
            await asyncio.sleep(chance.uniform(0, 3 * PERIOD_S))
        elif mishap == "ahead":
            turn += 1000 * self._agent.id  # No two agents meet there.
        serial = next(self._serials)
        await self._sum(turn, serial)
        while chance.random() < 0.2:
            serial = chance.choice([serial, next(self._serials)])
            await self._sum(turn, serial)

    async def _sum(self, turn, serial):
        agent, patience_s = self._agent, self._patience_s()
        lanes = [lane == agent.id for lane in range(1, self._size + 1)]
        value = [number * is_own for number in (serial, turn) for is_own in lanes]
        self._say("call", turn, serial=serial)
        try:
            if self._chance.random() < 0.5:
                result = await agent.sum(value, exact=True, turn=turn, timeout=patience_s)
            else:
                result = await asyncio.wait_for(agent.sum(value, exact=True, turn=turn), patience_s)
        except AlreadyCountedError as error:
            self._say("other", turn, serial=serial, number=error.number, result=error.result)
        except MissedError as error:
            self._say("missed", turn, counted=error.counted)
        except TimeoutError:
            self._say("missed", turn, counted=None)
        else:
            self._holds = number = agent.number
            self._state = {"after": turn, "at": agent.id if turn % 2 else None}
            self._say("result", turn, serial=serial, number=number, result=result)


async def main(id, size, life):
    async with Agent(id, forever=True) as agent:
        await Loop(agent, size, life).run()


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
