"""Which of a program's calls belongs to which average.

Every call takes one turn, even one that is refused, cancelled or timed out, so that the agents stay
in step. The one exception is the repeat of a cancelled call that was committed all the same: the
others have moved on, and a second turn would meet their next step.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..protocol.errors import AlreadyCountedError, RingError
from ..protocol.faults import Fault
from ..protocol.machine import Log
from ..protocol.messages import Verdict
from ..values.contribution import Contribution

# Past this many, withdrawn calls share one entry even if their faults differ.
MAX_QUEUED = 64


class Outcome(NamedTuple):
    """How a call ended. `verdict` is set if its input is in a committed average."""

    error: RingError | None = None
    verdict: Verdict | None = None
    result: Any = None
    newcomers: tuple[int, ...] = ()

    @property
    def is_counted(self) -> bool:
        return self.error is None or isinstance(self.error, AlreadyCountedError)


@dataclass(slots=True, eq=False)
class Call:
    contribution: Contribution | None
    outcome: Outcome | None = None
    # Set once the call is withdrawn: what its average fails with, unless it is too late for that.
    fault: Fault | None = None
    # The members of each epoch in which its input was sent, and so may yet be committed.
    epochs: dict[str, str] = field(default_factory=dict)
    # The cancelled call that this one repeats, while that one has no verdict.
    original: "Call | None" = None
    has_expired: bool = False
    # Withdrawn calls that follow each other share one entry.
    turns: int = 1

    @property
    def may_be_counted(self) -> bool:
        return bool((self.original or self).epochs)


class Calls:
    """The first in `queue` has its turn now. Only the last can be `awaited`; the rest withdrew."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self.queue: deque[Call] = deque()
        self.awaited: Call | None = None
        # The latest call, if it was cancelled and has been or may be committed.
        self._cancelled: Call | None = None
        self._counted_digest: bytes | None = None
        self._reuses_tags = False
        self._has_warned = False

    @property
    def has_withdrawn(self) -> bool:
        return len(self.queue) > (self.awaited is not None)

    def submit(self, call: Call) -> None:
        original, self._cancelled, self.awaited = self._cancelled, None, call
        if original and self._is_repeat(call, original):
            self._warn_if_changed(call, original)
            if original.outcome:
                return self._answer_repeat(call, original.outcome)
            call.original = self._cancelled = original
        elif original and original.outcome:
            self._log_unseen(original.outcome)
        elif (new := call.contribution) and new.spec.tag is not None:
            self._reuses_tags |= new.digest == self._counted_digest
        return self.queue.append(call)

    def _is_repeat(self, call: Call, original: Call) -> bool:
        new, old = call.contribution, original.contribution
        if new is None or old is None or new.digest != old.digest:
            return False
        return self._is_named_by_tag(call) or new.has_numbers_of(old)

    def _warn_if_changed(self, call: Call, original: Call) -> None:
        new, old = call.contribution, original.contribution
        if new and old and not new.has_numbers_of(old):
            self._warn(
                f"a call with other numbers has the tag {new.spec.tag!r} of the cancelled one "
                "before it, and is taken as its repeat; give each step its own tag"
            )

    def _warn(self, line: str) -> None:
        self._log(line, "INFO" if self._has_warned else "WARNING")
        self._has_warned = True

    def _is_named_by_tag(self, call: Call) -> bool:
        """A program that gives one tag to two averages in a row does not count steps with tags."""
        return not self._reuses_tags and bool(call.contribution and call.contribution.spec.tag)

    def _answer_repeat(self, call: Call, outcome: Outcome) -> None:
        if outcome.verdict and not outcome.error and not self._is_named_by_tag(call):
            error = AlreadyCountedError(
                f"average {outcome.verdict.number} was committed with this same input after its "
                "call was cancelled, so this call takes no turn; take the error's `result`, or "
                "give each step its own tag and a repeat will return it",
                number=outcome.verdict.number,
            )
            error.result = outcome.result
            outcome = outcome._replace(error=error)
        call.outcome, self.awaited = outcome, None

    def _log_unseen(self, outcome: Outcome) -> None:
        if outcome.verdict:
            self._warn(
                f"average {outcome.verdict.number} was committed after its call was cancelled; "
                "the next call differs, so it is taken as the next step"
            )

    def cancel(self, call: Call, fault: Fault) -> None:
        """The caller will never see this call's outcome, even if there is one already."""
        if call is self.awaited:
            self._cancelled = call if call.epochs else self._cancelled
            self.withdraw(call, fault)
        elif call.outcome and call.outcome.is_counted:
            self._cancelled = call

    def withdraw(self, call: Call, fault: Fault) -> None:
        """Stop waiting for the awaited call. It keeps its turn, which then fails with `fault`."""
        call.fault, self.awaited = fault, None
        if call.epochs:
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
        call.epochs.clear()
        if outcome.is_counted and call.contribution:
            self._counted_digest = call.contribution.digest
        if call is self.awaited:
            call.outcome, self.awaited = outcome, None
        elif outcome.is_counted:
            self._count_unseen(call, outcome)
        else:
            self._cancelled = None if call is self._cancelled else self._cancelled
            for repeat in self.queue:
                repeat.original = None

    def _count_unseen(self, call: Call, outcome: Outcome) -> None:
        call.outcome = outcome
        if call is not self._cancelled:
            self._log_unseen(outcome)
        while self.queue and self.queue[0].original is call:
            if (repeat := self.queue.popleft()) is self.awaited:
                self._cancelled = None
                self._answer_repeat(repeat, outcome)

    def spend_turns(self, averages: int) -> int:
        """Averages decided without this agent use up its withdrawn turns. Gives those left over."""
        while averages > 0 and self.queue and (fault := self.queue[0].fault):
            self.end_turn(Outcome(fault.error()))
            averages -= 1
        if self.queue:
            self.queue[0].epochs.clear()
        return averages
