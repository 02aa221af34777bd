"""Calls with no `turn=`: an agent's third call meets the others' third.

Every call takes one turn, even with no input, so that the agents stay in step. As a check, each
welcome says how many averages its members have been in, and an input goes out only if this agent
has been in just as many. A tag names the step instead, so a tagged input always goes out.

A cancelled call may be committed all the same. Nothing shows whether the next call repeats it or
has moved on, so that one raises `AlreadyCountedError` and fails its turn. A program that repeats
failed steps then goes on to the next step, which the others repeat. A program that skips failed
steps skips the same one as the others.

A call can fail before its verdict in `_fail_if_input_cannot_count`, and in `_catch_up`.
"""

from collections import deque
from dataclasses import dataclass

from msgspec import Struct, field
from msgspec.structs import replace

from ...protocol.errors import AlreadyCountedError, RingError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.messages import Call, Position, State, Verdict
from ...protocol.turns import Turn
from ...values.contribution import Contribution
from .average import WORKING, Stage
from .calls import Calls, Input, Outcome, Untold
from .coordinator import FollowedCoordinator
from .epoch import Epoch
from .sensor import Presence, Sensor

# Past this many, withdrawn calls share one entry even if their faults differ.
_MAX_QUEUED = 64
# Python 3.11 is slow to look up a member of an enum, and `work` needs these two in every round.
_TAKING_PART, _EXCHANGING = Presence.TAKING_PART, Stage.EXCHANGING


class CountedCall(Struct, eq=False):
    contribution: Contribution | None
    # Set once the call is withdrawn. Its average fails with this, unless the agent has finished it.
    fault: Fault | None = None
    # The members of each epoch in which its input was sent, and so may yet be committed.
    sent_in: dict[str, str] = field(default_factory=dict)
    was_sent: bool = False
    has_expired: bool = False
    # Withdrawn calls that follow each other share one entry, which takes this many turns.
    turns: int = 1


@dataclass(eq=False)
class CountedCalls(Calls):
    _sensor: Sensor

    is_named = False

    def __post_init__(self) -> None:
        # The first call has its turn now. Only the last can be awaited; the rest have withdrawn.
        self._queue: deque[CountedCall] = deque()
        self._awaited: CountedCall | None = None
        # The outcome of a cancelled call that counted, until a later call has told the program.
        self._unseen: Outcome | None = None
        # Whether that later call has yet to fail its turn. It does so only when the program calls
        # again, since after the program's last step the others have no turn to take.
        self._owes_turn = False
        self._withdrawal_reason = ""

    def is_busy(self) -> bool:
        return bool(self._queue)

    def is_awaited(self) -> bool:
        return self._awaited is not None

    def is_kind_fixed(self) -> bool:
        return self._record.job.is_counted or self.is_busy()

    def withdrawal(self) -> str | None:
        return self._withdrawal_reason if len(self._queue) > self.is_awaited() else None

    def describe(self) -> tuple[Position, Call]:
        average, call, is_entered = self._average, self._awaited, bool(self._queue)
        has_expired = call is not None and call.has_expired and average.stage not in WORKING
        return average.position(may_be_final=is_entered), Call(is_entered, has_expired)

    def submit(self, given: Input, turn: Turn | None) -> None:
        assert isinstance(given, Contribution)
        self._add(CountedCall(given))
        self._tell_unseen()

    def skip(self, turn: Turn | None, reason: str, is_refused: bool = False) -> None:
        self._add(CountedCall(None))
        self.cancel(reason)

    def _add(self, call: CountedCall) -> None:
        if self._owes_turn:
            self._owes_turn = False
            self.skip(None, "it had cancelled its call too late, and had to be told so")
        self._awaited = call
        self._queue.append(call)

    def cancel(self, reason: str) -> None:
        if call := self._awaited:
            self._withdrawal_reason = reason
            self._withdraw(call, Fault.withdrawn(self._context.address, reason))

    def _withdraw(self, call: CountedCall, fault: Fault) -> None:
        """Stop waiting for the last call. It keeps its turn, which then fails with `fault`."""
        call.fault, self._awaited = fault, None
        if call.sent_in:
            return
        call.contribution = None
        if len(self._queue) > 2:
            before = self._queue[-2]
            is_alike = before.fault and before.fault.at(None) == fault.at(None)
            if is_alike or len(self._queue) > _MAX_QUEUED:
                before.turns += self._queue.pop().turns

    def note_unseen_outcome(self, outcome: Outcome) -> None:
        if outcome.error is None or isinstance(outcome.error, AlreadyCountedError):
            self._unseen = outcome
            self._tell_unseen()

    def _tell_unseen(self) -> None:
        """End the awaited call with the news that a cancelled one has counted, if one has."""
        if not (self._unseen and self._awaited):
            return
        outcome, self._unseen = self._unseen, None
        self._queue.pop()
        self._awaited, self._owes_turn = None, True
        if outcome.verdict and outcome.error is None:
            error = AlreadyCountedError(
                f"average {outcome.verdict.number} was committed although its call was cancelled, "
                "so this call does not count; the error's `result` is that of the cancelled call",
                number=outcome.verdict.number,
            )
            error.result = outcome.result
            outcome = replace(outcome, error=error)
        self._context.tell(outcome)

    def note_reading(self, contribution: Contribution) -> None:
        call, epoch = self._awaited, self._average.epoch
        if call and not (call.was_sent and epoch and epoch.freezes_inputs):
            call.contribution = contribution
        elif call and self._sensor.presence is Presence.ASIDE:
            # It may not replace the input that it has sent, and that one is too old by now.
            call.fault = call.fault or Fault.withdrawn(self._context.address, "its reading expired")

    def expire(self, coordinator: FollowedCoordinator) -> None:
        """The call goes on waiting for as long as its input may yet count."""
        if call := self._awaited:
            fault, number = self._average.ring_fault, self._average.number
            agents = fault.agents if fault and fault.is_timeout else coordinator.yet_to_join
            number = number and number + sum(queued.turns for queued in self._queue) - 1
            call.has_expired, call.fault = True, Fault.timed_out(agents).at(number or None)
            self._withdrawal_reason = "its call timed out"

    def lose_job(self, error: RingError) -> None:
        if self.is_kind_fixed():
            self._record.lose_count()
            self._context.tell(Untold(error))

    def work(self, is_member: bool) -> bool:
        average = self._average
        is_working = is_member and bool(self._queue)
        if is_working and (stage := average.stage) in WORKING:
            call = self._queue[0]
            given = call.contribution if self._sensor.presence is _TAKING_PART else None
            if call.fault:
                average.fail(call.fault)
            elif given and (stage is _EXCHANGING or self._admit(call, given)):
                average.advance(given)
        if self._awaited and (self._awaited.has_expired or average.fault):
            self._fail_if_input_cannot_count(self._awaited)
        return is_working and not average.awaits_partner()

    def _admit(self, call: CountedCall, given: Contribution) -> bool:
        """Whether the input may go out. If not, it waits for the folder, or the average fails."""
        average, record, agent = self._average, self._record, self._context.address
        epoch = average.epoch
        assert epoch
        is_in_step = record.steps in (None, epoch.steps_before(average.number))
        if given.spec.tag is None and not is_in_step:
            average.fail(Fault.out_of_step(agent))
        elif given.is_private and not self._journal.covers_counted():
            if self._journal.problem:
                average.fail(Fault.withdrawn(agent, self._journal.problem))
            return False
        elif refusal := epoch.admit(given, average.number, None, record.private):
            average.fail(Fault.withdrawn(agent, refusal))
        else:
            call.sent_in[epoch.welcome.epoch], call.was_sent = epoch.welcome.members, True
        return average.fault is None

    def _fail_if_input_cannot_count(self, call: CountedCall) -> None:
        """Fail the awaited call with no verdict, if it or another member's call has timed out.

        The verdict would wait for ever for an agent that never calls. But an input that was sent
        may be committed, until the coordinator confirms a fault and `obey` empties `sent_in`.
        """
        fault = self._average.ring_fault if call is self._queue[0] else None
        if not (fault and (fault.is_timeout or call.has_expired)):
            fault = call.fault
        if fault and not call.sent_in:
            self._withdraw(call, fault)
            self._context.tell(Outcome(fault.error()))

    def obey(self, state: State) -> bool:
        if not state.fault:
            return self._average.release(state.released)
        is_news = self._average.fail_with_ring(state.fault)
        # No later coordinator can commit an average whose fault is confirmed.
        if self._queue and self._queue[0].sent_in and not state.unconfirmed:
            self._queue[0].sent_in.clear()
            return True
        return is_news

    def settle(self, verdict: Verdict | None) -> bool:
        average, record, queue = self._average, self._record, self._queue
        if verdict is None or verdict.number != average.number or not (average.epoch and queue):
            return False
        welcome = average.epoch.welcome
        is_own_epoch = verdict.epoch == welcome.epoch
        members = welcome.members if is_own_epoch else queue[0].sent_in.get(verdict.epoch)
        if members is None:
            return False
        outcome = self._end_average(verdict, members)
        # A lying hub can end a call early. Its result must not go to the next, which sent nothing.
        if outcome.verdict and (outcome.result is None or not queue[0].was_sent):
            outcome = replace(outcome, error=self._missed_result(verdict.number, "was committed"))
        # A commit puts the agent in step, even if only a tag let it take part.
        steps = average.epoch.steps_before(verdict.number)
        if record.steps == steps or (record.steps is not None and outcome.error is None):
            record.steps = steps + 1
        else:
            record.lose_count()
        self._end_turn(outcome)
        return True

    def _end_turn(self, outcome: Outcome) -> None:
        """The average that the first call belongs to has been decided."""
        call = self._queue[0]
        call.turns -= 1
        if not call.turns:
            self._queue.popleft()
        call.sent_in.clear()
        if call is self._awaited:
            self._awaited = None
            self._context.tell(outcome)
        else:
            self.note_unseen_outcome(outcome)

    def _missed_result(self, number: int, how: str) -> RingError:
        agent = self._context.address
        return AlreadyCountedError(
            f"average {number} {how} with the input of agent {agent} while that agent was cut "
            "off, and its result is out of reach; do not repeat the call",
            agents=(agent,),
            number=number,
        )

    def _catch_up(self, epoch: Epoch, history: History) -> None:
        number, queue = self._average.number, self._queue
        missed, verdict = epoch.welcome.number - number, self._verdict_in(history)
        if self.settle(verdict):
            missed -= 1
        elif queue and _may_have_counted(queue[0], verdict, epoch):
            # The error is `AlreadyCountedError` even in doubt, since a repeat might count twice.
            self._end_turn(Outcome(self._missed_result(number, "may have been committed")))
            self._record.lose_count()
            missed -= 1
        # The averages that were decided without this agent use up the turns of withdrawn calls.
        while missed > 0 and queue and (fault := queue[0].fault):
            self._end_turn(Outcome(fault.error()))
            self._record.lose_count()
            missed -= 1
        if queue:
            queue[0].sent_in.clear()
        if history.turn is None:
            epoch.check_missed(missed)


def _may_have_counted(call: CountedCall, verdict: Verdict | None, epoch: Epoch) -> bool:
    """Whether its input went out, and the verdict that says otherwise is lost or not trusted."""
    if epoch.trusts_history:
        return bool(call.sent_in) and verdict is None
    return bool(call.sent_in) or (call.was_sent and not call.fault)
