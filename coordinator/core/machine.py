"""The coordinator's state machine: it takes each event, and decides which process holds each id."""

from collections.abc import Callable

from msgspec.structs import replace

from ...protocol.addresses import ALL, COORDINATOR
from ...protocol.errors import InputError, RefusedError, RingError
from ...protocol.faults import Fault
from ...protocol.machine import Context, Machine, Output
from ...protocol.messages import Claim, Dismiss, Message, Report
from ...protocol.pacing import WaitLog
from ...protocol.takeover import GRACE_S, Decision
from ...protocol.text import name_agents
from ...protocol.wire import Envelope, other_version
from ..progress import Progress
from .attendance import Entry
from .config import RingConfig
from .forming import Forming
from .jobs import Floor
from .ring import Phase, Ring
from .rivals import Rivals
from .running import Running, Shortcuts

# How long a holdup lasts before it is first logged.
_PATIENCE_S = {"joining": 0.5, "input": 3.0}
_MIN_TAKEOVER_S = 0.05
# A review takes about this long for each agent. So in a ring of more than `_FEW`, news of a named
# turn waits that long for a review, which then serves all the news that has come meanwhile.
_REVIEW_S = 5e-5
_FEW = 32


class CoordinatorMachine(Machine):
    """The time of day dates results, and ranks two coordinators that have both yet to lead."""

    def __init__(
        self,
        context: Context,
        config: RingConfig,
        time_of_day: Callable[[], float],
        floor: Floor | None = None,
    ) -> None:
        super().__init__(context)
        self._ring = ring = Ring(context, config, time_of_day, floor)
        self._config, self._attendance = config, ring.attendance
        self._shortcuts = Shortcuts(context, ring.attendance)
        self._forming, self._running = Forming(ring), Running(ring, self._shortcuts)
        self._rivals = Rivals(ring, time_of_day())
        # As of the latest tick.
        self._status = ring.publisher.status(None)
        self._beat_at = self._ticked_at = context.now
        self._wait_log = WaitLog(context, config.timeout_s)

    def take_output(self) -> Output:
        ring = self._ring
        if ring.floor and (moved := ring.floor.move_past(ring.ledger.history.latest)):
            self._context.events.insert(0, moved)
        return super().take_output()

    @property
    def is_outranked(self) -> bool:
        return self._ring.is_outranked

    def progress(self) -> Progress:
        """A copy of where the ring stands. Asking changes nothing."""
        ring, verdict = self._ring, self._ring.ledger.history.latest
        status = ring.publisher.status(ring.barrier)
        fault = verdict.fault if verdict and not verdict.is_gap else None
        return Progress(
            joined=tuple(sorted(self._attendance.live())),
            is_formed=ring.barrier is not None,
            calling=tuple(sorted(ring.calling())),
            number=ring.ledger.number,
            round=status.round,
            rounds=status.rounds,
            failure=fault.error() if fault else None,
            error=ring.error,
        )

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        self._read(sender, payload)

    def connected(self, now: float) -> None:
        self._context.now = now
        self._ring.witnesses.doubt()
        if not self._ring.has_ended:
            self._beat()

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        self._shortcuts.note(peer, is_direct)

    def abort(self, reason: str, now: float) -> None:
        """Tell the agents to wait for another coordinator, three times, in case some are lost.

        It tells no verdict, since it may be closing because it could not write one to its floor.
        """
        self._context.now = now
        status = None
        if self._ring.health.has_ended:  # Viewers would take its closing for a loss.
            status = self._ring.publisher.status(None)
            self._ring.publisher.add_details(status, None)
        for _ in range(3):
            self._context.send(ALL, self._ring.state(closed=True, status=status))
            self._rivals.claim(role="closed")

    def tick(self, paused_s: float, now: float) -> None:
        context, ring, tick_s = self._context, self._ring, self._config.tick_s
        context.now, context.tick_at = now, now + tick_s
        elapsed_s, self._ticked_at = min(now - self._ticked_at, tick_s), now
        if paused_s:
            ring.witnesses.doubt()
        self._review()
        self._shortcuts.review()
        if ring.has_ended:
            for agent in ring.untold:
                context.send(agent, self._attendance.dismissals[agent])
            return
        self._status = status = ring.publisher.status(ring.barrier)
        for agent, entry in self._attendance.entries.items():
            if challengers := entry.takeover.undecided(now):
                for incarnation in (entry.report.incarnation, *challengers):
                    context.send(agent, ring.state(to=incarnation, ask=True))
        if now >= self._beat_at:
            self._beat()
        self._wait_log.update(status.holdup(ring.ledger.number), _PATIENCE_S.get(status.phase, 0))
        if barrier := ring.barrier:
            self._running.end_roll_call(barrier)
            self._running.check_progress(barrier, status, elapsed_s)

    def _review(self) -> None:
        ring = self._ring
        if ring.phase.current is Phase.GATHERING:
            self._forming.gather()
        elif ring.barrier:
            self._running.review(ring.barrier)
        while ring.is_agreeing and self._forming.agree():
            pass
        if not ring.has_ended:
            ring.release_leavers()
        elif ring.phase.current is Phase.ENDING:
            ring.stop_once_told()

    def _beat(self) -> None:
        self._beat_at = self._context.now + self._config.beat_s - self._config.tick_s / 2
        status = replace(self._status, coordinators=self._rivals.shown())
        self._ring.publisher.add_details(status, self._ring.barrier)
        self._ring.broadcast(status=status)
        self._rivals.claim()

    def _on_message(self, sender: int, message: Message) -> None:
        if sender != COORDINATOR and isinstance(message, Report):
            self._on_report(sender, message)
        elif sender == COORDINATOR and isinstance(message, Claim):
            self._rivals.hear(message)

    def _on_other_version(self, sender: int, envelope: Envelope) -> None:
        if sender == COORDINATOR:
            self._context.warn_once(other_version("another coordinator", envelope.v, "this one"))
        elif sender in self._config.ids and envelope.incarnation:
            text = other_version(f"agent {sender}", envelope.v, "the coordinator")
            if self._attendance.other_versions.get(sender) != envelope.v:
                self._attendance.other_versions[sender] = envelope.v
                self._context.log(f"refused a process: {text}", "WARNING")
            error = RefusedError(text, agents=(sender,))
            self._refuse(sender, envelope.incarnation, error, log=False)

    def _on_report(self, agent: int, report: Report) -> None:
        ring, attendance = self._ring, self._attendance
        entry = attendance.entries.get(agent)
        if dismiss := attendance.dismissal(agent, report.incarnation):
            if dismiss.fault and report.leaving:
                ring.untold.discard(agent)
            # An agent heeds a dismissal only from the coordinator that it follows.
            if report.coordinator != self._context.incarnation and not report.leaving:
                self._answer(agent, report)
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
            elif report.ask and not ring.has_ended:  # A report on a shortcut has overtaken it.
                self._answer(agent, entry.report)
        elif attendance.is_free_for(agent, report):
            self._admit(agent, report)
        elif entry is None or agent in attendance.leavers:
            self._answer(agent, report, ask=True)
        else:
            self._challenge(agent, entry, report)

    def _objection(self, agent: int, report: Report) -> RingError | None:
        config, ledger = self._config, self._ring.ledger
        if agent not in config.ids:
            cure = f"use an id from 1 to {config.size}"
            if config.has_gaps:
                agents = name_agents(config.ids)
                cure = f"use the id of one of {agents}, or add this one to --members"
            message = f"agent {agent} is outside this ring; {cure}"
            return InputError(message, agents=(agent,), field="id")
        if ledger.is_job_chosen and not ledger.belongs(report):
            return self._forming.other_job(agent)
        return None

    def _challenge(self, agent: int, holder: Entry, report: Report) -> None:
        """A second process wants this id. It is a restart unless the holder still answers."""
        context, grace_s, wait_s = self._context, self._attendance.grace_s, GRACE_S
        if grace_s is not None and self._ring.ledger.history.turn:
            # A restarted agent should miss few turns, and a live holder answers within a grace.
            wait_s = min(GRACE_S, max(grace_s, _MIN_TAKEOVER_S))
            context.tick_at = min(context.tick_at, context.now + wait_s / 2)
        decision = holder.takeover.decide(report.incarnation, report.echo, context.stamp(), wait_s)
        if decision is Decision.REFUSE:
            message = f"id {agent} is taken by a live process; stop that one, or use another id"
            self._refuse(agent, report.incarnation, RefusedError(message, agents=(agent,)))
        elif decision is Decision.REPLACE:
            context.log(f"agent {agent} has restarted")
            if any(other != agent for other in self._ring.calling()):
                self._ring.deadlines.note_restart(agent)
            self._admit(agent, report)

    def _refuse(self, agent: int, incarnation: str, error: RingError, log: bool = True) -> None:
        """Turn away a process that was never admitted."""
        if log:
            self._context.log(f"refused a process: {error}")
        self._context.send(agent, Dismiss(self._context.incarnation, incarnation, Fault.of(error)))

    def _admit(self, agent: int, report: Report) -> None:
        if agent in self._attendance.leavers:
            self._ring.dismiss(agent)
        self._ring.witnesses.note_new_process()
        self._update(agent, self._attendance.admit(agent, report), report, is_new=True)

    def _update(self, agent: int, entry: Entry, report: Report, is_new: bool = False) -> None:
        """Take in a newer report. A review is slow, so lesser news waits for the next tick."""
        context, ring, attendance = self._context, self._ring, self._attendance
        before = entry.report
        if report.joins != before.joins:
            entry.welcome, is_new = None, True
        reading, call, position = report.reading, report.call, report.position
        is_urgent = reading.aside != before.reading.aside or reading.form != before.reading.form
        is_urgent |= is_new and len(attendance.entries) == self._config.size
        if is_new_call := self._is_new_call(before, report):
            entry.called_at = context.now
        attendance.update(agent, report)
        ring.witnesses.hear(agent, report)
        ring.health.hear(agent, before, report)
        if report.leaving and agent not in attendance.leavers:
            attendance.mark_left(agent)
            is_urgent = bool(report.reason) or len(attendance.leavers) == len(attendance.entries)
        if (barrier := ring.barrier) is None:
            is_urgent |= self._forming.note_answer(agent, report)
        elif entry.welcome and barrier.concerns(report):
            is_urgent |= self._running.arrive(barrier, agent, report) and barrier.has_newcomers
            is_urgent |= barrier.mismatch is not None
            is_urgent |= attendance.grace_s is not None and barrier.awaits_only_disks
        elif entry.welcome and position.epoch != barrier.epoch:
            context.send(agent, entry.welcome)
        # A member that has simply got further with its turn does not change which turn is next.
        is_named = call.turn is not None or (is_new_call and ring.turns.are_named)
        has_got_further = position.final or (position.round and not is_new_call)
        if is_named and (call.spent or not has_got_further):
            if self._config.size <= _FEW:
                is_urgent = True
            else:
                context.tick_at = min(context.tick_at, context.now + _REVIEW_S * self._config.size)
        if is_urgent:
            self._review()
        if report.ask and not ring.has_ended:
            self._answer(agent, report)

    def _is_new_call(self, before: Report, report: Report) -> bool:
        """Whether this is the first report of a call that the agent has yet to finish."""
        if not report.call.entered or (report.position.final and not report.call.spent):
            return False
        is_same = before.call.entered and before.call.turn == report.call.turn
        return not is_same or self._ring.ledger.is_decided(before)

    def _answer(self, agent: int, report: Report, ask: bool = False) -> None:
        barrier = self._ring.barrier
        is_member = barrier is not None and report.position.epoch == barrier.epoch
        self._ring.answer(agent, report, ask=ask, status=None if is_member else self._status)
