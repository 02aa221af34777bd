"""A large narrow average that works on its caller's own arrays, one segment at a time.

In float32, partners are sent parts of the input and of `out`, and theirs are received into `out`.
Otherwise each segment is packed just before it is sent, and written to `out` once it is finished.

The state machine may keep a contribution after its call has ended. So a call ends in these steps:

1. The machine copies the few segments that it holds (`AgentMachine.release_arrays`).
2. If the average may yet be resumed or committed, the caller calls `keep_copies` for the rest.
3. The caller calls `give_back`, and then returns or raises.

A second Ctrl-C can skip the first two. Nothing that is read after that can count: the agent does
not finish, and if it has finished already, it sends nothing again.
"""

import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from ..algorithm.narrow import Lanes
from ..protocol.errors import WithdrawnError
from .contribution import Contribution
from .layout import Arrays
from .narrowing import Narrowing, Results


class BorrowedResult(NamedTuple):
    """Stands for a result that may lie in `out`. `get` gives it, or None if it is gone."""

    get: Callable[[], Any]


class Borrowing(Narrowing):
    """It may write to the `outputs`. Without `reads_in_place`, it copies the input at once."""

    borrows = True

    def __init__(self, *arguments: Any, reads_in_place: bool, outputs: Arrays) -> None:
        self._reads_in_place, self._outputs = reads_in_place, outputs
        self._inputs: Arrays = {}
        # Those of its latest try, from when one has begun.
        self._results: Results | None = None
        self._is_finished = False
        # Whether it has given back arrays of which it has no copy. It cannot go on then.
        self._has_lost_input = self._has_lost_results = False
        super().__init__(*arguments)

    def _hold(self, arrays: Arrays) -> None:
        if self._reads_in_place:
            self._inputs = arrays
        else:
            super()._hold(arrays)

    def check_usable(self) -> None:
        if self._has_lost_input or self._has_lost_results:
            raise WithdrawnError("an agent withdrew, since its call was cancelled")

    def _lanes_of(self, segment: range) -> Lanes:
        inputs = self._inputs
        self.check_usable()
        if not inputs:
            return super()._lanes_of(segment)
        lanes = self.layout.view(inputs, segment)
        return self.layout.packed(inputs, segment) if lanes is None else lanes

    def has_numbers_of(self, other: Contribution) -> bool:
        try:
            return super().has_numbers_of(other)
        except WithdrawnError:
            return False

    def _new_results(self) -> Results:
        self._results, self._is_finished = Results(self.layout.leaves, self._outputs), False
        if self._reads_in_place:  # An async caller's other tasks could change what partners get.
            self._results.places |= _untied(self._outputs)
        return self._results

    def _result_of(self, results: Results) -> Any:
        self._is_finished = True
        put_together = functools.partial(super()._result_of, results)
        return BorrowedResult(lambda: None if self._has_lost_results else put_together())

    def keep_copies(self, may_be_repeated: bool) -> None:
        """Copy what a later call may need: a whole result, or all that a repeat goes on from."""
        if not (self._results and (self._is_finished or may_be_repeated)):
            return
        arrays = self._results.arrays
        arrays |= {path: arrays[path].copy() for path in self._outputs if path in arrays}
        self._results.places, self._outputs = {}, {}
        if may_be_repeated and self._inputs:
            super()._hold(self._inputs)
            self._inputs = {}

    def give_back(self) -> None:
        self._has_lost_input |= bool(self._inputs)
        self._has_lost_results |= bool(self._outputs)
        self._inputs, self._outputs = {}, {}


def _untied(outputs: Arrays) -> Arrays:
    """Tied weights are one array under two paths, whose segments must not both work in it."""
    paths_at = Counter(array.ctypes.data for array in outputs.values())
    return {path: array for path, array in outputs.items() if paths_at[array.ctypes.data] == 1}
