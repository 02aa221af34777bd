"""The agent's state machine: joining, reporting, asking again, and leaving.

An agent works only in an epoch that the coordinator it now follows has opened. On turning to
another coordinator it stops where it stands, so what it tells the new one stays true.
"""

from ..protocol.contribution import Contribution
from ..protocol.errors import RefusedError, RingError
from ..protocol.machine import LINGER_S, Machine, beat_interval, first_retry, tick_interval
from ..protocol.messages import Dismiss, Message, Past, Report, State, Welcome
from ..protocol.text import printable
from ..protocol.topics import COORDINATOR, Topics
from ..protocol.wire import Envelope
from .attempt import Observer
from .calls import Calls
from .leader import Leader, other_version
from .links import Links


class AgentMachine(Machine):
    def __init__(
        self,
        agent: int,
        incarnation: str,
        topics: Topics,
        timeout_s: float,
        join_timeout_s: float,
        now: float,
        observer: Observer | None = None,
    ) -> None:
        super().__init__(agent, incarnation, topics, now)
        self._timeout_s = timeout_s
        self._join_timeout_s = join_timeout_s
        self.links = Links(self.send)
        self.calls = Calls(agent, self.links, observer)
        self.leader = Leader(agent, topics, now)
        self.welcome: Welcome | None = None
        self.gone = False
        self._outside_since: float | None = now
        self._leave_by: float | None = None
        self._left_stamp = 0
        self._reason: str | None = None
        self._reported_at = now
        self._reported: object = None
        self._retry_s = self._retry_at = 0.0
        self._pace(1, timeout_s)

    def submit(self, contribution: Contribution, now: float) -> None:
        self.now = now
        self.calls.waiting = contribution
        self._work()

    def withdraw(self, reason: str, now: float) -> None:
        """Give up the call in hand, or count a refused one."""
        self.now = now
        self.calls.withdraw(reason)
        self._work()

    def leave(self, reason: str | None, now: float) -> None:
        """Leave in good order, or at once for a `reason`. `gone` is set when it is safe to go."""
        self.now = now
        if self.gone:
            return
        if reason is None and self.calls.withdrawn:
            reason = self.calls.reason
        self._reason = reason and printable(printable(reason), 500)
        # A coordinator that died half-way through a commit has a successor that needs this agent.
        is_witness = reason is None and self.calls.verdict is not None
        if self.leader.incarnation:
            self._leave_by = now + (self._timeout_s if is_witness else LINGER_S)
        else:
            self._leave_by = now + LINGER_S / 2
            self.gone = self.welcome is not None  # Its coordinator has closed.
        self._left_stamp = self.stamp()
        self._report(ask=True)
        self._wait_afresh()

    def connected(self, now: float) -> None:
        self.now = now
        if not self.gone:
            self._report(ask=True)
            self._wait_afresh()

    def tick(self, now: float) -> None:
        self.now = now
        self._check_deadlines()
        if self.gone:
            return
        if notice := self.leader.unheard(now):
            self.notices.append(notice)
        ask = bool(self.leader.contest.undecided(now))
        # A busy agent reports at barriers only; one that is idle or held up says where it stands.
        is_resting = not self.calls.entered or now >= self._retry_at
        if now >= self._retry_at:
            # Once a wait is as long as a beat, the heartbeats in both directions do the asking.
            is_early = self._retry_s < self._beat_s
            self._retry_s = min(2 * self._retry_s, self._beat_s)
            self._retry_at = now + self._retry_s
            attempt = self.calls.running
            if self._is_working and attempt and attempt.intake:
                attempt.ask_again()
            else:
                is_inside = self._outside_since is None and not self.is_leaving
                ask |= not is_inside or (self.calls.entered and is_early)
        if ask or now - self._reported_at >= self._beat_s - self.tick_s / 2:
            self._report(ask or now - self.leader.heard_at > 2 * self._beat_s)
        elif is_resting and self._reported != self._standing():
            self._report()

    @property
    def is_leaving(self) -> bool:
        return self._leave_by is not None

    @property
    def _epoch(self) -> str | None:
        return self.welcome.epoch if self.welcome else None

    @property
    def _is_welcomed(self) -> bool:
        return self.welcome is not None and self.welcome.joins == self.leader.joins

    @property
    def _is_working(self) -> bool:
        return self._is_welcomed and not self.is_leaving

    def _pace(self, size: int, beat_s: float) -> None:
        self._beat_s = min(beat_s, beat_interval(self._timeout_s, size))
        self._first_retry_s = first_retry(size, self._beat_s)
        self.tick_s = tick_interval(size, self._beat_s)
        self._wait_afresh()

    def _wait_afresh(self) -> None:
        self._retry_s = self._first_retry_s
        self._retry_at = self.now + self._retry_s

    def _check_deadlines(self) -> None:
        if self._leave_by is not None:
            self.gone = self.gone or self.now >= self._leave_by
        elif self.welcome and self.now - self.leader.heard_at > self._timeout_s:
            attempt = self.calls.attempt
            round = attempt.done + (attempt.intake is not None) if attempt else None
            self._give_up(self.leader.lost(self._timeout_s, self.calls.number, round))
        elif (since := self._outside_since) is not None and self.now > since + self._join_timeout_s:
            self._give_up(self.leader.never_formed(self._join_timeout_s))

    def _give_up(self, error: RingError) -> None:
        if not self.gone:
            self.leave(f"it gave up: {error}", self.now)
            self.error, self.gone = error, True

    def _on_message(self, sender: int, message: Message) -> None:
        if self.gone:
            return
        if sender != COORDINATOR:
            if self.calls.take(sender, message, self._epoch):
                self._work()
        elif isinstance(message, State):
            if message.to in (None, self.incarnation):
                self._on_state(message)
        elif isinstance(message, Welcome | Dismiss):
            if (message.to, message.coordinator) != (self.incarnation, self.leader.incarnation):
                return
            if isinstance(message, Welcome):
                self._on_welcome(message)
            else:
                self._on_dismiss(message)

    def _on_foreign(self, sender: int, envelope: Envelope) -> None:
        if sender == COORDINATOR and self.leader.incarnation is None and not self.gone:
            self.leader.foreign_version = envelope.v
            if envelope.to == self.incarnation:
                self.error, self.gone = RefusedError(other_version(envelope.v)), True

    def _on_state(self, state: State) -> None:
        leader = self.leader
        is_new = state.coordinator != leader.incarnation
        if is_new and not leader.consider(state, self.stamp()):
            if not state.closed and self.now - self._reported_at >= self.tick_s:
                self._report(ask=True)
            return
        is_member = self._is_welcomed and state.epoch == self._epoch
        is_latest = state.stamp > leader.echo
        leader.hear(state, is_member, self.now)
        moved = self.calls.settle(state.verdict, self._epoch)
        if is_member and state.number == self.calls.number:
            moved |= self._obey(state)
        if is_latest and is_member:
            self._outside_since = None
        elif is_latest and self._outside_since is None:
            self._outside_since = self.now
            self._wait_afresh()
        if state.status and self.welcome is None and is_new:
            self._pace(state.status.size, state.status.beat_s)
        if self._leave_by is not None and state.echo > self._left_stamp and not is_new:
            self._leave_by = min(self._leave_by, self.now + 2 * LINGER_S)
        if state.closed:
            self.gone = self.is_leaving
            leader.incarnation = None
            leader.joins += 1
        elif is_new or state.ask:
            self._report(ask=is_new)
        if moved:
            self._work()

    def _obey(self, state: State) -> bool:
        calls = self.calls
        if state.fault and not calls.ring_fault:
            calls.ring_fault = state.fault
            return True
        if calls.attempt and state.released > calls.attempt.released:
            calls.attempt.released = state.released
            return True
        return False

    def _on_welcome(self, welcome: Welcome) -> None:
        is_newer = not self._is_welcomed or (self.welcome and welcome.term > self.welcome.term)
        if welcome.joins != self.leader.joins or not is_newer:
            return
        self.calls.settle(welcome.verdict, self._epoch)
        self.welcome, self._outside_since, self.leader.heard_at = welcome, None, self.now
        self.calls.begin(welcome.number)
        self._pace(welcome.size, welcome.beat_s)
        self._work()

    def _on_dismiss(self, dismiss: Dismiss) -> None:
        self.calls.settle(dismiss.verdict, self._epoch)
        if dismiss.fault:
            self.error = dismiss.fault.error()
            self.leave("it was dismissed", self.now)
        self.gone = self.is_leaving

    def _work(self) -> None:
        """Do what can be done, and report on reaching a barrier."""
        if self.gone:
            return
        self._wait_afresh()
        if self.welcome is None or not self._is_working:
            return
        calls = self.calls
        calls.work(self.welcome, self.now)
        attempt = calls.running
        at_barrier = calls.entered and not (attempt and attempt.intake)
        if at_barrier and self._reported != self._standing():
            self._report()

    def _standing(self) -> object:
        calls = self.calls
        done = calls.attempt.done if calls.attempt else 0
        faults = (calls.own_fault is None, calls.ring_fault is None)
        return self._epoch, calls.number, calls.entered, done, faults

    def _report(self, ask: bool = False) -> None:
        calls, leader, welcome = self.calls, self.leader, self.welcome
        intake = calls.running and calls.running.intake
        past = None
        if welcome and not self._is_welcomed:
            past = Past(
                term=welcome.term,
                members=welcome.members,
                verdict=calls.verdict,
                summary=calls.last_summary,
            )
        self._reported_at, self._reported = self.now, self._standing()
        self.send(
            COORDINATOR,
            Report(
                incarnation=self.incarnation,
                stamp=self.stamp(),
                coordinator=leader.incarnation,
                echo=leader.echo,
                joins=leader.joins,
                ask=ask,
                epoch=self._epoch,
                number=calls.number,
                entered=calls.entered,
                round=calls.attempt.done if calls.attempt else 0,
                waiting_for=intake.key.peer if intake else None,
                chunks=intake.count if intake else 0,
                unanswered=intake.unanswered if intake else 0,
                final=calls.final,
                fault=calls.ring_fault or calls.own_fault,
                summary=None if calls.ring_fault else calls.summary,
                past=past,
                leaving=self.is_leaving,
                reason=self._reason,
            ),
        )
