"""The paper's plan: neighbours on one ring trade whole estimates.

Each schedule is the update rule in `rule` plus two maps: seats to agents, and the paper's steps k
to rounds. Link u joins place u to the next. An agent with two seats has one facing each neighbour;
its odd steps pair those two, which is arithmetic and takes no round.

    even m            one seat each        link u carries step k in round k, when u + k is even
    odd m, "paper"    two seats each       each even step takes three rounds, one for each colour
    odd m, "fastest"  a spare at place m   link u runs one round late from step u + 2 onwards

docs/algorithm.md gives the reasons.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Literal, cast

from ..protocol.specs import Color
from .arithmetic import Arithmetic, Bytes, Estimate, Floats, answers
from .pieces import copied
from .plan import Move, Plan, Seats
from .rule import divisor

# Indices into an agent's estimates. With one seat, they are the same.
_FACING_PRE, _FACING_POST = 0, -1


class RingPlan(Plan):
    """Computes any round on demand, so that an agent's memory does not grow with the ring."""

    def __init__(
        self,
        size: int,
        name: Literal["paper", "fastest"] = "paper",
        colors: Mapping[int, int] | None = None,
        steps: int | None = None,
    ) -> None:
        """`colors` overrides the default colour of links. Sliced plans give more `steps`."""
        self.size = size
        self._colors = colors or {}
        odd = size % 2 == 1 and size > 1
        self.doubled = odd and name == "paper"
        self.has_spare = odd and name == "fastest"
        half = size // 2
        self.steps = steps or (size if self.doubled else half + self.has_spare)
        self.rounds = 3 * (self.steps // 2) if self.doubled else self.steps + self.has_spare

    def seats_at(self, place: int) -> int:
        return 2 if self.doubled or (self.has_spare and place == self.size) else 1

    def pre(self, place: int) -> int:
        return place - 1 or self.size

    def post(self, place: int) -> int:
        return place % self.size + 1

    def color(self, link: int) -> Color:
        return cast(Color, self._colors.get(link) or (3 if link == self.size else 2 - link % 2))

    def step_on(self, link: int, round: int) -> int | None:
        """The step that `link` carries in `round`, if any."""
        if self.doubled:
            block, offset = divmod(round - 1, 3)
            return 2 * block + 2 if self.color(link) == offset + 1 else None
        if not self.has_spare:
            return round if (link + round) % 2 == 0 else None
        link %= self.size
        step = round - (link + round) % 2
        is_late = step >= link + 2
        return step if 1 <= step <= self.steps and round == step + is_late else None

    def move(self, place: int, round: int) -> Move | None:
        """Agent i needs to know only its own two links: to Post(i), and from Pre(i)."""
        if step := self.step_on(place, round):
            return Move(self.post(place), step, _FACING_POST)
        if step := self.step_on(self.pre(place), round):
            return Move(self.pre(place), step, _FACING_PRE)
        return None

    def weight(self, step: int) -> Fraction:
        return 1 - Fraction(1, divisor(step, self.steps))

    def partners(self, place: int) -> set[int]:
        return {self.pre(place), self.post(place)} - {place}

    def exchanges(self, round: int) -> list[tuple[int, int, int]]:
        """Every (place, its Post, step) of one round."""
        steps = ((link, self.step_on(link, round)) for link in range(1, self.size + 1))
        return [(link, self.post(link), step) for link, step in steps if step]

    def seats(self, place: int, start: Estimate, arithmetic: Arithmetic) -> Seats:
        divides = arithmetic.follows_rule
        estimates = [start]
        if self.seats_at(place) == 2:
            estimates.append(start if divides and self.doubled else arithmetic.spare(start))
        return (_RuleSeats if divides else _ArcSeats)(estimates, arithmetic, self.steps)


class _RuleSeats(Seats):
    def __init__(self, estimates: list[Estimate], arithmetic: Arithmetic, steps: int) -> None:
        self.estimates = estimates
        self._arithmetic = arithmetic
        self._steps = steps
        self._done = [0] * len(estimates)
        self._step_inside()

    def _combined(self, seat: int, other: Estimate, step: int, reuse: bool) -> Estimate:
        return self._arithmetic.mix(self.estimates[seat], other, step, self._steps, reuse)

    def _met(self, step: int) -> list[Estimate]:
        return self._arithmetic.meet(self.estimates[0], self.estimates[1], step, self._steps)

    def offer(self, move: Move) -> Bytes:
        return self._arithmetic.encode(self.estimates[move.seat])

    def max_bytes(self, move: Move) -> int:
        return self._arithmetic.max_bytes(len(self.estimates[move.seat].lanes))

    def absorb(self, move: Move, received: Bytes) -> None:
        other = self._arithmetic.decode(received, len(self.estimates[move.seat].lanes))
        self.estimates[move.seat] = self._combined(move.seat, other, move.step, True)
        self._done[move.seat] = move.step
        if len(self._done) == 2:
            self._step_inside()

    def answers(self, count: int) -> list[Floats]:
        return [answers(estimate.lanes, count) for estimate in self.estimates]

    def outcome(self) -> Estimate:
        first, self.estimates = self.estimates[0], []
        return first if self._steps else copied(first)

    def _step_inside(self) -> None:
        """Take the odd step between an agent's two seats, once both have done the one before."""
        done = self._done[0]
        if self._done == [done, done] and done % 2 == 0 and done < self._steps:
            self.estimates, self._done = self._met(done + 1), [done + 1, done + 1]


class _ArcSeats(_RuleSeats):
    """The same pairings with addition alone.

    In step k a seat sends its own input plus what it got in step k - 1, which is the sum of the k
    seats on its side. What it sends and gets in the last step make up the total.
    """

    def __init__(self, estimates: list[Estimate], arithmetic: Arithmetic, steps: int) -> None:
        self._starts = list(estimates)
        super().__init__(estimates, arithmetic, steps)

    def _combined(self, seat: int, other: Estimate, step: int, reuse: bool) -> Estimate:
        own = self.estimates[seat] if step == self._steps else self._starts[seat]
        return self._arithmetic.pool(own, other, 2, reuse)

    def _met(self, step: int) -> list[Estimate]:
        return [self._combined(seat, self.estimates[1 - seat], step, False) for seat in (0, 1)]
