"""Where an agent stands in the average at hand, and what a verdict means for its call."""

from dataclasses import replace

from ..protocol.budget import fitted_fault
from ..protocol.errors import AlreadyCountedError, RingError
from ..protocol.faults import Fault
from ..protocol.history import History
from ..protocol.machine import Log
from ..protocol.messages import State, Verdict
from ..protocol.text import unpack_ids
from ..protocol.wire import Fields
from ..values.contribution import Contribution
from .attempt import Attempt, Observer
from .calls import Call, Calls, Outcome
from .epoch import Epoch
from .links import Links


class Standing:
    """A result reaches the caller only through `settle`, and only with a verdict."""

    def __init__(self, agent: int, links: Links, observer: Observer | None, log: Log) -> None:
        self._agent = agent
        self._links = links
        self._observer = observer
        self._log = log
        self._warned: set[str] = set()
        self.calls = Calls(log)
        self.epoch: Epoch | None = None
        self.history = History()
        # This agent's result for `history.latest`, which a new coordinator may have to publish.
        self.last_summary: Fields | None = None
        self._newcomers: tuple[int, ...] = ()
        # An agent that stands aside does no more work in that epoch, even if it comes back.
        self.is_aside = self.has_stood_aside = False
        self._begin(0)

    def _begin(self, number: int) -> None:
        self.number = number
        self.attempt: Attempt | None = None
        self.summary: Fields | None = None
        self.own_fault: Fault | None = None
        self.ring_fault: Fault | None = None
        self._links.kept.clear()
        self._began_at = 0.0

    @property
    def entered(self) -> bool:
        return bool(self.calls.queue)

    @property
    def part_bytes(self) -> int:
        """The latest welcome's limit on one part of a message. It holds between epochs too."""
        return self.epoch.welcome.part_bytes if self.epoch else 0

    @property
    def final(self) -> bool:
        """Whether the agent stands at the last barrier, with a result or the ring's fault."""
        return self.entered and (self.summary is not None or self.ring_fault is not None)

    @property
    def running(self) -> Attempt | None:
        return None if self.summary or self.own_fault or self.ring_fault else self.attempt

    @property
    def has_expired(self) -> bool:
        """Whether a caller whose time is up waits to learn if the average at hand will count."""
        return self.calls.awaited is not None and self.calls.awaited.has_expired

    def past(self) -> Fields | None:
        if self.epoch is None:
            return None
        past: Fields = {"term": self.epoch.welcome.term, "members": self.epoch.welcome.members}
        known = {"verdict": self.history.latest, "summary": self.last_summary}
        return past | {name: value for name, value in known.items() if value}

    def position(self) -> Fields:
        """The fields of a report that the coordinator should hear of whenever they change."""
        fields: Fields = {
            "epoch": self.epoch and self.epoch.welcome.epoch,
            "number": self.number,
            "entered": bool(self.calls.queue),
            "round": self.attempt.done if self.attempt else 0,
        }
        if self.summary or self.own_fault or self.ring_fault:
            fields.update(final=self.final, expired=self.has_expired)
            fields["fault"] = self.ring_fault or self.own_fault
            fields["summary"] = None if self.ring_fault else self.summary
        elif self.attempt and self.epoch and self.attempt.plan is not self.epoch.schedule.small:
            fields["rounds"] = self.attempt.plan.rounds
        if self.has_stood_aside:
            fields["aside" if self.is_aside else "returning"] = True
        return fields

    def work(self, now: float) -> bool:
        """Go as far as possible; true if the agent then waits for the coordinator."""
        if not (self.epoch and self.calls.queue):
            return False
        # An agent that has finished cannot withdraw, since the others may have returned the result.
        if self.summary or self.own_fault or self.ring_fault:
            return True
        call, attempt = self.calls.queue[0], self.attempt
        if call.fault:
            self.own_fault = fitted_fault(call.fault.at(self.number), self.part_bytes)
            return True
        if self.has_stood_aside:
            return False
        if attempt is None:
            assert call.contribution
            self._began_at = now
            call.epochs[self.epoch.welcome.epoch] = self.epoch.welcome.members
            self.attempt = attempt = Attempt(
                self.epoch,
                self.number,
                self._sendable(call.contribution),
                self._links,
                self._observer,
            )
        attempt.advance()
        if attempt.error:
            self.own_fault = fitted_fault(Fault.of(attempt.error), self.part_bytes)
            return True
        if finished := attempt.finished:
            if finished.has_rounded_an_extreme:
                self.warn_once(
                    "a minimum or maximum of integers past 2**53 is rounded to float64, and may "
                    "be a value that no agent gave; subtract a common offset first"
                )
            self.summary = attempt.summary(finished, now - self._began_at)
        return attempt.awaited is None

    def _sendable(self, contribution: Contribution) -> Contribution:
        if self.epoch and self.epoch.welcome.revision:
            return contribution
        if contribution.has_labels:
            self.warn_once(
                "labels and units are not checked, and arrays are matched by position, while any "
                "process of the ring runs version 0.1; upgrade them all"
            )
        return contribution.by_position()

    def warn_once(self, line: str) -> None:
        if line not in self._warned:
            self._warned.add(line)
            self._log(line, "WARNING")

    def obey(self, state: State) -> bool:
        """Take in a state of this epoch and number; true if that lets anything move."""
        if state.fault:
            is_news, self.ring_fault = self.ring_fault is None, state.fault
            if self.entered and not state.unconfirmed and self.calls.queue[0].epochs:
                self.calls.queue[0].epochs.clear()
                return True
            return is_news
        if self.attempt and state.released > self.attempt.released:
            self.attempt.released = state.released
            return True
        return False

    def expire(self, call: Call, joining: tuple[int, ...]) -> None:
        """The awaited call's time is up. `joining` are the agents that the ring still lacks."""
        fault = self.ring_fault
        agents = fault.agents if fault and fault.is_timeout else joining
        number = self.number and self.number + sum(c.turns for c in self.calls.queue) - 1
        call.has_expired, call.fault = True, Fault.timed_out(agents).at(number or None)

    def end_late_call(self) -> None:
        """Answer a call whose time is up with no verdict, once its input can no longer count."""
        call = self.calls.awaited
        if call is None or call.may_be_counted:
            return
        fault = self.ring_fault if call is self.calls.queue[0] else None
        if not (fault and (fault.is_timeout or call.has_expired)):
            fault = call.fault
        if fault:
            call.outcome = Outcome(fault.error())
            self.calls.withdraw(call, fault)

    def take_missed_timeout(self) -> RingError | None:
        """The timeout that the others had, if the ring ended before this agent made that call."""
        fault, self.ring_fault = self.ring_fault, None
        return fault.error() if fault and fault.is_timeout and not self.entered else None

    def settle(self, verdict: Verdict | None) -> bool:
        """Whether `verdict` ended the turn in hand."""
        if verdict is None or verdict.number != self.number or not (self.epoch and self.entered):
            return False
        is_own_epoch = verdict.epoch == self.epoch.welcome.epoch
        members = (
            self.epoch.welcome.members
            if is_own_epoch
            else self.calls.queue[0].epochs.get(verdict.epoch)
        )
        if members is None:
            return False
        if verdict.members != members:
            # A private agent has checked the welcome's members, and takes nobody's word for others.
            verdict = replace(verdict, members=members)
        self.last_summary = self.summary if is_own_epoch else None
        if verdict.fault:
            outcome = Outcome(verdict.fault.error())
        elif self.last_summary and self.attempt and self.attempt.finished:
            outcome = Outcome(None, verdict, self.attempt.finished.result, self._newcomers)
            self._newcomers = ()
        else:
            outcome = Outcome(self._missed_result("was committed"), verdict)
        self.history.record(verdict)
        self.calls.end_turn(outcome)
        self._begin(self.number + 1)
        return True

    def _missed_result(self, how: str) -> RingError:
        return AlreadyCountedError(
            f"average {self.number} {how} with the input of agent {self._agent} while that agent "
            "was cut off, and its result is out of reach; do not repeat the call",
            agents=(self._agent,),
            number=self.number,
        )

    def enter(self, epoch: Epoch) -> None:
        """Account for what was decided since this agent last heard, and start in a new epoch.

        Raises RefusedError if the epoch will not have what was decided.
        """
        welcome = epoch.welcome
        history = History(welcome.history)
        if welcome.verdict:
            history.record(welcome.verdict)
        if self.number and welcome.number > self.number:
            epoch.check_missed(self._catch_up(epoch, history))
        if history.latest != self.history.latest:
            self.last_summary = None
        self.epoch = epoch
        self.history, self.has_stood_aside = history, self.is_aside
        self._newcomers = tuple(sorted({*self._newcomers, *unpack_ids(welcome.newcomers)}))
        self._begin(welcome.number)

    def _catch_up(self, epoch: Epoch, history: History) -> int:
        """Gives the number of averages that have passed with no turn of this agent's."""
        welcome = epoch.welcome
        missed, verdict = welcome.number - self.number, history.find(self.number)
        if verdict and verdict.number > self.number:
            # That epoch went further, so its barrier decided this average as each member stood.
            verdict = replace(verdict, number=self.number, fault=self.ring_fault)
        # A coordinator that names no job keeps no history, so a gap in it means nothing.
        is_unknown = (verdict is None and welcome.job) or not epoch.trusts_history
        if self.settle(verdict):
            missed -= 1
        elif is_unknown and self.entered and self.calls.queue[0].epochs:
            self.calls.end_turn(Outcome(self._missed_result("may have been committed")))
            missed -= 1
        return self.calls.spend_turns(missed)
