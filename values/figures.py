"""The few figures that stand for a result which is too large to send to the coordinator."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import Floats, blocks

Figures = dict[str, float]

# A result of more numbers than this is never reported whole.
MAX_WHOLE_NUMBERS = 256


class Tally:
    """Works out the figures block by block, while each block is in the cache."""

    def __init__(self) -> None:
        self._count, self._low, self._high = 0, math.inf, -math.inf
        self._means: list[tuple[int, float]] = []
        # The numbers themselves, while they are few.
        self.few: list[float] = []

    def add(self, block: NDArray[Any]) -> bool:
        """Count a block in, and tell whether all its numbers are finite."""
        if not block.size:
            return True
        with np.errstate(all="ignore"):
            low, high = float(block.min()), float(block.max())
            mean = float(np.einsum(block, range(block.ndim), [])) / block.size
            mean = mean if math.isfinite(mean) else float((block / block.size).sum())
        self._low, self._high = min(self._low, low), max(self._high, high)
        self._count += block.size
        if self._count <= MAX_WHOLE_NUMBERS:
            self.few += block.ravel().tolist()
        self._means.append((block.size, min(high, max(low, mean))))
        return math.isfinite(low) and math.isfinite(high)

    def figures(self) -> Figures:
        low, high = (self._low, self._high) if self._count else (0.0, 0.0)
        mean = sum(size / self._count * mean for size, mean in self._means)
        return {"count": self._count, "min": low, "max": high, "mean": min(high, max(low, mean))}


def figures_of(flat: Floats) -> Figures | None:
    """None unless every number is finite."""
    tally = Tally()
    return tally.figures() if all(tally.add(flat[block]) for block in blocks(flat)) else None
