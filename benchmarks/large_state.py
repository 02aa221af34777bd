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
# Each agent holds the state as bytes, and then as an array too.
_COPIES = 4


def measure(count: int) -> None:
    if psutil.virtual_memory().available < (needed := 1.1 * _COPIES * count):
        print(f"\na state of {count:,} numbers is skipped, for want of {needed / 1e9:.0f} GB")
        return
    launch = (RINGAVG, "launch", "-n", "2", "--fast", "--")
    output = subprocess.check_output([*launch, sys.executable, "-m", __name__, str(count)])
    heading(f"a sync of {count:,} int8", "seconds", "CPU seconds", "peak memory, in states")
    found = sorted(json.loads(line.partition(b" ")[2]) for line in output.splitlines())
    for who, (_, *figures) in zip(("the holder", "the other"), found, strict=True):
        row([who, *map(figure, figures)])
    target(f"{count:,} int8: peak memory, in states", [max(each[-1] for each in found)], most=2.2)


def _run_agent(count: int) -> None:
    """The holder's own array repeats one row, and so takes no memory."""
    pattern = np.random.default_rng(0).integers(-128, 128, _ROW, np.int8)
    rows = np.broadcast_to(pattern, (-(-count // _ROW), _ROW))
    with BlockingAgent() as agent:
        agent.average(0.0, turn=0)
        before, began = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
        _, state = agent.sync(rows if agent.id == 1 else None, turn=1)
        seconds, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF)
    if state.shape != rows.shape or not all(np.array_equal(each, pattern) for each in state):
        sys.exit("the state is wrong")
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    peak = 1024 * (after.ru_maxrss - before.ru_maxrss) / rows.size
    print(json.dumps([agent.id, seconds, cpu_s, peak]))


if __name__ == "__main__":
    _run_agent(int(sys.argv[1]))
