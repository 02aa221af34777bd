"""From a value's arrays and its weight to the lanes with which an average starts."""

import math
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Rational
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import (
    MIN_EXPONENT,
    Estimate,
    Exact,
    Floats,
    Integers,
    negative_exponents,
)
from ..protocol.errors import BadValueError
from .forms import SplitValue
from .leaves import Part, all_finite, bad_leaf
from .limits import check_count, count_numbers

# Below this, a product with a small weight has lost digits that the division would expose.
_SMALLEST_PRODUCT = 1e-300
_SMALL_WEIGHT = 1e-6
# A weight below any float64 would leave too few digits of a number that `_in_binary` rounds.
_LEAST_WEIGHT = Fraction(1, 2**1074)


def checked_weight(weight: object, parts: list[Part]) -> list[Part]:
    """The parts of a weight, which is one number, or else has the same form as `parts`."""
    problem = "the weight must be one finite number, zero or more"
    try:
        check_count(count_numbers(weight, {}))
        weights = SplitValue(weight).parts
        ours, theirs = ([leaf.described() for leaf, _ in side] for side in (weights, parts))
        if ours in ([("", ())], theirs) and not (unweighted_lanes(weights) < 0).any():
            return weights
    except BadValueError:
        raise BadValueError(problem, field="weight") from None
    if len(ours) == 1 and weights[0][0].labels and ours != theirs:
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
            raise bad_leaf(leaf.path, f"holds {kind}", "; give finite numbers")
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
    if weights:
        each = factors if len(factors) == count else factors * count
        values = [(a * c, b * d) for (a, b), (c, d) in zip(values, each, strict=True)]
    lanes = values + factors
    if any(array.dtype.kind == "O" or array.itemsize > 8 for _, array in parts + (weights or [])):
        if any(0 < Fraction(*factor) < _LEAST_WEIGHT for factor in factors):
            raise BadValueError("a weight is too small for float64", "; scale them", "weight")
        lanes = [_in_binary(Fraction(*lane)) for lane in lanes]
    return Exact.start(lanes)


def _in_binary(number: Fraction) -> tuple[int, int]:
    """Round a number such as 1/3, which never ends in binary, over 1,000 bits below any float64.

    It is rounded upwards, so that numbers which cancel give 0.0 and not -0.0.
    """
    unit = 1 << -MIN_EXPONENT
    return Fraction(math.ceil(number * unit), unit).as_integer_ratio()


def _ratios(array: NDArray[Any]) -> list[tuple[int, int]]:
    numbers = array.ravel().tolist()
    if array.dtype.kind == "O":
        return list(map(_ratio, numbers))
    return [number.as_integer_ratio() for number in numbers]


def _ratio(number: Any) -> tuple[int, int]:
    if isinstance(number, Rational):
        return int(number.numerator), int(number.denominator)
    if isinstance(number, Decimal) and number.adjusted() < MIN_EXPONENT:
        return 0, 1  # Its denominator could take hours to write out.
    top, bottom = (
        number if hasattr(number, "as_integer_ratio") else float(number)
    ).as_integer_ratio()
    return int(top), int(bottom)


def rounded_at(given: NDArray[Any], held: Floats) -> list[int]:
    """The positions of the numbers in `given` that `held`, their float64 copy, has rounded."""
    flat = given.ravel()
    if flat.dtype.kind == "f":
        return [*map(int, np.flatnonzero(flat != held))]
    doubtful = np.flatnonzero((abs(held) >= 2**53) | (flat.dtype.kind == "O")).tolist()
    # Python compares its own integers with floats exactly, and numpy does not.
    exact = (int(x) if isinstance(x, Integral) else x for x in flat[doubtful])
    return [at for at, number in zip(doubtful, exact, strict=True) if number != held.item(at)]
