"""The way to a new epoch: gather the agents, agree with them on the past, and welcome them.

`ledger` explains the recovery that is carried out here.
"""

from ...protocol.errors import JoinTimeoutError, RefusedError
from ...protocol.messages import Report, Voters
from ...protocol.text import name_agents, unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import other_version
from .barrier import Barrier
from .jobs import have_folders
from .ring import Event, Ring
from .welcomes import colluders_among, privacy_objection, send_welcomes


class Forming:
    def __init__(self, ring: Ring) -> None:
        self._ring, self._context, self._config = ring, ring.context, ring.config
        self._attendance, self._ledger = ring.attendance, ring.ledger
        # While PREPARING or PROPOSING: the agents whose answer is still to come.
        self._yet_to_agree: set[int] = set()

    def note_answer(self, agent: int, report: Report) -> bool:
        """True if this report is the last agreement that was missing."""
        if agent in self._yet_to_agree and self._ledger.agrees(report):
            self._yet_to_agree.remove(agent)
            return not self._yet_to_agree
        return False

    def gather(self) -> None:
        """Wait for agents; then go on with those present, or end the ring for want of them."""
        ring, attendance, ledger = self._ring, self._attendance, self._ledger
        deadlines = ring.deadlines
        ring.drop(attendance.lost() + deadlines.stale_leavers())
        self._learn()
        present = ring.available([])
        able = attendance.groups.whole(present)
        # Folders may hold another job than the one that those present know of, or a newer state.
        needs_quorum = have_folders(attendance.reports().values()) and not ledger.is_leading
        is_enough = len(able) >= self._config.needed
        is_enough &= not needs_quorum or len(present) >= self._config.quorum
        awaited = sorted(set(unpack_ids(ring.newest_epoch[1])).intersection(attendance.absent()))
        if warning := attendance.groups.warning(self._config.needed):
            self._context.warn_once(warning)
        is_named = ledger.history.turn is not None
        if deadlines.waits_for_absent(is_enough, not awaited, is_named) or self._choose_job():
            return
        if ledger.is_ring(able) or ledger.in_doubt(attendance.reports(), present):
            ring.turns.formed_at = self._context.now
            ring.prepare(Event.ENOUGH)
        elif is_enough and (voters := ledger.voters.lacking_witnesses(able)):
            if ledger.voters.lacking_quorum(self._config.ids) or deadlines.is_join_overdue():
                self._do_without(_no_consent(voters, able))
        elif len(present) < len(attendance.entries) or (deadlines.is_regrouping and awaited):
            is_overdue = bool(attendance.live()) and deadlines.is_regrouping_overdue()
            ring.fall_short(awaited if deadlines.is_regrouping else [], are_lost=is_overdue)
        elif deadlines.is_join_overdue():
            ring.end(self._never_formed())

    def _learn(self) -> None:
        """Take in what the agents know of the job, and of an earlier coordinator's last epoch."""
        ring, ledger, reports = self._ring, self._ledger, self._attendance.reports()
        job, deadlines = ledger.resumed_job, ring.deadlines
        ledger.learn(reports)
        if ledger.resumed_job != job:
            ring.newest_epoch, deadlines.regrouping_since = (0, ""), None
        for report in filter(ledger.belongs, reports.values()):
            if report.past and report.position.epoch != ledger.epoch_of(report.past.term):
                ring.newest_epoch = max(ring.newest_epoch, (report.past.term, report.past.members))
                if not deadlines.is_regrouping:
                    deadlines.regrouping_since = self._context.now

    def _choose_job(self) -> bool:
        """From now on the job is this one. True if agents of another had to be sent away."""
        self._ledger.is_job_chosen = True
        if self._ring.floor:
            self._ledger.begin_past(self._ring.floor.turn)
        self._ring.publisher.publish_learned(self._ledger.history.latest)
        others = [a for a, r in self._attendance.reports().items() if not self._ledger.belongs(r)]
        for agent in others:
            self._ring.refuse([agent], self.other_job(agent))
        return bool(others)

    def agree(self) -> bool:
        """Take recovery one move further. False if it has to wait for the agents."""
        ring, ledger, attendance = self._ring, self._ledger, self._attendance
        self._learn()
        if not ledger.is_job_chosen:  # A state folder has shown a later job.
            ring.phase.fire(Event.NEW_JOB)
            return True
        lost, reports = attendance.lost(), attendance.reports()
        members, go = ring.turns.members(ring.available(lost))
        in_doubt = ledger.in_doubt(reports, members)
        self._yet_to_agree = {agent for agent in members if not ledger.agrees(reports[agent])}
        if not (ledger.is_ring(members) or in_doubt):
            if len(members) < min(self._config.needed, len(reports)):
                ring.fall_short(lost, are_lost=True)
            if ring.is_agreeing:
                ring.phase.fire(Event.TOO_FEW)
        elif lost:
            ring.drop_lost(lost)
        elif ledger.is_outbid(reports.values()):
            ring.prepare(Event.OUTBID)
        elif self._yet_to_agree:
            return False
        elif not ring.witnesses.is_sure(reports):
            self._await_witnesses(reports)
            return False
        elif ledger.proposal:
            ledger.adopt_proposal()
            ring.publisher.publish_learned(ledger.history.latest)
            ring.prepare(Event.STORED)
        elif in_doubt:
            ledger.proposal = in_doubt
            ring.phase.fire(Event.IN_DOUBT)
            ring.broadcast()
        elif not (objection := privacy_objection(members, attendance, self._config)):
            self._open(members, go)
        elif objection[0]:
            ring.refuse(*objection)
        else:
            ring.end(objection[1])
        return True

    def _await_witnesses(self, reports: dict[int, Report]) -> None:
        """Wait for those that could make this coordinator sure. If none can, end the job."""
        ring, ledger, config = self._ring, self._ledger, self._config
        if ledger.is_founding:
            self._context.warn_once(
                "where coordinators may stand by, or agents have state folders, it takes "
                f"{ring.witnesses.founders(reports)} agents to begin a job"
            )
            if ring.deadlines.is_join_overdue():
                ring.end(self._never_formed())
            return
        is_dismissed = self._attendance.is_dismissed
        remembering = [a for a, r in reports.items() if ledger.remembers(r) and not is_dismissed(a)]
        if not ring.witnesses.lacking(remembering):
            self._yet_to_agree = set(remembering)
            if ring.witnesses.must_ask():
                ring.broadcast(ask=True)
        elif ledger.is_stored and self._attendance.away():
            ring.await_folders()
        elif voters := ring.witnesses.lacking(remembering + ring.deadlines.expected()):
            # With fewer, the job may be going on beyond a cut, and these agents must not forget it.
            if ring.witnesses.could_found(reports):
                self._do_without(self._unsure(voters, remembering))
            elif not config.forever:
                ring.end(self._unsure(voters, remembering))
            else:
                self._context.warn_once(
                    f"it takes {voters.quorum} of agents {voters.ids} to take this job over; "
                    "waiting for them"
                )

    def _do_without(self, error: RefusedError) -> None:
        """The job cannot be taken over. Another begins, unless it may overwrite a newer state."""
        ledger, reports = self._ledger, self._attendance.reports().items()
        knowing = [agent for agent, report in reports if not ledger.is_blank(report)]
        if not ledger.is_stored or ledger.voters.are_in_every_average(knowing):
            self._ring.end_job(error)
            return
        message = (
            "the state folders are of a ring with other members or --min-agents, and those of "
            f"{name_agents(error.agents)} may hold something newer; start that ring again and "
            "resize it in smaller steps, or remove the folders to start afresh"
        )
        self._ring.end(RefusedError(message, agents=error.agents, field="state_dir"))

    def _open(self, members: list[int], go: Turn | None) -> None:
        ring, ledger, attendance, config = self._ring, self._ledger, self._attendance, self._config
        ring.publisher.publish_learned(ledger.history.latest)
        ring.drop(attendance.leavers)
        if not ring.turns.are_named:  # Named turns may change members too often to log.
            self._log_members(members)
        epoch, colluders = ledger.open_epoch(), colluders_among(members, attendance)
        barrier = ring.barrier = Barrier(epoch, members, config, ledger.number, colluders)
        barrier.go = go
        ring.witnesses.note_epoch()
        ring.newest_epoch = (ledger.term, barrier.packed_members)
        ring.deadlines.regrouping_since = None
        ring.phase.fire(Event.OPEN)
        send_welcomes(ring, barrier)

    def _log_members(self, members: list[int]) -> None:
        number = self._ledger.number
        follows_own_epoch = self._ring.deadlines.is_regrouping and self._ledger.is_leading
        if absent := sorted(self._config.ids.difference(members)):
            self._context.log(f"average {number} goes on without {name_agents(absent)}")
        elif follows_own_epoch and not self._attendance.aside():
            self._context.log(f"average {number} starts afresh with all agents")

    def _never_formed(self) -> JoinTimeoutError:
        absent, versions = self._attendance.absent(), self._attendance.other_versions
        message = (
            f"ring {self._context.routes.ring!r} did not form within "
            f"{self._config.join_timeout_s:g} s: {name_agents(absent)} never joined"
        )
        if agent := next(filter(versions.__contains__, absent), None):
            message += "; " + other_version(f"agent {agent}", versions[agent], "the coordinator")
        return JoinTimeoutError(message, agents=tuple(absent))

    def other_job(self, agent: int) -> RefusedError:
        return RefusedError(
            f"agent {agent} was away while its job ended, and ring {self._context.routes.ring!r} "
            "has begun another; start the agent again if it should take part",
            agents=(agent,),
            field="job",
        )

    def _unsure(self, voters: Voters, remembering: list[int]) -> RefusedError:
        ids, number = set(unpack_ids(voters.ids)), self._ledger.number
        if not ids <= self._config.ids:
            return _no_consent(voters, remembering)
        blank = tuple(sorted(ids.difference(remembering)))
        return RefusedError(
            f"this job has ended, since too few agents remember it to be sure that average "
            f"{number} is undecided (restarted, new or away: {name_agents(blank)}); start all "
            "agents again, or give them --forever, so that they join the next job",
            agents=blank,
            number=number,
            field="job",
        )


def _no_consent(voters: Voters, present: list[int]) -> RefusedError:
    absent = tuple(sorted(set(unpack_ids(voters.ids)).difference(present)))
    return RefusedError(
        f"this job ran with other members or --min-agents, and {voters.quorum} of agents "
        f"{voters.ids} must be present to change that, but {name_agents(absent)} did not join; "
        "resize in smaller steps, or restart all agents to begin a new job",
        agents=absent,
        field="size",
    )
