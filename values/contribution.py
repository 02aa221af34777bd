"""One agent's checked input to one average, and how its last estimate becomes a result."""

import copy
import math
import numbers
import operator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import MIN_EXPONENT, Estimate, Exact, Floats, Rounded, arithmetic_for
from ..algorithm.whole import Integers, make_whole, negative_exponents
from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.specs import LABELS_FOLLOW, Operation, Spec, digest
from ..protocol.text import printable
from .forms import Pieces, put_together
from .leaves import NUMBER, Leaf, Part

MAX_NUMBERS = 2**25
MAX_EXACT_NUMBERS = 1_000_000
MAX_TAG_LENGTH = 200

# Below this, a product with a small weight has lost digits that the division would expose.
_SMALLEST_PRODUCT = 1e-300
_SMALL_WEIGHT = 1e-6


class Contribution:
    """Holds a copy of the input, from which the average can start over at any time.

    `weight` is one number or, for tables with gaps, one for each number of the value.
    """

    def __init__(
        self,
        value: object,
        operation: Operation = "average",
        weight: object = None,
        exact: bool = False,
        tag: str | int | None = None,
        by_label: bool = True,
    ) -> None:
        pieces = Pieces(value, by_label)
        self._form, parts = pieces.form, pieces.parts
        self._lanes: dict[str, slice] = {}
        self._narrow: list[slice] = []
        self._integers: Integers = []
        self.count = 0
        for leaf, array in parts:
            lanes = self._lanes[leaf.path] = slice(self.count, self.count + array.size)
            self.count += array.size
            if leaf.dtype.itemsize < 8:
                self._narrow.append(lanes)
            if leaf.integers is not False:
                self._integers.append((lanes, leaf.integers))
        if not parts or (isinstance(value, list | tuple) and not value):
            raise BadValueError("the value holds no numbers", "; give at least one")
        _check_count(self.count, exact)
        weights = _weight_parts(weight, parts, by_label)
        self.arithmetic = arithmetic_for(operation, exact)
        self._is_rounded = isinstance(self.arithmetic, Rounded)
        if exact:
            self.start = _exact_start(parts, weights, self.count)
        else:
            integers = self._integers if self._is_rounded else []
            self.start = _rounded_start(parts, weights, self.count, integers)
        self.spec = Spec(
            operation,
            bool(exact),
            _checked_tag(tag),
            len(self.start.lanes) - self.count,
            tuple([(_described(leaf), leaf.shape) for leaf, _ in parts]),
        )
        self.digest = digest(self.spec)
        self._by_position: Contribution | None = None
        if pieces.has_labels:
            self._by_position = Contribution(value, operation, weight, exact, tag, by_label=False)

    @property
    def has_labels(self) -> bool:
        return self._by_position is not None

    def for_revision_0(self) -> "Contribution":
        """The same input as version 0.1 would send it: by position, and with no `negatives`."""
        plain = copy.copy(self._by_position or self)
        plain.start = plain.start._replace(negatives=None)
        return plain

    def has_numbers_of(self, other: "Contribution") -> bool:
        ours, theirs = self.start, other.start
        return ours.exponent == theirs.exponent and np.array_equal(ours.lanes, theirs.lanes)

    def finish(self, estimate: Estimate, size: int) -> tuple[Any, Floats]:
        """The result in the input's form, and flat. Raises UndefinedError if there is none."""
        times = size if self.spec.operation == "sum" else 1
        flat = self.arithmetic.ratio(estimate, self.count, times, self._narrow)
        if not _all_finite(flat):
            raise UndefinedError("the result overflows float64; scale the inputs down")
        if self._integers and self._is_rounded:
            make_whole(flat, self._integers, estimate.negatives, size, times)
        return self.restore(flat), flat

    def has_rounded_an_extreme(self, flat: Floats) -> bool:
        """Whether a minimum or maximum of integers may be a value that nobody gave."""
        if self.spec.operation not in ("min", "max"):
            return False
        return any(((abs(flat[lanes]) >= 2**53) & mask).any() for lanes, mask in self._integers)

    def restore(self, flat: Floats) -> Any:
        return put_together(self._form, flat, self._lanes)


def _described(leaf: Leaf) -> str:
    return (
        leaf.path + LABELS_FOLLOW + leaf.labels.text
        if leaf.labels and leaf.labels.text
        else leaf.path
    )


def _all_finite(lanes: Floats) -> bool:
    if len(lanes) < 8:  # Several times faster than numpy on one number, the commonest case.
        return all(map(math.isfinite, lanes.tolist()))
    return bool(np.isfinite(lanes).all())


def _check_count(count: int, exact: bool) -> None:
    limit = MAX_EXACT_NUMBERS if exact else MAX_NUMBERS
    if count > limit:
        raise BadValueError(
            f"the value holds {count:,} numbers, and the limit{' in exact mode' * exact} is "
            f"{limit:,}",
            "; average it in parts",
        )


def _checked_tag(tag: object) -> str | None:
    if tag is None:
        return None
    text = str(tag) if isinstance(tag, str | numbers.Integral) else None
    if text is None or len(text) > MAX_TAG_LENGTH or not text.isprintable():
        raise BadValueError(
            f"a tag is an integer, or printable text of at most {MAX_TAG_LENGTH} characters",
            field="tag",
        )
    return text


def _weight_parts(weight: object, parts: list[Part], by_label: bool) -> list[Part] | None:
    if weight is None:
        return None
    problem = "the weight must be one finite number, zero or more"
    try:
        weights = Pieces(weight, by_label).parts
        flat = _copy(weights, sum(array.size for _, array in weights), 0)
    except BadValueError:
        raise BadValueError(problem, field="weight") from None
    ours, theirs = ([(_described(leaf), leaf.shape) for leaf, _ in p] for p in (weights, parts))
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
        try:
            if array.dtype.itemsize <= 8 and array.dtype.kind != "O":
                target.reshape(leaf.shape)[...] = array
            else:
                with np.errstate(over="ignore"):
                    target.reshape(leaf.shape)[...] = array
        except (OverflowError, ValueError):
            target[...] = math.inf
        if not _all_finite(target):
            kind = "NaN" if np.isnan(target).any() else "infinity or a number beyond float64"
            raise BadValueError(
                f"the value{printable(leaf.path, 200)} holds {kind}", "; give finite numbers"
            )
    return lanes


def _rounded_start(
    parts: list[Part], weights: list[Part] | None, count: int, integers: Integers
) -> Estimate:
    if weights is None:
        if parts[0][0] is NUMBER and math.isfinite(parts[0][1]):
            return Estimate(np.array([parts[0][1].item(), 1.0]))
        lanes = _copy(parts, count, 1)
        return Estimate(lanes, 0, negative_exponents(lanes, integers))
    factors = _copy(weights, sum(array.size for _, array in weights), 0)
    lanes = _copy(parts, count, len(factors))
    lanes[count:] = factors
    negatives = negative_exponents(lanes, integers)
    least = float(factors[factors > 0].min(initial=1.0))
    underflows = least < _SMALL_WEIGHT and (
        abs(lanes[:count]).min(initial=1.0, where=lanes[:count] != 0) < _SMALLEST_PRODUCT / least
    )
    with np.errstate(all="ignore"):
        lanes[:count] *= factors
    if underflows or not _all_finite(lanes):
        raise BadValueError(
            "value times weight is outside the range of float64",
            "; scale the weights, or use exact mode",
            field="weight",
        )
    return Estimate(lanes, 0, negatives)


def _exact_start(parts: list[Part], weights: list[Part] | None, count: int) -> Estimate:
    _copy(parts, count, 0)
    values = [ratio for _, array in parts for ratio in _ratios(array)]
    factors = [ratio for _, array in weights for ratio in _ratios(array)] if weights else [(1, 1)]
    each = factors if len(factors) == count else factors * count
    lanes = [(a * c, b * d) for (a, b), (c, d) in zip(values, each, strict=True)] + factors
    lanes = [pair if pair[1].bit_count() == 1 else _reduced(*pair) for pair in lanes]
    if any(bottom.bit_count() != 1 or bottom >> -MIN_EXPONENT for _, bottom in lanes):
        raise BadValueError(
            "exact mode carries float64 and integers", "; convert other numbers first"
        )
    return Exact.start(lanes)


def _ratios(array: NDArray[Any]) -> list[tuple[int, int]]:
    return [
        x.as_integer_ratio() if hasattr(x, "as_integer_ratio") else (operator.index(x), 1)
        for x in array.ravel().tolist()
    ]


def _reduced(top: int, bottom: int) -> tuple[int, int]:
    return Fraction(top, bottom).as_integer_ratio()
