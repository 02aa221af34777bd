"""Pairwise masks over any plan. docs/security.md has the promise, the method and its sources.

An agent shares a random stream with its nearest members on each side. One of a pair adds it to
every lane and the other subtracts it, so only the total of all inputs is free of masks. A last lane
of 0 is masked like the rest: if its total is not 0, the agents did not share the same streams.

With no bound, lanes are wide enough for any input, and the outcome is exact. With a bound they are
machine words. The total weight is then found first, on wide lanes, and each agent scales its
numbers by its share of that. So the words need no room for the weights, however large or uneven.
The masks of the numbers depend on the total weight, or a member could show each agent a different
one, and so scale all but one of them to nothing.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..protocol.errors import InputError, MismatchError
from .arithmetic import MIN_EXPONENT, Arithmetic, Bytes, Estimate, Floats, Words, blocks
from .plan import Move, Plan, Relay, Seats
from .scalar import widened

# In units of 2**MIN_EXPONENT, this holds the sum of 10,000 products of two float64, with its sign.
_WIDE_BYTES = 536
_WIDE_ONES = (1 << 8 * _WIDE_BYTES) - 1
_WIDE_SIGN = 1 << 8 * _WIDE_BYTES - 1
# The total of all words stays under 2**62.
_WORD_BITS = 62
# A member with a huge weight makes the others' shares so small that rounding them to words would
# tell of single inputs. Noise of a few units hides that. Every member of a mean adds the same,
# whatever its weight, or the amount of noise would tell of the weights.
_NOISE_UNITS = 2.0
# The total is then rounded to this multiple of its noise, so zeros and whole numbers stay exact.
_GRAIN = 24


class Mask(NamedTuple):
    is_added: bool
    # Given a count, it returns that many further bytes of the pair's random stream.
    read: Callable[[int], bytes]


# Gives one average's masks for a purpose. Those for different purposes are unrelated.
Masks = Callable[[bytes], list[Mask]]


def mask_partners(place: int, size: int, colluders: int) -> set[int]:
    """The places that share masks with this one: enough that `colluders` cannot split the rest."""
    reach = (colluders + 2) // 2
    return {(place - 1 + offset) % size + 1 for offset in range(-reach, reach + 1)} - {place}


class _Wide(Arithmetic):
    """Sums of lists of integers. They are reduced to `_WIDE_BYTES` only when they are encoded."""

    max_lane_bytes = _WIDE_BYTES

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        return Estimate(list(map(operator.add, own.lanes, other.lanes)))

    def spare(self, start: Estimate) -> Estimate:
        return Estimate([0] * len(start.lanes))

    def encode(self, estimate: Estimate) -> Bytes:
        parts = [(lane & _WIDE_ONES).to_bytes(_WIDE_BYTES, "little") for lane in estimate.lanes]
        return b"".join(parts)

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        """The lanes are read as unsigned."""
        if len(data) != _WIDE_BYTES * lanes:
            raise ValueError("wrong length")
        starts = range(0, len(data), _WIDE_BYTES)
        return Estimate([int.from_bytes(data[at : at + _WIDE_BYTES], "little") for at in starts])


_WIDE = _Wide()


class _MaskedSeats(Relay, Seats):
    """The `_inner` seats hold masked lanes, and `outcome` makes a result of their total."""

    _inner: Seats

    def _route(self, move: Move) -> tuple[Seats, Move]:
        return self._inner, move

    def answers(self, count: int) -> list[Floats]:
        raise InputError("a private agent has no estimate before the end")


def _check_cancelled(remainder: int) -> None:
    if remainder:
        raise MismatchError(
            "the masks do not cancel: the hub gave the agents different keys, or a member cheated",
            field="masks",
        )


class WideSeats(_MaskedSeats):
    """An exact sum, for inputs with no bound. `start` is in units of 2**MIN_EXPONENT."""

    def __init__(self, plan: Plan, place: int, start: list[int], masks: Masks) -> None:
        lanes = [*start, 0]
        for is_added, read in masks(b"wide"):
            mask = _WIDE.decode(read(_WIDE_BYTES * len(lanes)), len(lanes)).lanes
            lanes = list(map(operator.add if is_added else operator.sub, lanes, mask))
        self._inner = plan.seats(place, Estimate(lanes), _WIDE)

    def outcome(self) -> Estimate:
        unsigned = self._inner.outcome().lanes
        lanes = [((lane + _WIDE_SIGN) & _WIDE_ONES) - _WIDE_SIGN for lane in unsigned]
        _check_cancelled(lanes.pop())
        return Estimate(lanes, MIN_EXPONENT)


class WordSeats(_MaskedSeats):
    """A sum in machine words, for inputs within `bound`.

    Each agent adds `numbers` times its `share`, and the total is divided by `divisor`. The shares
    of all agents add up to less than 1, so that the total fits.
    """

    def __init__(
        self,
        plan: Plan,
        place: int,
        numbers: Floats,
        bound: float,
        share: Floats,
        divisor: Floats,
        masks: list[Mask],
        is_noisy: bool = False,
    ) -> None:
        scale = math.ldexp(1.0, _WORD_BITS - math.frexp(bound)[1])
        with np.errstate(under="ignore"):
            factors, self._divisors = np.broadcast_to(share * scale, len(numbers)), divisor * scale
        random = np.random.default_rng() if is_noisy else None
        self._grain_bits = is_noisy * int(_GRAIN * _NOISE_UNITS * plan.size**0.5).bit_length()
        words = np.zeros(len(numbers) + 1, np.int64)
        for block in blocks(words):
            with np.errstate(under="ignore"):
                part, scaled = words[block], numbers[block] * factors[block]
            part[: len(scaled)] = rounded = np.rint(scaled)
            if random:  # A large float would swallow the noise, so only its fraction gets it.
                scaled -= rounded
                scaled += _NOISE_UNITS * random.standard_normal(len(scaled), np.float32)
                part[: len(scaled)] += np.rint(scaled, out=scaled).astype(np.int64)
            for is_added, read in masks:
                mask = np.frombuffer(read(part.nbytes), "<i8")
                (np.add if is_added else np.subtract)(part, mask, out=part)
        self._inner = plan.seats(place, Estimate(words), Words())

    def outcome(self) -> Estimate:
        """The numbers themselves, and then a weight of 1, or of 0 if there was no weight."""
        words = self._inner.outcome().lanes
        del self._inner
        _check_cancelled(words[-1])
        if bits := self._grain_bits:
            words = (words + (1 << bits - 1)) & -(1 << bits)
        lanes = np.zeros(len(words))
        if self._divisors.all():
            with np.errstate(under="ignore"):
                np.divide(words[:-1], self._divisors, out=lanes[:-1])
            lanes[-1] = 1
        return Estimate(lanes)


def bounded_sum(plan: Plan, place: int, numbers: Floats, bound: float, masks: Masks) -> Seats:
    share = np.array([math.ldexp(1.0, -plan.size.bit_length())])
    return WordSeats(plan, place, numbers, bound, share, share, masks(b"sum"))


class TwoPlans(NamedTuple):
    """One plan for the weights, then one for the numbers. Steps are numbered through both."""

    first: Plan
    second: Plan

    @property
    def rounds(self) -> int:
        return self.first.rounds + self.second.rounds

    def move(self, place: int, round: int) -> Move | None:
        if round <= (before := self.first.rounds):
            return self.first.move(place, round)
        move = self.second.move(place, round - before)
        return move and replace(move, step=move.step + before)


class BoundedMean(_MaskedSeats):
    """Sums the weights, then the numbers. `start` has `count` numbers, and then their weights."""

    def __init__(
        self, plans: TwoPlans, place: int, start: Floats, count: int, bound: float, masks: Masks
    ) -> None:
        self._plans, self._place, self._bound, self._masks = plans, place, bound, masks
        self._numbers = start[:count]
        self._weights = np.array(list(map(widened, start[count:].tolist())), dtype=object)
        self._error: MismatchError | None = None
        self._inner = WideSeats(plans.first, place, self._weights.tolist(), masks)

    def _route(self, move: Move) -> tuple[Seats, Move]:
        if move.step <= self._plans.first.rounds:
            return self._inner, move
        if isinstance(self._inner, WideSeats):
            self._begin_numbers()
        return self._inner, replace(move, step=move.step - self._plans.first.rounds)

    def _begin_numbers(self) -> None:
        own = self._weights
        try:
            totals = np.array(self._inner.outcome().lanes, dtype=object)
            _check_cancelled(bool((totals < own).any()))
        except MismatchError as error:  # Go on with no share, so that all fail together.
            self._error, own, totals = error, own * 0, own * 0
        # A power of two, so that whole numbers with whole weights are not rounded.
        powers = np.array([1 << total.bit_length() for total in totals], dtype=object)
        share, divisor = ((part / powers).astype(np.float64) for part in (own, totals))
        masks = self._masks(b"mean" + b",".join(b"%x" % total for total in totals))
        self._inner = WordSeats(
            self._plans.second,
            self._place,
            self._numbers,
            self._bound,
            share,
            divisor,
            masks,
            is_noisy=True,
        )

    def outcome(self) -> Estimate:
        if self._error:
            raise self._error
        return self._inner.outcome()
