"""Matches the program's calls to averages, and ends each with an `Outcome`.

A job's calls are either all `counted` or all `named`. This is what the two kinds share. A call gets
a result only with a verdict. It can fail before that in the ways that its kind lists, and these:

- It is refused at once, and takes no turn, if it is of the wrong kind for the job.
- Its input or timeout is refused. It then takes its turn with no input (`skip`).
- It is cancelled, or the agent or its job ends. An input that was sent may still count.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.errors import RingError
from ...protocol.history import History
from ...protocol.machine import Context
from ...protocol.messages import Call, LastEpoch, Position, State, Verdict
from ...protocol.turns import Turn
from ...values.contribution import Contribution
from .average import CurrentAverage
from .coordinator import FollowedCoordinator
from .epoch import Epoch
from .journal import Journal
from .record import Record
from .states import SyncState
from .sync import LoopSync

Input = Contribution | SyncState | LoopSync


class Outcome(Struct):
    """An event: the call has ended. `verdict` is set if its input is in a committed average."""

    error: Exception | None = None
    verdict: Verdict | None = None
    result: Any = None
    newcomers: tuple[int, ...] = ()
    ring_ids: tuple[int, ...] = ()


class Untold(NamedTuple):
    """An event: the waiting call, or else the next, must raise this error."""

    error: RingError


@dataclass(eq=False)
class Calls(ABC):
    _context: Context
    _record: Record
    _average: CurrentAverage
    _journal: Journal

    is_named: ClassVar[bool]
    # When the coordinator must hear of the latest call, if the agent has not finished it by then.
    report_at = math.inf

    @abstractmethod
    def is_busy(self) -> bool:
        """Whether some call has yet to have its turn."""

    @abstractmethod
    def is_awaited(self) -> bool:
        """Whether the program waits in a call."""

    @abstractmethod
    def is_kind_fixed(self) -> bool:
        """Whether it is too late to change to the other kind of call."""

    def withdrawal(self) -> str | None:
        """Why the latest call withdrew, if the others have yet to hear that."""
        return None

    @abstractmethod
    def describe(self) -> tuple[Position, Call]:
        """The parts of a report that the coordinator must hear of whenever they change."""

    # `AgentMachine` documents the next six, under the same names.

    @abstractmethod
    def submit(self, given: Input, turn: Turn | None) -> None: ...

    @abstractmethod
    def skip(self, turn: Turn | None, reason: str, is_refused: bool = False) -> None: ...

    @abstractmethod
    def cancel(self, reason: str) -> None: ...

    @abstractmethod
    def note_unseen_outcome(self, outcome: Outcome) -> None: ...

    @abstractmethod
    def expire(self, coordinator: FollowedCoordinator) -> None: ...

    def note_reading(self, contribution: Contribution) -> None: ...  # noqa: B027

    def note_written(self) -> None: ...  # noqa: B027

    def note_work_stopped(self) -> None:  # noqa: B027
        """The agent is no longer a member of its epoch."""

    @abstractmethod
    def lose_job(self, error: RingError) -> None:
        """The job has ended for this agent, which will join the next."""

    @abstractmethod
    def work(self, is_member: bool) -> bool:
        """Go as far as possible. True if the coordinator should hear of any change at once."""

    def hear(self, state: State) -> bool:
        """Take in what a state says was decided. True if that lets anything move."""
        return self.settle(state.verdict)

    @abstractmethod
    def obey(self, state: State) -> bool:
        """Take in a state of this epoch and number. True if that lets anything move."""

    @abstractmethod
    def settle(self, verdict: Verdict | None) -> bool:
        """End the current average if this is its verdict. True if it was."""

    @abstractmethod
    def _catch_up(self, epoch: Epoch, history: History) -> None:
        """Account for the averages that were decided since this agent last heard."""

    def enter(self, epoch: Epoch) -> None:
        """Start in a new epoch. Raises RefusedError as `Epoch.check_missed` does."""
        welcome, average, job = epoch.welcome, self._average, self._record.job
        history = History(accepted=welcome.job.accepted).merge(welcome.job.history)
        if welcome.verdict:
            history.record(welcome.verdict)
        if average.number and welcome.number > average.number:
            self._catch_up(epoch, history)
        if history.latest != job.history.latest:
            job.summary = None
        job.history, job.is_counted = history, welcome.job.counted
        job.last_epoch = LastEpoch(welcome.term, welcome.members, welcome.job.voters)
        average.enter(epoch)

    def _verdict_in(self, history: History) -> Verdict | None:
        """The verdict on the current average, if the history still shows it."""
        number = self._average.number
        if (verdict := history.find(number)) is None or verdict.number == number:
            return verdict
        # The history has only a later verdict of that epoch. Every member stood at the last barrier
        # with the same outcome, so the average had the outcome that this agent stood there with.
        return replace(verdict, number=number, fault=self._average.ring_fault)

    def _end_average(self, verdict: Verdict, members: str) -> Outcome:
        """Record a verdict, and go on to the next number. A result that is gone is None."""
        average, job = self._average, self._record.job
        if verdict.members != members:
            # A private agent has checked the welcome's members, so a verdict cannot change them.
            verdict = replace(verdict, members=members)
        is_own_epoch = average.epoch and verdict.epoch == average.epoch.welcome.epoch
        job.summary = average.summary if is_own_epoch else None
        if verdict.fault:
            outcome = Outcome(verdict.fault.error())
        elif job.summary and (epoch := average.epoch):
            outcome = Outcome(None, verdict, average.result, average.newcomers, epoch.ring_ids)
            average.newcomers = ()
        else:
            outcome = Outcome(None, verdict)
        job.history.record(verdict)
        job.is_counted = job.history.turn is None
        average.begin(average.number + 1)
        return outcome
