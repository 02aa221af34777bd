"""The barrier of one epoch: holds the members after each round, and at the end of an average."""

from ...protocol.faults import Fault
from ...protocol.messages import Report, Summary, Verdict
from ...protocol.text import pack_ids
from ...protocol.turns import Turn
from .attendance import Attendance
from .config import RingConfig


class Barrier:
    def __init__(
        self, epoch: str, members: list[int], config: RingConfig, number: int, colluders: int
    ) -> None:
        self.epoch, self.members, self.colluders = epoch, members, colluders
        self.schedule = config.schedule_for(len(members))
        # The most that an average can take. Members that need fewer simply finish sooner.
        # A private mean with a bound takes the plan twice.
        self.rounds = self.schedule.large.rounds * (2 if colluders else 1)
        self.mode = config.barrier
        self.packed_members = pack_ids(members)
        # Once this many members stand at a fault, every quorum has one, so none can commit instead.
        self._blocking = min(len(members), config.size - config.quorum + 1)
        # The members that have yet to report from this epoch.
        self._unseen = set(members)
        # Where calls are counted: the members that came with another count, until a commit.
        self.out_of_step: dict[int, int] = {}
        # Whether some agent waits to be let in after the current average.
        self.has_newcomers = False
        self.begin(number)

    def begin(self, number: int) -> None:
        self.number = number
        self.released = 1 if self.mode == "round" else self.rounds
        self.summaries: dict[int, Summary] = {}
        # The members that have had a result, but had to write to their state folders first.
        self.writers: set[int] = set()
        # The members that have yet to reach the barrier that is now closed.
        self.pending = set(self.members)
        # The fault that all are told, and the members known to have heard it.
        self.fault: Fault | None = None
        self._at_fault: set[int] = set()
        self._first_fault: Fault | None = None
        # The first report that values or steps differ, and the turn in which they do. It fails the
        # average only if nobody can be left out instead.
        self.mismatch: Fault | None = None
        self.mismatch_turn: Turn | None = None
        self.go: Turn | None = None
        # When the members were asked where they stand, because a call had timed out.
        self.roll_called_at: float | None = None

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

    @property
    def awaits_only_disks(self) -> bool:
        return bool(self.summaries) and self.writers.issuperset(self.pending)

    def partners(self, place: int) -> list[int]:
        """The ids of those that trade with the member at this place."""
        return [self.members[other - 1] for other in self.schedule.small.partners(place)]

    def concerns(self, report: Report) -> bool:
        return report.position.epoch == self.epoch and report.position.number == self.number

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
        at = report.position
        if at.fault and at.fault.is_mismatch and not self._first_fault:
            if self.mismatch is None:
                self.mismatch, self.mismatch_turn = at.fault, report.call.turn
            return False
        # An expired call's fault does not say who is late, so `Running` makes a better one.
        is_vague = report.call.expired and at.fault is not None and at.fault.is_timeout
        if fault := self._first_fault or (None if is_vague else at.fault):
            was_unconfirmed, is_news = self.is_unconfirmed, self.fail(fault)
            if self.fault and at.fault == self.fault:
                self._at_fault.add(agent)
                if at.final:
                    self.pending.discard(agent)
            return is_news or was_unconfirmed != self.is_unconfirmed
        if at.summary and not at.final:
            self.writers.add(agent)
        if at.final and at.summary:
            self.summaries[agent] = at.summary
            self.pending.discard(agent)
        elif self.released < self.rounds and at.round == self.released:
            self.pending.discard(agent)
            if not self.pending:
                self.released, self.pending = self.released + 1, set(self.members)
                return True
        return False

    def verdict(self, newest: Turn | None) -> Verdict | None:
        """The outcome, once all stand at the last barrier. A failure names the `newest` turn."""
        if self.pending or not (self.fault or len(self.summaries) == len(self.members)):
            return None
        turn = newest if self.fault else self.summaries[self.members[0]].turn
        return Verdict(self.epoch, self.number, self.packed_members, self.fault, turn)


class Headway:
    """How far the members have come with the barrier's average, for a status or an error."""

    def __init__(self, barrier: Barrier, attendance: Attendance) -> None:
        self._barrier = barrier
        # Of the members that have entered the average.
        self.reports = {
            agent: r
            for agent, r in attendance.reports(attendance.live()).items()
            if r.call.entered and barrier.concerns(r) and not r.reading.aside
        }
        positions = [report.position for report in self.reports.values()]
        self.rounds = max([barrier.schedule.small.rounds, *(at.rounds for at in positions)])
        self.round: int | None = None
        if barrier.rounds and positions:
            slowest = min(self.rounds, min(at.round for at in positions) + 1)
            self.round = barrier.released if barrier.mode == "round" else slowest

    def awaited(self, silent: list[int]) -> list[int]:
        """Those that are `silent` or have not entered, or else those that are furthest behind."""
        barrier, reports, round = self._barrier, self.reports, self.round or 0
        if missing := {*silent, *(agent for agent in barrier.members if agent not in reports)}:
            return sorted(missing)
        behind = [agent for agent in barrier.pending if reports[agent].position.round < round]
        return sorted(behind or barrier.pending)
