"""A grid of rings of two, which takes the fewest rounds.

The first 2**d places stand on d rings each, one for each binary digit of the place, and average
along one after another. Both of a pair get the same bits, and so in the end all do. Each place
beyond the grid is the guest of one within it: it hands over its lanes in a round before, and is
told the outcome in a round after. A place with no guest pools its lanes with a spare seat instead.

Sliced, a pair splits its lanes on every ring but the last, and each keeps one half. The finished
halves then go back along the same rings. That takes d - 1 more rounds, and about two arrays.
"""

from fractions import Fraction
from typing import Any, NamedTuple

from msgspec.structs import replace
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate, Floats, answers
from .pieces import NO_LANES, FinishedPieces, copied, cut, decoded, encoded, max_piece_bytes
from .plan import Move, Plan, Seats


class GridPlan(Plan):
    """Places up to `inside` are on the grid, and the rest are guests. A step is a round."""

    def __init__(self, size: int, is_sliced: bool = False) -> None:
        self.size = size
        self.rings = size.bit_length() - 1
        self.inside = 1 << self.rings
        self.has_guests = size > self.inside
        self.halvings = max(0, self.rings - 1) if is_sliced else 0
        self.rounds = self.rings + self.halvings + 2 * self.has_guests
        self.is_sliced = self.halvings > 0
        self.has_whole_offers = self.has_guests or not self.is_sliced

    def digit(self, round: int) -> int | None:
        """The binary digit in which this round's partners differ, or None in a guests' round."""
        on_rings = round - self.has_guests
        if not 1 <= on_rings <= self.rings + self.halvings:
            return None
        return on_rings - 1 if on_rings <= self.rings else 2 * self.rings - 1 - on_rings

    def move(self, place: int, round: int) -> Move | None:
        if (digit := self.digit(round)) is None:
            partner = ((place - 1) ^ self.inside) + 1
            return Move(partner, round) if partner <= self.size else None
        return Move(((place - 1) ^ (1 << digit)) + 1, round) if place <= self.inside else None

    def weight(self, step: int) -> Fraction:
        return Fraction(1, 2 if step <= self.has_guests + self.rings else 1)

    def seats(self, place: int, start: Estimate, arithmetic: Arithmetic) -> Seats:
        held = start
        if self.has_guests and place <= self.inside and not self.has_guest(place):
            held = arithmetic.pool(start, arithmetic.spare(start), 2)
        if self.is_sliced and place <= self.inside:
            return _SlicedSeat(self, place, start, held, arithmetic)
        return _WholeSeat(self, place, held, arithmetic)

    def has_guest(self, place: int) -> bool:
        return place + self.inside <= self.size


class _WholeSeat(Seats):
    """A place that trades its whole estimate."""

    def __init__(self, plan: GridPlan, place: int, start: Estimate, arithmetic: Arithmetic) -> None:
        self._held = self._start = start
        self._lanes, self._arithmetic = len(start.lanes), arithmetic
        # Between a guest and its host, the step in which this place only sends, and that in which
        # it only receives.
        self._giving = self._taking = 0
        if place > plan.inside:
            self._giving, self._taking = 1, plan.rounds
        elif plan.has_guest(place):
            self._giving, self._taking = plan.rounds, 1

    def offer(self, move: Move) -> Bytes:
        return NO_LANES if move.step == self._taking else self._arithmetic.encode(self._held)

    def max_bytes(self, move: Move) -> int:
        return self._arithmetic.max_bytes(self._lanes)

    def absorb(self, move: Move, received: Bytes) -> None:
        if move.step != self._giving:
            other = self._arithmetic.decode(received, self._lanes)
            is_outcome = move.step == self._taking > 1
            self._held = other if is_outcome else self._arithmetic.pool(self._held, other, 2, True)

    def answers(self, count: int) -> list[Floats]:
        return [answers(self._held.lanes, count)]

    def outcome(self) -> Estimate:
        if self._held is self._start:
            return copied(self._held)
        return replace(self._held, is_offered=True) if self._giving > 1 else self._held


class _SlicedSeat(Seats):
    """A place on the grid that halves its lanes on the way out, and joins them on the way back."""

    def __init__(
        self, plan: GridPlan, place: int, start: Estimate, held: Estimate, arithmetic: Arithmetic
    ) -> None:
        self._plan, self._start, self._arithmetic = plan, start, arithmetic
        self._all = range(len(start.lanes))
        self._trades = _trades(plan, place, self._all)
        # Up to this step it pools what it receives. After that, it receives finished pieces.
        self._last_pooling = plan.has_guests + plan.rings
        self._held, self._held_lanes = held, self._all
        self._finished = FinishedPieces(start)

    def _part(self, lanes: range) -> Estimate:
        first = self._held_lanes.start
        return cut(self._held, range(lanes.start - first, lanes.stop - first))

    def offer(self, move: Move) -> Bytes:
        lanes, is_finished = self._trades[move.step].sent, move.step > self._last_pooling
        piece = self._finished.piece(lanes) if is_finished else self._part(lanes)
        return encoded(self._arithmetic, piece)

    def max_bytes(self, move: Move) -> int:
        return max_piece_bytes(self._arithmetic, len(self._trades[move.step].received))

    def room(self, move: Move, size: int) -> memoryview | None:
        is_final = move.step >= self._last_pooling
        return self._finished.room(self._trades[move.step].received, size) if is_final else None

    def absorb(self, move: Move, received: Bytes) -> None:
        lanes = self._trades[move.step].received
        piece = decoded(self._arithmetic, received, cut(self._start, lanes))
        if move.step <= self._last_pooling:
            piece = self._arithmetic.pool(self._part(lanes), piece, 2, True) if lanes else piece
            self._held, self._held_lanes = piece, lanes
        if move.step >= self._last_pooling:
            self._finished.put(lanes, piece)

    def answers(self, count: int) -> list[Floats]:
        return [self._finished.answers(count)]

    def outcome(self) -> Estimate:
        return self._finished.whole()

    def finish_in(self, lanes: NDArray[Any]) -> None:
        self._finished.lanes = lanes


class _Trade(NamedTuple):
    sent: range
    received: range


def _trades(plan: GridPlan, place: int, lanes: range) -> dict[int, _Trade]:
    """The lanes that a place on a sliced grid trades, by step. The way back mirrors the way out."""
    out = [_Trade(range(0), lanes)] if plan.has_guests else []
    for digit in range(plan.halvings):
        lower, upper = lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]
        given, lanes = (lower, upper) if (place - 1) >> digit & 1 else (upper, lower)
        out.append(_Trade(given, lanes))
    back = [_Trade(received, sent) for sent, received in reversed(out)]
    return dict(enumerate([*out, _Trade(lanes, lanes), *back], 1))
