"""One agent of a 100 ms loop, which prints an `Event` for each state and each miss.

python -m benchmarks.looper SECONDS_TO_COMPUTE TIMEOUT, with the agent's settings in variables.
"""

import json
import sys
import time
from typing import Any, NamedTuple

from ringavg import AverageError, BlockingAgent

PERIOD_S = 0.1


class Event(NamedTuple):
    # The time of day, which a loop's periods follow.
    at: float
    # For a state: its version, and the agents that were in its step.
    version: int | None = None
    members: list[int] | None = None
    # For a miss.
    has_timed_out: bool = False


def period_at(seconds: float) -> int:
    return int(seconds / PERIOD_S)


def main(compute_s: float, timeout_s: float) -> None:
    def step(ring: Any, state: dict[str, Any]) -> dict[str, Any]:
        time.sleep(compute_s)
        total = ring.sum(1000 * state["version"] + 2**ring.id)
        if total != sum(1000 * ring.version + 2**member for member in ring.members):
            sys.exit(f"agent {ring.id} got {total} from {ring.members} at version {ring.version}")
        return {"version": ring.version + 1, "members": ring.members}

    def on_miss(error: AverageError) -> None:
        print(json.dumps(Event(time.time(), has_timed_out=error.field == "timeout")), flush=True)

    with BlockingAgent(forever=True) as agent:
        start = {"version": 0}
        for state in agent.loop(step, start, every=PERIOD_S, timeout=timeout_s, on_miss=on_miss):
            print(json.dumps(Event(time.time(), **state)), flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
