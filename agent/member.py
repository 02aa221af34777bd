"""The calls and attributes that `Agent` and `BlockingAgent` share.

A call must take its turn even if it is cancelled before it starts, or cut short by Ctrl-C, or the
program's next call would meet the wrong step. So a call's first statement notes it as written, and
its last takes its outcome. At the next call or the exit, the connection withdraws
any call that was written and never begun, and remembers any outcome that was never taken.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic

from msgspec.structs import replace

from ..algorithm.arithmetic import Floats
from ..algorithm.plan import Seats
from ..protocol.errors import (
    AlreadyCountedError,
    InputError,
    LoneInfinityError,
    MismatchError,
    MissedError,
    WithdrawnError,
)
from ..protocol.messages import Verdict
from ..protocol.specs import Precision
from ..protocol.text import unpack_ids
from ..protocol.turns import TurnName
from ..settings.agent import AgentSettings
from ..settings.model import takes
from ..values.borrowing import BorrowedResult
from ..values.contribution import Contribution
from ..values.gathering import Gathering
from ..values.limits import check_gathered
from .calls import Call, Returned, unpacked
from .connection import Connection
from .core import Outcome, SyncState
from .loop import Action
from .stepping import Stepper


class Member(ABC, Generic[Returned]):
    # On the command line, values are text: they have no types, and nothing passes through.
    _takes_text = False
    _has_steps = True

    @takes(AgentSettings)
    def __init__(
        self,
        id: int | None = None,
        *,
        on_round: Callable[[int, list[Floats]], object] | None = None,
        **settings: Any,
    ) -> None:
        self._settings = AgentSettings.read(id=id, **settings)
        if self._settings.private and on_round:
            raise InputError(
                "a private agent has no estimate before the end; leave out on_round",
                field="private",
            )

        def observe(round: int, seats: Seats, count: int) -> None:
            assert on_round
            on_round(round, seats.answers(count))

        observer = observe if on_round else None
        self._connection = Connection(self._settings, observer, self._has_steps)
        self._written = self._connection.written
        self._committed: Verdict | None = None
        self._newcomers: tuple[int, ...] = ()
        self._step: Callable[..., Any] | None = None

    @property
    def id(self) -> int:
        """This agent's id."""
        return self._connection.agent

    @property
    def number(self) -> int:
        """The number of the last committed average, or 0 before the first."""
        return self._committed.number if self._committed else 0

    @property
    def turn(self) -> TurnName | None:
        """The newest turn that the ring is known to have committed, or None."""
        return self._connection.newest_turn.name

    @property
    def members(self) -> tuple[int, ...]:
        """The ids of the agents that the last committed average covers."""
        return unpack_ids(self._committed.members) if self._committed else ()

    @property
    def newcomers(self) -> tuple[int, ...]:
        """The agents that joined for the last committed average, having missed earlier ones."""
        return self._newcomers

    @property
    def size(self) -> int:
        """How many agents the last committed average covers. Before the first, `ring_size`."""
        return len(self.members) or self.ring_size

    @property
    def ring_size(self) -> int:
        """How many agents the whole ring has, if known (as under `ringavg launch`), or else 0."""
        return self._connection.size.read()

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

    def sync(self, state: Any, *, turn: TurnName, timeout: float | None = None) -> Returned:
        """Gives `(turn, state)`, the same at every caller, before the other calls of that turn.

        The newest state wins. Of several that are equally new, the one that most callers hold wins,
        and then the one with the fewest NaNs and infinities. None never beats a state. A caller
        that is behind or ahead waits for the ring's next sync.

        Args:
            state: Any value that `average` takes, or None, text, booleans, whole numbers, NaN and
                infinity, in lists, tuples and dicts. It is copied at the call.
            turn: The turn that this agent would call next. At the program's first sync, it also
                says how new the state is, so give the turn of the checkpoint.
            timeout: Seconds after which to raise `MissedError`.
        """
        self._written.append(call := Call("sync", state, turn, timeout))
        return self._make(call)

    def skip(self, reason: str, *, turn: TurnName | None = None) -> None:
        """Take a turn with no input. With `turn`, the others go on if enough remain.

        Otherwise they get an `AverageError` that quotes `reason`, unless the ring is private.
        """
        self._written.append(call := Call("skip", reason, turn))
        self._skip(call)

    def _new_loop(
        self, step: Any, state: Any, every: Any, steps: Any, timeout: Any, on_miss: Any
    ) -> tuple[Stepper[Returned], Iterator[Action]]:
        stepper = Stepper(self.id, self._note_and_make, self.skip, step, state, on_miss)
        actions = stepper.actions(every, steps, timeout, self._settings.timeout)
        if self._step not in (None, step):
            raise InputError(
                "a ring has one loop, whose state goes on, so it cannot take another step "
                "function; keep the phase in the state, or use another ring"
            )
        self._step = step
        return stepper, actions

    def _note_and_make(self, call: Call) -> Returned:
        self._written.append(call)
        return self._make(call)

    @abstractmethod
    def _make(self, call: Call) -> Returned:
        """Read a written call at once. Then begin it, wait, and hand over its outcome."""

    @abstractmethod
    def _skip(self, call: Call) -> None:
        """The same for a call that never has to wait."""

    def _read(self, call: Call) -> None:
        call.read(self._settings, self._connection.size.heard, self._takes_text)

    def _finish(self, call: Call) -> None:
        call.unseen[0] = outcome = self._for_caller(call, call.unseen[0])
        if isinstance(outcome.error, MissedError) and outcome.error.counted is None:
            call.keep_copies()
        call.give_back()
        if call.observer:
            call.observer(outcome)
        # The connection keeps its latest call, which must not keep the program's arrays.
        call.value = call.weight = call.out = call.given = call.destination = call.observer = None
        call.is_live = False

    def _hand_over(self, call: Call) -> Any:
        """One line takes the outcome and gives it, so that Ctrl-C cannot come between the two."""
        if call.unseen[0].error:
            raise call.unseen.pop().error  # type: ignore[misc]
        return call.unseen.pop().result

    def _for_caller(self, call: Call, outcome: Outcome) -> Outcome:
        verdict, error = outcome.verdict, outcome.error
        if call.kind == "sync" and verdict and verdict.turn:
            if isinstance(call.given, SyncState):
                state = unpacked(outcome.result.state, call.value)
                return replace(outcome, result=(verdict.turn.name, state))
            return outcome
        if verdict:
            self._committed, self._newcomers = verdict, outcome.newcomers
        if isinstance(error, WithdrawnError) and isinstance(call.given, Gathering):
            # A first call is made before the ring's size is known. It gets the error of later ones.
            check_gathered(call.given.count, self._connection.size.heard)
        is_about_infinity = isinstance(error, MismatchError) and error.field == "infinities"
        if is_about_infinity and getattr(call.given, "has_infinities", False):
            facts = {name: fact for name, fact in vars(error).items() if name != "agent"}
            return replace(outcome, error=LoneInfinityError(str(error), **facts))
        if isinstance(error, AlreadyCountedError):
            result = _at_hand(error.result)
            error.result = copy.deepcopy(result) if call.is_named else result
        if error or (type(outcome.result) is float and not call.destination):
            return outcome
        result = _at_hand(outcome.result)
        if call.destination:
            call.destination.fill(result)
            result = call.destination.out
        elif call.is_named and _is_kept(call.given):
            # The machine keeps this result for a repeat. A copy there would hold up the event loop.
            result = copy.deepcopy(result)
        return replace(outcome, result=result)


def _is_kept(given: object) -> bool:
    return isinstance(given, Contribution) and not given.is_too_large_to_keep


def _at_hand(result: Any) -> Any:
    return result.get() if isinstance(result, BorrowedResult) else result
