"""The coordinator's state machine: answers reports, beats, and watches an average's progress.

`phases` has its transitions, and `ring` makes them.
"""

from collections.abc import Callable

from ..protocol.addresses import ALL, COORDINATOR, Routes
from ..protocol.budget import fitted_fault
from ..protocol.errors import InputError, RefusedError, RingError
from ..protocol.faults import Fault
from ..protocol.machine import Machine
from ..protocol.messages import PACED_REVISION, WAYS_REVISION, Claim, Dismiss, Message, Report
from ..protocol.pacing import WaitLog, tick_interval
from ..protocol.status import Status
from ..protocol.takeover import Decision
from ..protocol.wire import Envelope
from .barrier import Barrier
from .notes import Notes
from .phases import Phase
from .ring import Ring
from .roster import Entry
from .rules import Rules

# How long a holdup lasts before it is first logged.
_PATIENCE_S = {"joining": 0.5, "input": 3.0}
# How many ticks the members have to say where they stand, once a call has timed out.
_ROLL_CALL_TICKS = 4


class CoordinatorMachine(Machine):
    """The time of day dates results, and ranks two coordinators that have both yet to lead."""

    def __init__(
        self,
        rules: Rules,
        incarnation: str,
        routes: Routes,
        now: float,
        time_of_day: Callable[[], float],
    ) -> None:
        super().__init__(COORDINATOR, incarnation, routes, now)
        self.rules = rules
        self.ring = Ring(rules, self, time_of_day)
        self.tick_s = tick_interval(rules.size, rules.beat_s)
        self.status: Status = self.ring.diagnosis.status(None, now)
        self._started = time_of_day()
        self._notes = Notes(self.ring.roster, rules)
        self._beat_at = now
        self._wait_log = WaitLog(self, rules.timeout_s)
        self._progress: object = None
        self._stalled_s = 0.0
        # The epoch and number of the latest average in which a call timed out, and when.
        self._expiry: tuple[str, int, float] = ("", 0, now)

    @property
    def is_done(self) -> bool:
        return self.ring.phase.current is Phase.ENDED

    def connected(self, now: float) -> None:
        self.now = now
        if not self.ring.has_ended:
            self._beat()

    def close(self, now: float) -> None:
        """Tell the agents not to wait for this coordinator. Thrice, as nothing will answer."""
        self.now = now
        for _ in range(3):
            self.ring.broadcast(closed=True)

    def tick(self, paused_s: float, now: float) -> None:
        self.now, ring = now, self.ring
        ring.review()
        if ring.has_ended:
            for agent in ring.untold if ring.phase.current is Phase.ENDING else ():
                self.send(agent, ring.roster.dismissals[agent])
            return
        self.status = ring.diagnosis.status(ring.barrier, now)
        for agent, entry in ring.roster.entries.items():
            if challengers := entry.takeover.undecided(now):
                for incarnation in (entry.report.incarnation, *challengers):
                    self.send(agent, ring.state(to=incarnation, ask=True))
        if now >= self._beat_at:
            self._beat()
        line = self.status.holdup(ring.ledger.number)
        self._wait_log.update(line, _PATIENCE_S.get(self.status.phase, 0))
        if barrier := ring.barrier:
            self._end_roll_call(barrier)
            self._watch_progress(barrier)

    def _beat(self) -> None:
        self._beat_at = self.now + self.rules.beat_s - self.tick_s / 2
        details = self._notes.next_page(self.now) | {"links": self._notes.links(self.ring.barrier)}
        self.ring.broadcast(status=self.status.model_copy(update=details))
        self._claim(None)

    def _begin_roll_call(self, barrier: Barrier) -> None:
        """A call has timed out. Ask where all stand, so that its error names the right agents."""
        if self._expiry[:2] != (barrier.epoch, barrier.number):
            self._expiry = (barrier.epoch, barrier.number, self.now)
            self.ring.broadcast(ask=True)

    def _end_roll_call(self, barrier: Barrier) -> None:
        epoch, number, since = self._expiry
        if barrier.fault or (epoch, number) != (barrier.epoch, barrier.number):
            return
        unheard = [agent for agent in self.ring.roster.silent(since) if agent in barrier.members]
        if not unheard or self.now > since + _ROLL_CALL_TICKS * self.tick_s:
            entries, awaited = (
                self.ring.roster.entries,
                self.ring.diagnosis.awaited(barrier, unheard),
            )
            others = tuple(a for a in awaited if not (a in entries and entries[a].report.expired))
            fault = fitted_fault(Fault.timed_out(others).at(number), self.rules.budget.part_bytes)
            if barrier.fail(fault):
                self.ring.broadcast()

    def _watch_progress(self, barrier: Barrier) -> None:
        """Time counts against the links only while every member has entered and is heard."""
        if self.status.phase != "exchanging":
            self._progress = None
        elif (progress := self.ring.diagnosis.progress(barrier)) != self._progress:
            self._progress, self._stalled_s = progress, 0.0
        elif not self.status.silent:
            self._stalled_s += self.tick_s
            if self._stalled_s > self.rules.timeout_s:
                self.ring.end(self.ring.diagnosis.stalled(barrier))

    def _on_message(self, sender: int, message: Message) -> None:
        if sender != COORDINATOR and isinstance(message, Report):
            self._on_report(sender, message)
        elif sender == COORDINATOR and isinstance(message, Claim) and not self.ring.has_ended:
            self._on_claim(message)

    def _on_foreign(self, sender: int, envelope: Envelope) -> None:
        if sender == COORDINATOR or sender > self.rules.size or not envelope.incarnation:
            return
        diagnosis = self.ring.diagnosis
        is_news = diagnosis.foreign_versions.get(sender) != envelope.v
        diagnosis.foreign_versions[sender] = envelope.v
        error = RefusedError(diagnosis.other_version(sender), agents=(sender,))
        self._refuse(sender, envelope.incarnation, error, log=is_news)

    def _claim(self, to: str | None) -> None:
        rank = {"term": self.ring.ledger.opened_term, "started": self._started}
        self.send(
            COORDINATOR, Claim.model_validate({"coordinator": self.incarnation, "to": to} | rank)
        )

    def _on_claim(self, claim: Claim) -> None:
        if claim.coordinator == self.incarnation:
            return
        # Ranks only rise, so two coordinators can never both give way.
        ours = (self.ring.ledger.opened_term, -self._started, self.incarnation)
        if claim.to is None:
            self._claim(claim.coordinator)
        elif (
            claim.to == self.incarnation and (claim.term, -claim.started, claim.coordinator) > ours
        ):
            self.ring.give_way()

    def _on_report(self, agent: int, report: Report) -> None:
        ring, roster = self.ring, self.ring.roster
        entry = roster.entries.get(agent)
        if dismiss := roster.dismissal(agent, report.incarnation):
            if dismiss.fault and report.leaving:
                ring.untold.discard(agent)
            if not report.reason:
                self.send(agent, dismiss)
        elif not ring.barrier and ring.has_ended:
            pass
        elif report.coordinator != self.incarnation:
            self._answer(agent, report)
        elif error := self._objection(agent, report):
            self._refuse(agent, report.incarnation, error, log=not report.leaving)
        elif entry and entry.report.incarnation == report.incarnation:
            if report.stamp > entry.report.stamp:
                self._update(agent, entry, report)
        elif roster.is_free_for(agent, report):
            self._admit(agent, report)
        elif entry is None or agent in roster.leavers:
            self._answer(agent, report, ask=True)
        else:
            self._challenge(agent, entry, report)

    def _objection(self, agent: int, report: Report) -> RingError | None:
        if agent > self.rules.size:
            message = f"agent {agent} is outside this ring; use an id from 1 to {self.rules.size}"
            return InputError(message, agents=(agent,), field="id")
        if report.revision < PACED_REVISION and self.rules.budget.part_bytes:
            return self.ring.diagnosis.too_old(agent, "--max-message-bytes")
        if report.revision < WAYS_REVISION and (flag := self.rules.new_way):
            return self.ring.diagnosis.too_old(agent, flag)
        ledger = self.ring.ledger
        if (report.past or report.memory) and ledger.is_job_chosen and not ledger.belongs(report):
            return self.ring.diagnosis.other_job(agent)
        return None

    def _challenge(self, agent: int, holder: Entry, report: Report) -> None:
        decision = holder.takeover.decide(report.incarnation, report.echo, self.stamp())
        if decision is Decision.REFUSE:
            message = f"id {agent} is taken by a live process; stop that one, or use another id"
            self._refuse(agent, report.incarnation, RefusedError(message, agents=(agent,)))
        elif decision is Decision.REPLACE:
            self.log(f"agent {agent} has restarted")
            if any(other != agent for other in self.ring.calling()):
                self.ring.deadlines.note_restart(agent, self.now)
            self._admit(agent, report)

    def _refuse(self, agent: int, incarnation: str, error: RingError, log: bool = True) -> None:
        if log:
            self.log(f"refused a process: {error}")
        fault = Fault.of(error)
        self.send(agent, Dismiss(coordinator=self.incarnation, to=incarnation, fault=fault))

    def _admit(self, agent: int, report: Report) -> None:
        roster = self.ring.roster
        if agent in roster.leavers:
            self.ring.dismiss(agent)
        self._update(agent, roster.admit(agent, report, self.now), report, is_new=True)

    def _update(self, agent: int, entry: Entry, report: Report, is_new: bool = False) -> None:
        ring, roster = self.ring, self.ring.roster
        if report.joins != entry.report.joins:
            entry.welcome, is_new = None, True
        has_turned = report.aside != entry.report.aside
        entry.report, entry.heard_at = report, self.now
        if report.profile:
            roster.note_profile(agent, report.profile)
        entry.direct = entry.direct if report.direct is None else report.direct
        entry.takeover.hear_holder(report.echo)
        # A review takes time in proportion to the ring, so lesser news waits for the next tick.
        is_urgent = has_turned or (is_new and len(roster.entries) == self.rules.size)
        if report.leaving and agent not in roster.leavers:
            roster.mark_left(agent, self.now, self.stamp())
            is_urgent = bool(report.reason) or len(roster.leavers) == len(roster.entries)
        if (barrier := ring.barrier) is None:
            is_urgent |= ring.note_answer(agent)
        elif entry.welcome and barrier.concerns(report):
            is_urgent |= self._arrive(barrier, agent, report) and ring.has_newcomers
        elif entry.welcome and report.epoch != barrier.epoch:
            self.send(agent, entry.welcome)
        if is_urgent:
            ring.review()
        if report.ask and not ring.has_ended:
            self._answer(agent, report)

    def _arrive(self, barrier: Barrier, agent: int, report: Report) -> bool:
        """Whether this report has decided the average."""
        if report.summary and agent not in barrier.summaries:
            self.ring.roster.entries[agent].began_at = self.now - report.summary.seconds
        is_news = barrier.arrive(agent, report)
        if verdict := barrier.verdict():
            self.ring.commit(verdict, barrier)
        elif is_news:
            self.send(ALL, self.ring.state())
        elif report.expired and not barrier.fault:
            self._begin_roll_call(barrier)
        return verdict is not None

    def _answer(self, agent: int, report: Report, ask: bool = False) -> None:
        is_inside = self.ring.barrier is not None and report.epoch == self.ring.barrier.epoch
        state = self.ring.state(
            to=report.incarnation,
            echo=report.stamp,
            ask=ask,
            verdict=self.ring.ledger.verdict_for(report),
            status=None if is_inside else self.status,
        )
        self.send(agent, state)
