"""The update rule in float64, on exact integers, and as minimum and maximum.

An estimate is a row of lanes: each number times its weight, then the weight. All lanes follow
the same rule, and the result is their ratio. That one division yields the weighted mean, undoes
the dilution by a spare seat (weight 0), and cancels the denominator of exact estimates.
"""

import math
import operator
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..protocol.errors import UndefinedError
from .rule import divisor, whole_factors

Floats = NDArray[np.float64]
Exponents = NDArray[np.uint8]
Bytes = bytes | memoryview
_Lanes = TypeVar("_Lanes", float, Floats)

# Mixing in blocks keeps temporaries in the cache, and off an agent's peak memory.
_BLOCK = 32_768
EXACT_HEADER = struct.Struct("<iI")
# A product of two floats spans under 4,200 bits; the rest is room for the rule's multiples.
_MAX_INTEGER_BYTES = 560
MIN_EXPONENT = -2200


class Estimate(NamedTuple):
    """What a seat holds. Exact lanes are Python integers, in units of 2**exponent."""

    lanes: NDArray[Any]
    exponent: int = 0
    # In float64, if some input was a negative integer; see `whole`.
    negatives: Exponents | None = None
    # Its lanes may yet be sent again, and so must not change.
    is_offered: bool = False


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

        With `reuse`, the outcome may take the place of `other`.
        """

    def pool_encoded(self, own: Bytes, received: Bytes, lanes: int) -> Bytes:
        """Pool two equal groups, from bytes to bytes. The buffer of `received` may be reused."""
        ours, theirs = self.decode(own, lanes), self.decode(received, lanes)
        return self.encode(self.pool(ours, theirs, 2, reuse=True))

    def mix(
        self, own: Estimate, other: Estimate, step: int, steps: int, reuse: bool = False
    ) -> Estimate:
        """The seat's estimate after `step`. With `reuse`, it may take the place of `other`."""
        return self.pool(own, other, divisor(step, steps), reuse)

    def meet(self, first: Estimate, second: Estimate, step: int, steps: int) -> list[Estimate]:
        """Step an agent's own two seats. Both halves read the estimates from before the step.

        After step 1 both are fresh from the wire, and their buffers may be reused.
        """
        return [self.mix(first, second, step, steps), self.mix(second, first, step, steps)]

    def spare(self, start: Estimate) -> Estimate:
        return Estimate(np.zeros_like(start.lanes), start.exponent)

    def encode(self, estimate: Estimate) -> Bytes:
        data = estimate.lanes.astype(self.wire_type, copy=False).data.cast("B")
        return data if estimate.negatives is None else b"".join([data, estimate.negatives.data])

    def decode(self, data: Bytes, lanes: int) -> Estimate:
        """Raises ValueError unless `data` holds exactly `lanes` lanes."""
        if len(data) == 8 * lanes:
            return Estimate(np.frombuffer(data, self.wire_type))
        if len(data) != self.max_bytes(lanes):
            raise ValueError("wrong length")
        negatives = np.frombuffer(data, np.uint8, offset=8 * lanes).copy()
        return Estimate(np.frombuffer(data, self.wire_type, lanes), 0, negatives)

    def max_bytes(self, lanes: int) -> int:
        return self.max_lane_bytes * lanes


class Dividing(Arithmetic):
    """An arithmetic that can follow the paper's rule with `mix`, and give a result."""

    follows_rule = True

    @abstractmethod
    def ratio(self, estimate: Estimate, count: int, times: int, narrow: Sequence[slice]) -> Floats:
        """`times` the first `count` lanes over their weights. It may take a large one's place.

        The caller rounds the lanes in `narrow` once more, to a shorter float.
        """


class Rounded(Dividing):
    def pool(self, own: Estimate, other: Estimate, parts: int, reuse: bool = False) -> Estimate:
        """A mean rather than a sum, which could overflow."""
        if reuse and _is_worth_reusing(lanes := other.lanes):
            for block in blocks(lanes):
                lanes[block] = _blend(own.lanes[block], lanes[block], parts)
        else:
            lanes = _blend(own.lanes, other.lanes, parts)
        return Estimate(lanes, 0, pooled_negatives(own, other))

    def meet(self, first: Estimate, second: Estimate, step: int, steps: int) -> list[Estimate]:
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


def blocks(lanes: NDArray[Any]) -> list[slice]:
    return [slice(at, at + _BLOCK) for at in range(0, len(lanes), _BLOCK)]


def _blend(own: Floats, other: Floats, parts: int) -> Floats:
    """The rule as a correction to `other`, which keeps the digits of values that lie close."""
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return corrected(own, other, parts)
    except FloatingPointError:
        with np.errstate(all="ignore"):
            mixed = corrected(own, other, parts)
            return np.where(np.isfinite(mixed), mixed, 2 * corrected(own / 2, other / 2, parts))


def corrected(own: _Lanes, other: _Lanes, parts: int) -> _Lanes:
    if parts == 2:  # Symmetric, so that both seats of a pair end with the same bits.
        mixed = own + other
        mixed *= 0.5
    else:
        mixed = own - other
        mixed /= parts
        mixed += other
    return mixed


def _weights(estimate: Estimate, count: int) -> NDArray[Any]:
    weights = estimate.lanes[count:]
    if np.count_nonzero(weights) < len(weights):
        raise UndefinedError("every weight is zero; give some agent a positive one", field="weight")
    return weights


class Exact(Dividing):
    """Lanes hold the true estimate times `rule.denominator`, so nothing is ever rounded."""

    @staticmethod
    def start(ratios: Sequence[tuple[int, int]]) -> Estimate:
        """Scale numbers, given as (numerator, a power of two), to integers."""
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
    def rescale(estimate: Estimate, exponent: int) -> NDArray[Any]:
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
        tops = [top * times for top in estimate.lanes[:count].tolist()]
        bottoms = _weights(estimate, count).tolist()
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
    """The exponent and the width. Raises ValueError unless just so many lanes follow."""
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


def answers(lanes: NDArray[Any], count: int) -> Floats:
    """What seats would answer if asked now: NaN for one that no weight has reached yet."""
    tops, weights = lanes[..., :count], lanes[..., count:]
    found: Floats = (tops / np.where(weights == 0, 1, weights)).astype(np.float64)
    return np.where(weights == 0, math.nan, found)


def arithmetic_for(operation: str, exact: bool | None) -> Dividing:
    """`exact` is as in a spec, where None stands for a sum that only adds."""
    if operation in ("min", "max"):
        return Extreme(np.minimum if operation == "min" else np.maximum)
    return Added() if exact is None else Exact() if exact else Rounded()
