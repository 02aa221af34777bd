"""Which of a program's counted calls belongs to which average, and when a call may end.

Every call that gets this far takes one turn, even with no input, so that the agents stay in step.

A cancelled call may be committed all the same. Nothing shows whether the next call repeats it or
has moved on, so that one raises `AlreadyCountedError` and fails its turn. A program that repeats
then goes on to the step which the others repeat, and one that moves on loses the step that they do.

Any other call gets its `Outcome` from `end_turn`, with the verdict on its average. Beside the ways
that this package's docstring lists, it fails before that verdict:

- In `fail_if_input_cannot_count`: its own or another member's timeout has run out, or a private
  sensor's reading has expired, and no epoch can still commit its input.
- On coming back to a ring that has gone on (`CountedStanding._catch_up`). Either the verdict is
  lost or not trusted, so the input may have counted; or the call had timed out, and its average
  was decided without it.
"""

from collections import deque
from typing import Any

from msgspec import Struct, field
from msgspec.structs import replace

from ...protocol.errors import AlreadyCountedError
from ...protocol.faults import Fault
from ...protocol.machine import Context
from ...protocol.messages import Verdict
from ...values.contribution import Contribution

# Past this many, withdrawn calls share one entry even if their faults differ.
MAX_QUEUED = 64


class Outcome(Struct):
    """How the awaited call ended. `verdict` is set if its input is in a committed average."""

    error: Exception | None = None
    verdict: Verdict | None = None
    result: Any = None
    newcomers: tuple[int, ...] = ()

    @property
    def is_counted(self) -> bool:
        return self.error is None or isinstance(self.error, AlreadyCountedError)


class Call(Struct, eq=False):
    contribution: Contribution | None
    # Set once the call is withdrawn: what its average fails with, unless it is too late for that.
    fault: Fault | None = None
    # The members of each epoch in which its input was sent, and so may yet be committed.
    sent_in: dict[str, str] = field(default_factory=dict)
    was_sent: bool = False
    has_expired: bool = False
    # Withdrawn calls that follow each other share one entry.
    turns: int = 1


class Calls:
    """The first in `queue` has its turn now. Only the last can be `awaited`; the rest withdrew."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.queue: deque[Call] = deque()
        self.awaited: Call | None = None
        # The outcome of a call that counted, until its program has been told.
        self._unseen: Outcome | None = None
        # Whether the call that told it has yet to take its turn. That waits for the next call,
        # since after the program's last step the others have no turn to take.
        self._owes_turn = False
        self._withdrawal_reason = ""

    @property
    def withdrawal(self) -> str | None:
        """Why the latest call withdrew, if one that did still has its turn to come."""
        return self._withdrawal_reason if len(self.queue) > (self.awaited is not None) else None

    def submit(self, contribution: Contribution) -> None:
        self._take_owed_turn()
        self.awaited = Call(contribution)
        self.queue.append(self.awaited)
        self._tell_unseen()

    def skip(self, reason: str) -> None:
        """A call with no input."""
        self._take_owed_turn()
        self.awaited = Call(None)
        self.queue.append(self.awaited)
        self.cancel(reason)

    def _take_owed_turn(self) -> None:
        if self._owes_turn:
            self._owes_turn = False
            self.skip("it had cancelled its call too late, and had to be told so")

    def cancel(self, reason: str) -> None:
        """The caller has stopped waiting. The call keeps its turn."""
        if call := self.awaited:
            self._withdrawal_reason = reason
            self._withdraw(call, Fault.withdrawn(self._context.address, reason))

    def note_unseen_outcome(self, outcome: Outcome) -> None:
        """A call has had this outcome, but its caller had stopped waiting."""
        if outcome.is_counted:
            self._unseen = outcome
            self._tell_unseen()

    def _tell_unseen(self) -> None:
        if not (self._unseen and self.awaited):
            return
        outcome, self._unseen = self._unseen, None
        self.queue.pop()
        self.awaited, self._owes_turn = None, True
        if outcome.verdict and outcome.error is None:
            error = AlreadyCountedError(
                f"average {outcome.verdict.number} was committed although its call was cancelled, "
                "so this call does not count; the error's `result` is that of the cancelled call",
                number=outcome.verdict.number,
            )
            error.result = outcome.result
            outcome = replace(outcome, error=error)
        self._context.tell(outcome)

    def expire(self, fault: Fault) -> None:
        """The awaited call's time is up. It waits on for as long as its input may yet count."""
        if call := self.awaited:
            call.has_expired, call.fault = True, fault
            self._withdrawal_reason = "its call timed out"

    def fail_if_input_cannot_count(self, ring_fault: Fault | None) -> None:
        """Fail the awaited call with no verdict, if it or another member's call has timed out.

        The verdict would wait for ever for an agent that never calls. But an input that was sent
        may be committed, until the coordinator confirms a fault and `sent_in` is emptied.
        """
        call = self.awaited
        if call is None or call.sent_in:
            return
        fault = ring_fault if call is self.queue[0] else None
        if not (fault and (fault.is_timeout or call.has_expired)):
            fault = call.fault
        if fault:
            self._withdraw(call, fault)
            self._context.tell(Outcome(fault.error()))

    def _withdraw(self, call: Call, fault: Fault) -> None:
        """Stop waiting for the last call. It keeps its turn, which then fails with `fault`."""
        call.fault, self.awaited = fault, None
        if call.sent_in:
            return
        call.contribution = None
        if len(self.queue) > 2:
            before = self.queue[-2]
            is_alike = before.fault and before.fault.at(None) == fault.at(None)
            if is_alike or len(self.queue) > MAX_QUEUED:
                before.turns += self.queue.pop().turns

    def end_turn(self, outcome: Outcome) -> None:
        """The average that the first call belongs to has been decided."""
        call = self.queue[0]
        call.turns -= 1
        if not call.turns:
            self.queue.popleft()
        call.sent_in.clear()
        if call is self.awaited:
            self.awaited = None
            self._context.tell(outcome)
        else:
            self.note_unseen_outcome(outcome)

    def spend_turns(self, averages: int) -> int:
        """Averages decided without this agent use up its withdrawn turns. Gives those left over."""
        while averages > 0 and self.queue and (fault := self.queue[0].fault):
            self.end_turn(Outcome(fault.error()))
            averages -= 1
        if self.queue:
            self.queue[0].sent_in.clear()
        return averages
