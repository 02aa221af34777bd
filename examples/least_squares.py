"""Least squares by consensus ADMM, over data that is split unevenly and never leaves its agent.

ringavg launch -n 4 -- python examples/least_squares.py
"""

import numpy as np
from numpy.typing import NDArray

from ringavg import BlockingAgent

PENALTY = 30.0


def own_data(agent: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Agent 1 has too few rows to fit the model alone; each later one has more."""
    random = np.random.default_rng(agent)
    rows = random.normal(size=(3 * agent**2, 4))
    return rows, rows @ [2.0, -1.0, 0.5, 3.0] + random.normal(scale=0.1, size=len(rows))


def main() -> None:
    with BlockingAgent() as agent:
        rows, targets = own_data(agent.id)
        system = rows.T @ rows + PENALTY * np.eye(4)
        shared, dual = np.zeros(4), np.zeros(4)
        for step in range(2000):
            own = np.linalg.solve(system, rows.T @ targets + PENALTY * (shared - dual))
            mine = {"model": own + dual, "gap": np.abs(own - shared).max()}
            # A small value is averaged exactly, so every agent stops in the same step.
            mean = agent.average(mine, tag=step)
            shared = mean["model"]
            dual += own - shared
            if mean["gap"] < 1e-12:
                break
        print(f"after {agent.number} averages: {shared.round(10).tolist()}")


if __name__ == "__main__":
    main()
