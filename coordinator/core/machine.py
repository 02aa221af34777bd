"""The coordinator's state machine: answers reports, beats, and watches an average's progress.

`phases` has its transitions, and `membership` makes them. Beside the events of every machine, it
tells each `Result`, and `Ending`.
"""

from collections.abc import Callable

from msgspec.structs import replace

from ...protocol.addresses import ALL, COORDINATOR
from ...protocol.budget import fitted_fault
from ...protocol.errors import RefusedError, RingError
from ...protocol.faults import Fault
from ...protocol.machine import Context, Machine
from ...protocol.messages import Claim, Dismiss, Message, Report
from ...protocol.pacing import WaitLog, tick_interval
from ...protocol.takeover import GRACE_S, Decision
from ...protocol.wire import Envelope, other_version
from ..progress import Progress
from .attendance import Attendance, Entry
from .barrier import Barrier
from .config import RingConfig
from .membership import Membership
from .notes import Notes
from .publisher import Publisher
from .rivals import Rivals

# How long a holdup lasts before it is first logged.
_PATIENCE_S = {"joining": 0.5, "input": 3.0}
# How many ticks the members have to say where they stand, once a call has timed out.
_ROLL_CALL_TICKS = 4
_MIN_TAKEOVER_S = 0.05
# A review takes about this long for each agent. A ring of more than a few gathers news for one.
_REVIEW_S = 5e-5
_FEW = 32


class CoordinatorMachine(Machine):
    """The time of day dates results, and ranks two coordinators that have both yet to lead."""

    def __init__(
        self, context: Context, config: RingConfig, time_of_day: Callable[[], float]
    ) -> None:
        super().__init__(context)
        self._config = config
        self._attendance = Attendance(config.ids, config.needed)
        self._publisher = Publisher(context, config, self._attendance, time_of_day)
        self._ring = Membership(context, config, self._attendance, self._publisher)
        self._tick_s = tick_interval(config.size, config.beat_s)
        self._status = self._ring.diagnosis.status(None, context.now)
        self._rivals = Rivals(context, config, self._ring, time_of_day())
        self._notes = Notes(self._attendance, config)
        self._beat_at = self._ticked_at = context.now
        self._wait_log = WaitLog(context, config.timeout_s)
        self._progress: object = None
        self._stalled_s = 0.0
        # The epoch and number of the latest average in which a call timed out, and when.
        self._expiry: tuple[str, int, float] = ("", 0, context.now)

    def progress(self) -> Progress:
        """A copy of where the ring stands. Asking changes nothing."""
        ring, verdict = self._ring, self._ring.ledger.history.latest
        status = ring.diagnosis.status(ring.barrier, self._context.now)
        return Progress(
            joined=tuple(sorted(self._attendance.live())),
            is_formed=ring.barrier is not None,
            calling=tuple(sorted(ring.calling())),
            number=ring.ledger.number,
            round=status.round,
            rounds=status.rounds,
            failure=verdict.fault.error() if verdict and verdict.fault else None,
            error=ring.error,
        )

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        self._read(sender, payload)

    def connected(self, now: float) -> None:
        self._context.now = now
        self._ring.lead.doubt()
        if not self._ring.has_ended:
            self._beat()

    def abort(self, reason: str, now: float) -> None:
        """The agents wait for another coordinator. It is said thrice, as nothing will answer."""
        self._context.now = now
        for _ in range(3):
            self._ring.broadcast(closed=True)
            self._rivals.claim(role="closed")

    def tick(self, paused_s: float, now: float) -> None:
        context, ring = self._context, self._ring
        context.now, context.tick_at = now, now + self._tick_s
        elapsed_s, self._ticked_at = min(now - self._ticked_at, self._tick_s), now
        if paused_s:
            ring.lead.doubt()
        ring.review()
        if ring.has_ended:
            for agent in ring.untold:
                context.send(agent, self._attendance.dismissals[agent])
            return
        self._status = ring.diagnosis.status(ring.barrier, now)
        for agent, entry in self._attendance.entries.items():
            if challengers := entry.takeover.undecided(now):
                for incarnation in (entry.report.incarnation, *challengers):
                    self._context.send(agent, ring.state(to=incarnation, ask=True))
        if now >= self._beat_at:
            self._beat()
        line = self._status.holdup(ring.ledger.number)
        self._wait_log.update(line, _PATIENCE_S.get(self._status.phase, 0))
        if barrier := ring.barrier:
            self._end_roll_call(barrier)
            self._watch_progress(barrier, elapsed_s)

    def _beat(self) -> None:
        self._beat_at = self._context.now + self._config.beat_s - self._tick_s / 2
        details = self._notes.next_page(self._context.now) | self._publisher.recency()
        needs = (entry.profile.needs for entry in self._attendance.entries.values())
        details["needed"] = max([self._config.needed, *needs])
        details["links"] = self._notes.links(self._ring.barrier)
        details["coordinators"] = self._rivals.shown()
        self._ring.broadcast(status=replace(self._status, **details))
        self._rivals.claim()

    def _begin_roll_call(self, barrier: Barrier) -> None:
        """A call has timed out. Ask where all stand, so that its error names the right agents."""
        if self._expiry[:2] != (barrier.epoch, barrier.number):
            self._expiry = (barrier.epoch, barrier.number, self._context.now)
            self._ring.broadcast(ask=True)

    def _end_roll_call(self, barrier: Barrier) -> None:
        epoch, number, since = self._expiry
        if barrier.fault or (epoch, number) != (barrier.epoch, barrier.number):
            return
        unheard = [agent for agent in self._attendance.silent(since) if agent in barrier.members]
        if not unheard or self._context.now > since + _ROLL_CALL_TICKS * self._tick_s:
            entries, awaited = (
                self._attendance.entries,
                self._ring.diagnosis.awaited(barrier, unheard),
            )
            others = tuple(a for a in awaited if not (a in entries and entries[a].report.expired))
            fault = fitted_fault(Fault.timed_out(others).at(number), self._config.budget.part_bytes)
            if barrier.fail(fault):
                self._ring.broadcast()

    def _watch_progress(self, barrier: Barrier, elapsed_s: float) -> None:
        """Time counts against the links only while every member has entered and is heard."""
        if self._status.phase != "exchanging":
            self._progress = None
        elif (progress := self._ring.diagnosis.progress(barrier)) != self._progress:
            self._progress, self._stalled_s = progress, 0.0
        elif not self._status.silent:
            self._stalled_s += elapsed_s
            if self._stalled_s > self._config.timeout_s:
                self._ring.end(self._ring.diagnosis.stalled(barrier))

    def _on_message(self, sender: int, message: Message) -> None:
        if sender != COORDINATOR and isinstance(message, Report):
            self._on_report(sender, message)
        elif sender == COORDINATOR and isinstance(message, Claim):
            self._rivals.hear(message)

    def _on_other_version(self, sender: int, envelope: Envelope) -> None:
        diagnosis = self._ring.diagnosis
        if sender == COORDINATOR:
            self._context.warn_once(other_version("another coordinator", envelope.v, "this one"))
        elif sender in self._config.ids and envelope.incarnation:
            if diagnosis.foreign_versions.get(sender) != envelope.v:
                diagnosis.foreign_versions[sender] = envelope.v
                self._context.log(
                    f"refused a process: {diagnosis.other_version(sender)}", "WARNING"
                )
            error = RefusedError(diagnosis.other_version(sender), agents=(sender,))
            self._refuse(sender, envelope.incarnation, error, log=False)

    def _on_report(self, agent: int, report: Report) -> None:
        ring, attendance = self._ring, self._attendance
        entry = attendance.entries.get(agent)
        if dismiss := attendance.dismissal(agent, report.incarnation):
            if dismiss.fault and report.leaving:
                ring.untold.discard(agent)
            if not report.reason:
                self._context.send(agent, dismiss)
        elif not ring.barrier and ring.has_ended:
            pass
        elif report.coordinator != self._context.incarnation:
            self._answer(agent, report)
        elif error := self._objection(agent, report):
            self._refuse(agent, report.incarnation, error, log=not report.leaving)
        elif entry and entry.report.incarnation == report.incarnation:
            if report.stamp > entry.report.stamp:
                self._update(agent, entry, report)
        elif attendance.is_free_for(agent, report):
            self._admit(agent, report)
        elif entry is None or agent in attendance.leavers:
            self._answer(agent, report, ask=True)
        else:
            self._challenge(agent, entry, report)

    def _objection(self, agent: int, report: Report) -> RingError | None:
        if agent not in self._config.ids:
            return self._ring.diagnosis.outsider(agent)
        if self._ring.ledger.is_job_chosen and not self._ring.ledger.belongs(report):
            return self._ring.diagnosis.other_job(agent)
        return None

    def _challenge(self, agent: int, holder: Entry, report: Report) -> None:
        context, grace_s, wait_s = self._context, self._config.grace_s, GRACE_S
        if grace_s is not None and self._ring.ledger.history.turn:
            # A restarted agent should miss few turns, and a live holder answers within a grace.
            wait_s = min(GRACE_S, max(grace_s, _MIN_TAKEOVER_S))
            context.tick_at = min(context.tick_at, context.now + wait_s / 2)
        decision = holder.takeover.decide(report.incarnation, report.echo, context.stamp(), wait_s)
        if decision is Decision.REFUSE:
            message = f"id {agent} is taken by a live process; stop that one, or use another id"
            self._refuse(agent, report.incarnation, RefusedError(message, agents=(agent,)))
        elif decision is Decision.REPLACE:
            self._context.log(f"agent {agent} has restarted")
            if any(other != agent for other in self._ring.calling()):
                self._ring.deadlines.note_restart(agent, self._context.now)
            self._admit(agent, report)

    def _refuse(self, agent: int, incarnation: str, error: RingError, log: bool = True) -> None:
        if log:
            self._context.log(f"refused a process: {error}")
        fault = Fault.of(error)
        self._context.send(
            agent, Dismiss(coordinator=self._context.incarnation, to=incarnation, fault=fault)
        )

    def _admit(self, agent: int, report: Report) -> None:
        attendance = self._attendance
        if agent in attendance.leavers:
            self._ring.dismiss(agent)
        self._ring.lead.note_new_process()
        self._update(agent, attendance.admit(agent, report, self._context.now), report, is_new=True)

    def _update(self, agent: int, entry: Entry, report: Report, is_new: bool = False) -> None:
        ring, attendance = self._ring, self._attendance
        if report.joins != entry.report.joins:
            entry.welcome, is_new = None, True
        has_turned = (report.aside, report.form) != (entry.report.aside, entry.report.form)
        is_new_call = self._note_call(entry, report)
        entry.report, entry.heard_at, entry.has_lagged = report, self._context.now, False
        if report.profile:
            attendance.note_profile(agent, report.profile)
        entry.direct = entry.direct if report.direct is None else report.direct
        entry.takeover.hear_holder(report.echo)
        ring.lead.hear(agent, report)
        # A review takes time in proportion to the ring, so lesser news waits for the next tick.
        is_urgent = has_turned or (is_new and len(attendance.entries) == self._config.size)
        if report.leaving and agent not in attendance.leavers:
            attendance.mark_left(agent, self._context.now, self._context.stamp())
            is_urgent = bool(report.reason) or len(attendance.leavers) == len(attendance.entries)
        if (barrier := ring.barrier) is None:
            is_urgent |= ring.note_answer(agent)
        elif entry.welcome and barrier.concerns(report):
            is_urgent |= self._arrive(barrier, agent, report) and ring.has_newcomers
            is_urgent |= barrier.mismatch is not None
        elif entry.welcome and report.epoch != barrier.epoch:
            self._context.send(agent, entry.welcome)
        # A member that has simply got further with its turn changes nobody's choice.
        has_turn_news = report.turn is not None or (is_new_call and ring.turns.are_named)
        if has_turn_news and (
            report.spent or not (report.final or (report.round and not is_new_call))
        ):
            if self._config.size <= _FEW:
                is_urgent = True
            else:
                soon = self._context.now + _REVIEW_S * self._config.size
                self._context.tick_at = min(self._context.tick_at, soon)
        if is_urgent:
            ring.review()
        if report.ask and not ring.has_ended:
            self._answer(agent, report)

    def _note_call(self, entry: Entry, report: Report) -> bool:
        """Whether this is the first report of a call that the agent still works at, or waits in."""
        before = entry.report
        if not report.entered or (report.final and not report.spent):
            return False
        if (before.turn, before.entered) == (
            report.turn,
            True,
        ) and not self._ring.ledger.is_decided(before):
            return False
        entry.called_at = self._context.now
        return True

    def _arrive(self, barrier: Barrier, agent: int, report: Report) -> bool:
        """Whether this report has decided the average."""
        if report.summary and agent not in barrier.summaries:
            self._attendance.entries[agent].began_at = self._context.now - report.summary.seconds
        is_news = barrier.arrive(agent, report)
        if verdict := not barrier.pending and self._ring.verdict_of(barrier):
            self._ring.commit(verdict, barrier)
        elif is_news:
            self._context.send(ALL, self._ring.state())
        elif report.expired and not barrier.fault:
            self._begin_roll_call(barrier)
        return bool(verdict)

    def _answer(self, agent: int, report: Report, ask: bool = False) -> None:
        is_inside = self._ring.barrier is not None and report.epoch == self._ring.barrier.epoch
        self._ring.answer(agent, report, ask=ask, status=None if is_inside else self._status)
