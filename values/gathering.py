"""An input to `median` or `gather`, for which every member gets all inputs, bit for bit."""

import copy
import numbers
from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import NDArray

from ..algorithm.arithmetic import Estimate, Floats
from ..algorithm.gathered import Gathered, medians
from ..algorithm.plan import Plan, Seats
from ..protocol.errors import BadValueError, UndefinedError
from ..protocol.specs import GATHERING, Operation, digest
from ..protocol.text import printable
from . import limits, starts
from .contribution import Contribution, Finished
from .figures import MAX_WHOLE_NUMBERS, figures_of
from .forms import Pieces


class Gathering(Contribution):
    """Its estimate has a row for each member, so it takes seats only `among` some."""

    _OPERATIONS = GATHERING
    _members: Sequence[int]

    def __init__(
        self,
        value: object,
        operation: Operation,
        tag: str | int | None = None,
        private: bool = False,
    ) -> None:
        limits.check_gathered(limits.count_numbers(value, {}), 1)
        pieces = Pieces(value)
        parts = pieces.parts
        super().__init__(pieces, operation, tag=tag, private=private)
        self.numbers: Floats = self.start.lanes[: self.count]
        for leaf, array in parts:
            if not _is_unrounded(array.ravel(), self.numbers[self._lanes[leaf.path]]):
                raise BadValueError(
                    f"the value{printable(leaf.path, 200)} holds a number that float64 would round",
                    f", such as an integer past 2**53, and {operation} keeps every bit; subtract "
                    "a common offset, or convert it to a float first",
                )
        self.spec = self.spec._replace(weights=0)
        if operation == "gather":
            # Each input comes back in the caller's type, which must not round it.
            shapes = tuple(leaf.described_with_type(leaf.type_name) for leaf, _ in parts)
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
        return plan.seats(place, Gathered.start(self.numbers, place, plan.size), Gathered())

    def finish(self, estimate: Estimate, size: int) -> Finished:
        return self.finish_table(Gathered.table(estimate, size))

    def finish_table(self, table: Floats) -> Finished:
        """From the numbers of every member, a row each."""
        if not starts.all_finite(flat := table.ravel()):
            raise UndefinedError("some input arrived damaged, or not at all")
        if self.spec.operation == "median":
            result = self.restore(flat := medians(table))
        else:
            result = dict(zip(self._members, map(self.restore, table), strict=True))
        return Finished(result, flat, figures_of(flat) if len(flat) > MAX_WHOLE_NUMBERS else None)


def _is_unrounded(given: NDArray[Any], held: Floats) -> bool:
    if given.dtype.kind == "f":
        return bool((given == held).all())
    doubtful = slice(None) if given.dtype.kind == "O" else abs(held) >= 2**53
    # Python compares its own integers with floats exactly, and numpy does not.
    exact = (int(x) if isinstance(x, numbers.Integral) else x for x in given[doubtful])
    return all(x == y for x, y in zip(exact, held[doubtful].tolist(), strict=True))
