"""Economic dispatch as a control loop: one step of dual ascent in each period of the clock.

Each agent is one generator with a load of its own. The price rises while demand exceeds supply. A
generator that is late or dead is left out, with its load, and the rest balance theirs. After a
restart or a power cut, the loop goes on from its checkpoints.

    ringavg launch -n 5 --min-agents 3 --grace 0.03 -- python examples/periodic.py checkpoints

The folder for checkpoints may be followed by the number of steps, and the period in seconds.
"""

import json
import os
import sys
import time
from pathlib import Path

from ringavg import AgentLeftError, AverageError, BlockingAgent

# The change in price, in $/MWh, for each MW by which the mean generator falls short of its load.
GAIN = 0.02


def shortfall(agent: int, price: float) -> float:
    """Stands in for a plant: its load, less the output at which its marginal cost is the price."""
    a, b, most, load = 0.01 * agent, 1 + 0.25 * agent, 60, 20 + 5 * agent
    return load - min(max((price - b) / (2 * a), 0), most)


def save(path: Path, turn: int, state: dict[str, float]) -> None:
    """A power cut leaves the old checkpoint or the new one, and never part of either."""
    with path.with_suffix(".new").open("w") as file:
        json.dump([turn, state], file)
        file.flush()
        os.fsync(file.fileno())
    path.with_suffix(".new").replace(path)


def next_turn(period_s: float) -> int:
    """Sleep until the next period begins. Its turn is that time in milliseconds."""
    begins = (time.time() // period_s + 1) * period_s
    time.sleep(max(begins - time.time(), 0))
    return round(1000 * begins)


def main(folder: str = "checkpoints", steps: str = "50", period: str = "0.1") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    period_s, timeout_s = float(period), 0.8 * float(period)
    with BlockingAgent() as agent:
        path = Path(folder, f"{agent.id}.json")
        turn, state = json.loads(path.read_text()) if path.exists() else (0, None)
        try:
            # This waits for the ring. After a power cut, all take the newest checkpoint.
            turn, state = agent.sync(state or {"step": 0, "price": 0.0}, turn=turn)
            while state["step"] < int(steps):
                try:
                    turn, state = agent.sync(state, turn=next_turn(period_s), timeout=timeout_s)
                    own = shortfall(agent.id, state["price"])
                    # Exact, so that states stay equal and a sync has only digests to send.
                    mean = agent.average(own, turn=turn, timeout=timeout_s, exact=True)
                except AverageError:
                    continue  # No result in this period. The next sync mends the state.
                state = {"step": state["step"] + 1, "price": state["price"] + GAIN * mean}
                save(path, turn, state)
        except AgentLeftError:
            print("the others have left")
        else:
            print(f"price {state['price']:.4f} $/MWh after {state['step']} steps")


if __name__ == "__main__":
    main(*sys.argv[1:])
