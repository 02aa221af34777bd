"""The few figures that stand for a result which is too large to send to the coordinator."""

import math

import numpy as np

from ..algorithm.arithmetic import Floats, blocks

Figures = dict[str, float]

# A result of more numbers than this is always too large.
MAX_WHOLE_NUMBERS = 256


def figures_of(flat: Floats) -> Figures | None:
    """None unless every number is finite."""
    with np.errstate(all="ignore"):
        # Block by block, so that the array comes through the cache only once.
        parts = (flat[block] for block in blocks(flat))
        lows, highs, sums = np.array([(p.min(), p.max(), np.einsum("i->", p)) for p in parts]).T
        low, high, mean = float(lows.min()), float(highs.max()), float(sums.sum()) / len(flat)
        if not (math.isfinite(low) and math.isfinite(high)):
            return None
        if not math.isfinite(mean):
            mean = float((flat / len(flat)).sum())
    return {"count": len(flat), "min": low, "max": high, "mean": min(high, max(low, mean))}
