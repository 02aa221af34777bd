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
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..protocol.errors import InputError, MismatchError
from . import scalar
from .arithmetic import MIN_EXPONENT, Bytes, Estimate, Floats, blocks
from .modular import WIDE_BYTES, Words, wide_integers
from .plan import Move, Plan, Seats

# The total of all words stays under 2**62.
_WORD_BITS = 62
# A member with a huge weight makes the others' shares so small that rounding them to words would
# tell of single inputs. Noise of a few units hides that. Every member of a mean adds the same,
# whatever its weight, or the amount of noise would tell of the weights.
_NOISE_UNITS = 2.0
# The total is then rounded to so many times its noise, which leaves zeros and whole numbers exact.
_GRAIN = 24


class Mask(NamedTuple):
    is_added: bool
    # Gives the stream's next so many bytes.
    read: Callable[[int], bytes]


# Gives one average's masks for a purpose. Those for different purposes are unrelated.
Masks = Callable[[bytes], list[Mask]]


def mask_partners(place: int, size: int, colluders: int) -> set[int]:
    """No `colluders` places can cut the others in two along these pairs."""
    reach = (colluders + 2) // 2
    return {(place - 1 + offset) % size + 1 for offset in range(-reach, reach + 1)} - {place}


class _MaskedSeats(Seats):
    def __init__(self, inner: Seats) -> None:
        self._inner = inner

    def _own(self, move: Move) -> Move:
        """The move as the inner seats know it. It may replace those, so call it first."""
        return move

    def offer(self, move: Move) -> Bytes:
        move = self._own(move)
        return self._inner.offer(move)

    def max_bytes(self, move: Move) -> int:
        move = self._own(move)
        return self._inner.max_bytes(move)

    def room(self, move: Move, size: int) -> memoryview | None:
        move = self._own(move)
        return self._inner.room(move, size)

    def absorb(self, move: Move, received: Bytes) -> None:
        move = self._own(move)
        self._inner.absorb(move, received)

    def answers(self, count: int) -> list[Floats]:
        raise InputError("a private agent has no estimate before the end")


def _check(lane: int) -> None:
    if lane:
        raise MismatchError(
            "the masks do not cancel: the hub gave the agents different keys, or a member cheated",
            field="masks",
        )


class WideSeats(_MaskedSeats):
    """`start` is in units of 2**MIN_EXPONENT, and the outcome is an estimate of exact mode."""

    def __init__(self, plan: Plan, place: int, start: list[int], masks: Masks) -> None:
        lanes = [*start, 0]
        self._count = count = len(lanes)
        for is_added, read in masks(b"wide"):
            pairs = zip(lanes, wide_integers(read(WIDE_BYTES * count), count), strict=True)
            lanes = [lane + mask if is_added else lane - mask for lane, mask in pairs]
        super().__init__(scalar.wide_seats(plan, place, lanes))

    def outcome(self) -> Estimate:
        return Estimate(np.array(self.totals(), dtype=object), MIN_EXPONENT)

    def totals(self) -> list[int]:
        lanes = scalar.wide_totals(self._inner, self._count)
        _check(lanes.pop())
        return lanes


class WordSeats(_MaskedSeats):
    """The outcome is the total of `numbers` times `share`, over `whole`. All shares sum under 1."""

    def __init__(
        self,
        plan: Plan,
        place: int,
        numbers: Floats,
        bound: float,
        share: Floats,
        whole: Floats,
        masks: list[Mask],
        is_noisy: bool = False,
    ) -> None:
        scale = math.ldexp(1.0, _WORD_BITS - math.frexp(bound)[1])
        with np.errstate(under="ignore"):
            factors, self._divisors = np.broadcast_to(share * scale, len(numbers)), whole * scale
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
        super().__init__(plan.seats(place, Estimate(words), Words()))

    def outcome(self) -> Estimate:
        """The numbers themselves, and then a weight of 1, or of 0 if there was no weight."""
        words = self._inner.outcome().lanes
        del self._inner
        _check(words[-1])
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
    """One plan for the weights, and then one for the numbers, whose steps count on."""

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
    """`start` holds `count` numbers as they were given, and then their weights."""

    def __init__(
        self,
        plans: TwoPlans,
        place: int,
        start: Floats,
        count: int,
        bound: float,
        masks: Masks,
    ) -> None:
        self._plans, self._place, self._bound, self._masks = plans, place, bound, masks
        self._numbers = start[:count]
        self._weights = np.array(list(map(scalar.widened, start[count:].tolist())), dtype=object)
        self._error: MismatchError | None = None
        super().__init__(WideSeats(plans.first, place, self._weights.tolist(), masks))

    def _own(self, move: Move) -> Move:
        if move.step <= self._plans.first.rounds:
            return move
        if isinstance(self._inner, WideSeats):
            self._begin_numbers()
        return replace(move, step=move.step - self._plans.first.rounds)

    def _begin_numbers(self) -> None:
        own = self._weights
        try:
            totals = self._inner.outcome().lanes
            _check(bool((totals < own).any()))
        except MismatchError as error:  # Go on with no share, so that all fail together.
            self._error, own, totals = error, own * 0, own * 0
        # A power of two, so that whole numbers with whole weights are not rounded.
        powers = np.array([1 << total.bit_length() for total in totals], dtype=object)
        share, whole = ((part / powers).astype(np.float64) for part in (own, totals))
        masks = self._masks(b"mean" + b",".join(b"%x" % total for total in totals))
        self._inner = WordSeats(
            self._plans.second,
            self._place,
            self._numbers,
            self._bound,
            share,
            whole,
            masks,
            is_noisy=True,
        )

    def outcome(self) -> Estimate:
        if self._error:
            raise self._error
        return self._inner.outcome()
