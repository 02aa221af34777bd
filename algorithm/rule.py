"""The update rule.

Source: A. Falsone, K. Margellos, S. Garatti and M. Prandini, "Finite time distributed averaging
over ring networks", Algorithm 1 and Theorem 1.

On a ring of 2N seats, in step k = 1..N, seat s pairs with the next seat when s + k is even and
with the one before otherwise. Both move at once:

    x_s <- (1 - a_k) x_s + a_k x_partner        a_k = k / (k + 1) for k < N,    a_N = 1 / 2

After step N every seat holds the mean of all seats. N is half the number of *seats*: on the
paper's odd rings, where an agent has two, it is the number of agents.
"""

import functools


def divisor(step: int, steps: int) -> int:
    """The d for which a_k = (d - 1) / d: a seat keeps one part in d of its own estimate."""
    return step + 1 if step < steps else 2


def denominator(step: int, steps: int) -> int:
    """A multiple that makes any estimate after `step` an integer combination of the inputs.

    It grows only as k(k + 1), which is what makes exact mode cheap.
    """
    if step == 0:
        return 1
    return step * (step + 1) if step < steps else 2 * denominator(step - 1, steps)


@functools.lru_cache(maxsize=256)
def whole_factors(step: int, steps: int) -> tuple[int, int]:
    """The t and s for which the rule is x <- (x + t x_partner) / s, with x times `denominator`."""
    parts = divisor(step, steps)
    return parts - 1, parts * denominator(step - 1, steps) // denominator(step, steps)
