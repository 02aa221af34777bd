"""Calls with `turn=`. The coordinator chooses which turn is averaged next, and among whom.

An agent has one input for each epoch and number, and sends it once the coordinator says `go`. In a
whole ring that is under way it sends at once, and reports the call only if that takes long.

A call ends with its verdict, or at once if it repeats the latest turn that counted. It can fail
before a verdict:

- In `expire`, as soon as its timeout runs out. An input that was sent may still count.
- In `_end_if_past`, if the ring has committed this turn or a later one. A sync waits on instead.
- In `_take_notice`, if the coordinator says that too few agents can still call this turn.
- In `_send`, if a private agent refuses to send.

The `TurnRecord` says what became of each input that was sent. So a `MissedError` can say whether
the input counted, and a repeat never counts twice.
"""

import copy
import math
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.budget import fitted_text
from ...protocol.errors import AlreadyCountedError, MissedError, RingError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.machine import Context
from ...protocol.messages import Call, Go, Notice, Position, Span, State, Verdict
from ...protocol.text import name_agents, spelled_out
from ...protocol.turns import NO_TURN, Turn
from ...values.contribution import Contribution
from .average import CurrentAverage, Input, Stage
from .calls import Calls, Outcome
from .coordinator import FollowedCoordinator
from .epoch import Epoch
from .record import Record, SentTurn
from .sensor import Sensor
from .sync import SyncState

# For one average, the agent keeps track of the inputs that it has sent in this many epochs.
_MAX_SENT = 32


class NewestTurn(Struct):
    """An event: the newest turn that the ring is known to have committed."""

    turn: Turn


class NamedCall(Struct, eq=False):
    turn: Turn
    # It is freed once another turn is called, unless this is the latest call that counted.
    given: Input | None
    # The agent's stamp when the call was last made.
    stamp: int

    def has(self, given: Input | None) -> bool:
        own: Any = self.given
        return bool(own and given and own.digest == given.digest and own.has_numbers_of(given))


class NamedCalls(Calls):
    is_named = True

    def __init__(
        self, context: Context, record: Record, average: CurrentAverage, sensor: Sensor
    ) -> None:
        super().__init__(context, record, average, sensor)
        self._turns = record.turns
        # The latest call, and the same call for as long as the program waits in it.
        self._latest: NamedCall | None = None
        self._waiting: NamedCall | None = None
        # The latest call that counted, and its outcome, with which a repeat is answered.
        self._counted: tuple[NamedCall, Outcome] | None = None
        # The call behind each entry of `TurnRecord.sent`, and the stamp of the last one sent.
        self._sent: dict[str, NamedCall] = {}
        self._sent_stamp = 0
        # The turn that it reports, and why it has no input for that turn, if it has none.
        self._turn, self._excuse = NO_TURN, ""
        self._go: Go | None = None
        # The latest notice that this agent's value differs from the rest's.
        self._odd: Notice | None = None
        # The newest committed turn. None until some verdict shows that the job's turns are named.
        self._newest: Turn | None = None
        # The job whose verdicts it overhears, until it has a job of its own.
        self._heard_job: str | None = None
        # Whether this agent had called a later turn than `_newest` when that was committed.
        self._is_ahead = False
        # Whether its latest call ended with a verdict, so that there is nothing to report.
        self._is_done = False
        self._note_newest(record.job.history.turn)

    def is_busy(self) -> bool:
        return self._waiting is not None

    is_awaited = is_busy

    def is_kind_fixed(self) -> bool:
        return self._newest is not None or bool(self._sent)

    def describe(self) -> tuple[Position, Call]:
        average, call, turns = self._average, self._waiting, self._turns
        position, is_unsent = average.position(may_be_final=True), average.stage is Stage.UNSENT
        is_spent = not (is_unsent or self._is_in_average(call))
        if call is None:
            excuse = fitted_text(self._excuse, average.part_bytes) or None
            return position, Call(turn=self._turn, spent=is_spent, excuse=excuse)
        told = Call(entered=True, turn=self._turn, held=is_unsent, spent=is_spent)
        if not isinstance(given := call.given, Contribution):
            return position, replace(told, holds=turns.holds, gapless=turns.is_gapless)
        # A private value's digest would let the hub guess its keys, labels and tag.
        digest = given.count if given.is_private else int.from_bytes(given.digest[:6])
        return position, replace(told, digest=digest)

    def submit(self, given: Input, turn: Turn | None) -> None:
        assert turn
        call, stamp = self._latest, self._context.stamp()
        if turn.is_average and self._counted and not self._counted[0].turn.is_average:
            # A later sync is no repeat: the loop has begun again, and others may wait for it there.
            self._counted = None
        # A repeat of the latest call is that same call, and so goes on where it stopped.
        if call is None or call.turn != turn or not call.has(given):
            if call and call.turn != turn and not (self._counted and call is self._counted[0]):
                call.given = None
            call = self._latest = NamedCall(turn, given, stamp)
        call.stamp, self._waiting = stamp, call
        self._turn, self._excuse, self._is_done = turn, "", False
        self._end_if_past()

    def skip(self, turn: Turn | None, reason: str) -> None:
        self._turn = turn or self._turn
        self.cancel(reason)

    def cancel(self, reason: str) -> None:
        self._waiting, self._is_done = None, False
        self._excuse = spelled_out(reason, 300)

    def note_unseen_outcome(self, outcome: Outcome) -> None:
        if outcome.error is None:
            self._turns.holds, self._turns.is_gapless = None, False

    def expire(self, coordinator: FollowedCoordinator) -> None:
        if (call := self._waiting) is None:
            return
        if coordinator.incarnation is None or coordinator.is_quiet:
            cause = "while the coordinator was not heard"
        elif joining := coordinator.yet_to_join:
            cause = f"waiting for {name_agents(joining)} to join"
        elif self._is_ahead and call.turn.is_average:
            cause = "while this agent waited alone, ahead of the ring; check its clock"
        elif self._go and self._is_in_average(call):
            cause = "in mid-exchange"
        else:
            cause = "waiting for others to call it: they are late, or this agent is ahead of them"
        self._fail(call, f"{call.turn} timed out {cause}", field="timeout")
        self._excuse = "its call timed out"

    def lose_job(self, error: RingError) -> None:
        if call := self._waiting:
            self._fail(call, f"{call.turn} has ended with its job, since {error}", error.agents)
        self._context.tell(NewestTurn(NO_TURN))

    def _fail(
        self, call: NamedCall, message: str, agents: tuple[int, ...] = (), field: str | None = None
    ) -> None:
        newest = (self._newest or NO_TURN).name
        known = "none yet" if newest is None else newest
        message = f"{message} (the ring's newest turn: {known})"
        error = MissedError(message, agents=agents, field=field)
        error.turn, error.counted = newest, self._turns.is_counted(call.turn)
        self._end(Outcome(error))

    def _end(self, outcome: Outcome) -> None:
        self._waiting, self.report_at = None, math.inf
        self._context.tell(outcome)

    def _end_if_past(self) -> None:
        """Answer the waiting call if it has counted, or fail it if its turn is over."""
        if (call := self._waiting) is None or self._newest is None:
            return
        # A sync may have moved this agent to another turn than the one that it called.
        turn = call.turn if call.turn.is_average else self._newest
        if self._counted and (outcome := _answer(call, *self._counted, self._newest)):
            if outcome.verdict and outcome.error is None:
                self._turns.note_result(turn, outcome.verdict.number)
            self._turn = turn
            self._end(outcome)
        elif call.turn.is_average and turn <= self._newest:
            if is_counted := self._turns.is_counted(turn):
                self._fail(call, f"{turn} has this agent's input, but its result is gone")
            elif self._turns.is_open(turn):
                pass  # Its input may be in that turn, so it waits to hear.
            elif self._odd and self._odd.turn == turn:
                why, agent = self._odd.fault, self._context.address
                message = f"{turn} has gone on without agent {agent}, since {why.message}"
                self._fail(call, message, (agent,), why.field)
            else:
                is_known = is_counted is False
                fate = "without this call" if is_known else "with or without this agent's input"
                self._fail(call, f"{turn} is over, and the ring has gone on {fate}")

    def _is_in_average(self, call: NamedCall | None) -> bool:
        """Whether this call's input is the one that the agent has sent in its present epoch."""
        epoch = self._average.epoch
        return bool(call and epoch and self._sent.get(epoch.welcome.epoch) is call)

    def work(self, is_member: bool) -> bool:
        average, call = self._average, self._waiting
        if call and call.given and is_member and (epoch := average.epoch):
            if average.stage is Stage.UNSENT and (go := self._go_for(call, epoch)):
                self._send(call, call.given, go, epoch)
                return not average.awaits_partner()
            if average.stage is Stage.EXCHANGING and self._is_in_average(call):
                average.advance(call.given)
                return not average.awaits_partner()
        return not self._is_done

    def _go_for(self, call: NamedCall, epoch: Epoch) -> Go | None:
        """The coordinator's `go` if it suits this call, or one of its own where none is needed."""
        go, welcome = self._go, epoch.welcome
        if not call.turn.is_average:
            return go if go and not go.turn.is_average else None
        if call.turn <= (self._newest or NO_TURN):
            return None
        if go:
            return go if go.turn == call.turn else None
        if not welcome.rules.eager_s or self._average.number == welcome.number:
            return None
        self.report_at = self._context.now + welcome.rules.eager_s
        return Go(call.turn)

    def _send(self, call: NamedCall, given: Input, go: Go, epoch: Epoch) -> None:
        number, turns, welcome = self._average.number, self._turns, epoch.welcome
        private = self._record.private
        if isinstance(given, Contribution) and (
            why := epoch.admit(given, number, call.turn, private)
        ):
            self._fail(call, f"{call.turn} cannot have this private agent, since {why}")
            return
        if len(turns.sent) >= _MAX_SENT:
            del self._sent[oldest := next(iter(turns.sent))]
            turns.note_fate(turns.sent.pop(oldest).turn, None)
        turns.sent[welcome.epoch] = SentTurn(call.turn, welcome.members)
        self._sent[welcome.epoch], self._sent_stamp = call, call.stamp
        self._average.advance(given, go)

    def hear(self, state: State) -> bool:
        if state.odd and self._context.address in state.odd.fault.agents:
            self._odd = state.odd
        was_waiting, has_moved = self._waiting, self.settle(state.verdict)
        job = self._record.job.id
        if job is None and state.job != self._heard_job:
            self._heard_job, self._newest = state.job, None
        if state.job and job in (None, state.job):
            span, number = state.decided, self._average.number
            # Only an answer to a report from after the last input went out can tell its fate.
            is_answer = state.echo > self._sent_stamp and not (span and span.first != number)
            if is_answer and state.number > number:
                has_moved |= self._resolve(History().merge([span] if span else []))
            elif state.verdict and state.verdict.number == number:
                has_moved |= self._resolve(History().merge([Span(0, state.verdict)]))
            self._note_newest(state.verdict.turn if state.verdict else None)
        self._end_if_past()
        if (call := self._waiting) and state.missed and state.echo > call.stamp:
            self._take_notice(call, state, *state.missed)
        return has_moved or self._waiting is not was_waiting

    def _take_notice(self, call: NamedCall, state: State, turn: Turn, fault: Fault) -> None:
        """Fail the call, since the coordinator says that too few agents can call its turn.

        It says so only once every member has entered its epoch, so no older epoch can commit.
        """
        average, epoch = self._average, self._average.epoch
        is_member = epoch and (state.epoch, state.number) == (epoch.welcome.epoch, average.number)
        if turn != call.turn or (is_member and average.stage is not Stage.UNSENT):
            return
        if epoch and is_member:
            self._forget_sent(is_known=epoch.trusts_history)
        self._fail(call, fault.message, fault.agents)
        self._turn = NO_TURN  # It has not passed the turn, and may call it again.

    def obey(self, state: State) -> bool:
        if state.fault:
            self._is_done = False
            return self._average.fail_with_ring(state.fault)
        is_news, self._go = bool(state.go and not self._go), self._go or state.go
        return self._average.release(state.released) or is_news

    def settle(self, verdict: Verdict | None) -> bool:
        average, turns = self._average, self._turns
        if verdict is None or verdict.number != average.number or not average.epoch:
            return False
        welcome, call = average.epoch.welcome, self._sent.get(verdict.epoch)
        if not call and verdict.epoch != welcome.epoch:
            return False
        members = turns.sent[verdict.epoch].members if call else welcome.members
        outcome = self._end_average(verdict, members)
        was_waiting, self._go = self._waiting, None
        self._forget_sent(is_known=True)
        if call and outcome.verdict:
            self._counted = (call, outcome)
            turns.note_fate(call.turn, True)
            self._note_newest(call.turn if call.turn.is_average else verdict.turn or call.turn)
            self._is_ahead = False
        elif call and call is self._waiting:
            self._end(outcome)
            self._turn = NO_TURN
        if verdict.fault and verdict.number == turns.next_number:
            turns.next_number += 1  # A failed average has no result, so it leaves no gap.
        self._note_newest(verdict.turn)
        self._end_if_past()
        self._is_done = bool(call and call is was_waiting and not self._waiting)
        return True

    def _forget_sent(self, is_known: bool) -> None:
        """The current average is decided. Unless `is_known`, each input sent may have counted."""
        for sent in () if is_known else self._turns.sent.values():
            self._turns.note_fate(sent.turn, None)
        self._turns.sent, self._sent = {}, {}

    def _catch_up(self, epoch: Epoch, history: History) -> None:
        self._resolve(history)

    def _resolve(self, history: History) -> bool:
        """The current average is decided. True if `history` shows that this agent was in it."""
        verdict, epoch = self._verdict_in(history), self._average.epoch
        if self.settle(verdict):
            return True
        self._forget_sent(is_known=bool(verdict and epoch and epoch.trusts_history))
        return False

    def _note_newest(self, turn: Turn | None) -> None:
        if turn and (self._newest is None or turn > self._newest):
            self._newest, self._is_ahead = turn, turn.is_average and self._turn > turn
            self._context.tell(NewestTurn(turn))

    def enter(self, epoch: Epoch) -> None:
        if self._average.epoch is None:
            self._newest = None  # What it had overheard may have been another job's.
        super().enter(epoch)
        self._go, self._is_done = epoch.welcome.go, False
        self._note_newest(self._record.job.history.turn)
        self._end_if_past()


def _answer(call: NamedCall, counted: NamedCall, outcome: Outcome, newest: Turn) -> Outcome | None:
    """What `call` gets if it is, or repeats, the call that counted and had `outcome`."""
    verdict, result = outcome.verdict, outcome.result
    assert verdict
    if not call.turn.is_average:
        is_same = call is counted or counted.has(call.given)
        is_same |= isinstance(result, SyncState) and call.has(result)
        is_repeat = is_same and call.turn in (counted.turn, verdict.turn)
        return outcome if is_repeat and result and verdict.turn == newest else None
    if call.turn != counted.turn or counted.given is None:
        return None
    if call is counted or counted.has(call.given):
        return None if result is None else outcome
    error = AlreadyCountedError(
        f"{call.turn} was committed with another input of this agent; take the error's `result`, "
        "or call a later turn",
        number=verdict.number,
    )
    error.result = copy.deepcopy(result)
    return replace(outcome, error=error)
