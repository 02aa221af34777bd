"""An input to `median` or `gather`, for which every member gets all inputs, bit for bit.

The estimate is a table of float64, with a row for each place. A number that has not arrived has all
its bits set, which is a NaN and so no input. Pooling is then a bitwise AND, which never rounds.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import Estimate, Floats, Words
from ..algorithm.plan import Plan, Seats
from ..protocol.errors import UndefinedError
from ..protocol.specs import Operation, digest
from . import limits, starts
from .contribution import Contribution, Finished
from .figures import MAX_WHOLE_NUMBERS, figures_of
from .forms import SplitValue
from .leaves import all_finite, bad_leaf

_NOT_ARRIVED = -1
_ALL_BUT_SIGN = 2**63 - 1


class _Table(Words):
    _combine = np.bitwise_and

    def spare(self, start: Estimate) -> Estimate:
        return Estimate(np.full_like(start.lanes, _NOT_ARRIVED))


class Gathering(Contribution):
    """The size of its table depends on the members, so call `among` before `begin`."""

    _members: Sequence[int]

    def __init__(
        self,
        value: object,
        operation: Operation,
        tag: str | int | None = None,
        private: bool = False,
    ) -> None:
        limits.check_gathered(limits.count_numbers(value, {}), 1)
        split = SplitValue(value)
        super().__init__(split, operation, tag=tag, private=private)
        self.numbers: Floats = self.start.lanes[: self.count]
        for leaf, array in split.parts:
            if starts.rounded_at(array, self.numbers[self._lanes[leaf.path]]):
                cure = (
                    f", such as an integer past 2**53, and {operation} keeps every bit; subtract "
                    "a common offset, or convert it to a float first"
                )
                raise bad_leaf(leaf.path, "holds a number that float64 would round", cure)
        self.spec = self.spec._replace(weights=0)
        if operation == "gather":
            # Each input comes back in the caller's type, which must not round it.
            shapes = tuple(leaf.described(leaf.type_name) for leaf, _ in split.parts)
            self.spec = self.spec._replace(shapes=shapes)
        self.digest = digest(self.spec)

    def among(self, members: Sequence[int]) -> Self:
        """The same input on a ring of these ids. Raises BadValueError if they are too many."""
        limits.check_gathered(self.count, len(members))
        seated = copy.copy(self)
        seated._members, seated.extent = members, (len(members) * self.count, False)
        return seated

    def has_numbers_of(self, other: Contribution) -> bool:
        return isinstance(other, Gathering) and self.numbers.tobytes() == other.numbers.tobytes()

    def seats(self, plan: Plan, place: int) -> Seats:
        table = np.full((plan.size, self.count), _NOT_ARRIVED, np.int64)
        table[place - 1] = self.numbers.view(np.int64)
        return plan.seats(place, Estimate(table.ravel()), _Table())

    def finish(self, estimate: Estimate, size: int) -> Finished:
        bits = estimate.lanes.astype(np.int64)  # A copy, since the estimate may be sent again.
        return self.finish_table(bits.view(np.float64).reshape(size, -1))

    def finish_table(self, table: Floats) -> Finished:
        """The result, from a table with a row of numbers for each member."""
        if not all_finite(flat := table.ravel()):
            raise UndefinedError("some input arrived damaged, or not at all")
        if self.spec.operation == "median":
            result = self.restore(flat := medians(table))
        else:
            result = dict(zip(self._members, map(self.restore, table), strict=True))
        return Finished(result, flat, figures_of(flat) if len(flat) > MAX_WHOLE_NUMBERS else None)


def medians(table: Floats) -> Floats:
    """For each column, the middle number, or the midpoint of the middle two."""
    middle = [(len(table) - 1) // 2, len(table) // 2]
    # As integers, -0.0 comes before 0.0, so every machine picks the same one of the two.
    ranked = np.partition(_in_order(table.view(np.int64)), middle, axis=0)
    low, high = _in_order(ranked[middle]).view(np.float64)
    with np.errstate(all="ignore"):
        midpoints = (low + high) / 2
        # Halving first would lose the last bit of a subnormal, so it is only for an overflow.
        found: Floats = np.where(np.isfinite(midpoints), midpoints, low / 2 + high / 2)
    return found


def _in_order(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """From the bits of floats to integers that sort as they do, or back again."""
    return bits ^ (bits >> 63 & _ALL_BUT_SIGN)
