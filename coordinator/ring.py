"""The coordinator's decisions: when to open an epoch, give a verdict, or end the ring."""

import hashlib
from collections.abc import Callable

from ..protocol.errors import RingError
from ..protocol.machine import LINGER_S
from ..protocol.messages import Dismiss, Fault, Message, Summary, Verdict, Welcome
from ..protocol.text import name_agents, unpack_ids
from ..protocol.topics import Topics
from .barrier import Barrier
from .diagnosis import Diagnosis
from .recovery import is_regathered, presumed_verdict, summaries_for
from .result import Result, collect
from .roster import Roster
from .rules import Rules


class Ring:
    """`review` looks only at how things stand, so it may be called at any time, and often."""

    def __init__(
        self,
        rules: Rules,
        incarnation: str,
        topics: Topics,
        now: float,
        send: Callable[[int, Message], None],
        stamp: Callable[[], int],
        notices: list[str],
    ) -> None:
        self._rules = rules
        self._incarnation = incarnation
        self._send = send
        self._stamp = stamp
        self._notices = notices
        self._started_at = now
        self.roster = Roster(rules.size)
        self.diagnosis = Diagnosis(self.roster, rules, topics)
        self.barrier: Barrier | None = None
        self.term = 0
        self.number = 1
        self.verdict: Verdict | None = None
        self.results: list[Result] = []
        self.has_newcomers = False
        self.ended = False
        self.error: RingError | None = None
        self._recovering_since: float | None = None
        self._enough_since: float | None = None
        self._unpublished: Verdict | None = None

    def review(self, now: float) -> None:
        if self.ended:
            return
        lost = self.roster.silent(now - self._rules.timeout_s)
        if self.barrier:
            self._keep_going(self.barrier, lost)
        else:
            self._form(lost, now)
        if leavers := [a for a in self.roster.leavers if not self._is_dismissed(a)]:
            # One that leaves first must not take down, by its exit, one that has not printed yet.
            is_settled = not self.roster.awaits_verdict() and self.barrier is not None
            for agent in leavers:
                entry = self.roster.entries[agent]
                if is_settled or entry.report.reason or now - (entry.left_at or 0) > LINGER_S:
                    self.dismiss(agent)

    def is_at_rest(self) -> bool:
        """Whether there has been an average, and no other is wanted."""
        return self.verdict is not None and not any(
            map(self.roster.wants_average, self.roster.live())
        )

    def _form(self, silent: list[int], now: float) -> None:
        roster, rules = self.roster, self._rules
        if self._learn() and self._recovering_since is None:
            self._recovering_since = now
        self._drop(silent + self._stale_leavers(now))
        is_enough = len(roster.entries) - len(roster.leavers) >= rules.needed
        if not is_enough:
            self._enough_since = None
        elif self._enough_since is None:
            self._enough_since = now
        if len(roster.entries) < rules.size and self._waits_for_absent(now):
            return
        if is_enough:
            self._recover()
            self._open()
        elif self._recovering_since is None and len(roster.entries) < rules.size:
            self.end(self.diagnosis.never_formed())
        else:
            self._recover()
            # Survivors that have just been given their verdict get a moment to leave with it.
            since = self._recovering_since or now
            is_overdue = roster.live() and now > since + rules.timeout_s + LINGER_S
            self._fall_short(roster.absent() if is_overdue else [])

    def _stale_leavers(self, now: float) -> list[int]:
        """One that left before the ring formed fails it only if the rest come soon after."""
        if self._recovering_since is not None:
            return []
        stale = []
        for agent in self.roster.leavers:
            entry = self.roster.entries[agent]
            patience_s = self._rules.timeout_s
            if self._rules.forever:
                patience_s = LINGER_S if entry.report.reason else 0
            if now - (entry.left_at or 0) >= patience_s:
                stale.append(agent)
        return stale

    def _waits_for_absent(self, now: float) -> bool:
        roster, rules = self.roster, self._rules
        if self._recovering_since is not None:
            # Absent agents that are too few for a ring cannot have committed anything on their own.
            if rules.size - len(roster.entries) < rules.needed and is_regathered(roster.reports()):
                return False
            return now - self._recovering_since <= rules.timeout_s
        if not rules.forever and now - self._started_at > rules.join_timeout_s:
            return False
        return self._enough_since is None or now - self._enough_since <= rules.timeout_s

    def _keep_going(self, barrier: Barrier, lost: list[int]) -> None:
        roster = self.roster
        live = {agent: entry for agent, entry in roster.live().items() if agent not in lost}
        if len(live) < self._rules.needed:
            self._fall_short(lost)
            return
        for agent in lost:
            self._notices.append(f"agent {agent} has been silent for {self._rules.timeout_s:g} s")
        self._drop(lost + [agent for agent in roster.leavers if not roster.entries[agent].welcome])
        members = [agent for agent, entry in live.items() if entry.welcome]
        is_whole = len(members) == len(barrier.members)
        wanting = [agent for agent in members if roster.wants_average(agent)]
        self.has_newcomers = len(members) < len(live)
        if self.has_newcomers:
            # A returning agent does not make the others start over once all are under way.
            must_open = not is_whole or len(wanting) < len(members)
        else:
            must_open = not is_whole and bool(wanting or lost or self._left_in_haste())
        if must_open:
            self._learn()
            self._recover()
            self._open()

    def _left_in_haste(self) -> bool:
        return any(self.roster.entries[agent].report.reason for agent in self.roster.leavers)

    def _fall_short(self, lost: list[int]) -> None:
        """Too few agents remain. That is an error unless they are simply finishing."""
        staying = self._still_counting()
        if lost or self._left_in_haste() or any(map(self.roster.wants_average, staying)):
            self.end(self.diagnosis.missing(lost, self.barrier, self.number))
        elif not staying:
            self._drop(list(self.roster.leavers))
            self._wind_up(None)

    def _still_counting(self) -> list[int]:
        """The live agents that count on those who left; a next batch can wait for its own."""
        live = self.roster.live()
        if not self._rules.forever:
            return list(live)
        if self.barrier is None:
            is_recovering = self._recovering_since is not None
            return [agent for agent, e in live.items() if e.report.past or not is_recovering]
        has_served = self.verdict is not None and self.verdict.epoch == self.barrier.epoch
        return [agent for agent, entry in live.items() if entry.welcome and has_served]

    def _learn(self) -> bool:
        """Take over what agents know from an earlier coordinator; true if there was one."""
        pasts = [report.past for report in self.roster.reports().values() if report.past]
        for past in pasts:
            if past.verdict and past.verdict.number >= self.number:
                self._adopt(past.verdict)
        return bool(pasts)

    def _adopt(self, verdict: Verdict) -> None:
        self._record(verdict)
        self._unpublished = verdict

    def _recover(self) -> None:
        reports = self.roster.reports()
        for report in reports.values():
            if report.past:
                self.number = max(self.number, report.number)
        if verdict := presumed_verdict(reports.values(), self.number, self.term):
            self._adopt(verdict)
        if verdict := self._unpublished:
            self._unpublished = None
            self._publish(verdict, summaries_for(verdict, reports))

    def commit(self, verdict: Verdict, barrier: Barrier) -> None:
        self._record(verdict)
        self._publish(verdict, barrier.summaries)
        barrier.begin(self.number)

    def _record(self, verdict: Verdict) -> None:
        self.verdict, self.number = verdict, verdict.number + 1
        self.roster.verdicts.update(dict.fromkeys(unpack_ids(verdict.members), verdict))

    def _publish(self, verdict: Verdict, summaries: dict[int, Summary]) -> None:
        if verdict.fault:
            self._notices.append(verdict.fault.message)
        elif summaries:
            self.results.append(collect(verdict.number, unpack_ids(verdict.members), summaries))

    def verdict_for(self, agent: int) -> Verdict | None:
        """The verdict that this agent is owed, or else the latest, which it will pass on."""
        own, entry = self.roster.verdicts.get(agent), self.roster.entries.get(agent)
        return own if entry and entry.report.stands_at(own) else self.verdict

    def _open(self) -> None:
        roster, rules = self.roster, self._rules
        self._drop(list(roster.leavers))
        members = sorted(roster.entries)
        pasts = (entry.report.past for entry in roster.entries.values())
        self.term = max([self.term, *(past.term for past in pasts if past)]) + 1
        epoch = hashlib.sha256(f"{self._incarnation}{self.term}".encode()).hexdigest()[:16]
        schedule = rules.schedule(len(members))
        if absent := roster.absent():
            self._notices.append(f"average {self.number} goes on without {name_agents(absent)}")
        elif self.barrier:
            self._notices.append(f"average {self.number} starts afresh with all agents")
        self.barrier = Barrier(epoch, members, schedule.rounds, rules.barrier, self.number)
        self.has_newcomers, self._recovering_since = False, None
        for place, agent in enumerate(members, 1):
            entry = roster.entries[agent]
            entry.welcome = Welcome.model_validate(
                {
                    "coordinator": self._incarnation,
                    "to": entry.report.incarnation,
                    "joins": entry.report.joins,
                    "epoch": epoch,
                    "term": self.term,
                    "number": self.number,
                    "members": self.barrier.packed_members,
                    "size": len(members),
                    "place": place,
                    "pre": members[schedule.pre(place) - 1],
                    "post": members[schedule.post(place) - 1],
                    "schedule": schedule.name,
                    "colors": (schedule.color(schedule.pre(place)), schedule.color(place)),
                    "barrier": rules.barrier,
                    "chunk_bytes": rules.chunk_bytes,
                    "beat_s": rules.beat_s,
                    "verdict": self.verdict_for(agent),
                }
            )
            self._send(agent, entry.welcome)

    def _is_dismissed(self, agent: int) -> bool:
        incarnation = self.roster.entries[agent].report.incarnation
        return self.roster.dismissal(agent, incarnation) is not None

    def dismiss(self, agent: int, fault: Fault | None = None) -> None:
        dismiss = self.roster.dismissals[agent] = Dismiss(
            coordinator=self._incarnation,
            to=self.roster.entries[agent].report.incarnation,
            fault=fault,
            verdict=self.verdict_for(agent),
        )
        self._send(agent, dismiss)

    def _drop(self, agents: list[int]) -> None:
        for agent in agents:
            if agent in self.roster.leavers and not self._is_dismissed(agent):
                self.dismiss(agent)
            self.roster.drop(agent, self._stamp())

    def end(self, error: RingError) -> None:
        fault = Fault.of(error)
        for agent in self.roster.live():
            self.dismiss(agent, fault)
        self._drop(list(self.roster.entries))
        self._wind_up(error)

    def _wind_up(self, error: RingError | None) -> None:
        self.barrier, self._recovering_since, self._enough_since = None, None, None
        self.ended, self.error = not self._rules.forever, error
        if error and not self.ended:
            self._notices.append(str(error))
