"""A plan's steps as weight matrices over its seats, read off its own moves and weights."""

from collections import defaultdict
from itertools import accumulate

import numpy as np

from ..protocol.errors import InputError
from .arithmetic import Floats
from .grid import GridPlan
from .plan import Plan
from .ring import RingPlan

_MAX_ENTRIES = 100_000_000

# For each step, the seats that move, each with the seat from which it takes. Seats count from 0.
_Takings = dict[int, list[tuple[int, int]]]


def step_matrices(plan: Plan) -> list[Floats]:
    if isinstance(plan, RingPlan):
        seats, steps, takings = 2 * plan.steps or 1, plan.steps, _on_ring
    elif isinstance(plan, GridPlan) and not plan.halvings:
        seats, steps, takings = plan.inside * (1 + plan.has_guests), plan.rounds, _on_grid
    else:
        raise InputError("each slice has its own matrices; ask for a schedule that is not 'sliced'")
    if steps * seats**2 > _MAX_ENTRIES:
        raise InputError(
            f"the matrices of {plan.size:,} agents have {steps * seats**2:,} entries, and the "
            f"limit is {_MAX_ENTRIES:,}; ask for a smaller ring"
        )
    matrices = [np.eye(seats) for _ in range(steps)]
    for step, pairs in takings(plan).items():
        weight, (takers, givers) = plan.weight(step), np.array(pairs).T
        matrices[step - 1][takers, takers] = float(1 - weight)
        matrices[step - 1][takers, givers] = float(weight)
    return matrices


def _on_ring(plan: Plan) -> _Takings:
    assert isinstance(plan, RingPlan)
    # The first seat of place p is ends[p - 1], and its last is one before ends[p].
    ends = [0, *accumulate(map(plan.seats_at, range(1, plan.size + 1)))]
    pairs: _Takings = defaultdict(list)
    for round in range(1, plan.rounds + 1):
        for place, post, step in plan.exchanges(round):
            pairs[step].append((ends[place] - 1, ends[post - 1]))
    for place in range(1, plan.size + 1):
        for step in range(1, plan.steps + 1, 2) if plan.seats_at(place) == 2 else ():
            pairs[step].append((ends[place - 1], ends[place] - 1))
    return {step: found + [pair[::-1] for pair in found] for step, found in pairs.items()}


def _on_grid(plan: Plan) -> _Takings:
    """Each place within the grid has a guest or a spare, which gives first and takes last."""
    assert isinstance(plan, GridPlan)
    hosts = [(seat, seat + plan.inside) for seat in range(plan.inside)]
    takings: _Takings = {}
    for round in range(1, plan.rounds + 1):
        pairs = [(one - 1, other - 1) for one, other, _ in plan.exchanges(round)]
        if plan.digit(round) is not None:
            takings[round] = pairs + [pair[::-1] for pair in pairs]
        else:
            takings[round] = hosts if round == 1 else [pair[::-1] for pair in hosts]
    return takings
