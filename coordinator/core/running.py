"""An open epoch: passes reports to its barrier, gives verdicts, and says when it must close."""

from collections.abc import Mapping

from ...protocol.addresses import COORDINATOR
from ...protocol.errors import AgentLostError, MismatchError, RefusedError, RingError, StalledError
from ...protocol.faults import Fault
from ...protocol.messages import LOST_COUNT, Accepted, Report, Verdict
from ...protocol.status import Status
from ...protocol.text import name_agents
from .barrier import Barrier, Headway
from .phases import Event
from .ring import Ring, joins_next_job
from .shortcuts import Shortcuts

# How many ticks the members have to say where they stand, once a call has timed out.
_ROLL_CALL_TICKS = 4


class Running:
    def __init__(self, ring: Ring, shortcuts: Shortcuts) -> None:
        self._ring, self._context, self._config = ring, ring.context, ring.config
        self._attendance, self._ledger, self._shortcuts = ring.attendance, ring.ledger, shortcuts
        # The epoch and number of the latest average in which a call timed out, and when.
        self._roll_call: tuple[str, int, float] = ("", 0, ring.context.now)
        # How far the members had come when last looked at, and for how long that has been so.
        self._progress: object = None
        self._stalled_s = 0.0

    def arrive(self, barrier: Barrier, agent: int, report: Report) -> bool:
        """Count a member's report of the current average. True if that has decided it."""
        entries, now = self._attendance.entries, self._context.now
        if (summary := report.position.summary) and agent not in barrier.summaries:
            entries[agent].began_at = now - summary.seconds
        is_news = barrier.arrive(agent, report)
        if not barrier.pending:
            members = (entry.report for entry in entries.values() if entry.welcome)
            if verdict := barrier.verdict(self._ledger.newest_turn(members)):
                self._commit(barrier, verdict)
                return True
        if is_news:
            self._shortcuts.announce(self._ring.state(), barrier)
        elif report.call.expired and not barrier.fault and not self._has_roll_call(barrier):
            # Ask where all stand, so that the timeout's error names the right agents.
            self._roll_call = (barrier.epoch, barrier.number, now)
            self._ring.broadcast(ask=True)
        return False

    def _commit(self, barrier: Barrier, verdict: Verdict) -> None:
        """Give the verdict that the barrier has reached, and begin the next average."""
        ring, ledger, summaries = self._ring, self._ledger, barrier.summaries
        ledger.record(verdict)
        if not verdict.fault and (version := summaries[barrier.members[0]].version) is not None:
            accepted = Accepted(ledger.job, ledger.opened_term, verdict.number, version)
            ledger.history.note_accepted(accepted, ledger.job)
        ledger.voters.note_epoch(ledger.opened_term, has_decided=True)
        if not verdict.fault:
            barrier.out_of_step = {}
        barrier.begin(ledger.number)
        self._shortcuts.announce(ring.state(verdict=verdict), barrier)
        ring.publisher.publish_own(verdict, summaries)
        for agent in [agent for agent in ring.deadlines.restarts if agent in barrier.members]:
            del ring.deadlines.restarts[agent]

    def review(self, barrier: Barrier) -> None:
        """Close the epoch if the members must change."""
        ring, attendance = self._ring, self._attendance
        lost = ring.deadlines.lost(self._context.now)
        available = ring.available(lost)
        able = attendance.groups.whole(available)
        if len(able) < self._config.needed:
            ring.fall_short(lost, are_lost=True)
            return
        ring.drop_lost(lost)
        ring.drop([agent for agent in attendance.leavers if not attendance.entries[agent].welcome])
        if ring.turns.are_named:
            self._review_turns(barrier, available)
            return
        if len(able) < len(available):
            self._send_away_stranded(set(available).difference(able))
        members = {agent for agent in able if attendance.entries[agent].welcome}
        is_whole = len(members) == len(barrier.members)
        barrier.has_newcomers = len(members) < len(able)
        if barrier.has_newcomers:
            # A newcomer does not make the others start over once all of them have called.
            must_close = not is_whole or not members.issubset(ring.calling())
        else:
            # Members that have left in good order matter only once somebody calls again.
            must_close = not is_whole and bool(lost or attendance.aborted() or ring.calling())
        # Inputs that were sent before a wait for a reading may be old by its end.
        if must_close or attendance.has_returner(barrier.epoch):
            ring.prepare(Event.MEMBERS_CHANGE)
        elif barrier.mismatch:
            self._settle_mismatch(barrier, barrier.mismatch)

    def _send_away_stranded(self, stranded: set[int]) -> None:
        """A counted call cannot sit an average out. A sensor waits, and the status says why."""
        ring, groups = self._ring, self._attendance.groups
        for agent in stranded.intersection(ring.calling()):
            entry = self._attendance.entries[agent]
            if not (entry.welcome or joins_next_job(entry.report)):
                mates = stranded.intersection(groups.of(agent))
                message = f"agent {agent} is left out, since {groups.why_left_out(mates)}"
                ring.refuse([agent], AgentLostError(message, agents=tuple(groups.lacking(mates))))

    def _review_turns(self, barrier: Barrier, available: list[int]) -> None:
        actions = self._ring.turns.review(barrier, available)
        if actions.must_regroup:
            self._ring.prepare(Event.MEMBERS_CHANGE)
        elif actions.must_broadcast:
            self._shortcuts.announce(self._ring.state(verdict=self._ledger.history.latest), barrier)
        elif actions.lacks_state:
            self._do_without_state()
        for agent, notice in (actions.notices or {}).items():
            self._ring.health.note_failed_turn(notice.turn, notice.fault.message)
            self._ring.answer(agent, self._attendance.entries[agent].report, missed=notice)

    def _do_without_state(self) -> None:
        """No agent that is present holds the loop's newest state. Wait for it, if it may return."""
        ring, ledger = self._ring, self._ledger
        accepted = ledger.history.accepted
        assert accepted
        if ledger.has_folders and self._attendance.away():
            ring.await_folders()
            return
        if accepted.job != ledger.job:  # Its job has ended, so the newest that is left will do.
            ledger.history.accepted = None
            for entry in self._attendance.live().values():
                if loop := entry.report.call.loop:
                    ledger.history.note_accepted(loop.accepted, ledger.job)
            return
        cure = "give the agents forever=True, so that they go on from the newest state that is left"
        message = (
            f"this job has ended, since every agent that held version {accepted.version} of the "
            f"loop's state has lost it; keep each one's state_dir, or {cure}"
        )
        ring.end_job(RefusedError(message, field="job"))

    def _settle_mismatch(self, barrier: Barrier, mismatch: Fault) -> None:
        """Send away an agent that is out of step, if enough remain. Otherwise fail the average."""
        ring = self._ring
        if mismatch.field == "step":  # An agent has said so of itself, whatever was counted here.
            own = dict.fromkeys({*mismatch.agents} & {*barrier.members}, 0)
            barrier.out_of_step = own | barrier.out_of_step
        blamed = {a: count for a, count in barrier.out_of_step.items() if a in mismatch.agents}
        rest = [agent for agent in barrier.members if agent not in barrier.out_of_step]
        if not (blamed and ring.turns.are_enough(self._attendance.groups.whole(rest))):
            if blamed:
                error = _out_of_step(MismatchError, barrier.out_of_step, mismatch)
                mismatch = self._config.fault_of(error)
            if barrier.fail(mismatch):
                ring.broadcast()
        # Until one of the rest calls, they may be done, and the blamed the first of the next set.
        elif set(ring.calling()).intersection(rest):
            ring.refuse(sorted(blamed), _out_of_step(RefusedError, blamed, mismatch))
            ring.prepare(Event.MEMBERS_CHANGE)

    def _has_roll_call(self, barrier: Barrier) -> bool:
        return self._roll_call[:2] == (barrier.epoch, barrier.number)

    def end_roll_call(self, barrier: Barrier) -> None:
        """Fail an average in which a call has timed out, once it is known who holds it up."""
        if barrier.fault or not self._has_roll_call(barrier):
            return
        attendance, entries, since = self._attendance, self._attendance.entries, self._roll_call[2]
        unheard = [agent for agent in attendance.silent(since) if agent in barrier.members]
        if not unheard or self._context.now > since + _ROLL_CALL_TICKS * self._config.tick_s:
            awaited = Headway(barrier, attendance).awaited(unheard)
            late = tuple(
                a for a in awaited if not (a in entries and entries[a].report.call.expired)
            )
            fault = Fault.timed_out(late).at(barrier.number)
            if barrier.fail(self._config.fault_of(fault.error())):
                self._ring.broadcast()

    def check_progress(self, barrier: Barrier, status: Status, elapsed_s: float) -> None:
        """End the ring if no member gets further for a timeout, while all have called and live."""
        if status.phase != "exchanging":
            self._progress = None
            return
        headway = Headway(barrier, self._attendance)
        marks = [
            (
                report.position.round,
                report.links.chunks if report.links else 0,
                report.position.final,
            )
            for report in headway.reports.values()
        ]
        if (progress := (barrier.epoch, barrier.number, marks)) != self._progress:
            self._progress, self._stalled_s = progress, 0.0
        elif not status.silent:
            self._stalled_s += elapsed_s
            if self._stalled_s > self._config.timeout_s:
                self._ring.end(self._stalled(barrier, headway))

    def _stalled(self, barrier: Barrier, headway: Headway) -> StalledError:
        """Whoever waits in the earliest round, and hears the least, has the dead link."""
        waits = [
            (report.position.round, -links.unanswered, links.chunks, agent, links.waiting_for)
            for agent, report in headway.reports.items()
            if (links := report.links) and links.waiting_for
        ]
        chunks, receiver, sender = (
            min(waits)[2:] if waits else (0, min(barrier.pending), COORDINATOR)
        )
        routes, round = self._context.routes, headway.round
        topic = routes.between(sender, receiver)
        # An estimate that stops half-way may do so because the requests for the rest are lost.
        back = f", or else on {routes.between(receiver, sender)}" if chunks else ""
        return StalledError(
            f"average {barrier.number}, round {round}: every agent is alive, but nothing has "
            f"arrived on {topic} for {self._config.timeout_s:g} s{back}; check the broker's access "
            "list and its limit on message size, which --max-message-bytes must not exceed",
            agents=(sender, receiver) if sender else (receiver,),
            number=barrier.number,
            round=round,
            topic=topic,
        )


def _out_of_step(kind: type[RingError], counts: Mapping[int, int], mismatch: Fault) -> RingError:
    who = name_agents(counts) + (" has" if len(counts) == 1 else " have")
    cause = "restarted or missed averages"
    if set(counts.values()) == {LOST_COUNT} and mismatch.field == "step":
        cause = "had a call fail that the others may not have had"
    how = "" if mismatch.field == "step" else f" ({mismatch.at(None).message})"
    return kind(
        f"average {mismatch.number}: {who} {cause}, and so fallen out of step{how}; restart all "
        "agents together, or name the steps with turn=, so that one agent can rejoin the rest",
        agents=tuple(dict.fromkeys([*sorted(counts), *mismatch.agents])),
        number=mismatch.number,
        field=mismatch.field,
    )
