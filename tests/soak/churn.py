"""Starts and stops agents of a busy mesh: `cd tests && python -m soak.churn --starts 200`.

Three agents stay, and three neighbours come and go. Each of those must get a true sum after every
start, and Zenoh must never panic. It is best run on a machine that has other work.
"""

import argparse
import asyncio
import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from ringavg.deploy.mesh import dialled_by
from support import until
from support.ports import free_port
from support.processes import Processes

_SIZE, _REACH, _STEADY = 6, 2, 3
_STARTS_IN_A_PROCESS = 5

_AGENT = """
import itertools, os, signal, sys, time
from ringavg import BlockingAgent, MissedError

def sums(agent):
    while True:
        time.sleep(0.25 - time.time() % 0.25)
        turn = round(4 * time.time())
        try:
            total = agent.sum(turn + 2**agent.id, exact=True, turn=turn, timeout=3)
        except MissedError:
            continue
        assert total == sum(turn + 2**id for id in agent.members)
        print(total, flush=True)
        yield

starts, is_killed = map(int, sys.argv[1:])
for start in range(starts or 1):
    with BlockingAgent(forever=True) as agent:
        list(itertools.islice(sums(agent), 1 if starts else None))
        if is_killed and start == starts - 1:
            os.kill(os.getpid(), signal.SIGKILL)
"""


async def churn(processes, starts):
    """Gives the number of starts, and what every process wrote to standard error."""
    at = [f"127.0.0.1:{free_port()}" for _ in range(_SIZE)]
    rules = ("--size", _SIZE, "--min-agents", _STEADY, "--grace", 0.2, "--forever")
    everyone, begun = [processes("coordinator", *rules, "--peer", at[0], "--peer", at[1])], 0

    def start(place, *arguments):
        peers = ",".join(at[other] for other in dialled_by(place, _SIZE, _REACH))
        env = {"RINGAVG_ID": str(place + 1), "RINGAVG_MESH": at[place], "RINGAVG_PEERS": peers}
        everyone.append(processes.start(sys.executable, "-c", _AGENT, *arguments, env=env))
        return everyone[-1]

    async def come_and_go(place):
        nonlocal begun
        is_killed = place % 2
        while begun < starts:
            begun, is_killed = begun + _STARTS_IN_A_PROCESS, 1 - is_killed
            agent = start(place, _STARTS_IN_A_PROCESS, is_killed)
            for count in range(_STARTS_IN_A_PROCESS):
                await until(lambda a=agent, n=count: a.lines[n:] or not a.is_running, "a sum")
            await agent.exits(-9 * is_killed)

    steady = [everyone[0], *(start(place, 0, 0) for place in range(_STEADY))]
    await asyncio.gather(*map(come_and_go, range(_STEADY, _SIZE)))
    assert all(process.is_running for process in steady), processes.last_words()
    return begun, "".join(process.err for process in everyone)


def main():
    parser = argparse.ArgumentParser(prog="python -m soak.churn", description=__doc__)
    parser.add_argument("--starts", type=int, default=200)
    wanted, folder = parser.parse_args().starts, Path(tempfile.mkdtemp())
    print(f"each process's output is under {folder}, and is kept if the run fails", flush=True)
    with contextlib.closing(Processes(folder)) as processes:
        starts, errors = asyncio.run(churn(processes, wanted))
    panics = errors.count("panicked")
    print(f"{starts} starts and stops, {panics} panics")
    if panics:
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
