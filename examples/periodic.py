"""Economic dispatch as a control loop: one step of dual ascent in each period of the clock.

Each agent is one generator with a load of its own. The price rises while demand exceeds supply. A
generator that is late or dead is left out, with its load, and the rest balance theirs.

    ringavg launch -n 5 --min-agents 3 --state-dir state/periodic -- python examples/periodic.py

Stop it at any moment, even with a power cut, and the same command goes on from the last price that
any generator acted on. To start afresh, remove the state folder.
"""

from ringavg import BlockingAgent

# A step that overruns its period may still finish, so that a busy computer only slows the loop.
STEPS, PERIOD_S, TIMEOUT_S = 50, 0.1, 1.0
# The change in price, in $/MWh, for each MW by which the mean generator falls short of its load.
GAIN = 0.02


def load_mw(id: int) -> float:
    return 20 + 5 * id


def output_mw(id: int, price: float) -> float:
    """Stands in for a plant: the output at which its marginal cost, 2 a p + b, is the price."""
    a, b, most = 0.01 * id, 1 + 0.25 * id, 60
    return min(max((price - b) / (2 * a), 0), most)


def step(ring, price: float) -> float:
    return price + GAIN * ring.average(load_mw(ring.id) - output_mw(ring.id, price))


def main() -> None:
    with BlockingAgent() as agent:
        for price in agent.loop(step, 0.0, every=PERIOD_S, timeout=TIMEOUT_S, steps=STEPS):
            print(f"price {price:.4f} $/MWh, output {output_mw(agent.id, price):.2f} MW")


if __name__ == "__main__":
    main()
