"""One call of a program, from its arguments to the input that the state machine gets."""

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any, Literal, TypeVar

from msgspec import Struct

from ..protocol.errors import BadValueError, InputError
from ..protocol.specs import GATHERING, Operation
from ..protocol.turns import Turn, checked_turn
from ..settings.agent import AgentSettings
from ..values.borrowing import Borrowing
from ..values.contribution import Contribution, contribution_of, split_wide
from ..values.destination import Destination
from ..values.gathering import Gathering
from ..values.limits import MAX_KEPT_NUMBERS, check_gathered, checked_precision
from ..values.narrowing import Narrowing, check_narrow, split_narrow
from .core import Input, LoopSync, Outcome, SyncState

# What a call gives at once: its result, or a coroutine that gives that.
Returned = TypeVar("Returned")


class Call(Struct, eq=False):
    # Its arguments, as the program gave them. The `value` of a skip is its reason.
    kind: Operation | Literal["sync", "skip"]
    value: Any
    turn_name: Any = None
    timeout: Any = None
    tag: Any = None
    exact: bool | None = False
    bound: Any = None
    precision: Any = None
    weight: Any = None
    out: Any = None
    # Whether its caller can do nothing else until it ends, and so cannot change the value.
    is_blocking: bool = False
    # In a loop: it is told the outcome, even if the program then catches the error.
    observer: Callable[[Outcome], None] | None = None
    # Once those have been read: the turn, the input or why there is none, and the checked `out`.
    turn: Turn | None = None
    given: Input | None = None
    destination: Destination | None = None
    refusal: Exception | None = None
    # Whether its caller is inside it now, and whether it was written while another call waited.
    # Such a second call is refused, however late it starts.
    is_live: bool = False
    is_second: bool = False
    # Holds its outcome, from when there is one until the caller takes it out.
    unseen: list[Outcome] = []
    # Tells the caller that there is an outcome.
    wake: Callable[[], object] = bool

    @property
    def is_named(self) -> bool:
        return self.turn_name is not None or self.kind == "sync"

    def read_turn(self) -> None:
        if self.is_named:
            self.turn = checked_turn(self.turn_name, self.kind != "sync")

    def read(self, settings: AgentSettings, ring_size: int, is_text: bool) -> None:
        """Check the arguments. A refused call must take its turn, so this never raises."""
        try:
            self.read_turn()
            self.timeout = checked_timeout(self.timeout)
            if self.kind == "sync":
                is_of_loop = isinstance(self.value, LoopSync)
                self.given = self.value if is_of_loop else packed(self.value)
            elif self.kind != "skip":
                self.given = self.contribution(self.kind, settings, ring_size, is_text)
        except Exception as error:
            self.refusal = error

    def contribution(
        self, operation: Operation, settings: AgentSettings, ring_size: int, is_text: bool
    ) -> Contribution:
        """`is_text` is for the command line, where values have no types of their own."""
        value, weight, tag, is_private = self.value, self.weight, self.tag, settings.private
        exact, bound, precision = self.exact, self.bound, self.precision
        if operation in GATHERING:
            gathering = Gathering(value, operation, tag, is_private)
            check_gathered(gathering.count, ring_size or 1)
            return gathering
        if not exact and operation in ("average", "sum"):
            bound = settings.bound if bound is None else bound
            precision = settings.precision if precision is None and not is_private else precision
        exact = exact if precision is None else bool(exact)
        if precision is None or checked_precision(precision) == "float64":
            if self.out is not None:
                value = split_wide(value, exact, not is_text)
                self.destination = Destination(self.out, value)
            return contribution_of(
                value, operation, weight, exact, tag, bound, is_private, not is_text
            )
        check_narrow(precision, exact, is_private)
        split = split_narrow(value)
        self.destination = None if self.out is None else Destination(self.out, split)
        arguments = (split, operation, weight, tag, bound, precision, is_text)
        if sum(array.size for _, array in split.parts) <= MAX_KEPT_NUMBERS:
            return Narrowing(*arguments)
        outputs = self.destination.writable_early() if self.destination else {}
        return Borrowing(*arguments, reads_in_place=self.is_blocking, outputs=outputs)

    @property
    def is_borrowing(self) -> bool:
        return isinstance(self.given, Borrowing)

    def keep_copies(self) -> None:
        """It ends while its input may yet count. The machine must have stopped working for it."""
        if isinstance(self.given, Borrowing):
            with contextlib.suppress(MemoryError):  # A later call then finds the result gone.
                self.given.keep_copies(may_be_repeated=self.is_named and not self.observer)

    def give_back(self) -> None:
        """From now on, the agent neither reads the value nor writes to `out`."""
        if isinstance(self.given, Borrowing):
            self.given.give_back()


Maker = Callable[[Call], Returned]


def packed(state: object) -> SyncState:
    from ..values.states import pack  # Few programs need its table of types.

    return SyncState(*pack(state))


def unpacked(state: SyncState, like: object) -> Any:
    from ..values.states import unpack

    try:
        return unpack(state.data, like)
    except ValueError as error:
        message = f"the ring's state cannot be rebuilt here: {error}"
        raise InputError(message, field="state") from None


def checked_timeout(timeout: object) -> float | None:
    if timeout is None or timeout == math.inf:
        return None
    if not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise BadValueError("a timeout is a positive number of seconds, or None", field="timeout")
    return float(timeout)
