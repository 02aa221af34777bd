"""Economic dispatch on an IEEE test case: lossless, with generator limits.

Each agent is one generator, and knows only its own cost curve, its limits and its share of the
load. Together they find the price at which supply meets demand.

    ringavg launch -n 6 -- python examples/dispatch.py case30

case14 has 5 generators, and case118 has 54. The cases come from the `examples` extra.
"""

import importlib
import sys

import numpy as np

from ringavg import BlockingAgent


def own_data(name: str, agent: int, size: int) -> tuple[float, ...]:
    """Stands in for what a plant knows about itself: a p^2 + b p + c, limits, and local load."""
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    if size != len(case["gen"]):
        sys.exit(f"{name} has {len(case['gen'])} generators; launch it with -n {len(case['gen'])}")
    a, b, c = case["gencost"][agent - 1, 4:7]
    most, least = case["gen"][agent - 1, 8:10]
    return a, b, c, least, most, case["bus"][:, 2].sum() / size


def main(name: str = "case30") -> None:
    with BlockingAgent() as agent:
        a, b, c, least, most, load = own_data(name, agent.id, agent.size)
        low, high = agent.min(2 * a * least + b), agent.max(2 * a * most + b)
        while high - low > 1e-9:
            prices = np.linspace(low, high, 129)
            offers = np.clip((prices - b) / (2 * a), least, most)
            # A small value is averaged exactly, so every agent takes the same branch.
            surplus = agent.average(offers - load)
            enough = min(max(int(np.searchsorted(surplus, 0)), 1), len(prices) - 1)
            low, high = prices[enough - 1], prices[enough]
        power = np.clip((high - b) / (2 * a), least, most)
        cost = agent.sum(a * power**2 + b * power + c)
        print(f"power {power:9.4f} MW, price {high:.6f} $/MWh, total cost {cost:.4f} $/h")


if __name__ == "__main__":
    main(*sys.argv[1:])
