"""Which of a program's calls belongs to which average, and when a call may end.

Every call that gets this far takes one turn, even with no input, so that the agents stay in step.
The exception is the repeat of a cancelled call that was committed all the same. It is answered from
that call: the others have moved on, and a second turn would meet their next step.

Any other call gets its `Outcome` from `end_turn`, with the verdict on its average. Beside the ways
that this package's docstring lists, it fails before that verdict:

- In `fail_if_input_cannot_count`: its own or another member's timeout has run out, or a private
  sensor's reading has expired, and no epoch can still commit its input.
- On coming back to a ring that has gone on (`CountedStanding._catch_up`). Either the verdict is
  lost or not trusted, so the input may have counted; or the call had timed out, and its average
  was decided without it.
"""

from collections import deque
from enum import Enum, auto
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


class TagUse(Enum):
    """What the program has shown of its tags, from one committed average to the next call."""

    UNKNOWN = auto()
    CHANGING = auto()
    # It has given one tag to two averages in a row, so its tags do not name its steps.
    REUSED = auto()


class Call(Struct, eq=False):
    contribution: Contribution | None
    # Set once the call is withdrawn: what its average fails with, unless it is too late for that.
    fault: Fault | None = None
    # Set if it was counted, and its caller never learned that.
    unseen: Outcome | None = None
    # The members of each epoch in which its input was sent, and so may yet be committed.
    sent_in: dict[str, str] = field(default_factory=dict)
    was_sent: bool = False
    # The cancelled call that this one repeats, while that one has no verdict.
    original: "Call | None" = None
    has_expired: bool = False
    # Withdrawn calls that follow each other share one entry.
    turns: int = 1


class Calls:
    """The first in `queue` has its turn now. Only the last can be `awaited`; the rest withdrew."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.queue: deque[Call] = deque()
        self.awaited: Call | None = None
        # The latest call, if it was cancelled and has been or may be committed.
        self._cancelled: Call | None = None
        # The calls since that one that were interrupted before their input was read.
        self._unread = 0
        self._counted_tag: str | None = None
        self._tag_use = TagUse.UNKNOWN
        self._withdrawal_reason = ""

    @property
    def withdrawal(self) -> str | None:
        """Why the latest call withdrew, if one that did still has its turn to come."""
        return self._withdrawal_reason if len(self.queue) > (self.awaited is not None) else None

    def submit(self, contribution: Contribution | None) -> Outcome | None:
        """Gives the outcome at once if the call repeats one that was counted."""
        call, original = Call(contribution), self._cancelled
        if original and self._is_repeat(call, original):
            if original.unseen:
                self._cancelled, self._unread = None, 0
                return self._outcome_of_repeat(call, original, original.unseen)
            call.original = original
        else:
            self._cancelled = None
            self._note_next_step(call, original)
        self._queue_unread(call.original)
        self.queue.append(call)
        self.awaited = call
        return None

    def _is_repeat(self, call: Call, original: Call) -> bool:
        new, old = call.contribution, original.contribution
        if new is None or old is None or new.digest != old.digest:
            return False
        return self._is_tagged(new) or new.has_numbers_of(old)

    def _is_tagged(self, contribution: Contribution) -> bool:
        return bool(contribution.spec.tag) and self._tag_use is not TagUse.REUSED

    def _note_next_step(self, call: Call, original: Call | None) -> None:
        if original and original.unseen:
            self._log_unseen(original.unseen)
        tag = call.contribution and call.contribution.spec.tag
        if tag and self._counted_tag and self._tag_use is not TagUse.REUSED:
            self._tag_use = TagUse.REUSED if tag == self._counted_tag else TagUse.CHANGING

    def _outcome_of_repeat(self, call: Call, original: Call, outcome: Outcome) -> Outcome:
        """It is the result only if the program cannot have meant the call as its next step."""
        new, old = call.contribution, original.contribution
        if not (new and old and outcome.verdict and outcome.error is None):
            return outcome
        is_same = new.has_numbers_of(old)
        if self._is_tagged(new) and (is_same or self._tag_use is TagUse.CHANGING):
            if not is_same:
                self._context.warn_once(
                    f"a call with other numbers has the tag {new.spec.tag!r} of the cancelled one "
                    "before it, and is taken as its repeat; give each step its own tag",
                    "repeats",
                )
            return outcome
        error = AlreadyCountedError(
            f"average {outcome.verdict.number} was committed with this same "
            f"{'input' if is_same else 'tag'} after its call was cancelled, so this call takes no "
            "turn; take the error's `result`, or give each step its own tag and a repeat will "
            "return it",
            number=outcome.verdict.number,
        )
        error.result = outcome.result
        return replace(outcome, error=error)

    def _log_unseen(self, outcome: Outcome) -> None:
        if outcome.verdict:
            self._context.warn_once(
                f"average {outcome.verdict.number} was committed after its call was cancelled; "
                "the next call differs, so it is taken as the next step",
                "repeats",
            )

    def cancel(self, reason: str) -> None:
        """The caller has stopped waiting. The call keeps its turn."""
        if call := self.awaited:
            self._cancelled = call if call.sent_in else self._cancelled
            self._withdrawal_reason = reason
            self._withdraw(call, Fault.withdrawn(self._context.address, reason))

    def note_unseen_outcome(self, contribution: Contribution, outcome: Outcome) -> None:
        """The latest call had this outcome, but its caller stopped waiting before it saw that."""
        if outcome.is_counted:
            self._cancelled = Call(contribution, unseen=outcome)

    def interrupt(self, reason: str) -> None:
        """A call ended before its input was read. Only the next can tell if it was a repeat."""
        self._unread, self._withdrawal_reason = self._unread + 1, reason
        if self._cancelled is None:
            self._queue_unread(None)

    def _queue_unread(self, original: Call | None) -> None:
        while self._unread:
            self._unread -= 1
            self.queue.append(call := Call(None, original=original))
            self._withdraw(call, Fault.withdrawn(self._context.address, self._withdrawal_reason))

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
        if call is None or (call.original or call).sent_in:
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
        before = self.queue[-2] if len(self.queue) > 2 else None
        if before and before.original is call.original:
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
        if outcome.is_counted and call.contribution:
            self._counted_tag = call.contribution.spec.tag
        if call is self.awaited:
            self.awaited = None
            self._context.tell(outcome)
        elif outcome.is_counted:
            self._count_unseen(call, outcome)
        else:
            for repeat in self.queue:
                repeat.original = None
            if call is self._cancelled:
                self._cancelled = None
                self._queue_unread(None)

    def _count_unseen(self, call: Call, outcome: Outcome) -> None:
        call.unseen = outcome
        if call is not self._cancelled:
            self._log_unseen(outcome)
        while self.queue and self.queue[0].original is call:
            if (repeat := self.queue.popleft()) is self.awaited:
                self._cancelled = self.awaited = None
                self._context.tell(self._outcome_of_repeat(repeat, call, outcome))

    def spend_turns(self, averages: int) -> int:
        """Averages decided without this agent use up its withdrawn turns. Gives those left over."""
        while averages > 0 and self.queue and (fault := self.queue[0].fault):
            self.end_turn(Outcome(fault.error()))
            averages -= 1
        if self.queue:
            self.queue[0].sent_in.clear()
        return averages
