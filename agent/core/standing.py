"""Joins the program's calls to the current average, and applies what the coordinator decides.

There are two ways to tell which call belongs to which average: `counted` and `named`. This is what
they share. A result reaches the caller only through `settle`, and only with a verdict.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

from msgspec.structs import replace

from ...protocol.errors import RingError
from ...protocol.history import History
from ...protocol.machine import Context
from ...protocol.messages import State, Verdict
from ...protocol.pacing import TIMER_SLACK_S
from ...protocol.text import unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import Fields
from ...values.contribution import Contribution
from .average import CurrentAverage, Input
from .calls import Outcome
from .epoch import Epoch
from .sensor import Presence, Sensor
from .watch import CoordinatorWatch


class Standing(ABC):
    is_named: bool

    def __init__(
        self, context: Context, average: CurrentAverage, sensor: Sensor, before: "Standing | None"
    ) -> None:
        """It takes over from `before`, which paired calls the other way."""
        self._context, self._average, self._sensor = context, average, sensor
        # When the coordinator must hear of the latest call, if the agent has not finished by then.
        self.report_at = math.inf
        self.history: History = before.history if before else History()
        self.is_job_counted: bool = bool(before and before.is_job_counted)
        # This agent's result for `history.latest`, which a new coordinator may have to publish.
        self._last_summary: Fields | None = None
        self._newcomers: tuple[int, ...] = before._newcomers if before else ()

    @property
    @abstractmethod
    def is_busy(self) -> bool:
        """Whether some call has yet to have its turn."""

    @property
    @abstractmethod
    def is_awaited(self) -> bool:
        """Whether the program waits in a call."""

    @property
    @abstractmethod
    def is_kind_fixed(self) -> bool:
        """Whether it is too late to pair calls the other way."""

    @property
    def withdrawal(self) -> str | None:
        """Why the latest call withdrew, if the others have yet to hear that."""
        return None

    @abstractmethod
    def submit(self, given: Input, turn: Turn | None) -> None:
        """Make a call. Its `Outcome` is told, now or later."""

    @abstractmethod
    def skip(self, turn: Turn | None, reason: str) -> None:
        """Take a turn with no input."""

    @abstractmethod
    def cancel(self, reason: str) -> None: ...

    @abstractmethod
    def note_unseen_outcome(self, outcome: Outcome) -> None:
        """The latest call was cancelled too late for `cancel`, and its caller saw no outcome."""

    def note_reading(self, contribution: Contribution) -> None:  # noqa: B027
        """A waiting call may take this newer input if its average starts over."""

    @abstractmethod
    def expire(self, watch: CoordinatorWatch) -> None:
        """The awaited call's timeout has run out."""

    @abstractmethod
    def lose_job(self, error: RingError) -> None:
        """The ring has ended for this agent, which will join the next."""

    @abstractmethod
    def work(self, is_member: bool) -> bool:
        """Go as far as possible. True if the coordinator should hear of any change at once."""

    @abstractmethod
    def hear(self, state: State, job: str | None) -> bool:
        """Take in what any state says was decided; true if that lets anything move."""

    @abstractmethod
    def obey(self, state: State) -> bool:
        """Take in a state of this epoch and number; true if that lets anything move."""

    @abstractmethod
    def settle(self, verdict: Verdict | None) -> bool:
        """Whether `verdict` ended the average in hand."""

    @abstractmethod
    def _catch_up(self, epoch: Epoch, history: History) -> None:
        """Account for the averages that were decided since this agent last heard."""

    def take_due_report(self) -> bool:
        """Whether `report_at` has come. It is true only once."""
        if is_due := self._context.now + TIMER_SLACK_S >= self.report_at:
            self.report_at = math.inf
        return is_due

    def position(self) -> Fields:
        """The fields of a report that the coordinator should hear of whenever they change."""
        fields = self._average.position()
        if self._sensor.presence is not Presence.TAKING_PART:
            fields["aside" if self._sensor.presence is Presence.ASIDE else "returning"] = True
        return fields

    def last_epoch(self) -> Any:
        """The fields of a `LastEpoch`, or None."""
        if (epoch := self._average.epoch) is None:
            return None
        welcome = epoch.welcome
        fields = {"term": welcome.term, "members": welcome.members, "voters": welcome.voters}
        known = {"verdict": self.history.latest, "summary": self._last_summary}
        return fields | {name: value for name, value in known.items() if value}

    def enter(self, epoch: Epoch) -> None:
        """Start in a new epoch. Raises RefusedError if the epoch will not have what was decided."""
        welcome, average = epoch.welcome, self._average
        history = History(welcome.history)
        if welcome.verdict:
            history.record(welcome.verdict)
        if average.number and welcome.number > average.number:
            self._catch_up(epoch, history)
        if history.latest != self.history.latest:
            self._last_summary = None
        if self._sensor.presence is Presence.RETURNING:
            self._sensor.presence = Presence.TAKING_PART
        self.history, self.is_job_counted = history, welcome.counted
        self._newcomers = tuple(sorted({*self._newcomers, *unpack_ids(welcome.newcomers)}))
        average.enter(epoch)

    def _verdict_in(self, history: History) -> Verdict | None:
        """The verdict on the average in hand, if it is still known."""
        number = self._average.number
        if (verdict := history.find(number)) is None or verdict.number == number:
            return verdict
        # That epoch went further, so its barrier decided this average as each member stood.
        return replace(verdict, number=number, fault=self._average.ring_fault)

    def _end_average(self, verdict: Verdict, members: str) -> Outcome:
        """Record the verdict of an epoch of these members. The result may be out of reach: None."""
        average = self._average
        if verdict.members != members:
            # A private agent has checked the welcome's members, and takes nobody's word for others.
            verdict = replace(verdict, members=members)
        is_own_epoch = average.epoch and verdict.epoch == average.epoch.welcome.epoch
        self._last_summary = average.summary if is_own_epoch else None
        if verdict.fault:
            outcome = Outcome(verdict.fault.error())
        elif self._last_summary:
            outcome, self._newcomers = Outcome(None, verdict, average.result, self._newcomers), ()
        else:
            outcome = Outcome(None, verdict)
        self.history.record(verdict)
        self.is_job_counted = self.history.turn is None
        average.begin(average.number + 1)
        return outcome
