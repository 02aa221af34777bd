"""Keeps whole results whole in float64.

The rule divides, so a mean of integers can come out as 4.999999999999999. A result is moved to
the nearest whole number if it lies within the rule's own rounding error of it, which costs no
accuracy that was promised. That error is in proportion to the mean of the inputs' magnitudes: the
result itself, if no input is negative. Otherwise large inputs may have cancelled out of an agent's
sight, so estimates then carry, for each lane, the binary exponent of the most negative integer.
"""

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Exponents, Floats, blocks

Integers = list[tuple[slice, bool | NDArray[np.bool_]]]

_EPSILON = 2.0**-52


def negative_exponents(inputs: Floats, integers: Integers) -> Exponents | None:
    """For each lane of `inputs`, 0 unless it is a negative integer. None if there is none."""
    exponents = None
    for lanes, mask in integers:
        if (is_negative := (inputs[lanes] < 0) & mask).any():
            exponents = np.zeros(len(inputs), np.uint8) if exponents is None else exponents
            exponents[lanes] = np.minimum(np.frexp(inputs[lanes])[1], 255) * is_negative
    return exponents


def make_whole(
    result: Floats, integers: Integers, negatives: Exponents | None, size: int, times: int
) -> None:
    """Change `result`, which is `times` the mean of `size` agents, in the lanes of `integers`."""
    # Never so far as to mistake a true fraction of unweighted integers for rounding.
    most = 0.45 * times / size
    for lanes, mask in integers:
        for block in blocks(result[lanes]):
            part = result[lanes][block]
            magnitude = abs(part)
            if negatives is not None:
                exponents = negatives[lanes][block]
                magnitude += np.ldexp(2.0 * times, exponents) * (exponents > 0)
            nearest = np.rint(part) + 0.0
            is_near = abs(part - nearest) <= np.minimum(_EPSILON * (8 + size) * magnitude, most)
            if not isinstance(mask, bool):
                is_near &= mask[block]
            np.copyto(part, nearest, where=is_near)
