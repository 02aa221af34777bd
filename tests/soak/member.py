"""One agent of the soak. It repeats each step until it counts, and prints what it is told.

Its input has a lane for each agent, with a serial in its own that names this process and step.
So the exact sum shows which step of each agent is in it. A program that is restarted begins again
at step 0. In every other generation all calls have one tag, and so may meet any step.
"""

import asyncio
import itertools
import json
import random
import sys

from ringavg import Agent, AlreadyCountedError, AverageError


async def count(agent, value, tag, chance):
    """The number of the average that counted `value`, and its result if that is known."""
    while True:
        patience_s = chance.choice([chance.uniform(0.001, 0.05), *[None] * 9])
        try:
            if chance.random() < 0.5:
                result = await agent.sum(value, tag=tag, timeout=patience_s)
            else:
                result = await asyncio.wait_for(agent.sum(value, tag=tag), patience_s)
            return {"number": agent.number, "result": result, "members": agent.members}
        except AlreadyCountedError as error:
            return {"number": error.number, "result": error.result, "error": str(error)}
        except (TimeoutError, AverageError):
            pass


async def main(id, size, life):
    chance, tag = random.Random(life), "any step" if life // 1000 % 2 else None
    async with Agent(id, timeout=60) as agent:
        for serial in itertools.count(life * 10**7):
            value = [serial * (lane == id) for lane in range(1, size + 1)]
            told = await count(agent, value, tag, chance)
            print(json.dumps({"id": id, "serial": serial} | told), flush=True)
            await asyncio.sleep(chance.uniform(0, 0.02))


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
