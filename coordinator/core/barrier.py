"""The barrier of one epoch: holds the members after each round, and at the end of an average.

A verdict needs every member at the last barrier: each with a result, or each with the same fault.
So a later coordinator finds the same outcome whichever members it hears from. No clock is read.
"""

from ...protocol.faults import Fault
from ...protocol.messages import Go, Report, Summary, Verdict
from ...protocol.text import pack_ids
from ...protocol.turns import Turn
from .config import RingConfig


class Barrier:
    def __init__(
        self, epoch: str, members: list[int], config: RingConfig, number: int, colluders: int
    ) -> None:
        self.epoch = epoch
        self.members = members
        self.schedule = config.schedule(len(members))
        # The most that an average can take. Members that need fewer simply finish sooner.
        # A private one with a bound goes round twice.
        self.rounds = self.schedule.large.rounds * (2 if colluders else 1)
        self.colluders = colluders
        self.mode = config.barrier
        self.packed_members = pack_ids(members)
        # With this many members at a fault, no quorum is left that could presume a commit.
        self._blocking = min(len(members), config.size - config.quorum + 1)
        # The members that have yet to report from this epoch.
        self._unseen = set(members)
        # Where calls are counted: the members that came with another count, until a commit.
        self.strays: dict[int, int] = {}
        self.begin(number)

    def begin(self, number: int) -> None:
        self.number = number
        self.released = 1 if self.mode == "round" else self.rounds
        self.summaries: dict[int, Summary] = {}
        self.pending = set(self.members)
        # The fault that all are told, and the members known to have heard it.
        self.fault: Fault | None = None
        self._at_fault: set[int] = set()
        self._first_fault: Fault | None = None
        # The first report that values or steps differ, and the turn in which they do. It fails the
        # average only if nobody can be left out instead.
        self.mismatch: Fault | None = None
        self.mismatch_turn: Turn | None = None
        self.go: Go | None = None

    @property
    def is_entered(self) -> bool:
        return not self._unseen

    @property
    def is_failing(self) -> bool:
        return self._first_fault is not None

    @property
    def has_begun(self) -> bool:
        """Whether it is settled which named turn, if any, this epoch has at this number."""
        return bool(self.go or self.summaries or self._first_fault or self.mismatch)

    @property
    def is_unconfirmed(self) -> bool:
        """Whether a successor could still commit the average, although it has a fault here."""
        return self.fault is not None and len(self._at_fault) < self._blocking

    def partners(self, place: int) -> list[int]:
        """The ids of those that trade with the member at this place."""
        return [self.members[other - 1] for other in self.schedule.small.partners(place)]

    def concerns(self, report: Report) -> bool:
        return report.epoch == self.epoch and report.number == self.number

    def fail(self, fault: Fault) -> bool:
        """Fail the average with its first fault; true if all should now hear of it.

        That waits until every member is in the epoch. Otherwise a successor could presume this
        failure for a member that never learns that it has lost a turn.
        """
        self._first_fault, self.mismatch = self._first_fault or fault, None
        if self.fault or self._unseen:
            return False
        self.fault, self.pending = self._first_fault, set(self.members)
        return True

    def arrive(self, agent: int, report: Report) -> bool:
        """Count a report that concerns this average; true if all should hear what changed."""
        self._unseen.discard(agent)
        if report.fault and report.fault.is_mismatch and not self._first_fault:
            if self.mismatch is None:
                self.mismatch, self.mismatch_turn = report.fault, report.turn
            return False
        # The fault of an expired call names nobody. The coordinator words its own instead.
        is_vague = report.expired and report.fault is not None and report.fault.is_timeout
        if fault := self._first_fault or (None if is_vague else report.fault):
            was_unconfirmed, is_news = self.is_unconfirmed, self.fail(fault)
            if self.fault and report.fault == self.fault:
                self._at_fault.add(agent)
                if report.final:
                    self.pending.discard(agent)
            return is_news or was_unconfirmed != self.is_unconfirmed
        if report.final and report.summary:
            self.summaries[agent] = report.summary
            self.pending.discard(agent)
        elif self.released < self.rounds and report.round == self.released:
            self.pending.discard(agent)
            if not self.pending:
                self.released, self.pending = self.released + 1, set(self.members)
                return True
        return False

    def verdict(self, newest: Turn | None) -> Verdict | None:
        """The outcome, once every member stands at the last barrier. A failure keeps `newest`."""
        if self.pending or not (self.fault or len(self.summaries) == len(self.members)):
            return None
        turn = newest if self.fault else self.summaries[self.members[0]].turn
        members, fault = self.packed_members, self.fault
        return Verdict(
            epoch=self.epoch, number=self.number, members=members, fault=fault, turn=turn
        )
