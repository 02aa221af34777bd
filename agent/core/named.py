"""Calls with `turn=`. The coordinator chooses which turn is averaged next, and among whom.

An agent has one input for each epoch and number, and sends it once the coordinator says `go`. In a
whole ring that is under way it sends at once, and reports the call only if that takes long.

A call ends with its verdict, or at once if it repeats the latest turn that counted. It can fail
before a verdict:

- In `expire`, as soon as its timeout runs out. An input that was sent may still count.
- In `_end_if_past`, if the ring has committed this turn or a later one. A sync waits on instead.
- In `_take_notice`, if the coordinator says that too few agents can still call this turn.
- In `_may_send`, if its step has lost a member, or if a private agent refuses to send.
- In `_fail_if_unwritable`, if the agent cannot write to its state folder.

The `TurnRecord` says what became of each input that was sent. So a `MissedError` can say whether
the input counted, and a repeat never counts twice.
"""

import math
from dataclasses import dataclass

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.budget import fitted_text
from ...protocol.errors import AlreadyCountedError, MissedError, RefusedError, RingError
from ...protocol.faults import Fault
from ...protocol.history import History
from ...protocol.messages import Call, InLoop, Lapse, Notice, Position, Span, State, Verdict
from ...protocol.pacing import LARGE_BYTES
from ...protocol.text import name_agents, spelled_out
from ...protocol.turns import LAST_TURN, NO_TURN, Turn
from ...values.contribution import Contribution
from .average import Stage
from .calls import Calls, Input, Outcome
from .coordinator import FollowedCoordinator
from .epoch import Epoch
from .journal import START_AFRESH
from .record import SentTurn, Step
from .states import KeptState, Rank, SyncState
from .sync import Choice, LoopSync, Offer, accept, loop_offer

# For one average, the agent keeps track of the inputs that it has sent in this many epochs.
_MAX_SENT = 32
_TO_LEAVE_STEP = "; turns with one first number cover the same agents, so go on with the next"


class NewestTurn(Struct):
    """An event: the newest turn that the ring is known to have committed."""

    turn: Turn


class NamedCall(Struct, eq=False):
    turn: Turn
    # It is freed once another turn is called, unless this is the latest call that counted.
    given: Input | None
    # The agent's stamp when the call was last made.
    stamp: int
    # In a loop: the state that the agent kept when the call was made.
    base: KeptState | None = None
    # Whether it waits for a write to the state folder that began before its present try. Until
    # that ends, the call is late. If it took part, the whole ring would wait for this agent's disk.
    is_behind_write: bool = False

    def has(self, given: Input | None) -> bool:
        own = self.given
        if isinstance(own, Contribution) and isinstance(given, Contribution):
            return own.digest == given.digest and own.has_numbers_of(given)
        if isinstance(own, SyncState) and isinstance(given, SyncState):
            return own.digest == given.digest
        return False

    def drop_states(self) -> None:
        """This sync has its result. A digest is enough to know a repeat."""
        own = self.given
        self.given = SyncState(b"", own.flaws, own.digest) if isinstance(own, SyncState) else None
        self.base = None


def is_large(given: Input) -> bool:
    return isinstance(given, Contribution) and 8 * given.count >= LARGE_BYTES


@dataclass(eq=False)
class NamedCalls(Calls):
    is_named = True

    def __post_init__(self) -> None:
        self._turns, self._lineage = self._record.turns, self._record.lineage
        self._hand_over = self._average.hand_over
        # The latest call, and the same call for as long as the program waits in it.
        self._latest: NamedCall | None = None
        self._waiting: NamedCall | None = None
        # The latest call that counted, and its outcome, with which a repeat is answered.
        self._counted: tuple[NamedCall, Outcome] | None = None
        # The call behind each entry of `TurnRecord.sent`, and the stamp of the last one sent.
        self._sent: dict[str, NamedCall] = {}
        self._sent_stamp = 0
        # The turn that it reports, and why it has no input for that turn, if it has none.
        self._turn = NO_TURN
        self._no_input: tuple[Lapse, str] | None = None
        self._go: Turn | None = None
        # While HELD: the turn that the folder must have, and the one to which it should reach.
        self._held_for: tuple[Turn, Turn] | None = None
        # The latest notice of why this agent is left out of a turn that it has called.
        self._left_out: Notice | None = None
        # The newest committed turn. None until some verdict shows that the job's turns are named.
        self._newest: Turn | None = None
        # The job whose verdicts it overhears, until it has a job of its own.
        self._heard_job: str | None = None
        # Whether this agent had called a later turn than `_newest` when that was committed.
        self._is_ahead = False
        # Whether its latest call ended with a verdict, so that there is nothing to report.
        self._is_done = False
        self._note_newest(self._record.job.history.turn)

    def is_busy(self) -> bool:
        return self._waiting is not None

    is_awaited = is_busy

    def is_kind_fixed(self) -> bool:
        return self._newest is not None or bool(self._sent)

    def describe(self) -> tuple[Position, Call]:
        average, call = self._average, self._waiting
        position, is_unsent = average.position(may_be_final=True), average.stage is Stage.UNSENT
        is_spent = not (is_unsent or self._is_in_average(call))
        if call is None:
            lapse, reason = self._no_input or (None, "")
            excuse = fitted_text(reason, average.part_bytes) or None
            return position, Call(turn=self._turn, spent=is_spent, excuse=excuse, lapse=lapse)
        if call.is_behind_write:
            return position, Call(turn=NO_TURN, spent=is_spent)
        told = Call(entered=True, turn=self._turn, held=is_unsent, spent=is_spent)
        given, lineage, step = call.given, self._lineage, self._record.step
        if isinstance(given, Contribution):
            # A private value's digest would let the hub guess its keys, labels and tag.
            digest = given.count if given.is_private else int.from_bytes(given.digest[:6])
            among = step.members if step and step.has(call.turn) else ""
            told = replace(told, digest=digest, among=among, large=is_large(given))
        elif self._hand_over.sits_out:
            told = replace(told, sits_out=True)
        if isinstance(given, LoopSync):
            accepted = kept.accepted if (kept := self._record.kept) else None
            told = replace(told, loop=InLoop(accepted, given.grace_s, given.is_closing))
        elif isinstance(given, SyncState) and not given.is_none:
            gapless, seen = lineage.is_gapless(call.turn), lineage.seen(call.turn)
            told = replace(told, holds=lineage.holds, gapless=gapless, seen=seen)
        return position, told

    def submit(self, given: Input, turn: Turn | None) -> None:
        assert turn
        if isinstance(given, LoopSync):
            turn = max(self._newest or NO_TURN, self._record.private.turn).next_sync()
        elif not turn.is_average:
            self._lineage.note_sync_call(turn)
        if not turn.is_average and self._lineage.holds != self._newest:
            self._hand_over.note_behind()
        call, stamp = self._latest, self._context.stamp()
        last = self._counted[0].turn if self._counted else turn
        if not last.is_average and turn.meeting != last.meeting:
            # A later sync is no repeat: the loop has begun again, and others may wait for it there.
            self._counted = None
        # A repeat of the latest call is that same call, and so goes on where it stopped.
        if call is None or call.turn != turn or not call.has(given):
            if call and call.turn != turn and not (self._counted and call is self._counted[0]):
                call.given = call.base = None
            call = self._latest = NamedCall(turn, given, stamp, self._record.kept)
        call.stamp, self._waiting = stamp, call
        self._turn, self._no_input, self._is_done = turn, None, False
        call.is_behind_write = self._journal.is_writing and not self._is_in_average(call)
        self._end_if_past()
        self._fail_if_unwritable()

    def note_work_stopped(self) -> None:
        if self._waiting and self._average.stage is Stage.HELD:
            self._waiting.is_behind_write = self._journal.is_writing

    def note_written(self) -> None:
        if self._waiting:
            self._waiting.is_behind_write = False
        self._fail_if_unwritable()

    def _fail_if_unwritable(self) -> None:
        """Until its folder works again, the agent passes every turn, so that none waits for it."""
        if (call := self._waiting) and (problem := self._journal.problem):
            self._fail(call, f"{call.turn} goes on without this agent: {problem}", (), "state_dir")
            self.skip(LAST_TURN, "it cannot write to its state folder")

    def skip(self, turn: Turn | None, reason: str, is_refused: bool = False) -> None:
        self._turn = turn or self._turn
        self.cancel(reason, "input refused" if is_refused else "skipped")

    def cancel(self, reason: str, lapse: Lapse = "late") -> None:
        self._average.pause()
        self._waiting, self._is_done = None, False
        self._no_input = (lapse, spelled_out(reason, 300))

    def note_unseen_outcome(self, outcome: Outcome) -> None:
        if outcome.error is None:
            self._lineage.note_unseen_result()

    def expire(self, coordinator: FollowedCoordinator) -> None:
        if (call := self._waiting) is None:
            return
        self._average.pause()
        need = None if call.turn.is_average else self._hand_over.why()
        if call.is_behind_write or self._average.stage is Stage.HELD:
            cause = "while this agent's state folder was being written"
        elif coordinator.incarnation is None or coordinator.is_quiet:
            cause = "while the coordinator was not heard"
        elif joining := coordinator.yet_to_join:
            cause = f"waiting for {name_agents(joining)} to join"
        elif self._is_ahead and call.turn.is_average:
            cause = "while this agent waited alone, ahead of the ring; check its clock"
        elif self._go and self._is_in_average(call):
            cause = "in mid-exchange"
        elif need or self._is_in_loop(call):
            cause = "waiting for the others"
        else:
            cause = "waiting for others to call it: they are late, or this agent is ahead of them"
        cause += f"; {need}" if need else ""
        self._fail(call, f"{call.turn} timed out {cause}", field="timeout")
        self._no_input = ("late", "its call timed out")

    def lose_job(self, error: RingError) -> None:
        if call := self._waiting:
            self._fail(call, f"{call.turn} has ended with its job, since {error}", error.agents)
        self._context.tell(NewestTurn(NO_TURN))

    def _fail(
        self, call: NamedCall, message: str, agents: tuple[int, ...] = (), field: str | None = None
    ) -> None:
        self._average.pause()
        newest = (self._newest or NO_TURN).name
        if self._is_in_loop(call):  # Its program knows nothing of turns.
            message = "the step" + message.removeprefix(str(call.turn))
        else:
            message += f" (the ring's newest turn: {'none yet' if newest is None else newest})"
        error = MissedError(message, agents=agents, field=field)
        error.turn, error.counted = newest, self._turns.is_counted(call.turn)
        self._end(Outcome(error))

    def _is_in_loop(self, call: NamedCall) -> bool:
        step = self._record.step
        return isinstance(call.given, LoopSync) or bool(call.base and step and step.has(call.turn))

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
                self._lineage.note_result(turn, outcome.verdict.number)
                self._record.step = None
                if turn.is_average or isinstance(call.given, LoopSync):
                    members = outcome.verdict.members
                    self._record.step = Step(turn.parts[0], members, is_fixed=turn.is_average)
                self._hand_over.note_result(turn)
                if not turn.is_average:
                    call.drop_states()
                    self._latest = None
            self._turn = turn
            self._end(outcome)
            is_dropped = isinstance(call.given, Contribution) and call.given.is_too_large_to_keep
            if is_dropped and outcome.error is None:
                self._counted = call.given = None
        elif call.turn.is_average and turn <= self._newest:
            if is_counted := self._turns.is_counted(turn):
                self._fail(call, f"{turn} has this agent's input, but its result is gone")
            elif self._turns.is_open(turn):
                pass  # Its input may be in that turn, so it waits to hear.
            elif self._left_out and self._left_out.turn == turn:
                why, agent = self._left_out.fault, self._context.address
                message = f"{turn} has gone on without agent {agent}, since {why.message}"
                self._fail(call, message, (agent,), why.field)
            else:
                is_known = is_counted is False
                fate = "without this call" if is_known else "with or without this agent's input"
                is_rerun = self._record.restored and not self._lineage.holds
                cure = f"; to start afresh, {START_AFRESH}" if is_rerun else ""
                self._fail(call, f"{turn} is over, and the ring has gone on {fate}{cure}")

    def _is_in_average(self, call: NamedCall | None) -> bool:
        """Whether this call's input is the one that the agent has sent in its present epoch."""
        epoch = self._average.epoch
        return bool(call and epoch and self._sent.get(epoch.welcome.epoch) is call)

    def work(self, is_member: bool) -> bool:
        average, call = self._average, self._waiting
        if not (is_member and (epoch := average.epoch)):
            return not self._is_done
        if average.stage is Stage.HELD:
            if self._held_for and self._journal.covers_turn(*self._held_for):
                average.stage = Stage.FINISHED
        elif call and average.stage is Stage.UNSENT and (go := self._go_for(call, epoch)):
            self._send(call, go, epoch)
            return self._after_advance(call, epoch)
        elif call and average.stage is Stage.EXCHANGING and self._is_in_average(call):
            average.advance()
            return self._after_advance(call, epoch)
        return not self._is_done

    def _go_for(self, call: NamedCall, epoch: Epoch) -> Turn | None:
        """The coordinator's `go` if it suits this call, or one of its own where none is needed."""
        go, welcome = self._go, epoch.welcome
        is_over = call.turn.is_average and call.turn <= (self._newest or NO_TURN)
        if is_over or call.is_behind_write:
            return None
        if go or not call.turn.is_average:
            return go if go and go.meeting == call.turn.meeting else None
        if not welcome.rules.eager_s or self._average.number == welcome.number:
            return None
        self.report_at = self._context.now + welcome.rules.eager_s
        return call.turn

    def _send(self, call: NamedCall, go: Turn, epoch: Epoch) -> None:
        given, turns, welcome = call.given, self._turns, epoch.welcome
        assert given
        if not self._journal.covers_report(may_name_turns=True):
            return  # Its partners' results may be recovered, so a restart must not forget the job.
        if isinstance(given, Contribution) and not self._may_send(call, given, epoch):
            return
        if len(turns.sent) >= _MAX_SENT:
            del self._sent[oldest := next(iter(turns.sent))]
            turns.note_fate(turns.sent.pop(oldest).turn, None)
        turns.sent[welcome.epoch] = SentTurn(call.turn, welcome.members)
        self._sent[welcome.epoch], self._sent_stamp = call, call.stamp
        if isinstance(given, LoopSync):
            self._average.advance(loop_offer(given, call.base, self._record), go)
        elif isinstance(given, SyncState):
            rank = Rank() if given.is_none else self._lineage.rank(call.turn, self._newest)
            self._average.advance(Offer(given, rank), go)
        else:
            self._average.advance(given, go)

    def _may_send(self, call: NamedCall, given: Contribution, epoch: Epoch) -> bool:
        """If not, the call has failed, or it waits for the state folder."""
        turn, step, private = call.turn, self._record.step, self._record.private
        if step and step.has(turn) and (lost := step.lost_among(epoch.members)):
            message = f"{turn} has lost {name_agents(lost)} since the step's first call"
            if not self._is_in_loop(call):
                message += _TO_LEAVE_STEP
            self._fail(call, message, lost, "members")
        elif given.is_private and not self._journal.covers_turn(turn, turn):
            return False
        elif why := epoch.admit(given, self._average.number, turn, private):
            field = "members" if call in self._sent.values() else None
            self._fail(call, f"{turn} cannot have this private agent, since {why}", (), field)
        return self._waiting is call

    def _after_advance(self, call: NamedCall, epoch: Epoch) -> bool:
        """Hold back a result that is not yet safe on disk. True if there is news to report."""
        average = self._average
        if average.stage is not Stage.FINISHED:
            return not average.awaits_partner()
        assert average.summary and average.summary.turn
        turn = average.summary.turn
        # A sync writes for the averages of its step too.
        self._held_for = (turn, Turn(turn.parts, True))
        if isinstance(call.given, LoopSync):
            self._held_for = (turn, turn.next_sync())
            try:
                has_folder = self._journal.has_folder
                accept(average.result, epoch.welcome, average.number, self._record, has_folder)
            except RefusedError as error:
                self._held_for = None
                self._end(Outcome(error))
        if not (self._held_for and self._journal.covers_turn(*self._held_for)):
            average.stage = Stage.HELD
        return True

    def hear(self, state: State) -> bool:
        for notice in state.left_out:
            if self._context.address in notice.fault.agents:
                self._left_out = notice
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
        if turn.meeting != call.turn.meeting or (is_member and average.stage is not Stage.UNSENT):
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
        if verdict.fault:
            self._lineage.note_failure(verdict.number)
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
        if (newest := self._record.job.history.turn) and newest < (self._newest or NO_TURN):
            self._newest = None  # It had heard of a gap from a coordinator that never came to lead.
        self._go, self._is_done = epoch.welcome.go, False
        self._note_newest(self._record.job.history.turn)
        self._end_if_past()


def _answer(call: NamedCall, counted: NamedCall, outcome: Outcome, newest: Turn) -> Outcome | None:
    """What `call` gets if it is, or repeats, the call that counted and had `outcome`."""
    verdict, result = outcome.verdict, outcome.result
    assert verdict
    if not call.turn.is_average:
        if not isinstance(result, Choice):
            return None
        # The others may have left, so a loop's last state is handed out even if it is late.
        if isinstance(call.given, LoopSync) and call.given.is_last(result) and verdict.turn:
            return outcome
        is_same = call is counted or counted.has(call.given) or call.has(result.state)
        is_repeat = is_same and call.turn in (counted.turn, verdict.turn)
        return outcome if is_repeat and verdict.turn == newest else None
    if call.turn != counted.turn or counted.given is None:
        return None
    if call is counted or counted.has(call.given):
        return None if result is None else outcome
    error = AlreadyCountedError(
        f"{call.turn} was committed with another input of this agent; take the error's `result`, "
        "or call a later turn",
        number=verdict.number,
    )
    error.result = result
    return replace(outcome, error=error)
