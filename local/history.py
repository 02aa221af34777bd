"""Every agent's estimates after every round of one average."""

import math
from typing import Self

import numpy as np

from ..algorithm.schedules import Schedule
from ..protocol.errors import InputError
from ..values.contribution import Contribution
from .stepping import OnRound, answers_by_round

MAX_RECORDED = 10_000_000


class History:
    """`estimates` is indexed by round, seat and number. Round 0 holds the inputs."""

    def __init__(self, schedule: Schedule, contributions: list[Contribution]) -> None:
        if (precision := contributions[0].precision) != "float64":
            raise InputError(f"{precision} has no estimates to record; leave out the precision")
        self.schedule = schedule
        self.plan = plan = schedule.plan(*contributions[0].extent)
        self.contributions = contributions
        counts = [plan.seats_at(place) for place in range(1, plan.size + 1)]
        self.first_seats: list[int] = [0, *np.cumsum(counts).tolist()]
        shape = (plan.rounds + 1, sum(counts), contributions[0].count)
        if math.prod(shape) > MAX_RECORDED:
            raise InputError(
                f"the estimates of every round are {math.prod(shape):,} numbers, and the limit is "
                f"{MAX_RECORDED:,}; use fewer agents (--agents M) or fewer columns (--column)"
            )
        self.estimates = np.full(shape, math.nan)

    def simulated(self, on_round: OnRound = lambda *_: None) -> Self:
        """Fill in what a real ring's agents would hold."""
        first, starts = self.contributions[0], [own.start for own in self.contributions]
        rounds = answers_by_round(self.plan, starts, first.arithmetic, first.count)
        for round, answers in enumerate(rounds):
            self.estimates[round] = answers
            on_round(round, self.plan.rounds)
        return self

    def seats_of(self, agent: int) -> slice:
        return slice(self.first_seats[agent - 1], self.first_seats[agent])
