"""A large narrow average that works on its caller's own arrays, one segment at a time.

It reads each segment of the input just before that is sent, and writes each finished segment
straight to `out`. Nothing else refers to those arrays: what partners may ask for again is in the
segment's own buffer.

The state machine may keep a contribution after its call has ended, so the caller must `give_back`
the arrays before it returns or raises. If the average may yet be resumed or committed, it first
calls `keep_copies`, at a time when the machine has stopped working for that call.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..algorithm.narrow import Lanes
from ..protocol.errors import WithdrawnError
from .contribution import Contribution
from .narrowing import Narrowing, Results
from .rows import Arrays


class BorrowedResult(NamedTuple):
    """Stands for a result that may lie in `out`. `get` gives it, or None if it is gone."""

    get: Callable[[], Any]


class Borrowing(Narrowing):
    """It may write to the `outputs`. Without `reads_in_place`, it copies the input at once."""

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

    def _check_usable(self) -> None:
        """Only a second Ctrl-C can end a call before the machine has stopped working for it."""
        if self._has_lost_input or self._has_lost_results:
            raise WithdrawnError("an agent withdrew, since its call was cancelled")

    def lanes_of(self, segment: range) -> Lanes:
        inputs = self._inputs
        self._check_usable()
        lanes = (
            self.rows.packed(inputs, self._weight, segment) if inputs else super().lanes_of(segment)
        )
        self._check_usable()  # The caller may have gone on, and changed what was being read.
        return lanes

    def unpack(self, lanes: Lanes, segment: range, size: int, results: Results) -> None:
        self._check_usable()
        super().unpack(lanes, segment, size, results)

    def has_numbers_of(self, other: Contribution) -> bool:
        try:
            return super().has_numbers_of(other)
        except WithdrawnError:
            return False

    def _new_results(self) -> Results:
        self._results, self._is_finished = Results(self.rows.leaves, self._outputs), False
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
        self._outputs = {}
        if may_be_repeated and self._inputs:
            super()._hold(self._inputs)
            self._inputs = {}

    def give_back(self) -> None:
        self._has_lost_input |= bool(self._inputs)
        self._has_lost_results |= bool(self._outputs)
        self._inputs, self._outputs = {}, {}
