"""The coordinator's state machine: answers reports, beats, and watches the clock."""

from ..protocol.errors import InputError, RefusedError, RingError
from ..protocol.machine import LINGER_S, Machine, Ruling, tick_interval
from ..protocol.messages import Claim, Dismiss, Fault, Message, Report, State, Status
from ..protocol.topics import ALL, COORDINATOR, Topics
from ..protocol.wire import Envelope
from .diagnosis import holdup
from .result import Result, published
from .ring import Ring
from .roster import Entry
from .rules import Rules

# How long a holdup lasts before it is first logged, and between reminders.
_PATIENCE_S = {"joining": 0.5, "input": 3.0}
_REMINDER_S = 30.0


class CoordinatorMachine(Machine):
    """`started` is the time of day, which ranks two coordinators that have both yet to lead."""

    def __init__(
        self, rules: Rules, incarnation: str, topics: Topics, now: float, started: float
    ) -> None:
        super().__init__(COORDINATOR, incarnation, topics, now)
        self.rules = rules
        self.ring = Ring(rules, incarnation, topics, now, self.send, self.stamp, self.notices)
        self.results: list[Result] = []
        self.tick_s = tick_interval(rules.size, rules.beat_s)
        self.status: Status = self.ring.diagnosis.status(None, now)
        self._started = started
        self._beat_at = now
        self._ended_at: float | None = None
        self._unconfirmed: set[int] = set()
        self._progress: object = None
        self._stalled_s = 0.0
        self._holdup: tuple[str | None, float] = (None, now)

    @property
    def drained(self) -> bool:
        """Whether the ring has ended, and every agent has heard why or had the time to."""
        ended_at = self._ended_at
        return ended_at is not None and (not self._unconfirmed or self.now > ended_at + LINGER_S)

    def connected(self, now: float) -> None:
        self.now = now
        if not self.ring.ended:
            self._beat()

    def close(self, now: float) -> None:
        """Tell the agents not to wait for this coordinator. Thrice, as nothing will answer."""
        self.now = now
        for _ in range(3):
            self.send(ALL, self._state(verdict=self.ring.verdict, closed=True))

    def tick(self, now: float) -> None:
        self.now = now
        self._review()
        if self.ring.ended:
            for agent in self._unconfirmed:
                self.send(agent, self.ring.roster.dismissals[agent])
            return
        self.status = self.ring.diagnosis.status(self.ring.barrier, now)
        for agent, entry in self.ring.roster.entries.items():
            if challengers := entry.contest.undecided(now):
                for incarnation in (entry.report.incarnation, *challengers):
                    self.send(agent, self._state(to=incarnation, ask=True))
        if now >= self._beat_at:
            self._beat()
        self._tell_holdup()
        self._watch_progress()

    def _beat(self) -> None:
        self._beat_at = self.now + self.rules.beat_s - self.tick_s / 2
        self.send(ALL, self._state(verdict=self.ring.verdict, status=self.status))
        self._claim(None)

    def _state(self, **fields: object) -> State:
        fields |= {"coordinator": self.incarnation, "stamp": self.stamp()}
        fields["number"] = self.ring.number
        if barrier := self.ring.barrier:
            fields |= {"epoch": barrier.epoch, "released": barrier.released, "fault": barrier.fault}
        return State.model_validate(fields)

    def _tell_holdup(self) -> None:
        line = holdup(self.status, self.ring.number)
        if line != self._holdup[0]:
            self._holdup = (line, self.now + _PATIENCE_S.get(self.status.phase, 0))
        if line and self.now >= self._holdup[1]:
            self.notices.append(line)
            is_resting = self.rules.forever and not self.ring.roster.entries
            self._holdup = (line, float("inf") if is_resting else self.now + _REMINDER_S)

    def _watch_progress(self) -> None:
        """Time counts against the links only while every member has entered and is heard."""
        barrier = self.ring.barrier
        if barrier is None or self.status.phase != "exchanging":
            self._progress = None
        elif (progress := self.ring.diagnosis.progress(barrier)) != self._progress:
            self._progress, self._stalled_s = progress, 0.0
        elif not self.status.silent:
            self._stalled_s += self.tick_s
            if self._stalled_s > self.rules.timeout_s:
                self.ring.end(self.ring.diagnosis.stalled(barrier))
                self._review()

    def _review(self) -> None:
        ring = self.ring
        ring.review(self.now)
        self._hand_on_results()
        if ring.ended and self._ended_at is None:
            self.error, self._ended_at = ring.error, self.now
            told = ring.roster.dismissals.items() if ring.error else ()
            self._unconfirmed = {agent for agent, dismiss in told if dismiss.fault}

    def _hand_on_results(self) -> None:
        for result in self.ring.results:
            self.outbox.append((self.topics.result, published(result)))
            self.results.append(result)
        self.ring.results.clear()

    def _on_message(self, sender: int, message: Message) -> None:
        if sender != COORDINATOR and isinstance(message, Report):
            self._on_report(sender, message)
        elif sender == COORDINATOR and isinstance(message, Claim) and not self.ring.ended:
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
        rank = {"term": self.ring.term, "started": self._started}
        self.send(
            COORDINATOR, Claim.model_validate({"coordinator": self.incarnation, "to": to} | rank)
        )

    def _on_claim(self, claim: Claim) -> None:
        if claim.coordinator == self.incarnation:
            return
        # Ranks only rise, so two coordinators can never both give way.
        ours = (self.ring.term, -self._started, self.incarnation)
        if claim.to is None:
            self._claim(claim.coordinator)
        elif (
            claim.to == self.incarnation and (claim.term, -claim.started, claim.coordinator) > ours
        ):
            self.ring.ended = True
            self._ended_at = self.now
            self.error = RefusedError(
                f"ring {self.topics.ring!r} already has a coordinator; stop that one, or choose "
                "another --ring"
            )

    def _on_report(self, agent: int, report: Report) -> None:
        roster = self.ring.roster
        entry = roster.entries.get(agent)
        if dismiss := roster.dismissal(agent, report.incarnation):
            if dismiss.fault and report.leaving:
                self._unconfirmed.discard(agent)
            if not report.reason:
                self.send(agent, dismiss)
        elif self.ring.ended:
            pass
        elif report.coordinator != self.incarnation:
            self._answer(agent, report)
        elif agent > self.rules.size:
            message = f"agent {agent} is outside this ring; use an id from 1 to {self.rules.size}"
            self._refuse(
                agent, report.incarnation, InputError(message, agents=(agent,), field="id")
            )
        elif entry and entry.report.incarnation == report.incarnation:
            if report.stamp > entry.report.stamp:
                self._update(agent, entry, report)
        elif roster.is_free_for(agent, report):
            self._admit(agent, report)
        elif entry is None or agent in roster.leavers:
            self._answer(agent, report, ask=True)
        else:
            self._challenge(agent, entry, report)

    def _challenge(self, agent: int, holder: Entry, report: Report) -> None:
        ruling = holder.contest.rule(report.incarnation, report.echo, self.stamp())
        if ruling is Ruling.REFUSE:
            message = f"id {agent} is taken by a live process; stop that one, or use another id"
            self._refuse(agent, report.incarnation, RefusedError(message, agents=(agent,)))
        elif ruling is Ruling.REPLACE:
            self.notices.append(f"agent {agent} has restarted")
            self._admit(agent, report)

    def _refuse(self, agent: int, incarnation: str, error: RingError, log: bool = True) -> None:
        if log:
            self.notices.append(f"refused a process: {error}")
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
        entry.report, entry.heard_at = report, self.now
        entry.contest.proof = max(entry.contest.proof, report.echo)
        # A review takes time in proportion to the ring, so lesser news waits for the next tick.
        is_urgent = is_new and len(roster.entries) == self.rules.size
        if report.leaving and agent not in roster.leavers:
            roster.mark_left(agent, self.now, self.stamp())
            is_urgent = bool(report.reason) or len(roster.leavers) == len(roster.entries)
        barrier, welcome = ring.barrier, entry.welcome
        if barrier and welcome and barrier.concerns(report):
            if barrier.arrive(agent, report):
                self.send(ALL, self._state())
            if verdict := barrier.verdict():
                ring.commit(verdict, barrier)
                self.send(ALL, self._state(verdict=verdict))
                self._hand_on_results()
                is_urgent |= ring.has_newcomers
        elif barrier and welcome and report.epoch != barrier.epoch:
            self.send(agent, welcome)
        if is_urgent:
            self._review()
        if report.ask and not ring.ended:
            self._answer(agent, report)

    def _answer(self, agent: int, report: Report, ask: bool = False) -> None:
        is_inside = self.ring.barrier is not None and report.epoch == self.ring.barrier.epoch
        state = self._state(
            to=report.incarnation,
            echo=report.stamp,
            ask=ask,
            verdict=self.ring.verdict_for(agent),
            status=None if is_inside else self.status,
        )
        self.send(agent, state)
