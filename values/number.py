"""The commonest input: one float with no weight. It needs none of the work that arrays do."""

import functools
import math

import numpy as np

from ..algorithm.arithmetic import MIN_EXPONENT, Estimate, Exact
from ..algorithm.plan import Plan, Seats
from ..protocol.specs import digest
from .contribution import Contribution, Finished
from .limits import checked_tag

_ZERO, _PRIVATE_ZERO = Contribution(0.0), Contribution(0.0, private=True)
_WIDE_ONE = 1 << -MIN_EXPONENT


class _Float(Contribution):
    """What is the same for every float is worked out once, for zero."""

    count, _form, _lanes = _ZERO.count, _ZERO._form, _ZERO._lanes
    hidden_bound, _by_position = None, None

    def __init__(self, value: float, tag: str | int | None) -> None:
        self._value = value
        if tag is not None:
            self.spec = self.spec._replace(tag=checked_tag(tag))
            self.digest = digest(self.spec)


class OneNumber(_Float):
    """The same as `Contribution(value, tag=tag)` for a finite float, and much quicker."""

    extent, arithmetic = _ZERO.extent, _ZERO.arithmetic
    spec, digest = _ZERO.spec, _ZERO.digest
    is_private = False

    @functools.cached_property
    def start(self) -> Estimate:  # type: ignore[override]
        return Estimate(np.array((self._value, 1.0)))

    def seats(self, plan: Plan, place: int) -> Seats:
        return plan.number_seats(place, self._value)

    def finish_seats(self, seats: Seats, size: int) -> Finished:
        total, weight = seats.listed_outcome()
        if weight and math.isfinite(mean := total / weight):
            return Finished(mean)
        return _ZERO.finish(Estimate(np.array((total, weight))), size)  # It raises the right error.


class OnePrivateNumber(_Float):
    """The same as `Contribution(value, tag=tag, private=True)` for a finite float."""

    extent, arithmetic = _PRIVATE_ZERO.extent, _PRIVATE_ZERO.arithmetic
    spec, digest = _PRIVATE_ZERO.spec, _PRIVATE_ZERO.digest
    is_private = True

    @functools.cached_property
    def start(self) -> Estimate:  # type: ignore[override]
        return Exact.start([self._value.as_integer_ratio(), (1, 1)])

    def wide_lanes(self) -> list[int]:
        top, power = self._value.as_integer_ratio()
        return [top << 1 - power.bit_length() - MIN_EXPONENT, _WIDE_ONE]

    def finish_seats(self, seats: Seats, size: int) -> Finished:
        total, weight = lanes = seats.listed_outcome()
        try:
            return Finished(total / weight)  # Python rounds a quotient of integers correctly.
        except (OverflowError, ZeroDivisionError):
            estimate = Estimate(np.array(lanes, dtype=object))
            return _PRIVATE_ZERO.finish(estimate, size)  # It raises the right error.
