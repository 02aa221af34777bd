"""An open epoch: passes reports to its barrier, gives verdicts, and says when it must close."""

from collections.abc import Mapping

from ...protocol.addresses import ALL, COORDINATOR
from ...protocol.errors import AgentLostError, MismatchError, RefusedError, RingError, StalledError
from ...protocol.faults import Fault
from ...protocol.machine import Context, LinksWanted, Shortcut
from ...protocol.messages import LOST_COUNT, Accepted, Report, State, Verdict
from ...protocol.status import Status
from ...protocol.text import name_agents
from ...protocol.wire import encode
from .attendance import Attendance
from .barrier import Barrier, Headway
from .ring import Event, Ring, joins_next_job

# How many ticks the members have to say where they stand, once a call has timed out.
_ROLL_CALL_TICKS = 4
# After this many states on shortcuts, one goes through the broker, behind the results. Otherwise a
# ring could outrun a slow broker, and its heartbeats would wait behind ever more results.
_MAX_IN_A_ROW = 100


class Shortcuts:
    """The coordinator's direct links to the agents that listen.

    A shortcut carries only what moves a healthy average on: a release, a `go` or a commit.
    Heartbeats, answers, failures and recovery stay on the broker, where viewers and other
    coordinators hear them. If one dies, its agent asks through the broker, as after any loss.
    """

    def __init__(self, context: Context, attendance: Attendance) -> None:
        self._context, self._attendance = context, attendance
        self._wanted: frozenset[int] = frozenset()
        self._up: set[int] = set()
        self._in_a_row = 0

    def review(self) -> None:
        """Keep a link to each agent that listens, from its first welcome until it leaves."""
        wanted = frozenset(
            agent
            for agent, entry in self._attendance.live().items()
            if entry.profile.listens and (entry.welcome or agent in self._wanted)
        )
        if wanted != self._wanted:
            self._wanted = wanted
            self._up &= wanted
            self._context.tell(LinksWanted(wanted, self._context.incarnation))

    def note(self, agent: int, is_up: bool) -> None:
        (self._up.add if is_up else self._up.discard)(agent)

    def announce(self, state: State, barrier: Barrier) -> None:
        """Tell every agent: on shortcuts if all have one, and otherwise through the broker."""
        agents = self._attendance.entries.keys()
        has_fault = state.fault or (state.verdict and state.verdict.fault)
        # Until every member has entered the epoch, this state could overtake a welcome.
        is_routine = barrier.is_entered and not has_fault
        if is_routine and agents <= self._up and self._in_a_row < _MAX_IN_A_ROW:
            self._in_a_row += 1
            self._context.tell(Shortcut(tuple(agents), encode(state)))
        else:
            self._in_a_row = 0
            self._context.send(ALL, state)


class Running:
    def __init__(self, ring: Ring, shortcuts: Shortcuts) -> None:
        self._ring, self._context, self._config = ring, ring.context, ring.config
        self._attendance, self._ledger, self._shortcuts = ring.attendance, ring.ledger, shortcuts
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
        elif report.call.expired and not barrier.fault and barrier.roll_called_at is None:
            # Ask where all stand, so that the timeout's error names the right agents.
            barrier.roll_called_at = now
            self._ring.broadcast(ask=True)
        return False

    def _commit(self, barrier: Barrier, verdict: Verdict) -> None:
        """Give the verdict that the barrier has reached, and begin the next average."""
        ring, ledger, summaries = self._ring, self._ledger, barrier.summaries
        ledger.record(verdict)
        if not verdict.fault:
            barrier.out_of_step = {}
            if (version := summaries[barrier.members[0]].version) is not None:
                accepted = Accepted(ledger.job, ledger.opened_term, verdict.number, version)
                ledger.history.note_accepted(accepted, ledger.job)
        ledger.voters.note_epoch(ledger.opened_term, has_decided=True)
        barrier.begin(ledger.number)
        self._shortcuts.announce(ring.state(verdict=verdict), barrier)
        ring.publisher.publish_own(verdict, summaries)
        for agent in [agent for agent in ring.deadlines.restarts if agent in barrier.members]:
            del ring.deadlines.restarts[agent]

    def review(self, barrier: Barrier) -> None:
        """Close the epoch if the members must change."""
        ring, attendance = self._ring, self._attendance
        lost = attendance.lost()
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

    def end_roll_call(self, barrier: Barrier) -> None:
        """Fail an average in which a call has timed out, once it is known who holds it up."""
        if barrier.fault or (since := barrier.roll_called_at) is None:
            return
        attendance = self._attendance
        unheard = [agent for agent in attendance.silent(since) if agent in barrier.members]
        if not unheard or self._context.now > since + _ROLL_CALL_TICKS * self._config.tick_s:
            expired = {agent for agent, r in attendance.reports().items() if r.call.expired}
            late = tuple(
                a for a in Headway(barrier, attendance).awaited(unheard) if a not in expired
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
            (r.position.round, r.links.chunks if r.links else 0, r.position.final)
            for r in headway.reports.values()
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
        *_, chunks, receiver, sender = min(waits, default=(0, min(barrier.pending), COORDINATOR))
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
