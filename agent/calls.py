"""The calls that an agent has made and the ring has not yet settled."""

from typing import Any, NamedTuple

from ..protocol.contribution import Contribution
from ..protocol.errors import RingError, WithdrawnError
from ..protocol.messages import (
    Chunk,
    Describe,
    Fault,
    Message,
    Probe,
    Sent,
    Summary,
    Verdict,
    Want,
    Welcome,
)
from .attempt import Attempt, Observer
from .links import Links, key_of


class Outcome(NamedTuple):
    verdict: Verdict
    result: Any


class Calls:
    """Every call takes one number, even one that was refused or cancelled, so agents stay in step.

    A withdrawn call has already returned to its caller, and fails its average when its turn comes.
    Behind those stands at most one call that is waited for.
    """

    def __init__(self, agent: int, links: Links, observer: Observer | None) -> None:
        self._agent = agent
        self._links = links
        self._observer = observer
        self.waiting: Contribution | None = None
        self.withdrawn = 0
        self.reason = ""
        self.outcome: Outcome | None = None
        self.verdict: Verdict | None = None
        self.last_summary: Summary | None = None
        self.begin(0)

    def begin(self, number: int) -> None:
        """Forget all but the inputs, and stand at the start of average `number`."""
        self.number = number
        self.attempt: Attempt | None = None
        self.summary: Summary | None = None
        self.own_fault: Fault | None = None
        self.ring_fault: Fault | None = None
        self._links.kept.clear()
        self._began_at = 0.0

    @property
    def entered(self) -> bool:
        return self.withdrawn > 0 or self.waiting is not None

    @property
    def final(self) -> bool:
        """Whether the agent stands at the last barrier, with a result or the ring's fault."""
        return self.entered and (self.summary is not None or self.ring_fault is not None)

    @property
    def running(self) -> Attempt | None:
        return None if self.summary or self.own_fault or self.ring_fault else self.attempt

    def withdraw(self, reason: str) -> None:
        self.waiting = None
        self.withdrawn += 1
        self.reason = reason

    def work(self, welcome: Welcome, now: float) -> None:
        # A finished agent keeps standing even if its call is cancelled: others may have returned.
        if self.summary or self.own_fault or self.ring_fault:
            return
        if self.withdrawn:
            message = f"average {self.number}: agent {self._agent} withdrew, since {self.reason}"
            self._fail(WithdrawnError(message, agents=(self._agent,), number=self.number))
            return
        if self.attempt is None:
            if self.waiting is None:
                return
            self._began_at = now
            self.attempt = Attempt(
                self._agent, self.waiting, welcome, self.number, self._links, self._observer
            )
        if not self.attempt.error:
            self.attempt.advance()
        if self.attempt.error:
            self._fail(self.attempt.error)
        elif self.attempt.finished:
            self.summary = self.attempt.summary(now - self._began_at)

    def _fail(self, error: RingError) -> None:
        self.own_fault = Fault.of(error)

    def take(self, peer: int, message: Message, epoch: str | None) -> bool:
        """Whether this message from a neighbour moved the exchange in hand."""
        attempt = self.running
        intake = attempt and attempt.intake
        if intake and intake.key.peer == peer:
            intake.unanswered = 0
        if isinstance(message, Chunk):
            key = key_of(peer, message)
            if attempt and intake and intake.key == key:
                attempt.take(message)
                return True
            reached = (self.number, intake.key.step if intake else 0)
            if message.epoch != epoch or (message.number, message.step) >= reached:
                self._links.hold(key, message)
        elif isinstance(message, Want | Probe):
            self._links.serve(peer, message)
        elif isinstance(message, Sent):
            if intake and key_of(peer, message) == intake.key:
                intake.ask_for_lost(message)
        elif (
            isinstance(message, Describe)
            and attempt
            and (message.epoch, message.number) == (epoch, self.number)
        ):
            attempt.compare(peer, message)
            return True
        return False

    def settle(self, verdict: Verdict | None, epoch: str | None) -> bool:
        """Whether `verdict` ended the call in hand. Any other is only remembered, to pass on."""
        if verdict is None:
            return False
        is_ours = self.final and (verdict.epoch, verdict.number) == (epoch, self.number)
        if not is_ours or not (verdict.fault or self.summary):
            if self.verdict is None or verdict.number > self.verdict.number:
                self.verdict, self.last_summary = verdict, None
            return False
        self.verdict, self.last_summary = verdict, self.summary
        if self.withdrawn:
            self.withdrawn -= 1
        else:
            result = self.attempt.result if self.attempt and not verdict.fault else None
            self.outcome, self.waiting = Outcome(verdict, result), None
        self.begin(self.number + 1)
        return True
