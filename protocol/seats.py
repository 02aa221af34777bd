"""The one or two estimates that an agent holds during an average."""

from .arithmetic import Bytes
from .contribution import Contribution
from .schedules import Move, Schedule


class Seats:
    """The first seat faces Pre and the last faces Post; with one seat they are the same."""

    def __init__(self, contribution: Contribution, schedule: Schedule, place: int) -> None:
        self._arithmetic = contribution.arithmetic
        self._steps = schedule.steps
        start = contribution.start
        self.estimates = [start]
        if schedule.seats_at(place) == 2:
            self.estimates.append(self._arithmetic.spare(start) if schedule.has_spare else start)
        self._done = [0] * len(self.estimates)
        self._step_inside()

    def offer(self, move: Move) -> Bytes:
        return self._arithmetic.encode(self.estimates[-move.with_post])

    def absorb(self, move: Move, received: Bytes) -> None:
        """Raises ValueError, and changes nothing, if `received` is not an estimate."""
        seat = -move.with_post
        self.estimates[seat] = self._arithmetic.absorb(
            self.estimates[seat], received, move.step, self._steps
        )
        self._done[seat] = move.step
        self._step_inside()

    def _step_inside(self) -> None:
        done = self._done[0]
        if self._done == [done, done] and done % 2 == 0 and done < self._steps:
            first, second = self.estimates
            self.estimates = self._arithmetic.meet(first, second, done + 1, self._steps)
            self._done = [done + 1, done + 1]
