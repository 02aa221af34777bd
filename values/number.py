"""The commonest input: one float with no weight. It needs none of the work that arrays do."""

import math

import numpy as np

from ..algorithm.arithmetic import Estimate
from ..protocol.specs import digest
from .contribution import Contribution, Finished
from .limits import checked_tag

_ZERO, _PRIVATE_ZERO = Contribution(0.0), Contribution(0.0, private=True)


class OneNumber(Contribution):
    """The same as `Contribution(value, tag=tag)` for a finite float, and much quicker."""

    count, extent, arithmetic = _ZERO.count, _ZERO.extent, _ZERO.arithmetic
    spec, digest = _ZERO.spec, _ZERO.digest
    _form, _lanes = _ZERO._form, _ZERO._lanes
    is_private, hidden_bound, _by_position = False, None, None

    def __init__(self, value: float, tag: str | int | None) -> None:
        self.start = self._start(value)
        if tag is not None:
            self.spec = self.spec._replace(tag=checked_tag(tag))
            self.digest = digest(self.spec)

    @staticmethod
    def _start(value: float) -> Estimate:
        return Estimate(np.array((value, 1.0)))

    def finish(self, estimate: Estimate, size: int) -> Finished:
        total, weight = estimate.lanes.tolist()
        if weight and math.isfinite(mean := total / weight):
            return Finished(mean)
        return _ZERO.finish(estimate, size)  # It raises the right error.


class OnePrivateNumber(OneNumber):
    """The same as `Contribution(value, tag=tag, private=True)` for a finite float."""

    extent, arithmetic = _PRIVATE_ZERO.extent, _PRIVATE_ZERO.arithmetic
    spec, digest = _PRIVATE_ZERO.spec, _PRIVATE_ZERO.digest
    is_private = True

    @staticmethod
    def _start(value: float) -> Estimate:
        top, power = value.as_integer_ratio()
        return Estimate(np.array((top, power), dtype=object), 1 - power.bit_length())

    def finish(self, estimate: Estimate, size: int) -> Finished:
        total, weight = estimate.lanes.tolist()
        try:
            return Finished(total / weight)  # Python rounds a quotient of integers correctly.
        except (OverflowError, ZeroDivisionError):
            return _PRIVATE_ZERO.finish(estimate, size)  # It raises the right error.
