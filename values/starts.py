"""From a value's arrays and its weight to the lanes with which an average starts."""

import math
import operator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import MIN_EXPONENT, Estimate, Exact, Floats
from ..algorithm.whole import Integers, negative_exponents
from ..protocol.errors import BadValueError
from ..protocol.text import printable
from .forms import Pieces
from .leaves import Part
from .limits import check_count, count_numbers

# Below this, a product with a small weight has lost digits that the division would expose.
_SMALLEST_PRODUCT = 1e-300
_SMALL_WEIGHT = 1e-6


def all_finite(lanes: Floats) -> bool:
    if len(lanes) < 8:  # Several times faster than numpy.
        return all(map(math.isfinite, lanes.tolist()))
    # A finite sum shows it in one pass, with no array of answers.
    with np.errstate(all="ignore"):
        return math.isfinite(np.einsum("i->", lanes)) or bool(np.isfinite(lanes).all())


def checked_weight(weight: object, parts: list[Part]) -> Pieces:
    problem = "the weight must be one finite number, zero or more"
    try:
        check_count(count_numbers(weight, {}), exact=False)
        pieces = weight if isinstance(weight, Pieces) else Pieces(weight)
        ours, theirs = ([leaf.described for leaf, _ in p] for p in (pieces.parts, parts))
        if ours in ([("", ())], theirs) and not (unweighted_lanes(pieces.parts) < 0).any():
            return pieces
    except BadValueError:
        raise BadValueError(problem, field="weight") from None
    if len(ours) == 1 and pieces.parts[0][0].labels and ours != theirs:
        raise BadValueError("the weight has labels or a unit", "; give a plain number", "weight")
    raise BadValueError(problem, field="weight")


def unweighted_lanes(parts: list[Part], weights: list[Part] | None = None) -> Floats:
    """The numbers as float64, and then the weights, or 1. Refuses any that is not finite."""
    count = sum(array.size for _, array in parts)
    factors = unweighted_lanes(weights)[:-1] if weights else (1.0,)
    lanes = np.empty(count + len(factors))
    lanes[count:] = factors
    at = 0
    for leaf, array in parts:
        target = lanes[at : at + array.size]
        at += array.size
        try:
            with np.errstate(over="ignore"):
                target.reshape(array.shape)[...] = array
        except (OverflowError, ValueError):
            target[...] = math.inf
        if not all_finite(target):
            kind = "NaN" if np.isnan(target).any() else "infinity or a number beyond float64"
            raise BadValueError(
                f"the value{printable(leaf.path, 200)} holds {kind}", "; give finite numbers"
            )
    return lanes


def rounded_start(
    parts: list[Part], weights: list[Part] | None, count: int, integers: Integers
) -> Estimate:
    lanes = unweighted_lanes(parts, weights)
    factors, negatives = lanes[count:], negative_exponents(lanes, integers)
    if weights is None:
        return Estimate(lanes, 0, negatives)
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
    unweighted_lanes(parts)  # Refuses what is not finite.
    values = [ratio for _, array in parts for ratio in _ratios(array)]
    factors = [ratio for _, array in weights for ratio in _ratios(array)] if weights else [(1, 1)]
    each = factors if len(factors) == count else factors * count
    lanes = [(a * c, b * d) for (a, b), (c, d) in zip(values, each, strict=True)] + factors
    lanes = [(a, b) if b.bit_count() == 1 else Fraction(a, b).as_integer_ratio() for a, b in lanes]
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
