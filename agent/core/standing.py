"""Joins the program's calls to the current average, and applies what the coordinator decides."""

from enum import Enum, auto

from ...protocol.errors import AlreadyCountedError, RingError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.machine import Context
from ...protocol.messages import State, Verdict
from ...protocol.text import unpack_ids
from ...protocol.wire import Fields
from .average import CurrentAverage, Stage
from .calls import Calls, Outcome
from .epoch import Epoch


class Presence(Enum):
    TAKING_PART = auto()
    # It has no fresh reading. The ring goes on without it if it may, and else waits.
    ASIDE = auto()
    # It has one again, but does no more work in an epoch in which it stood aside.
    RETURNING = auto()


_WORKING = (Stage.UNSENT, Stage.EXCHANGING)
_AT_LAST_BARRIER = (Stage.FINISHED, Stage.RING_FAULT)


class Standing:
    """A result reaches the caller only through `settle`, and only with a verdict."""

    def __init__(self, context: Context, average: CurrentAverage, calls: Calls) -> None:
        self._agent = context.address
        self._average = average
        self._calls = calls
        self.history = History()
        self.presence = Presence.TAKING_PART
        # This agent's result for `history.latest`, which a new coordinator may have to publish.
        self._last_summary: Fields | None = None
        self._newcomers: tuple[int, ...] = ()

    def last_epoch(self) -> Fields | None:
        if (epoch := self._average.epoch) is None:
            return None
        welcome = epoch.welcome
        fields = {"term": welcome.term, "members": welcome.members, "voters": welcome.voters}
        known = {"verdict": self.history.latest, "summary": self._last_summary}
        return fields | {name: value for name, value in known.items() if value}

    def position(self) -> Fields:
        """The fields of a report that the coordinator should hear of whenever they change."""
        fields, stage, calls = self._average.position(), self._average.stage, self._calls
        fields["entered"] = entered = bool(calls.queue)
        if stage not in _WORKING:
            fields["final"] = entered and stage in _AT_LAST_BARRIER
            fields["expired"] = calls.awaited is not None and calls.awaited.has_expired
        if self.presence is not Presence.TAKING_PART:
            fields["aside" if self.presence is Presence.ASIDE else "returning"] = True
        return fields

    def work(self) -> None:
        """Take the call whose turn it is as far as possible. Only a MEMBER may."""
        average, queue = self._average, self._calls.queue
        if not (queue and average.epoch and average.stage in _WORKING):
            return
        if (call := queue[0]).fault:
            average.fail(call.fault)
        elif call.contribution and self.presence is Presence.TAKING_PART:
            call.sent_in[average.epoch.welcome.epoch] = average.epoch.welcome.members
            average.advance(call.contribution)

    def obey(self, state: State) -> bool:
        """Take in a state of this epoch and number; true if that lets anything move."""
        average, queue = self._average, self._calls.queue
        if not state.fault:
            return average.release(state.released)
        is_news = average.stage is not Stage.RING_FAULT
        average.fail_with_ring(state.fault)
        # So many members stand at a confirmed fault that no later coordinator can commit instead.
        if queue and queue[0].sent_in and not state.unconfirmed:
            queue[0].sent_in.clear()
            return True
        return is_news

    def expire(self, joining: tuple[int, ...]) -> None:
        """The awaited call's time is up. `joining` are the agents that the ring still lacks."""
        fault, number = self._average.ring_fault, self._average.number
        agents = fault.agents if fault and fault.is_timeout else joining
        number = number and number + sum(call.turns for call in self._calls.queue) - 1
        self._calls.expire(Fault.timed_out(agents).at(number or None))

    def settle(self, verdict: Verdict | None) -> bool:
        """Whether `verdict` ended the turn in hand."""
        average, queue = self._average, self._calls.queue
        if verdict is None or verdict.number != average.number or not (average.epoch and queue):
            return False
        welcome = average.epoch.welcome
        is_own_epoch = verdict.epoch == welcome.epoch
        members = welcome.members if is_own_epoch else queue[0].sent_in.get(verdict.epoch)
        if members is None:
            return False
        if verdict.members != members:
            # A private agent has checked the welcome's members, and takes nobody's word for others.
            verdict = verdict.model_copy(update={"members": members})
        self._last_summary = average.summary if is_own_epoch else None
        if verdict.fault:
            outcome = Outcome(verdict.fault.error())
        elif self._last_summary:
            outcome, self._newcomers = Outcome(None, verdict, average.result, self._newcomers), ()
        else:
            outcome = Outcome(self._missed_result("was committed"), verdict)
        self.history.record(verdict)
        self._calls.end_turn(outcome)
        average.begin(average.number + 1)
        return True

    def _missed_result(self, how: str) -> RingError:
        return AlreadyCountedError(
            f"average {self._average.number} {how} with the input of agent {self._agent} while "
            "that agent was cut off, and its result is out of reach; do not repeat the call",
            agents=(self._agent,),
            number=self._average.number,
        )

    def enter(self, epoch: Epoch) -> None:
        """Account for what was decided since this agent last heard, and start in a new epoch.

        Raises RefusedError if the epoch will not have what was decided.
        """
        welcome, average = epoch.welcome, self._average
        history = History(welcome.history)
        if welcome.verdict:
            history.record(welcome.verdict)
        if average.number and welcome.number > average.number:
            epoch.check_missed(self._catch_up(epoch, history))
        if history.latest != self.history.latest:
            self._last_summary = None
        if self.presence is Presence.RETURNING:
            self.presence = Presence.TAKING_PART
        if self._calls.queue:
            epoch.note_restart(self._calls.queue[0].sent_in.values())
        self.history = history
        self._newcomers = tuple(sorted({*self._newcomers, *unpack_ids(welcome.newcomers)}))
        average.enter(epoch)

    def _catch_up(self, epoch: Epoch, history: History) -> int:
        """Gives the number of averages that have passed with no turn of this agent's."""
        number, queue = self._average.number, self._calls.queue
        missed, verdict = epoch.welcome.number - number, history.find(number)
        if verdict and verdict.number > number:
            # That epoch went further, so its barrier decided this average as each member stood.
            as_it_stood = {"number": number, "fault": self._average.ring_fault}
            verdict = verdict.model_copy(update=as_it_stood)
        has_gap = verdict is None and epoch.coordinator_abilities.keeps_history
        if self.settle(verdict):
            missed -= 1
        elif (has_gap or not epoch.trusts_history) and queue and queue[0].sent_in:
            self._calls.end_turn(Outcome(self._missed_result("may have been committed")))
            missed -= 1
        return self._calls.spend_turns(missed)
