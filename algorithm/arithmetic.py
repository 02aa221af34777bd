"""How two estimates are combined: in float64, as exact integers, or as minimum and maximum.

An estimate is a row of lanes: each number times its weight, then the weight. All lanes follow
the same rule, and the result is their ratio. That one division yields the weighted mean, undoes
the dilution by a spare seat (weight 0), and cancels the denominator of exact estimates.

A seat `mix`es its partner's estimate into its own by the paper's rule. To `pool` is simpler: it
joins the estimates of two groups of seats that have no input in common.
"""

import math
import operator
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ..protocol.errors import UndefinedError
from .rule import divisor, whole_factors

Floats = NDArray[np.float64]
Exponents = NDArray[np.uint8]
Bytes = bytes | memoryview
# The runs of lanes that hold integer inputs. Each has True, or a mask if it also holds floats.
Integers = list[tuple[slice, bool | NDArray[np.bool_]]]
_Lanes = TypeVar("_Lanes", float, Floats)

# Mixing in blocks keeps temporaries in the cache, and off an agent's peak memory.
_BLOCK = 32_768
EXACT_HEADER = struct.Struct("<iI")
# A product of two floats spans under 4,200 bits; the rest is room for the rule's multiples.
_MAX_INTEGER_BYTES = 560
MIN_EXPONENT = -2200


class Estimate(Struct, frozen=True):
    """What a seat holds. Exact lanes are Python integers, in units of 2**exponent."""

    # An array, except that `scalar` and the wide masks use lists, which are quicker when short.
    lanes: Any
    exponent: int = 0
    # Set only in float64, and only if some input was a negative integer. See `make_whole`.
    negatives: Exponents | None = None
    # Whether a partner may ask for these lanes again. If so, they must not be overwritten.
    is_offered: bool = False
    # Set only in a narrow precision, where no lane holds the weight.
    weight: float = 0.0


class Weighted(bytes):
    """An encoded estimate whose weight travels in the header of its chunks.

    Its `lanes` are then only numbers, which can be sent from one array and received into another.
    As bytes it is empty, and so false: take it apart with `lanes_and_weight`.
    """

    lanes: Bytes
    weight: float

    @classmethod
    def of(cls, lanes: Bytes, weight: float) -> Self:
        weighted = cls()
        weighted.lanes, weighted.weight = lanes, weight
        return weighted


def lanes_and_weight(data: Bytes) -> tuple[Bytes, float]:
    return (data.lanes, data.weight) if isinstance(data, Weighted) else (data, 0.0)


def copy_of(data: Bytes) -> Bytes:
    lanes, weight = lanes_and_weight(data)
    return Weighted.of(bytes(lanes), weight) if weight else bytes(lanes)


class Arithmetic(ABC):
    """What every plan needs: to pool estimates, and to put them on the wire."""

    wire_type: np.dtype[Any] = np.dtype("<f8")
    # A float64, and one more for its entry in `Estimate.negatives`.
    max_lane_bytes = 9
    # Whether seats on a ring `mix` by the paper's rule. Otherwise they only `pool`; see `ring`.
    follows_rule = False

    @abstractmethod
    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        """One estimate for two groups of seats, of which `own` covers one part in `parts`.

        With `reuse`, it may overwrite the lanes of `other`.
        """

    def mix(
        self, own: Estimate, other: Estimate, step: int, steps: int, reuse: bool = False
    ) -> Estimate:
        """The seat's estimate after `step`. With `reuse`, it may overwrite `other`."""
        return self.pool(own, other, divisor(step, steps), reuse)

    def meet(self, first: Estimate, second: Estimate, step: int, steps: int) -> list[Estimate]:
        """Take a step between an agent's own two seats. Each reads the other's old estimate.

        After step 1 both lie in buffers that came from the wire, which may be overwritten.
        """
        return [self.mix(first, second, step, steps), self.mix(second, first, step, steps)]

    def spare(self, start: Estimate) -> Estimate:
        """The estimate of a seat that has no input, and so changes no result."""
        return Estimate(np.zeros_like(start.lanes), start.exponent)

    def encode(self, estimate: Estimate) -> Bytes:
        data: Bytes = estimate.lanes.astype(self.wire_type, copy=False).data.cast("B")
        return data if estimate.negatives is None else b"".join([data, estimate.negatives.data])

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        """Raises ValueError unless `data` holds exactly `lanes` lanes."""
        if len(data) == self.wire_type.itemsize * lanes:
            return Estimate(np.frombuffer(data, self.wire_type))
        if len(data) != self.max_bytes(lanes):
            raise ValueError("wrong length")
        negatives = np.frombuffer(data, np.uint8, offset=8 * lanes).copy()
        return Estimate(np.frombuffer(data, self.wire_type, lanes), 0, negatives)

    def max_bytes(self, lanes: int) -> int:
        return self.max_lane_bytes * lanes


class Words(Arithmetic):
    """Lanes of 64-bit integers, pooled by an operation that gives the same bits in any order."""

    wire_type = np.dtype("<i8")
    max_lane_bytes = 8
    # Sums wrap round at 2**64, which is what lets masks cancel.
    _combine: np.ufunc = np.add

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        out = other.lanes if reuse and other.lanes.flags.writeable else None
        return Estimate(self._combine(own.lanes, other.lanes, out=out))


class Dividing(Arithmetic):
    """An arithmetic that can follow the paper's rule with `mix`, and give a result."""

    follows_rule = True

    @abstractmethod
    def ratio(self, estimate: Estimate, count: int, times: int, narrow: Sequence[slice]) -> Floats:
        """Divide the first `count` lanes by their weights, and multiply them by `times`.

        A large estimate may be overwritten. The caller will round the lanes in `narrow` again.
        """


class Rounded(Dividing):
    """Lanes of float64. They hold means rather than sums, which could overflow."""

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        if reuse and _is_worth_reusing(lanes := other.lanes):
            for block in blocks(lanes):
                lanes[block] = blend(own.lanes[block], lanes[block], parts)
        else:
            lanes = blend(own.lanes, other.lanes, parts)
        return Estimate(lanes, 0, pooled_negatives(own, other))

    def meet(self, first: Estimate, second: Estimate, step: int, steps: int) -> list[Estimate]:
        """Large estimates meet in place, a block at a time, which saves a whole array."""
        if first is second:
            return [first, second]
        if step == 1 or not _is_worth_reusing(first.lanes):
            return super().meet(first, second, step, steps)
        for block in blocks(first.lanes):
            parts = Estimate(first.lanes[block]), Estimate(second.lanes[block])
            first.lanes[block], second.lanes[block] = (
                part.lanes for part in super().meet(*parts, step, steps)
            )
        negatives = pooled_negatives(first, second)
        return [Estimate(first.lanes, 0, negatives), Estimate(second.lanes, 0, negatives)]

    def ratio(self, estimate: Estimate, count: int, times: int, narrow: Sequence[slice]) -> Floats:
        result: Floats = estimate.lanes[:count]
        weights, is_reusable = _weights(estimate, count), _is_worth_reusing(result)
        if is_reusable and len(weights) == times == weights[0] == 1:
            return result
        with np.errstate(all="ignore"):
            out = result if is_reusable and not estimate.is_offered else None
            quotients: Floats = np.divide(result, weights, out=out)
            if times != 1:
                quotients *= times
        return quotients


class Added(Dividing):
    """Plain sums in float64. Nothing is divided, so integers are not rounded below 2**53."""

    follows_rule = False

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        out = other.lanes if reuse and _is_worth_reusing(other.lanes) else None
        with np.errstate(all="ignore"):  # An overflow shows in the result.
            return Estimate(np.add(own.lanes, other.lanes, out=out))

    def ratio(self, estimate: Estimate, count: int, times: int, narrow: Sequence[slice]) -> Floats:
        """The weights add up to `times`, so the lanes hold the result already."""
        totals: Floats = estimate.lanes[:count]
        return totals if _is_worth_reusing(totals) and not estimate.is_offered else totals.copy()


def pooled_negatives(own: Estimate, other: Estimate) -> Exponents | None:
    if own.negatives is None or other.negatives is None:
        return other.negatives if own.negatives is None else own.negatives
    return np.maximum(own.negatives, other.negatives)


def _is_worth_reusing(lanes: Floats) -> bool:
    return len(lanes) > _BLOCK and lanes.flags.writeable


def blocks(lanes: NDArray[Any], length: int = _BLOCK) -> list[slice]:
    return [slice(at, at + length) for at in range(0, len(lanes), length)]


def blend(own: Floats, other: Floats, parts: int) -> Floats:
    """As `corrected`, but lanes that would overflow on the way are halved first."""
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return corrected(own, other, parts)
    except FloatingPointError:
        with np.errstate(all="ignore"):
            mixed = corrected(own, other, parts)
            return np.where(np.isfinite(mixed), mixed, 2 * corrected(own / 2, other / 2, parts))


def corrected(own: _Lanes, other: _Lanes, parts: int) -> _Lanes:
    """The rule, written as a correction to `other`, so that close values keep their digits."""
    if parts == 2:  # Symmetric, so that both seats of a pair end with the same bits.
        mixed = own + other
        mixed *= 0.5
    else:
        mixed = own - other
        mixed /= parts
        mixed += other
    return mixed


def _weights(estimate: Estimate, count: int) -> NDArray[Any] | list[int]:
    weights: NDArray[Any] | list[int] = estimate.lanes[count:]
    if np.count_nonzero(weights) < len(weights):
        raise no_weight_error()
    return weights


def no_weight_error() -> UndefinedError:
    return UndefinedError("every weight is zero; give some agent a positive one", field="weight")


def negative_exponents(inputs: Floats, integers: Integers) -> Exponents | None:
    """The binary exponent of each negative integer, and 0 in other lanes. None if there is none."""
    exponents = None
    for lanes, mask in integers:
        if (is_negative := (inputs[lanes] < 0) & mask).any():
            exponents = np.zeros(len(inputs), np.uint8) if exponents is None else exponents
            exponents[lanes] = np.minimum(np.frexp(inputs[lanes])[1], 255) * is_negative
    return exponents


def make_whole(
    result: Floats, integers: Integers, negatives: Exponents | None, size: int, times: int
) -> None:
    """Turn 4.999999999999999 into 5 in `result`, which is `times` the mean of `size` agents.

    A mean of integers is moved to a whole number that lies within the rule's own rounding error.
    That error grows with the inputs' magnitudes. The result shows those, unless large inputs have
    cancelled. For that case, `negatives` has the exponent of each lane's most negative integer.
    """
    # A true mean of unweighted integers is whole, or at least 1 / size away from a whole number.
    most = 0.45 * times / size
    for lanes, mask in integers:
        for block in blocks(result[lanes]):
            part = result[lanes][block]
            magnitude = abs(part)
            if negatives is not None:
                exponents = negatives[lanes][block]
                magnitude += np.ldexp(2.0 * times, exponents) * (exponents > 0)
            nearest = np.rint(part) + 0.0
            is_near = abs(part - nearest) <= np.minimum(2.0**-52 * (8 + size) * magnitude, most)
            if not isinstance(mask, bool):
                is_near &= mask[block]
            np.copyto(part, nearest, where=is_near)


class Exact(Dividing):
    """Lanes hold the true estimate times `rule.denominator`, so nothing is ever rounded."""

    @staticmethod
    def start(ratios: Sequence[tuple[int, int]]) -> Estimate:
        """Scale fractions, whose denominators are powers of two, to integers with one unit."""
        bits = max([power for _, power in ratios]).bit_length()
        lanes = [numerator << bits - power.bit_length() for numerator, power in ratios]
        return Estimate(np.array(lanes, dtype=object), 1 - bits)

    def mix(
        self, own: Estimate, other: Estimate, step: int, steps: int, reuse: bool = False
    ) -> Estimate:
        exponent = min(own.exponent, other.exponent)
        times, surplus = whole_factors(step, steps)
        mixed = self.rescale(own, exponent) + times * self.rescale(other, exponent)
        return Estimate(mixed // surplus if surplus > 1 else mixed, exponent)

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        exponent = min(own.exponent, other.exponent)
        return Estimate(self.rescale(own, exponent) + self.rescale(other, exponent), exponent)

    @staticmethod
    def rescale(estimate: Estimate, exponent: int) -> Any:
        shift = estimate.exponent - exponent
        return estimate.lanes << shift if shift else estimate.lanes

    def encode(self, estimate: Estimate) -> Bytes:
        lanes = estimate.lanes.tolist()
        width = max(map(int.bit_length, lanes)) // 8 + 1
        body = [lane.to_bytes(width, "little", signed=True) for lane in lanes]
        return b"".join([EXACT_HEADER.pack(estimate.exponent, width), *body])

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        (exponent, width), from_bytes = exact_header(data, lanes), int.from_bytes
        each = struct.iter_unpack(f"{width}s", data[EXACT_HEADER.size :])
        integers = [from_bytes(lane, "little", signed=True) for (lane,) in each]
        return Estimate(np.array(integers, dtype=object), exponent)

    def max_bytes(self, lanes: int) -> int:
        return EXACT_HEADER.size + _MAX_INTEGER_BYTES * lanes

    def ratio(self, estimate: Estimate, count: int, times: int, narrow: Sequence[slice]) -> Floats:
        tops = [top * times for top in estimate.lanes[:count]]
        bottoms = list(_weights(estimate, count))
        bottoms = bottoms * count if len(bottoms) == 1 else bottoms
        try:
            # Python rounds the quotient of two integers correctly, subnormal ones included.
            result = np.array(list(map(operator.truediv, tops, bottoms)), np.float64)
        except OverflowError:
            return np.full(count, math.inf)
        for lanes in narrow:
            result[lanes] = list(map(_round_to_odd, tops[lanes], bottoms[lanes]))
        return result


def exact_header(data: Bytes, lanes: int) -> tuple[int, int]:
    """The exponent, and each lane's width. Raises ValueError unless `lanes` lanes follow."""
    start = EXACT_HEADER.size
    exponent, width = EXACT_HEADER.unpack_from(data) if len(data) >= start else (0, 0)
    if not width or len(data) != start + width * lanes or not MIN_EXPONENT <= exponent <= 0:
        raise ValueError("wrong length or exponent")
    return exponent, width


def _round_to_odd(top: int, bottom: int) -> float:
    """Round so that a second rounding, to a shorter float, equals rounding just once."""
    nearest = top / bottom
    numerator, power = nearest.as_integer_ratio()
    excess = top * power - numerator * bottom
    if excess == 0 or struct.pack("<d", nearest)[0] & 1:
        return nearest
    return math.nextafter(nearest, math.inf if excess > 0 else -math.inf)


class Extreme(Dividing):
    """The same pairings carry every value to every seat, so they also find an extreme."""

    def __init__(self, choose: np.ufunc) -> None:
        self._choose = choose

    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        return Estimate(self._choose(own.lanes, other.lanes))

    def spare(self, start: Estimate) -> Estimate:
        return start

    def ratio(self, estimate: Estimate, count: int, times: int, narrow: Sequence[slice]) -> Floats:
        # Adding zero also settles whether -0.0 or 0.0 won, which depends on the order of meeting.
        result: Floats = estimate.lanes[:count] + 0.0
        return result


def answers(lanes: NDArray[Any] | list[Any], count: int) -> Floats:
    """What seats would answer if asked now: NaN for one that no weight has reached yet."""
    lanes = np.array(lanes, object) if isinstance(lanes, list) else lanes
    tops, weights = lanes[..., :count], lanes[..., count:]
    found: Floats = (tops / np.where(weights == 0, 1, weights)).astype(np.float64)
    return np.where(weights == 0, math.nan, found)


def arithmetic_for(operation: str, exact: bool | None) -> Dividing:
    """`exact` is as in a spec, where None stands for a sum that only adds."""
    if operation in ("min", "max"):
        return Extreme(np.minimum if operation == "min" else np.maximum)
    return Added() if exact is None else Exact() if exact else Rounded()
