"""The paper's pairings with one slice of the estimate a round, which sends the fewest bytes.

The paper's last step has N pairs of seats, and each partial sum travels towards just one of them.
So the lanes are cut into N slices, one for each pair. In step k a seat sends the slice of the pair
N - k seats further on, having pooled its own share of it with what came from behind. After step N
each pair holds the mean of its slice. For N - 1 more steps, each seat passes on the finished slice
that it got last. A slice is finished in one place, so every agent ends with the same bits.

An odd ring has the spare seat of "fastest", and the same map from steps to rounds. On the pairings
of "paper", every agent's second seat is a spare.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, Literal

from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate, Floats
from .pieces import FinishedPieces, cut, decoded, encoded, max_piece_bytes
from .plan import Move, Plan, Seats
from .ring import RingPlan
from .rule import divisor


class SlicedPlan(Plan):
    is_sliced = True

    def __init__(
        self,
        size: int,
        name: Literal["paper", "fastest"] = "fastest",
        colors: Mapping[int, int] | None = None,
    ) -> None:
        self.size = size
        self.slices = size if RingPlan(size, name).doubled else (size + 1) // 2
        self.pairings = RingPlan(size, name, colors, 2 * self.slices - 1 if size > 1 else 0)
        self.rounds = self.pairings.rounds
        self.has_whole_offers = self.slices == 1

    def move(self, place: int, round: int) -> Move | None:
        return self.pairings.move(place, round)

    def weight(self, step: int) -> Fraction:
        return 1 - Fraction(step <= self.slices, divisor(step, self.slices))

    def partners(self, place: int) -> set[int]:
        return self.pairings.partners(place)

    def exchanges(self, round: int) -> list[tuple[int, int, int]]:
        return self.pairings.exchanges(round)

    def lanes_sent(self, seat: int, step: int, lanes: int) -> range:
        """The slice that a seat sends in a step. It is the one that it got in the step before."""
        ahead = self.slices - step
        # The last step's pair is named by the first of its two seats.
        first = seat + ahead if (seat + step) % 2 == 0 else seat - ahead - 1
        index = first // 2 % self.slices
        return range(lanes * index // self.slices, lanes * (index + 1) // self.slices)

    def seats(self, place: int, start: Estimate, arithmetic: Arithmetic) -> Seats:
        return _SlicedSeats(self, place, start, arithmetic)


class _SlicedSeats(Seats):
    """Place p has seat p, and the spare is seat m + 1. On a doubled ring it has 2p - 1 and 2p."""

    def __init__(self, plan: SlicedPlan, place: int, start: Estimate, arithmetic: Arithmetic):
        self._plan = plan
        self._start = start
        self._arithmetic = arithmetic
        first = 2 * place - 1 if plan.pairings.doubled else place
        self._numbers = range(first, first + plan.pairings.seats_at(place))
        self._done = [0] * len(self._numbers)
        # For each seat, the slice that it sends next.
        self._carried = [self._own(seat, self._arriving(seat, 0)) for seat in self._numbers]
        self._finished = FinishedPieces(start)
        if not plan.rounds:
            self._finished.put(range(len(start.lanes)), start)
        self._step_inside()

    def _arriving(self, seat: int, step: int) -> range:
        return self._plan.lanes_sent(seat, step + 1, len(self._start.lanes))

    def _own(self, seat: int, lanes: range) -> Estimate:
        piece = cut(self._start, lanes)
        return self._arithmetic.spare(piece) if seat > self._numbers[0] else piece

    def offer(self, move: Move) -> Bytes:
        return encoded(self._arithmetic, self._carried[move.seat])

    def max_bytes(self, move: Move) -> int:
        lanes = self._arriving(self._numbers[move.seat], move.step)
        return max_piece_bytes(self._arithmetic, len(lanes))

    def room(self, move: Move, size: int) -> memoryview | None:
        # An agent with two seats gets each slice twice, and must not overwrite one that it offered.
        if move.step < self._plan.slices or len(self._numbers) == 2:
            return None
        return self._finished.room(self._arriving(self._numbers[0], move.step), size)

    def absorb(self, move: Move, received: Bytes) -> None:
        like = cut(self._start, self._arriving(self._numbers[move.seat], move.step))
        self._take(move.seat, move.step, decoded(self._arithmetic, received, like), is_fresh=True)
        self._step_inside()

    def _take(self, index: int, step: int, piece: Estimate, is_fresh: bool) -> None:
        seat, last = self._numbers[index], self._plan.slices
        lanes = self._arriving(seat, step)
        if lanes and step < last:
            piece = self._arithmetic.pool(self._own(seat, lanes), piece, step + 1, is_fresh)
        elif lanes and step == last:
            piece = self._arithmetic.pool(self._carried[index], piece, 2, is_fresh)
        if step >= last:
            self._finished.put(lanes, piece)
        self._carried[index], self._done[index] = piece, step

    def _step_inside(self) -> None:
        """Take the odd step between an agent's two seats, once both have done the one before."""
        done = self._done[0]
        if self._done == [done, done] and done % 2 == 0:
            for index, piece in enumerate(self._carried[::-1]):
                self._take(index, done + 1, piece, is_fresh=False)

    def finish_in(self, lanes: NDArray[Any]) -> None:
        self._finished.lanes = lanes

    def answers(self, count: int) -> list[Floats]:
        return [self._finished.answers(count)]

    def outcome(self) -> Estimate:
        self._carried.clear()
        return self._finished.whole()
