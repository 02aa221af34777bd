"""Every agent's estimates after every round of one average."""

import math
from typing import Any

import numpy as np

from ..algorithm.schedules import Schedule
from ..protocol.errors import InputError
from ..values.contribution import Contribution

MAX_RECORDED = 10_000_000


class History:
    """`estimates` is indexed by round, seat and number. Round 0 holds the inputs."""

    def __init__(self, schedule: Schedule, contributions: list[Contribution]) -> None:
        self.schedule = schedule
        self.plan = plan = schedule.plan(*contributions[0].extent)
        self.contributions = contributions
        counts = [plan.seats_at(place) for place in range(1, plan.size + 1)]
        self.first_seats: list[int] = [0, *np.cumsum(counts).tolist()]
        shape = (plan.rounds + 1, sum(counts), contributions[0].count)
        if math.prod(shape) > MAX_RECORDED:
            raise InputError(
                f"--trace and --plot would record {math.prod(shape):,} numbers, and the limit is "
                f"{MAX_RECORDED:,}; use fewer agents (--agents M) or fewer columns (--column)"
            )
        self.estimates = np.full(shape, math.nan)

    def seats_of(self, agent: int) -> slice:
        return slice(self.first_seats[agent - 1], self.first_seats[agent])

    def set_agent(self, agent: int, estimates: list[Any]) -> None:
        self.estimates[:, self.seats_of(agent)] = estimates
