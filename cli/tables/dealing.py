"""Exact means of many floats, so that dealing a table among agents adds no rounding.

Every float is a whole number over a power of two. Adding numerators by denominator is therefore
exact, and far quicker than adding Fractions, which reduce at every step.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

from .model import Number


def weighted_mean(
    values: Sequence[Number], weights: Sequence[Number] | None
) -> tuple[Fraction, int | Fraction]:
    """Return the mean and the total weight. With no weight at all the mean is 0."""
    ratios = (value.as_integer_ratio() for value in values)
    if weights is None:
        return _sum(ratios) / len(values), len(values)
    shares = [weight.as_integer_ratio() for weight in weights]
    total = _sum(shares)
    if not total:
        return Fraction(0), 0
    products = ((a * c, b * d) for (a, b), (c, d) in zip(ratios, shares, strict=True))
    return _sum(products) / total, total.numerator if total.denominator == 1 else total


def _sum(ratios: Iterable[tuple[int, int]]) -> Fraction:
    sums: defaultdict[int, int] = defaultdict(int)
    for numerator, denominator in ratios:
        sums[denominator] += numerator
    common = max(sums)
    return Fraction(sum(part * (common // below) for below, part in sums.items()), common)
