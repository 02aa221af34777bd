"""The calls that a program can make, written once for `Agent` and `BlockingAgent`.

Each function here only bundles its arguments. `as_method` makes it a call that takes its turn.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ParamSpec, TypeVar, cast

from ..protocol.specs import Operation
from ..values.contribution import Contribution
from .core.calls import Outcome

P = ParamSpec("P")
R = TypeVar("R")

# The value, operation, weight, exactness, tag and bound, as the program gave them.
Arguments = tuple[Any, Operation, Any, bool, Any, Any]


class Stage(Enum):
    # The state machine has not heard of it.
    NEW = auto()
    WAITING = auto()
    # It has an outcome, which its caller may or may not have seen.
    ANSWERED = auto()
    CLOSED = auto()


@dataclass(slots=True, eq=False)
class Request:
    # A skipped turn has none, but a `reason`.
    arguments: Arguments | None
    timeout: Any = None
    reason: str = ""
    # Once the arguments have been read: a copy of the input, or why there is none.
    contribution: Contribution | None = None
    refusal: Exception | None = None
    stage: Stage = Stage.NEW
    # Counts the calls that the machine has heard of, from 1.
    serial: int = 0
    outcome: Outcome | None = None
    # Tells the caller that there is an outcome.
    wake: Callable[[], object] = bool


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
        except BaseException as error: self._connection.end(_request, error); raise
    # fmt: on

    return cast(Callable[P, R], call)


def average(
    self: object,
    value: Any,
    *,
    weight: float | None = None,
    exact: bool = False,
    bound: float | None = None,
    tag: str | int | None = None,
    timeout: float | None = None,
) -> Any:
    """The mean of every agent's `value`, number by number, in the form of `value`.

    Args:
        value: A number, a list, an array, a CPU tensor, or a mapping of those. It is copied
            at the call, before any `await`, and never changed.
        weight: This agent's weight: 1 by default, and zero or more.
        exact: Give every agent the same bits: the true mean, rounded once.
        bound: The largest magnitude that any agent's numbers have; a larger one is refused. A
            private average of over 10,000 numbers needs it, the same at every agent. Unless
            the call is `exact`, it defaults to `RINGAVG_BOUND`.
        tag: A label for this step, such as an iteration count. The average fails if tags
            differ, and the repeat of a cancelled call is known by its tag.
        timeout: Seconds after which to fail the average, unless it is too late for that:
            all agents get the result, or all get the same `WithdrawnError`. To keep that, a
            call whose input has gone out waits on while the coordinator is away or regroups.
    """
    return Request((value, "average", weight, exact, tag, bound), timeout)


def sum(
    self: object,
    value: Any,
    *,
    exact: bool = False,
    bound: float | None = None,
    tag: str | int | None = None,
    timeout: float | None = None,
) -> Any:
    """The sum of every agent's `value`. See `average`."""
    return Request((value, "sum", None, exact, tag, bound), timeout)


def min(
    self: object, value: Any, *, tag: str | int | None = None, timeout: float | None = None
) -> Any:
    """The least of every agent's `value`, number by number. See `average`."""
    return Request((value, "min", None, False, tag, None), timeout)


def max(
    self: object, value: Any, *, tag: str | int | None = None, timeout: float | None = None
) -> Any:
    """The greatest of every agent's `value`, number by number. See `average`."""
    return Request((value, "max", None, False, tag, None), timeout)


def skip(self: object, reason: str) -> Any:
    """Take a turn with no input. The others get a `WithdrawnError`.

    It quotes `reason`, unless the ring is private.
    """
    return Request(None, reason=reason)
