"""From a value's arrays and its weight to the lanes with which an average starts."""

import math
import operator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import MIN_EXPONENT, Estimate, Exact, Floats, blocks
from ..algorithm.whole import Integers, negative_exponents
from ..protocol.errors import BadValueError
from ..protocol.specs import LABELS_FOLLOW
from ..protocol.text import printable
from .forms import Pieces
from .leaves import NUMBER, Leaf, Part

# Below this, a product with a small weight has lost digits that the division would expose.
_SMALLEST_PRODUCT = 1e-300
_SMALL_WEIGHT = 1e-6
_CACHED_NUMBERS = 100_000


def described(leaf: Leaf) -> str:
    return (
        leaf.path + LABELS_FOLLOW + leaf.labels.text
        if leaf.labels and leaf.labels.text
        else leaf.path
    )


def all_finite(lanes: Floats) -> bool:
    if len(lanes) < 8:  # Several times faster than numpy on one number, the commonest case.
        return all(map(math.isfinite, lanes.tolist()))
    # A finite sum shows it in one pass, with no array of answers.
    with np.errstate(all="ignore"):
        return math.isfinite(np.einsum("i->", lanes)) or bool(np.isfinite(lanes).all())


def weight_parts(weight: object, parts: list[Part], by_label: bool) -> list[Part] | None:
    if weight is None:
        return None
    problem = "the weight must be one finite number, zero or more"
    try:
        weights = Pieces(weight, by_label).parts
        flat = as_floats(weights)
    except BadValueError:
        raise BadValueError(problem, field="weight") from None
    ours, theirs = ([(described(leaf), leaf.shape) for leaf, _ in p] for p in (weights, parts))
    if len(weights) == 1 and weights[0][0].labels and ours != theirs:
        raise BadValueError("the weight has labels or a unit", "; give a plain number", "weight")
    if ours not in ([("", ())], theirs) or (flat < 0).any():
        raise BadValueError(problem, field="weight")
    return weights


def _copy(parts: list[Part], count: int, room: int) -> Floats:
    """All the numbers as float64, followed by `room` ones. Refuses any that is not finite."""
    lanes = np.empty(count + room)
    lanes[count:] = 1.0
    at = 0
    for leaf, array in parts:
        target = lanes[at : at + array.size]
        at += array.size
        if array.size > _CACHED_NUMBERS and array.flags.c_contiguous:
            # Each block is checked while it is still in the cache.
            row = array.reshape(-1)
            for block in blocks(target):
                _copy_finite(row[block], target[block], leaf)
        else:
            _copy_finite(array, target, leaf)
    return lanes


def _copy_finite(array: NDArray[Any], target: Floats, leaf: Leaf) -> None:
    try:
        if array.dtype.itemsize <= 8 and array.dtype.kind != "O":
            target.reshape(array.shape)[...] = array
        else:
            with np.errstate(over="ignore"):
                target.reshape(array.shape)[...] = array
    except (OverflowError, ValueError):
        target[...] = math.inf
    if not all_finite(target):
        kind = "NaN" if np.isnan(target).any() else "infinity or a number beyond float64"
        raise BadValueError(
            f"the value{printable(leaf.path, 200)} holds {kind}", "; give finite numbers"
        )


def as_floats(parts: list[Part]) -> Floats:
    return _copy(parts, sum(array.size for _, array in parts), 0)


def unweighted_start(parts: list[Part], weights: list[Part] | None, count: int) -> Estimate:
    """The numbers as they were given, and then the weights."""
    factors = as_floats(weights) if weights else np.ones(1)
    lanes = _copy(parts, count, len(factors))
    lanes[count:] = factors
    return Estimate(lanes)


def rounded_start(
    parts: list[Part], weights: list[Part] | None, count: int, integers: Integers
) -> Estimate:
    if weights is None:
        if parts[0][0] is NUMBER and math.isfinite(parts[0][1]):
            return Estimate(np.array([parts[0][1].item(), 1.0]))
        lanes = _copy(parts, count, 1)
        return Estimate(lanes, 0, negative_exponents(lanes, integers))
    lanes = unweighted_start(parts, weights, count).lanes
    factors = lanes[count:]
    negatives = negative_exponents(lanes, integers)
    least = float(factors[factors > 0].min(initial=1.0))
    underflows = least < _SMALL_WEIGHT and (
        abs(lanes[:count]).min(initial=1.0, where=lanes[:count] != 0) < _SMALLEST_PRODUCT / least
    )
    with np.errstate(all="ignore"):
        lanes[:count] *= factors
    if underflows or not all_finite(lanes):
        raise BadValueError(
            "value times weight is outside the range of float64",
            "; scale the weights, or use exact mode",
            field="weight",
        )
    return Estimate(lanes, 0, negatives)


def exact_start(parts: list[Part], weights: list[Part] | None, count: int) -> Estimate:
    if weights is None and parts[0][0] is NUMBER and math.isfinite(number := parts[0][1].item()):
        return Exact.start([number.as_integer_ratio(), (1, 1)])
    _copy(parts, count, 0)
    values = [ratio for _, array in parts for ratio in _ratios(array)]
    factors = [ratio for _, array in weights for ratio in _ratios(array)] if weights else [(1, 1)]
    each = factors if len(factors) == count else factors * count
    lanes = [(a * c, b * d) for (a, b), (c, d) in zip(values, each, strict=True)] + factors
    lanes = [pair if pair[1].bit_count() == 1 else _reduced(*pair) for pair in lanes]
    if any(bottom.bit_count() != 1 or bottom >> -MIN_EXPONENT for _, bottom in lanes):
        raise BadValueError(
            "exact and private averages carry float64 and integers", "; convert other numbers first"
        )
    return Exact.start(lanes)


def _ratios(array: NDArray[Any]) -> list[tuple[int, int]]:
    return [
        x.as_integer_ratio() if hasattr(x, "as_integer_ratio") else (operator.index(x), 1)
        for x in array.ravel().tolist()
    ]


def _reduced(top: int, bottom: int) -> tuple[int, int]:
    return Fraction(top, bottom).as_integer_ratio()
