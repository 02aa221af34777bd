"""One agent hands a very large state of int8 to another, over a direct link."""

import json
import resource
import subprocess
import sys
import time

import numpy as np
import psutil

from ringavg import BlockingAgent

from .report import figure, heading, row, target
from .rig import RINGAVG

# A prime, so that a chunk in the wrong place cannot look right.
_ROW = 1_000_003
# Those that the two agents of a loop hold together.
_COPIES = 6
_COLUMNS = ("seconds", "CPU seconds", "peak memory, in states", "held afterwards")


def measure(count: int) -> None:
    if psutil.virtual_memory().available < (needed := 1.1 * _COPIES * count):
        print(f"\na state of {count:,} numbers is skipped, for want of {needed / 1e9:.0f} GB")
        return
    for call in ("sync", "loop"):
        agent = (sys.executable, "-m", __spec__.name, call, str(count))
        output = subprocess.check_output([RINGAVG, "launch", "-n", "2", "--fast", "--", *agent])
        heading(case := f"a {call} of {count:,} int8", *_COLUMNS)
        found = sorted(json.loads(line.partition(b" ")[2]) for line in output.splitlines())
        for who, (_, *figures) in zip(("the holder", "the other"), found, strict=True):
            row([who, *map(figure, figures)])
        *_, peaks, held = zip(*found, strict=True)
        own = 2 if call == "loop" else 1  # The result, and in a loop the state before the step.
        target(f"{case}: copies to hand it over", [max(peaks) - own], most=1.2)
        target(f"{case}: copies that are held afterwards", [max(held)], most=1.2)


def _run_agent(call: str, count: int) -> None:
    """The programs' own arrays repeat one row, and so take no memory.

    In the loop, the other agent has a state of the same size, at the start and after the step.
    Both lose. A step needs the state from before it too, since it may be given up.
    """
    pattern = np.random.default_rng(0).integers(-128, 128, _ROW, np.int8)
    shape, process = (-(-count // _ROW), _ROW), psutil.Process()
    with BlockingAgent() as agent:
        rows = np.broadcast_to(pattern if agent.id == 1 else np.int8(0), shape)
        agent.average(0.0, turn=0)
        before, began = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
        idle = process.memory_info().rss
        if call == "sync":
            _, state = agent.sync(rows if agent.id == 1 else None, turn=1)
        else:
            loop = agent.loop(lambda ring, _: rows, rows)
            state = next(loop)
        seconds, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF)
        held = (process.memory_info().rss - idle) / rows.size - 1
    if state.shape != shape or not all(np.array_equal(each, pattern) for each in state):
        sys.exit("the state is wrong")
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    peak = (1024 * after.ru_maxrss - idle) / rows.size
    print(json.dumps([agent.id, seconds, cpu_s, peak, held]))


if __name__ == "__main__":
    _run_agent(sys.argv[1], int(sys.argv[2]))
