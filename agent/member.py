"""The calls and attributes that `Agent` and `BlockingAgent` share.

A call must take its turn even if it is cancelled before it starts, or cut short by Ctrl-C, or the
program's next call would meet the wrong step. So a call's first statement notes it as written, and
its last takes its outcome. At the next call or the exit, the connection withdraws any call that was
written and never begun, and remembers any outcome that was never taken.
"""

import copy
from collections.abc import Callable
from typing import Any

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
from ..protocol.text import unpack_ids
from ..protocol.turns import TurnName
from ..settings.agent import AgentSettings
from ..settings.model import takes
from ..values.borrowing import BorrowedResult
from ..values.contribution import Contribution
from ..values.gathering import Gathering
from ..values.limits import check_gathered
from .calls import AveragingCalls, Call, Returned, unpacked
from .connection import Connection
from .core import Outcome, SyncState
from .stepping import Stepper


class Member(AveragingCalls[Returned]):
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
    ) -> Stepper[Returned]:
        stepper = Stepper(self.id, self._note_and_make, self.skip, step, on_miss)
        stepper.plan(state, every, steps, timeout, self._settings.timeout)
        if self._step not in (None, step):
            raise InputError(
                "a ring has one loop, whose state goes on, so it cannot take another step "
                "function; keep the phase in the state, or use another ring"
            )
        self._step = step
        return stepper

    def _note_and_make(self, call: Call) -> Returned:
        self._written.append(call)
        return self._make(call)

    def _skip(self, call: Call) -> None:
        """As `_make`, for a call that never has to wait."""
        self._make(call)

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
