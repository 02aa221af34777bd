"""One agent of a periodic loop, which prints a `Call` for each call that it makes.

python -m benchmarks.looper ID PORT SECONDS_BEFORE_SYNC SECONDS_BEFORE_AVERAGE
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ringavg import BlockingAgent, MissedError

PERIOD_S = 0.1
TIMEOUT_S = 0.08


class Call(NamedTuple):
    """Times are those of the monotonic clock, which all processes share."""

    kind: str
    began: float
    ended: float
    # These are None if the call had no result. The state counts the averages of the job so far.
    turn: int | None = None
    state: int | None = None
    members: list[int] | None = None


def period_at(seconds: float) -> int:
    return int(seconds / PERIOD_S)


def timed(kind: str, call: Callable[..., Any], *arguments: Any) -> Call:
    began = time.monotonic()
    try:
        found = call(*arguments)
    except MissedError:
        found = ()
    print(json.dumps(made := Call(kind, began, time.monotonic(), *found)), flush=True)
    return made


def main(id: int, port: int, before_sync_s: float, before_average_s: float) -> None:
    def sync(turn: int, state: int) -> Any:
        return agent.sync(state, turn=turn, timeout=TIMEOUT_S)

    def average(turn: int, state: int) -> Any:
        mean = agent.average(turn % 100 + 2.0**id, turn=turn, timeout=TIMEOUT_S)
        expected = turn % 100 + sum(2**member for member in agent.members) / agent.size
        if not abs(mean - expected) < 1e-11:
            sys.exit(f"agent {id} got {mean} in turn {turn}, and not {expected}")
        return turn, state + 1, agent.members

    url, state = f"mqtt://127.0.0.1:{port}", 0
    with BlockingAgent(id, broker=url, listen="127.0.0.1:0", forever=True) as agent:
        while True:
            turn = period_at(time.monotonic()) + 1
            time.sleep(max(turn * PERIOD_S + before_sync_s - time.monotonic(), 0))
            if (synced := timed("sync", sync, turn, state)).state is not None:
                time.sleep(before_average_s)
                state = timed("average", average, synced.turn, synced.state).state or synced.state


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4]))
