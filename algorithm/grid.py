"""A grid of rings of two, which takes the fewest rounds.

The first 2**d places stand on d rings each, one for each binary digit of the place, and average
along one after another. Both of a pair get the same bits, and so in the end all do. Each place
beyond the grid is the guest of one within it: it hands over its lanes in a round before, and is
told the outcome in a round after. A place with no guest pools its lanes with a spare seat instead.

Sliced, a pair splits its lanes on every ring but the last, and each keeps one half. The finished
halves then go back along the same rings. That takes d - 1 more rounds, and about two arrays.
"""

from .arithmetic import Arithmetic, Bytes, Estimate, Floats, answers
from .pieces import answers_so_far, cut, decoded, encoded, join, most_bytes
from .plan import Move, Plan, Seats


class GridPlan(Plan):
    """A move's step is its round."""

    def __init__(self, size: int, is_sliced: bool = False) -> None:
        self.size = size
        self.rings = size.bit_length() - 1
        self.inside = 1 << self.rings
        self.has_guests = size > self.inside
        self.halvings = max(0, self.rings - 1) if is_sliced else 0
        self.rounds = self.rings + self.halvings + 2 * self.has_guests

    def digit(self, round: int) -> int | None:
        """The binary digit in which this round's partners differ, or None in a guests' round."""
        turn = round - self.has_guests
        if not 1 <= turn <= self.rings + self.halvings:
            return None
        return turn - 1 if turn <= self.rings else 2 * self.rings - 1 - turn

    def move(self, place: int, round: int) -> Move | None:
        if (digit := self.digit(round)) is None:
            partner = ((place - 1) ^ self.inside) + 1
            return Move(partner, round) if partner <= self.size else None
        return Move(((place - 1) ^ (1 << digit)) + 1, round) if place <= self.inside else None

    def partners(self, place: int) -> set[int]:
        moves = (self.move(place, round) for round in range(1, self.rings + self.has_guests + 1))
        return {move.partner for move in moves if move}

    def seats(self, place: int, start: Estimate, arithmetic: Arithmetic) -> Seats:
        return (_Seat if place <= self.inside else _Guest)(self, place, start, arithmetic)

    def outcome_of(self, starts: list[Estimate], arithmetic: Arithmetic) -> Estimate:
        """What the seats arrive at, worked out once for each pair."""
        seats = starts[: self.inside]
        if self.has_guests:
            guests = starts[self.inside :]
            guests += map(arithmetic.spare, seats[len(guests) :])
            seats = [arithmetic.pool(*pair, 2) for pair in zip(seats, guests, strict=True)]
        while len(seats) > 1:
            seats = [
                arithmetic.pool(*pair, 2) for pair in zip(seats[::2], seats[1::2], strict=True)
            ]
        return seats[0]


class _GridSeats(Seats):
    def __init__(self, plan: GridPlan, place: int, start: Estimate, arithmetic: Arithmetic) -> None:
        self._plan = plan
        self._place = place
        self._start = self._held = start
        self._arithmetic = arithmetic

    def _nothing(self) -> Estimate:
        return cut(self._start, range(0))


class _Guest(_GridSeats):
    def offer(self, move: Move) -> Bytes:
        return encoded(self._arithmetic, self._start if move.step == 1 else self._nothing())

    def max_bytes(self, move: Move) -> int:
        return most_bytes(self._arithmetic, 0 if move.step == 1 else len(self._start.lanes))

    def absorb(self, move: Move, received: Bytes) -> None:
        if move.step > 1:
            self._held = decoded(self._arithmetic, received, self._start)

    def answers(self, count: int) -> list[Floats]:
        return [answers(self._held.lanes, count)]

    def outcome(self) -> Estimate:
        return self._held


class _Seat(_GridSeats):
    def __init__(self, plan: GridPlan, place: int, start: Estimate, arithmetic: Arithmetic) -> None:
        super().__init__(plan, place, start, arithmetic)
        self._has_guest = place + plan.inside <= plan.size
        if plan.has_guests and not self._has_guest:
            self._held = arithmetic.pool(start, arithmetic.spare(start), 2)
        # The lanes that it holds, and for each ring on which it split them, those it gave away.
        self._lanes = range(len(start.lanes))
        self._given: list[range] = []
        self._turn = 0

    def _halves(self, digit: int) -> tuple[range, range]:
        """The lanes to keep, and those to give away."""
        middle = len(self._lanes) // 2
        lower, upper = self._lanes[:middle], self._lanes[middle:]
        return (upper, lower) if (self._place - 1) >> digit & 1 else (lower, upper)

    def _part(self, lanes: range) -> Estimate:
        return cut(
            self._held, range(lanes.start - self._lanes.start, lanes.stop - self._lanes.start)
        )

    def offer(self, move: Move) -> Bytes:
        if self._has_guest and move.step == 1:
            return encoded(self._arithmetic, self._nothing())
        if self._turn < self._plan.halvings:
            return encoded(self._arithmetic, self._part(self._halves(self._turn)[1]))
        return encoded(self._arithmetic, self._held)

    def max_bytes(self, move: Move) -> int:
        return self._arithmetic.max_bytes(len(self._start.lanes))

    def absorb(self, move: Move, received: Bytes) -> None:
        plan = self._plan
        if move.partner > plan.inside:
            if move.step == 1:
                self._held = self._pooled(self._held, received)
            return
        if self._turn < plan.halvings:
            kept, given = self._halves(self._turn)
            self._held, self._lanes = self._pooled(self._part(kept), received), kept
            self._given.append(given)
        elif self._turn < plan.rings:
            self._held = self._pooled(self._held, received)
        else:
            self._rejoin(decoded(self._arithmetic, received, cut(self._start, self._given[-1])))
        self._turn += 1

    def _pooled(self, own: Estimate, received: Bytes) -> Estimate:
        other = decoded(self._arithmetic, received, own)
        return self._arithmetic.pool(own, other, 2, True) if len(own.lanes) else own

    def _rejoin(self, other: Estimate) -> None:
        ours, theirs = self._lanes, self._given.pop()
        self._held = join([other, self._held] if theirs.start < ours.start else [self._held, other])
        self._lanes = range(min(ours.start, theirs.start), max(ours.stop, theirs.stop))

    def answers(self, count: int) -> list[Floats]:
        if not self._plan.halvings:
            return [answers(self._held.lanes, count)]
        finished = {self._lanes.start: self._held} if self._turn >= self._plan.rings else {}
        return [answers_so_far(self._start, finished, count)]

    def outcome(self) -> Estimate:
        is_shared = self._has_guest or self._held is self._start
        return join([self._held]) if is_shared else self._held
