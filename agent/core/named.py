"""Calls with `turn=`. The coordinator chooses which turn is averaged next, and among whom.

An agent has one input for each epoch and number, and sends it once the coordinator says `go`. In a
whole ring that is under way it need not wait for that, and reports the call only if it lasts. Its
chunks name the turn, so it can finish only if every member has sent that same turn.

A call ends with its verdict, or at once if it repeats the latest turn that counted. Beside the ways
that this package's docstring lists, it fails before a verdict:

- In `expire`, as soon as its timeout runs out. An input that was sent may still count.
- In `_end_if_past`: the ring has committed this average's turn or a later one, and no input that
  this agent sent for it is undecided. A sync waits for the ring's next instead.
- In `_take_notice`: the coordinator says that too few agents can still call this turn.
- In `_send`: a private agent refuses to send.

`record` learns what became of each input that was sent. So a `MissedError` can say whether it
counted, and a repeat never counts twice.
"""

import math

from msgspec import Struct

from ...protocol.budget import fitted_text
from ...protocol.errors import MissedError, RingError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.machine import Context
from ...protocol.messages import Go, Notice, Span, State, Verdict
from ...protocol.text import name_agents, spelled_out
from ...protocol.turns import NO_TURN, Turn
from ...protocol.wire import Fields
from ...values.contribution import Contribution
from .average import AT_LAST_BARRIER, CurrentAverage, Input, Stage
from .calls import Outcome
from .epoch import Epoch
from .record import NamedCall, TurnRecord
from .sensor import Sensor
from .standing import Standing
from .watch import CoordinatorWatch


class NewestTurn(Struct):
    """An event: the newest turn that the ring is known to have committed."""

    turn: Turn


class NamedStanding(Standing):
    is_named = True

    def __init__(
        self, context: Context, average: CurrentAverage, sensor: Sensor, before: Standing | None
    ) -> None:
        super().__init__(context, average, sensor, before)
        self._record = TurnRecord()
        self._waiting: NamedCall | None = None
        # The turn of the latest call, and why it has no input, if it has none.
        self._turn, self._excuse = NO_TURN, ""
        self._go: Go | None = None
        # The latest word that this agent's value differs from the rest's.
        self._odd: Notice | None = None
        # None until some verdict shows that the job's turns are named.
        self._newest: Turn | None = None
        # Whether the ring has committed a turn before the one that this agent had called by then.
        self._is_ahead = False
        # Whether its latest call got a verdict, which tells the coordinator all that it needs.
        self._is_done = False
        self._note_newest(self.history.turn)

    @property
    def is_busy(self) -> bool:
        return self._waiting is not None

    is_awaited = is_busy

    @property
    def is_kind_fixed(self) -> bool:
        return self._newest is not None or bool(self._record.sent)

    def submit(self, given: Input, turn: Turn | None) -> None:
        assert turn
        self._waiting = self._record.call(given, turn, self._context.stamp())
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
            self._record.note_unseen()

    def expire(self, watch: CoordinatorWatch) -> None:
        if (call := self._waiting) is None:
            return
        if watch.coordinator is None or watch.is_quiet:
            cause = "while the coordinator was not heard"
        elif joining := watch.yet_to_join:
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
        error.turn, error.counted = newest, self._record.is_counted(call.turn)
        self._end(Outcome(error))

    def _end(self, outcome: Outcome) -> None:
        self._waiting, self.report_at = None, math.inf
        self._context.tell(outcome)

    def _end_if_past(self) -> None:
        """Answer the waiting call if it repeats one that was counted, or if its turn is over."""
        if (call := self._waiting) is None or self._newest is None:
            return
        if outcome := self._record.answer(call, self._newest):
            # A sync may have moved this agent to another turn.
            self._turn = call.turn if call.turn.is_average else self._newest
            self._end(outcome)
        elif call.turn.is_average and call.turn <= self._newest:
            if self._record.is_counted(call.turn):
                self._fail(call, f"{call.turn} has this agent's input, but its result is gone")
            elif self._record.is_open(call.turn):
                pass
            elif self._odd and self._odd.turn == call.turn:
                why, agent = self._odd.fault, self._context.address
                message = f"{call.turn} has gone on without agent {agent}, since {why.message}"
                self._fail(call, message, (agent,), why.field)
            else:
                is_known = self._record.is_counted(call.turn) is False
                fate = "without this call" if is_known else "with or without this agent's input"
                self._fail(call, f"{call.turn} is over, and the ring has gone on {fate}")

    def _is_in_average(self, call: NamedCall | None) -> bool:
        epoch = self._average.epoch
        sent = self._record.sent.get(epoch.welcome.epoch) if epoch else None
        return sent is not None and sent.call is call

    def position(self) -> Fields:
        fields, stage, call = super().position(), self._average.stage, self._waiting
        fields["turn"], fields["entered"] = self._turn, call is not None
        if stage is Stage.UNSENT:
            fields["held"] = call is not None
        else:
            fields["final"] = stage in AT_LAST_BARRIER
            fields["spent"] = not self._is_in_average(call)
        if call is None:
            fields["excuse"] = fitted_text(self._excuse, self._average.part_bytes) or None
        elif not call.turn.is_average:
            fields.update(holds=self._record.holds, gapless=self._record.is_gapless)
        elif isinstance(given := call.given, Contribution):
            # A private value's digest would let the hub guess its keys, labels and tag.
            fields["digest"] = given.count if given.is_private else int.from_bytes(given.digest[:6])
        return fields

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

    def _send(self, call: NamedCall, given: Input, go: Go, epoch: Epoch) -> None:
        number = self._average.number
        if isinstance(given, Contribution) and (refusal := epoch.admit(given, number, call.turn)):
            self._fail(call, f"{call.turn} cannot have this private agent, since {refusal}")
        else:
            self._record.note_sent(call, epoch.welcome)
            self._average.advance(given, go)

    def _go_for(self, call: NamedCall, epoch: Epoch) -> Go | None:
        """What lets this call's input go out now, if anything does."""
        go, welcome = self._go, epoch.welcome
        if not call.turn.is_average:
            return go if go and not go.turn.is_average else None
        if call.turn <= (self._newest or NO_TURN):
            return None
        if go:
            return go if go.turn == call.turn else None
        if not welcome.eager_s or self._average.number == welcome.number:
            return None
        self.report_at = self._context.now + welcome.eager_s
        return Go(call.turn)

    def hear(self, state: State, job: str | None) -> bool:
        """`job` is this agent's own, if it has one."""
        if state.odd and self._context.address in state.odd.fault.agents:
            self._odd = state.odd
        was_waiting, has_moved = self._waiting, self.settle(state.verdict)
        if job is None and state.job != self._record.heard_job:
            self._record.heard_job, self._newest = state.job, None
        if state.job and job in (None, state.job):
            span, number = state.decided, self._average.number
            is_answer = state.echo > self._record.sent_stamp and not (span and span.first != number)
            if is_answer and state.number > number:
                has_moved |= self._resolve(History([span] if span else []))
            elif state.verdict and state.verdict.number == number:
                has_moved |= self._resolve(History([Span(first=0, last=state.verdict)]))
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
            self._record.close(is_known=epoch.trusts_history)
        self._fail(call, fault.message, fault.agents)
        self._turn = NO_TURN  # It has not passed the turn, and may call it again.

    def obey(self, state: State) -> bool:
        average = self._average
        if state.fault:
            is_news, self._is_done = average.stage is not Stage.RING_FAULT, False
            average.fail_with_ring(state.fault)
            return is_news
        is_news, self._go = bool(state.go and not self._go), self._go or state.go
        return average.release(state.released) or is_news

    def settle(self, verdict: Verdict | None) -> bool:
        average = self._average
        if verdict is None or verdict.number != average.number or not average.epoch:
            return False
        welcome, sent = average.epoch.welcome, self._record.sent.get(verdict.epoch)
        if not sent and verdict.epoch != welcome.epoch:
            return False
        outcome = self._end_average(verdict, sent.members if sent else welcome.members)
        was_waiting, self._go = self._waiting, None
        self._record.close(is_known=True)
        if sent and outcome.verdict:
            self._note_newest(self._record.note_counted(sent.call, outcome))
            self._is_ahead = False
        elif sent and sent.call is self._waiting:
            self._end(outcome)
            self._turn = NO_TURN
        self._record.note_verdict(verdict)
        self._note_newest(verdict.turn)
        self._end_if_past()
        self._is_done = bool(sent and sent.call is was_waiting and not self._waiting)
        return True

    def _resolve(self, history: History) -> bool:
        """The average in hand is decided. Whether `history` shows that this agent was in it."""
        verdict, epoch = self._verdict_in(history), self._average.epoch
        if self.settle(verdict):
            return True
        self._record.close(is_known=bool(verdict and epoch and epoch.trusts_history))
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
        self._note_newest(self.history.turn)
        self._end_if_past()

    def _catch_up(self, epoch: Epoch, history: History) -> None:
        self._resolve(history)
