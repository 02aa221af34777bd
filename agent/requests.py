"""The calls that a program can make, written once for `Agent` and `BlockingAgent`.

Each function here only bundles its arguments. `as_method` makes it a call that takes its turn.
"""

import functools
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

from msgspec import Struct

from ..protocol.specs import Operation, Precision
from ..protocol.turns import Turn, TurnName
from .core import Input, Outcome

P = ParamSpec("P")
R = TypeVar("R")

# The value, operation, weight, exactness, tag, bound and precision, as the program gave them.
Arguments = tuple[Any, Operation, Any, bool | None, Any, Any, Any]


class Sync(NamedTuple):
    state: Any


class Stage(Enum):
    # The state machine has not heard of it.
    NEW = auto()
    WAITING = auto()
    # It has an outcome, which its caller may or may not have seen.
    ANSWERED = auto()
    CLOSED = auto()


class Request(Struct, eq=False):
    # A skipped turn has none, but a `reason`.
    arguments: Arguments | Sync | None
    turn_name: Any = None
    timeout: Any = None
    reason: str | None = None
    # Once the arguments have been read: the turn, and a copy of the input or why there is none.
    turn: Turn | None = None
    given: Input | None = None
    refusal: Exception | None = None
    stage: Stage = Stage.NEW
    # Counts the calls that the machine has heard of, from 1.
    serial: int = 0
    outcome: Outcome | None = None
    # Tells the caller that there is an outcome.
    wake: Callable[[], object] = bool

    @property
    def is_named(self) -> bool:
        return self.turn_name is not None or type(self.arguments) is Sync


def as_method(describe: Callable[P, Request], run: Callable[[Any, Request], R]) -> Callable[P, R]:
    """Ctrl-C may land on any line of a call, and a call that lost its turn would mix two steps.

    So the method has no line before its `try`, and none between telling the connection how it
    ended and ending. That is why each of the two clauses is on one line.
    """

    bundle: Callable[..., Request] = describe

    # fmt: off
    @functools.wraps(describe)
    def call(self: Any, *arguments: Any, _request: Any = None, **keywords: Any) -> R:
        try: return run(self, _request := bundle(self, *arguments, **keywords))
        except BaseException as error: self._connection.end(_request, error, keywords); raise
    # fmt: on

    return cast(Callable[P, R], call)


def average(
    self: object,
    value: Any,
    *,
    weight: float | None = None,
    exact: bool | None = None,
    bound: float | None = None,
    precision: Precision | None = None,
    tag: str | int | None = None,
    turn: TurnName | None = None,
    timeout: float | None = None,
) -> Any:
    """The mean of every agent's `value`, number by number, in the form of `value`.

    Args:
        value: A number, a list, an array, a tensor, or a mapping of those. It is copied
            at the call, before any `await`, and never changed.
        weight: This agent's weight: 1 by default, and zero or more.
        exact: Give every agent the same bits: the true mean, rounded once. That is the default
            for up to 256 numbers, unless there is a bound or a precision. False gives the paper's
            rule in floats.
        bound: The largest magnitude that any agent's numbers have; a larger one is refused. A
            private average of over 10,000 numbers needs it, the same at every agent. Unless
            `exact` is True, it defaults to `RINGAVG_BOUND`.
        precision: How numbers travel: "float64", "float32", "bfloat16" or "int8", the same at
            every agent. Unless `exact` is True or the agent is private, it defaults to
            `RINGAVG_PRECISION`.
        tag: A label for this step, such as an iteration count. The average fails if tags
            differ, and the repeat of a cancelled call is known by its tag.
        turn: The name of this step: a whole number from 0, or a tuple of up to four. Only calls
            of one turn meet, and an agent with no input for it may be left out.
        timeout: With `turn`, seconds after which to raise `MissedError`, whatever is down.
            Without, seconds after which to fail the average, unless it is too late for that:
            all agents get the result, or all get the same `WithdrawnError`. To keep that, a
            call whose input has gone out waits on while the coordinator is away or regroups.
    """
    return Request((value, "average", weight, exact, tag, bound, precision), turn, timeout)


def sum(
    self: object,
    value: Any,
    *,
    exact: bool | None = None,
    bound: float | None = None,
    precision: Precision | None = None,
    tag: str | int | None = None,
    turn: TurnName | None = None,
    timeout: float | None = None,
) -> Any:
    """The sum of every agent's `value`. See `average`."""
    return Request((value, "sum", None, exact, tag, bound, precision), turn, timeout)


def min(
    self: object,
    value: Any,
    *,
    tag: str | int | None = None,
    turn: TurnName | None = None,
    timeout: float | None = None,
) -> Any:
    """The least of every agent's `value`, number by number. See `average`.

    Results are floats, so an integer past 2**53 that one would round is an `UndefinedError`.
    """
    return Request((value, "min", None, False, tag, None, None), turn, timeout)


def max(
    self: object,
    value: Any,
    *,
    tag: str | int | None = None,
    turn: TurnName | None = None,
    timeout: float | None = None,
) -> Any:
    """The greatest of every agent's `value`, number by number. See `min`."""
    return Request((value, "max", None, False, tag, None, None), turn, timeout)


def median(
    self: object,
    value: Any,
    *,
    tag: str | int | None = None,
    turn: TurnName | None = None,
    timeout: float | None = None,
) -> Any:
    """The median of every agent's `value`, number by number. See `average`.

    Fewer than half of the members cannot move it outside the range of the others. It has the
    limits of `gather`, since it too brings every input to every member.
    """
    return Request((value, "median", None, False, tag, None, None), turn, timeout)


def gather(
    self: object,
    value: Any,
    *,
    tag: str | int | None = None,
    turn: TurnName | None = None,
    timeout: float | None = None,
) -> Any:
    """Every member's `value`, in a dict by id. See `average`.

    Integers come back as floats, and no number is rounded: one that would be is refused. The
    ring's size times the numbers in a value may be 1,000,000. A private agent refuses the call.
    """
    return Request((value, "gather", None, False, tag, None, None), turn, timeout)


def sync(self: object, state: Any, *, turn: TurnName, timeout: float | None = None) -> Any:
    """Gives `(turn, state)`, the same at every caller, before the other calls of that turn.

    They are those of a caller that got the ring's newest result, or else of the highest turn. A
    caller that is behind or ahead waits for the ring's next sync.

    Args:
        state: Any value that `average` takes, or None, text, booleans, whole numbers, NaN and
            infinity, in lists, tuples and dicts. It is copied at the call.
        turn: The turn that this agent would call next.
        timeout: Seconds after which to raise `MissedError`.
    """
    return Request(Sync(state), turn, timeout)


def skip(self: object, reason: str, *, turn: TurnName | None = None) -> Any:
    """Take a turn with no input. With `turn`, the others go on if enough remain.

    Otherwise they get an `AverageError` that quotes `reason`, unless the ring is private.
    """
    return Request(None, turn, reason=str(reason))
