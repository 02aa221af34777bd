"""A plan's steps as weight matrices over its seats, which count from 0."""

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import Floats
from ..algorithm.grid import GridPlan
from ..algorithm.plan import Plan
from ..algorithm.ring import RingPlan
from ..protocol.errors import InputError

_MAX_ENTRIES = 100_000_000


def step_matrices(plan: Plan) -> list[Floats]:
    if isinstance(plan, RingPlan):
        seats, steps = 2 * plan.steps or 1, plan.steps
    elif isinstance(plan, GridPlan) and not plan.halvings:
        seats, steps = plan.inside * (1 + plan.has_guests), plan.rounds
    else:
        raise InputError("each slice has its own matrices; ask for a schedule that is not 'sliced'")
    if steps * seats**2 > _MAX_ENTRIES:
        raise InputError(
            f"the matrices of {plan.size:,} agents have {steps * seats**2:,} entries, and the "
            f"limit is {_MAX_ENTRIES:,}; ask for a smaller ring"
        )
    matrices = [np.eye(seats) for _ in range(steps)]
    for step, matrix in enumerate(matrices, 1):
        weight, (takers, givers) = plan.weight(step), _takings(plan, step)
        matrix[takers, takers], matrix[takers, givers] = float(1 - weight), float(weight)
    return matrices


def _takings(plan: RingPlan | GridPlan, step: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The seats that move in a step, and for each the seat from which it takes."""
    if isinstance(plan, RingPlan):  # The pairings of `rule`.
        seats = np.arange(2 * plan.steps)
        return seats, np.where((seats + step) % 2, seats + 1, seats - 1) % len(seats)
    hosts = np.arange(plan.inside)
    if (digit := plan.digit(step)) is not None:
        return hosts, hosts ^ (1 << digit)
    # Each place within the grid has a guest or a spare, which gives first and takes last.
    return (hosts, hosts + plan.inside) if step == 1 else (hosts + plan.inside, hosts)
