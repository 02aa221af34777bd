"""The calls of a program, from their arguments to the input that the state machine gets."""

import contextlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Literal, TypeVar

from msgspec import Struct

from ..protocol.errors import BadValueError, InputError
from ..protocol.specs import GATHERING, Operation, Precision
from ..protocol.turns import Turn, TurnName, checked_turn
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


class AveragingCalls(ABC, Generic[Returned]):
    """The six calls that an agent shares with the `ring` of a loop's step."""

    # Each call adds itself in its first statement. agent/member.py says why.
    _written: list[Call]

    def average(
        self,
        value: Any,
        *,
        out: Any = None,
        weight: float | None = None,
        exact: bool | None = None,
        bound: float | None = None,
        precision: Precision | None = None,
        tag: str | int | None = None,
        turn: TurnName | None = None,
        timeout: float | None = None,
    ) -> Returned:
        """The mean of every agent's `value`, number by number, in the form of `value`.

        Args:
            value: A number, a list, an array, a tensor, or a mapping of those. `Agent` copies it
                at the call, before any `await`. `BlockingAgent` may read it until the call ends.
            out: Arrays or tensors in the form, shapes and types of the result. They receive it, and
                are returned. `out` may be `value` itself, which an error leaves unchanged. Any
                other `out` may hold part of a result after an error.
            weight: This agent's weight: 1 by default, and zero or more.
            exact: Give every agent the same bits: the true mean, rounded once. That is the default
                for up to 256 numbers, unless there is a bound or a precision. False gives the
                paper's rule in floats.
            bound: The largest magnitude that any agent's numbers have; a larger one is refused. A
                private average of over 10,000 numbers needs it, the same at every agent. Unless
                `exact` is True, it defaults to `RINGAVG_BOUND`.
            precision: How numbers travel: "float64", "float32", "bfloat16" or "int8", the same at
                every agent. Unless `exact` is True or the agent is private, it defaults to
                `RINGAVG_PRECISION`.
            tag: A label for this step, such as an iteration count. The average fails if tags
                differ.
            turn: The name of this step: a whole number from 0, or a tuple of up to four. Only calls
                of one turn meet, and an agent with no input for it may be left out.
            timeout: With `turn`, seconds after which to raise `MissedError`, whatever is down.
                Without, seconds after which to fail the average, unless it is too late for that:
                all agents get the result, or all get the same `WithdrawnError`. To keep that, a
                call whose input has gone out waits on while the coordinator is away or regroups.
        """
        self._written.append(call := Call("average", value, turn, timeout, tag, out=out))
        call.exact, call.bound, call.precision, call.weight = exact, bound, precision, weight
        return self._make(call)

    def sum(
        self,
        value: Any,
        *,
        out: Any = None,
        exact: bool | None = None,
        bound: float | None = None,
        precision: Precision | None = None,
        tag: str | int | None = None,
        turn: TurnName | None = None,
        timeout: float | None = None,
    ) -> Returned:
        """The sum of every agent's `value`. See `average`."""
        self._written.append(call := Call("sum", value, turn, timeout, tag, out=out))
        call.exact, call.bound, call.precision = exact, bound, precision
        return self._make(call)

    def min(
        self,
        value: Any,
        *,
        tag: str | int | None = None,
        turn: TurnName | None = None,
        timeout: float | None = None,
    ) -> Returned:
        """The least of every agent's `value`, number by number. See `average`.

        Results are floats, so an integer past 2**53 that one would round is an `UndefinedError`.
        """
        self._written.append(call := Call("min", value, turn, timeout, tag))
        return self._make(call)

    def max(
        self,
        value: Any,
        *,
        tag: str | int | None = None,
        turn: TurnName | None = None,
        timeout: float | None = None,
    ) -> Returned:
        """The greatest of every agent's `value`, number by number. See `min`."""
        self._written.append(call := Call("max", value, turn, timeout, tag))
        return self._make(call)

    def median(
        self,
        value: Any,
        *,
        tag: str | int | None = None,
        turn: TurnName | None = None,
        timeout: float | None = None,
    ) -> Returned:
        """The median of every agent's `value`, number by number. See `average`.

        Fewer than half of the members cannot move it outside the range of the others. It has the
        limits of `gather`, since it too brings every input to every member.
        """
        self._written.append(call := Call("median", value, turn, timeout, tag))
        return self._make(call)

    def gather(
        self,
        value: Any,
        *,
        tag: str | int | None = None,
        turn: TurnName | None = None,
        timeout: float | None = None,
    ) -> Returned:
        """Every member's `value`, in a dict by id. See `average`.

        Integers come back as floats, and no number is rounded: one that would be is refused. The
        ring's size times the numbers in a value may be 1,000,000. A private agent refuses this.
        """
        self._written.append(call := Call("gather", value, turn, timeout, tag))
        return self._make(call)

    @abstractmethod
    def _make(self, call: Call) -> Returned:
        """Read a written call at once. Then begin it, wait, and hand over its outcome."""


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
