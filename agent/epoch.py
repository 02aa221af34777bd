"""An agent's place among one set of members, and the schedule that they follow."""

import functools
from typing import Protocol

from ..algorithm.plan import Move, Seats
from ..algorithm.schedules import Schedule
from ..protocol.messages import Welcome
from ..protocol.text import id_ranges
from ..values.contribution import Contribution

_CACHED_MOVES = 256


class Rounds(Protocol):
    """As much of a plan as an attempt needs."""

    @property
    def rounds(self) -> int: ...

    def move(self, place: int, round: int) -> Move | None: ...

    def __hash__(self) -> int: ...


class Epoch:
    # Whether to believe a coordinator that says that an input which was sent did not count.
    trusts_history = True

    def __init__(self, welcome: Welcome) -> None:
        self.welcome = welcome
        colors = {welcome.place - 1 or welcome.size: welcome.colors[0]}
        colors[welcome.place] = welcome.colors[1]
        self.schedule = Schedule(welcome.size, welcome.schedule, welcome.topology, colors)
        self._runs = id_ranges(welcome.members)
        # Every average of the epoch asks for the same moves.
        self.move = functools.lru_cache(_CACHED_MOVES)(self._move)

    def begin(self, contribution: Contribution, number: int) -> tuple[Rounds, Seats]:
        """The plan for average `number`, and this agent's seats in it."""
        plan = self.schedule.plan(*contribution.extent)
        return plan, plan.seats(self.welcome.place, contribution.start, contribution.arithmetic)

    def check_missed(self, averages: int) -> None:
        """Raises RefusedError if the ring must not have decided so many without this agent."""

    def _move(self, plan: Rounds, round: int) -> tuple[Move, int] | None:
        """This agent's move in a round, with its partner's id."""
        move = plan.move(self.welcome.place, round)
        return move and (move, self.id_at(move.partner))

    def id_at(self, place: int) -> int:
        for run in self._runs:
            if place <= len(run):
                break
            place -= len(run)
        return run[place - 1]
