"""Makes the state folders of a private ring of three that loses power after its third step.

PYTHONPATH=tests python tests/stored/make_state_folders.py FOLDER
"""

import asyncio
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from ringavg import Agent, Coordinator
from support.ports import free_port


async def step(ring, state):
    total = await ring.sum(ring.id)
    return {"totals": [*state["totals"], total], "weights": state["weights"] * 2}


async def three_steps(agent):
    loop = agent.loop(step, {"totals": [], "weights": np.array([0.5, -3], np.float32)})
    for _ in range(3):
        await anext(loop)


async def main(folder, port):
    url = f"mqtt://127.0.0.1:{port}"
    command = [sys.executable, "-m", "ringavg", "broker", "--port", str(port)]
    async with contextlib.AsyncExitStack() as stack:
        stack.callback((broker := subprocess.Popen(command)).kill)
        hub = Coordinator(3, broker=url, state_dir=folder / "coordinator", join_timeout=60)
        await stack.enter_async_context(hub)
        agents = [
            await stack.enter_async_context(
                Agent(id, broker=url, private=True, state_dir=folder / f"agent-{id}")
            )
            for id in (1, 2, 3)
        ]
        await asyncio.gather(*map(three_steps, agents))
        broker.kill()
        os._exit(0)  # Nobody may leave in good order.


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), free_port()))
