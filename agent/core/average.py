"""The average that the agent is at: its stage, and the messages from partners that move it on."""

from enum import Enum, auto
from typing import Any

from ...protocol.budget import fitted_fault
from ...protocol.errors import AverageError, BadValueError
from ...protocol.faults import Fault
from ...protocol.machine import Context
from ...protocol.messages import Describe, Links, Position, Probe, Summary, Want
from ...protocol.specs import Side, mismatch
from ...protocol.text import unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import Rejected, decode, decode_chunk
from ...values.contribution import Contribution
from ...values.gathering import Gathering
from ..exchange.links import DirectLinks
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .epoch import Epoch, Sealer
from .hand_over import HandOver
from .rounds import AverageRounds, Observer, RoundRunner, Setup
from .sync import Offer, SyncRounds


class Stage(Enum):
    UNSENT = auto()
    EXCHANGING = auto()
    # It has a result, but may not report that until its state folder is written.
    HELD = auto()
    # It stands at the last barrier with a result. It can no longer withdraw, since the others may
    # have been given that result already.
    FINISHED = auto()
    # It has withdrawn or found a fault, and waits for the coordinator to tell everyone.
    OWN_FAULT = auto()
    # The coordinator has told everyone of a fault.
    RING_FAULT = auto()


WORKING = (Stage.UNSENT, Stage.EXCHANGING)
_AT_LAST_BARRIER = (Stage.FINISHED, Stage.RING_FAULT)


class CurrentAverage:
    def __init__(
        self, context: Context, sealer: Sealer, timeout_s: float, observer: Observer | None
    ) -> None:
        self._context, self._observer, self._sealer = context, observer, sealer
        self.links, self.hand_over = DirectLinks(context), HandOver(context)
        self._sender = Sender(context, self.links, sealer.seal if sealer.is_private else None)
        self._receiver = Receiver(context, self.links, self._sender, timeout_s)
        self.epoch: Epoch | None = None
        # The latest welcome's limit on one part of a message. It holds between epochs too.
        self.part_bytes = 0
        # The agents that have joined since the program's last result.
        self.newcomers: tuple[int, ...] = ()
        # When a chunk last moved the rounds on.
        self.moved_at = context.now
        self.begin(0)

    def enter(self, epoch: Epoch) -> None:
        self.epoch, self.part_bytes = epoch, epoch.welcome.rules.part_bytes
        self.newcomers = tuple(sorted({*self.newcomers, *unpack_ids(epoch.welcome.newcomers)}))
        if not epoch.trusts_early_chunks:
            self._receiver.forget()
        self.begin(epoch.welcome.number)

    def begin(self, number: int) -> None:
        self.number, self.stage = number, Stage.UNSENT
        self.fault: Fault | None = None
        # These two are kept through a later fault, since recovery may still commit the average.
        self.summary: Summary | None = None
        self.result: Any = None
        self._runner: RoundRunner | None = None
        self._is_paused = False
        self._sender.forget()
        self._receiver.end()

    @property
    def ring_fault(self) -> Fault | None:
        return self.fault if self.stage is Stage.RING_FAULT else None

    def awaits_partner(self) -> bool:
        return self._receiver.incoming is not None

    @property
    def round(self) -> int | None:
        """The round that it is in, or has last finished."""
        return self._runner.done + self.awaits_partner() if self._runner else None

    def position(self, may_be_final: bool) -> Position:
        epoch, runner, fault = self.epoch, self._runner, self.fault
        name = epoch.welcome.epoch if epoch else None
        round, rounds = runner.reported_round() if runner else 0, 0
        if runner and epoch and runner.plan is not epoch.schedule.small:
            rounds = 0 if fault or self.summary else runner.plan.rounds
        is_final = may_be_final and self.stage in _AT_LAST_BARRIER
        summary = None if fault else self.summary
        return Position(name, self.number, round, rounds, is_final, fault, summary)

    def describe_links(self, beat_s: float) -> Links | None:
        direct = self.links.news(beat_s)
        if incoming := self._receiver.incoming:
            return Links(direct, incoming.peer, len(incoming.have), incoming.unanswered)
        return None if direct is None else Links(direct)

    def advance(self, given: Contribution | Offer | None = None, turn: Turn | None = None) -> None:
        """Go as far as possible: from UNSENT with this input, or on from EXCHANGING.

        The partners' chunks then take it from one round to the next, until `pause`.
        """
        self._is_paused = False
        try:
            runner = self._runner = self._runner or self._start(given, turn)
            if runner.advance():
                microseconds = int((self._context.now - self._began_at) * 1e6)
                self.result, self.summary = runner.finish(microseconds / 1e6)
                self.stage = Stage.FINISHED
        except (AverageError, MemoryError) as error:
            self._fail_with(error)

    def _fail_with(self, error: AverageError | MemoryError) -> None:
        if isinstance(error, AverageError):
            self.fail(Fault.of(error))
        else:
            self._abandon("it ran out of memory")

    def release_arrays(self) -> None:
        """Copy what lies in the program's arrays: partners may ask for it, or a repeat go on."""
        try:
            if isinstance(self._runner, AverageRounds):
                self._runner.release_arrays()
        except AverageError:
            self._abandon("its call was cancelled")
        except MemoryError:
            self._abandon("it ran out of memory")

    def _abandon(self, reason: str) -> None:
        """Drop all estimates, and withdraw.

        One that has finished cannot withdraw. If a partner then lacks a chunk, the ring stalls.
        """
        self._runner = None
        self._sender.forget()
        if self.stage in WORKING:
            self.fail(Fault.withdrawn(self._context.address, reason))

    def _start(self, given: Contribution | Offer | None, turn: Turn | None) -> RoundRunner:
        epoch, observer = self.epoch, self._observer
        assert epoch and given
        setup = Setup(epoch, self.number, turn, self._sender, self._receiver)
        self.stage, self._began_at = Stage.EXCHANGING, self._context.now
        if isinstance(given, Offer):
            return SyncRounds(setup, given, self.hand_over)
        if isinstance(given, Gathering):
            try:
                given, observer = given.among(epoch.members), None
            except BadValueError as error:  # It is too large to gather from so many members.
                raise Fault.withdrawn(self._context.address, error.problem).error() from None
        return AverageRounds(setup, given, observer)

    def pause(self) -> None:
        """Until the next `advance`, chunks are not taken, so they must not be asked for again."""
        self._is_paused = True
        self.hand_over.cut()

    def release(self, round: int) -> bool:
        """The barrier lets it go up to this round. True if that is news."""
        if self._runner is None or round <= self._runner.released:
            return False
        self._runner.released = round
        return True

    def receive(self, peer: int, payload: bytes) -> bool:
        """Take in a partner's message. True if the machine must follow it up with `_work`.

        Raises RefusedError as `Sealer.check_partner` does.
        """
        opened = self._sealer.open(peer, payload) if self._sealer.is_private else payload
        if opened is None:
            if (incoming := self._receiver.incoming) and incoming.peer == peer:
                self._sealer.check_partner(peer, self.number)
            return False
        if (chunk := decode_chunk(opened)) is not None:
            if self.hand_over.exchange:
                self.hand_over.keep_late(chunk)
            if not self._receiver.put(peer, chunk):
                return False
            if self._is_paused or (runner := self._runner) is None:
                return True
            self.moved_at, done = self._context.now, runner.done
            try:
                runner.advance()
            except (AverageError, MemoryError) as error:
                self._fail_with(error)
            # Only to go from one partner to the next needs nothing more. Part of a long estimate
            # is a sign of life, and a barrier, a result or a fault must be reported.
            return runner.done == done or self._receiver.incoming is None
        try:
            message = decode(opened)
        except Rejected:
            return False
        if not self._is_paused:
            self._receiver.hear(peer, message)
        if isinstance(message, Want | Probe):
            if self.summary:  # What it sends now can count, even if its call has just been cut off.
                self.release_arrays()
            self._sender.serve(peer, message)
        return isinstance(message, Describe) and self._fail_if_different(peer, message)

    def _fail_if_different(self, peer: int, theirs: Describe) -> bool:
        """A partner describes its value only if it differs. True if that concerns this average."""
        agent, runner = self._context.address, self._runner
        ours = runner.describe() if runner and self.stage is Stage.EXCHANGING else None
        if ours is None or peer == agent:
            return False
        if (theirs.epoch, theirs.number, theirs.turn) != (ours.epoch, ours.number, ours.turn):
            return False
        both = ((agent, ours), (peer, theirs))
        sides = {id: Side(own.spec, own.bound, own.precision) for id, own in both}
        self.fail(Fault.of(mismatch(sides, self.number)))
        return True

    def note_link(self, peer: int, is_direct: bool) -> bool:
        """True if the open exchange has just lost its direct link."""
        self.links.note(peer, is_direct)
        return not is_direct and self._receiver.lose_link(peer)

    def ask_again(self) -> bool:
        """Ask the awaited partner for what is overdue. False if no partner is awaited."""
        if (incoming := self._receiver.incoming) and not self._is_paused:
            self._receiver.ask_again(incoming)
        return incoming is not None

    def fail(self, fault: Fault) -> None:
        self.stage = Stage.OWN_FAULT
        self.fault = fitted_fault(fault.at(self.number), self.part_bytes)
        self._receiver.end()

    def fail_with_ring(self, fault: Fault) -> bool:
        """Stop with the fault that the coordinator has told everyone. True if that is news."""
        is_news = self.stage is not Stage.RING_FAULT
        self.stage, self.fault = Stage.RING_FAULT, fault
        self._receiver.end()
        return is_news
