"""What has been decided, and what may be. No clock is read here; tests/model/ring.pml models it.

A coordinator can die having told a verdict to just one member. So before any new epoch, it
recovers as in Paxos:

1. It takes a term above all that it knows of. The agents stop working and promise it, and
   `witnesses` says when enough have done so for point 2 to miss nothing.
2. It looks at the newest term in which any of them worked on the current average. If that left a
   proposal, or if all its survivors stand at the last barrier alike, the verdict is in doubt:
   someone may have it already. Otherwise nobody can have one, and the average may start over.
3. A verdict in doubt is proposed, and given only once the next members have stored it.

Terms come in ballots. A leader counts on within its own, and a takeover begins a new one. So an
agent that has helped another coordinator to take over never again promises the former leader.

An agent that has restarted from a state folder knows only how far it may have come. A takeover that
leans on such agents recovers nothing. It records a gap, which passes every number and turn that any
of them may have reached, so that none is decided twice. A gap is not stored by a quorum, so the job
may have gone on below it. A takeover whose latest verdict is a gap therefore does the same.
"""

import hashlib
from collections.abc import Collection, Iterable, Mapping

from ...protocol.errors import MissedError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.messages import TERMS_IN_BALLOT, Position, Report, Span, StoredJob, Verdict
from ...protocol.turns import NO_TURN, Turn
from .config import RingConfig
from .jobs import JobVoters, job_to_resume, stored_job


class Ledger:
    def __init__(self, incarnation: str, config: RingConfig) -> None:
        self._incarnation, self._config = incarnation, config
        # The job that it has taken over from the agents, or None if it begins `_new_job`.
        self.resumed_job: str | None = None
        self.is_job_chosen = False
        self._new_job = incarnation
        # The newest term of the jobs that it has given up.
        self._given_up_term = 0
        # A job of named turns whose agents have gone, with its history, in case they return.
        self._paused: tuple[str | None, History] = (None, History())
        # Under `forever`: the first average of the present set of agents.
        self._batch_from = 1
        self.history = History()
        self.voters = JobVoters(config)
        # The first number with no verdict.
        self.number = 1
        # The latest term announced, and the latest in which an epoch was opened.
        self.term = 0
        self.opened_term = 0
        self._opened_job: str | None = None
        self.proposal: Verdict | None = None
        # Whether agents have state folders, whether those hold this job, and whether all are here.
        self.has_folders = self.is_stored = self._is_whole = False

    @property
    def job(self) -> str:
        return self.resumed_job or self._new_job

    @property
    def is_founding(self) -> bool:
        """Whether the job is a new one that has had no epoch."""
        return self.resumed_job is None and self._opened_job != self.job

    @property
    def is_leading(self) -> bool:
        """Whether it has opened an epoch of this job in its present ballot."""
        return self._opened_job == self.job and _ballot(self.opened_term) == _ballot(self.term)

    @property
    def is_counted(self) -> bool:
        """Whether an average of the present agents has shown that they name no turns."""
        return self.history.turn is None and self.number > self._batch_from

    def newest_turn(self, members: Iterable[Report]) -> Turn | None:
        """The turn in a failure's verdict. In a job's first, it shows whether turns are named."""
        if self.history.turn or self.is_counted:
            return self.history.turn
        return NO_TURN if all(report.call.turn for report in members) else None

    def wind_up(self) -> None:
        """The agents have gone. The next continue a counted job, but begin a new named one."""
        if self.history.turn:
            self._paused, self.is_job_chosen = (self.job, self.history), False
            self._take_new_job()
        self._batch_from = self.number

    def begin_job(self) -> None:
        """Give the present job up for good. If folders hold it, the next goes on past its turns."""
        turn = self.history.turn if self.is_stored else None
        self._paused = (None, History())
        self._given_up_term = max(self._given_up_term, self.voters.term)
        self._take_new_job()
        self.begin_past(turn)

    def begin_past(self, turn: Turn | None) -> None:
        """If the job is a new one, let it commit only later turns than this."""
        if turn and self.is_founding and not (self.history.turn and turn <= self.history.turn):
            self._record_gap(self.number, turn)

    def _take_new_job(self) -> None:
        self._new_job = self.epoch_of(self._new_job)
        self._take_job(None)

    def _take_job(self, job: str | None) -> None:
        self.resumed_job, self.history, self.number, self._batch_from = job, History(), 1, 1
        self.has_folders = self.is_stored = self._is_whole = False
        self.voters.reset()
        if job and job == self._paused[0] and (latest := self._paused[1].latest):
            self.history, self.number = self._paused[1], latest.number + 1
        elif job == self._opened_job:  # It has forgotten its own verdicts, so it must take over.
            self._opened_job = None

    def epoch_of(self, term: int | str) -> str:
        return hashlib.sha256(f"{self._incarnation}{term}".encode()).hexdigest()[:16]

    def belongs(self, report: Report) -> bool:
        """Whether this agent's past, if it has one, is the past of this job."""
        return report.memory is None or report.memory.job in (None, self.job)

    def remembers(self, report: Report) -> bool:
        """Whether this process can vouch for all that its id has ever done for the job.

        With every agent of a stored job present, nobody else could know more, so all of them can.
        """
        return self._is_whole or not self.is_blank(report)

    def is_blank(self, report: Report) -> bool:
        return not (self._has_lived_through(report) or self._restored(report))

    def _has_lived_through(self, report: Report) -> bool:
        memory = report.memory
        return memory is None or self.job in (memory.founded, report.past and memory.job)

    def _restored(self, report: Report) -> StoredJob | None:
        stored = report.memory and report.memory.restored
        return stored if stored and stored.id == self.job else None

    def learn(self, reports: Mapping[int, Report]) -> None:
        """Take over the verdicts that this job's agents know of."""
        if later := self._later_job(reports.values()):
            self.is_job_chosen = False
        if not self.is_job_chosen:
            job = later or job_to_resume(reports.values(), self._paused[0], self._config.needed)
            if job != self.resumed_job:
                self._take_job(job)
        own = {agent: report for agent, report in reports.items() if self.belongs(report)}
        for report in own.values():
            self._learn_from(report)
        self._is_whole = self.is_stored and self.voters.are_all_among(own)
        is_after_gap = self.history.latest is not None and self.history.latest.is_gap
        can_recover = not is_after_gap and all(map(self._has_lived_through, own.values()))
        if self.is_stored and not (self.is_leading or can_recover):
            self._pass_what_may_be_decided(own.values())

    def _learn_from(self, report: Report) -> None:
        self.voters.learn(report, restored := self._restored(report))
        if report.past:
            self.number = max(self.number, report.position.number)
            if report.past.verdict:
                self.record(report.past.verdict)
        if memory := report.memory:
            self.history.merge(memory.history)
            if memory.proposal:
                self.number = max(self.number, memory.proposal.verdict.number)
            if not self.is_leading:
                self.history.note_accepted(memory.accepted, self.job)
            self.has_folders |= memory.has_folder
            self.is_stored |= bool(restored or (memory.has_folder and self.history.turn))

    def _pass_what_may_be_decided(self, reports: Iterable[Report]) -> None:
        reached = [(0, NO_TURN)]
        for report in reports:
            if restored := self._restored(report):
                reached.append((restored.number, restored.turn))
            if report.past:
                at = report.position
                reached.append((at.number, (at.summary and at.summary.turn) or NO_TURN))
            if proposal := report.memory and report.memory.proposal:
                reached.append((proposal.verdict.number, proposal.verdict.turn or NO_TURN))
        number, turn = max(number for number, _ in reached), max(turn for _, turn in reached)
        if number >= self.number or turn > (self.history.turn or NO_TURN):
            # An absent agent may stand at the next number, and must not take the gap for its own.
            self._record_gap(max(number, self.number) + 2, turn)

    def _record_gap(self, number: int, turn: Turn) -> None:
        """Go on after this number and this turn, whatever has become of those before."""
        fault = Fault.of(MissedError("the ring has restarted, and goes on from its state folders"))
        turn = max(turn, self.history.turn or NO_TURN)
        self.record(Verdict(self.epoch_of(f"gap in {self.job}"), number, "", fault, turn))

    def _later_job(self, reports: Collection[Report]) -> str | None:
        """A job in the agents' folders that is later than the chosen one, and than any they are in.

        It may have commits, unless a quorum is still in another job.
        """
        terms = [report.past.term for report in reports if report.past]
        stored = stored_job(reports)
        if stored is None or len(terms) >= self._config.quorum:
            return None
        if self.is_job_chosen:
            if self.is_leading or stored.id == self.job:
                return None
            terms.append(self.voters.term)
        return stored.id if stored.term > max([self._given_up_term, *terms]) else None

    def record(self, verdict: Verdict) -> None:
        self.history.record(verdict)
        self.number = max(self.number, verdict.number + 1)

    def adopt_proposal(self) -> None:
        """Give the proposal as the verdict, unless one has been learned meanwhile."""
        if self.proposal and self.proposal.number == self.number:
            self.record(self.proposal)

    def verdict_for(self, report: Report) -> Verdict | None:
        """The verdict that this agent waits for, or else the latest."""
        own = self.history.last_verdicts.get(report.position.epoch or "")
        if own and own.number == report.position.number:
            return own
        return self.history.latest if self.is_job_chosen else None

    def is_decided(self, report: Report) -> bool:
        """Whether the average at which this agent stands has a verdict from its own epoch."""
        verdict = self.history.last_verdicts.get(report.position.epoch or "")
        return verdict is not None and verdict.number >= report.position.number

    def is_calling(self, report: Report) -> bool:
        """Whether this agent has entered an average that is yet to be decided."""
        turn, newest = report.call.turn, self.history.turn
        is_over = turn and newest and turn.is_average and turn <= newest
        return report.call.entered and not (is_over or self.is_decided(report))

    def span_for(self, report: Report) -> Span | None:
        """For an agent that was left out: the epoch that decided the average at which it stands."""
        last = self.history.find(report.position.number) if self.history.turn else None
        return Span(report.position.number, last) if last else None

    def begin_term(self, reports: Collection[Report]) -> None:
        highest = max([self.term, *map(_highest_term, reports)])
        keeps_lead = self.is_leading and _ballot(highest) == _ballot(self.term)
        self.term = highest + 1 if keeps_lead else (_ballot(highest) + 1) * TERMS_IN_BALLOT
        self.proposal = None

    def is_loyal(self, report: Report) -> bool:
        """Whether this agent has promised no later ballot."""
        return _ballot(_highest_term(report)) <= _ballot(self.term)

    def has_promised(self, report: Report) -> bool:
        return report.memory is not None and report.memory.promised == self.term

    def is_outbid(self, reports: Collection[Report]) -> bool:
        """Whether some agent knows of this term, or a higher one, from another coordinator."""
        return any(_highest_term(r) >= self.term and not self.has_promised(r) for r in reports)

    def is_ring(self, agents: Collection[int]) -> bool:
        """Whether these agents are enough to open an epoch."""
        return len(agents) >= self._config.needed and not self.voters.lacking_witnesses(agents)

    def agrees(self, report: Report) -> bool:
        """Whether it has promised this term and stored any proposal."""
        stored = report.memory and report.memory.proposal
        has_stored = self.proposal is None or bool(stored and stored.term == self.term)
        return self.has_promised(report) and has_stored

    def in_doubt(self, reports: Mapping[int, Report], voters: Collection[int]) -> Verdict | None:
        """The verdict on `number` that someone may have been given, if `voters` can settle it."""
        newest, verdict = self.opened_term if self._opened_job == self.job else 0, None
        is_ring = self.is_ring(voters)
        # Too few for a ring may still settle it, if they can take the job over.
        if not is_ring and (
            self.voters.lacking_witnesses(voters)
            or self.voters.lacking_quorum([a for a in voters if self.remembers(reports[a])])
        ):
            return None
        for report in reports.values():
            proposal = report.memory and report.memory.proposal
            if proposal and proposal.verdict.number == self.number and proposal.term > newest:
                newest, verdict = proposal.term, proposal.verdict
            past = report.past
            if past and report.position.number == self.number and past.term > newest:
                newest = past.term
                verdict = self._unanimous_verdict(report.position, past.members, reports)
                # With too few agents for a ring, recover only a commit. A recovered failure would
                # use up the turn of an absent agent that has not called.
                if verdict and verdict.fault and not is_ring:
                    verdict = None
        return verdict

    def _unanimous_verdict(
        self, at: Position, members: str, reports: Mapping[int, Report]
    ) -> Verdict | None:
        """The verdict for which all survivors of this epoch stand at the last barrier, if any."""
        survivors = [report for report in reports.values() if report.position.epoch == at.epoch]
        others = (report.position for report in survivors)
        stands = {(other.final, other.number, other.fault == at.fault) for other in others}
        if at.epoch is None or stands != {(True, at.number, True)}:
            return None
        turn = at.summary.turn if at.summary else self.newest_turn(survivors)
        return Verdict(at.epoch, at.number, members, at.fault, turn)

    def open_epoch(self) -> str:
        self.opened_term, self._opened_job, self._is_whole = self.term, self.job, False
        self.voters.note_epoch(self.term, has_decided=False)
        return self.epoch_of(self.term)


def _ballot(term: int) -> int:
    return term // TERMS_IN_BALLOT


def _highest_term(report: Report) -> int:
    return report.memory.highest if report.memory else 0
