"""Calls with no `turn=`: an agent's third call meets the others' third. `calls` does the count."""

from typing import NamedTuple

from msgspec.structs import replace

from ...protocol.errors import AlreadyCountedError, RingError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.machine import Context
from ...protocol.messages import State, Verdict
from ...protocol.turns import Turn
from ...protocol.wire import Fields
from ...values.contribution import Contribution
from .average import AT_LAST_BARRIER, WORKING, CurrentAverage, Input, Stage
from .calls import Call, Calls, Outcome
from .epoch import Epoch
from .sensor import Presence, Sensor
from .standing import Standing
from .steps import Steps
from .watch import CoordinatorWatch


class CountLost(NamedTuple):
    """An event: the job has ended. The waiting call, or else the next, must raise this."""

    error: RingError


class MissedTimeout(NamedTuple):
    """An event: the ring ended before this agent made the call that timed out for the others."""

    error: RingError


class CountedStanding(Standing):
    is_named = False

    def __init__(
        self,
        context: Context,
        average: CurrentAverage,
        sensor: Sensor,
        before: Standing | None,
        steps: Steps,
    ) -> None:
        super().__init__(context, average, sensor, before)
        self._calls, self._steps = Calls(context), steps

    @property
    def is_busy(self) -> bool:
        return bool(self._calls.queue)

    @property
    def is_awaited(self) -> bool:
        return self._calls.awaited is not None

    @property
    def is_kind_fixed(self) -> bool:
        return self.is_job_counted or self.is_busy

    @property
    def withdrawal(self) -> str | None:
        return self._calls.withdrawal

    def submit(self, given: Input, turn: Turn | None) -> None:
        assert isinstance(given, Contribution)
        self._calls.submit(given)

    def skip(self, turn: Turn | None, reason: str) -> None:
        self._calls.skip(reason)

    def cancel(self, reason: str) -> None:
        self._calls.cancel(reason)

    def note_unseen_outcome(self, outcome: Outcome) -> None:
        self._calls.note_unseen_outcome(outcome)

    def note_reading(self, contribution: Contribution) -> None:
        call, epoch = self._calls.awaited, self._average.epoch
        if call and not (call.was_sent and epoch and epoch.freezes_inputs):
            call.contribution = contribution
        elif call and self._sensor.presence is Presence.ASIDE:
            # The input that it must keep has expired.
            call.fault = call.fault or Fault.withdrawn(self._context.address, "its reading expired")

    def expire(self, watch: CoordinatorWatch) -> None:
        fault, number = self._average.ring_fault, self._average.number
        agents = fault.agents if fault and fault.is_timeout else watch.yet_to_join
        number = number and number + sum(call.turns for call in self._calls.queue) - 1
        self._calls.expire(Fault.timed_out(agents).at(number or None))

    def lose_job(self, error: RingError) -> None:
        if self.is_kind_fixed:
            self._steps.lose_count()
            self._context.tell(CountLost(error))

    def position(self) -> Fields:
        fields, stage, calls = super().position(), self._average.stage, self._calls
        fields["entered"] = entered = bool(calls.queue)
        if stage not in WORKING:
            fields["final"] = entered and stage in AT_LAST_BARRIER
            fields["expired"] = calls.awaited is not None and calls.awaited.has_expired
        return fields

    def work(self, is_member: bool) -> bool:
        average, calls = self._average, self._calls
        is_working = is_member and bool(calls.queue)
        if is_working and (stage := average.stage) in WORKING:
            call = calls.queue[0]
            given = call.contribution if self._sensor.presence is Presence.TAKING_PART else None
            if call.fault:
                average.fail(call.fault)
            elif given and (stage is Stage.EXCHANGING or self._admit(call, given)):
                average.advance(given)
        if calls.awaited and (calls.awaited.has_expired or average.fault):
            calls.fail_if_input_cannot_count(average.ring_fault)
        return is_working and not average.awaits_partner()

    def _admit(self, call: Call, contribution: Contribution) -> bool:
        """Whether the input may go out. If not, the average fails."""
        average, agent = self._average, self._context.address
        epoch = average.epoch
        assert epoch
        is_tagged = contribution.spec.tag is not None
        if not (is_tagged or self._steps.are_at(epoch.steps_before(average.number))):
            average.fail(Fault.out_of_step(agent))
        elif refusal := epoch.admit(contribution, average.number, None):
            average.fail(Fault.withdrawn(agent, refusal))
        else:
            call.sent_in[epoch.welcome.epoch], call.was_sent = epoch.welcome.members, True
        return average.fault is None

    def hear(self, state: State, job: str | None) -> bool:
        return self.settle(state.verdict)

    def obey(self, state: State) -> bool:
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

    def settle(self, verdict: Verdict | None) -> bool:
        average, queue = self._average, self._calls.queue
        if verdict is None or verdict.number != average.number or not (average.epoch and queue):
            return False
        welcome = average.epoch.welcome
        is_own_epoch = verdict.epoch == welcome.epoch
        members = welcome.members if is_own_epoch else queue[0].sent_in.get(verdict.epoch)
        if members is None:
            return False
        outcome = self._end_average(verdict, members)
        # A lying hub can end a call early, and the result is then not that of the next call.
        if outcome.verdict and (outcome.result is None or not queue[0].was_sent):
            outcome = replace(outcome, error=self._missed_result(verdict.number, "was committed"))
        self._steps.take_turn(average.epoch.steps_before(verdict.number), outcome.error is None)
        self._calls.end_turn(outcome)
        return True

    def _missed_result(self, number: int, how: str) -> RingError:
        agent = self._context.address
        return AlreadyCountedError(
            f"average {number} {how} with the input of agent {agent} while that agent was cut "
            "off, and its result is out of reach; do not repeat the call",
            agents=(agent,),
            number=number,
        )

    def _is_suspect(self, call: Call, epoch: Epoch) -> bool:
        """Whether it may have counted, although the coordinator says that it has not."""
        return not epoch.trusts_history and bool(call.sent_in or (call.was_sent and not call.fault))

    def _catch_up(self, epoch: Epoch, history: History) -> None:
        number, queue = self._average.number, self._calls.queue
        missed, verdict = epoch.welcome.number - number, self._verdict_in(history)
        if self.settle(verdict):
            missed -= 1
        # The error is `AlreadyCountedError` even in doubt, since a repeat might count twice.
        elif queue and ((not verdict and queue[0].sent_in) or self._is_suspect(queue[0], epoch)):
            self._calls.end_turn(Outcome(self._missed_result(number, "may have been committed")))
            self._steps.lose_count()
            missed -= 1
        if (passed := self._calls.spend_turns(missed)) < missed:
            self._steps.lose_count()
        if history.turn is None:
            epoch.check_missed(passed)
