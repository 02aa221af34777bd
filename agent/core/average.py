"""The current average: how far this agent has come with it in its epoch."""

from enum import Enum, auto
from typing import Any

from ...protocol.budget import fitted_fault
from ...protocol.errors import AverageError, BadValueError
from ...protocol.faults import Fault
from ...protocol.machine import Context
from ...protocol.messages import Describe, Go
from ...protocol.text import unpack_ids
from ...protocol.wire import Fields
from ...values.contribution import Contribution
from ...values.gathering import Gathering
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .attempt import Attempt, AverageAttempt, NarrowAttempt, Observer
from .epoch import Epoch
from .sync import SyncAttempt, SyncState

Input = Contribution | SyncState


class Stage(Enum):
    # It has sent nothing.
    UNSENT = auto()
    EXCHANGING = auto()
    # It stands at the last barrier with a result. It can no longer withdraw, since the others may
    # have been given that result already.
    FINISHED = auto()
    # It has withdrawn or found a fault, and waits for the coordinator to tell everyone.
    OWN_FAULT = auto()
    # The coordinator has told everyone of a fault.
    RING_FAULT = auto()


WORKING = (Stage.UNSENT, Stage.EXCHANGING)
AT_LAST_BARRIER = (Stage.FINISHED, Stage.RING_FAULT)


class CurrentAverage:
    def __init__(
        self, context: Context, sender: Sender, receiver: Receiver, observer: Observer | None
    ) -> None:
        self._context = context
        self._sender, self._receiver, self._observer = sender, receiver, observer
        self.epoch: Epoch | None = None
        self.begin(0)

    def enter(self, epoch: Epoch) -> None:
        self.epoch = epoch
        self._sender.enter(epoch.welcome)
        if not epoch.trusts_early_chunks:
            self._receiver.forget()
        self.begin(epoch.welcome.number)

    def begin(self, number: int) -> None:
        self.number = number
        self.stage = Stage.UNSENT
        self.fault: Fault | None = None
        # Set on finishing, and kept through a later fault, which a commit may still replace.
        self.summary: Fields | None = None
        self.result: Any = None
        self._attempt: Attempt | None = None
        self._sender.forget()
        self._receiver.end()

    @property
    def part_bytes(self) -> int:
        """The latest welcome's limit on one part of a message. It holds between epochs too."""
        return self.epoch.welcome.part_bytes if self.epoch else 0

    @property
    def ring_fault(self) -> Fault | None:
        return self.fault if self.stage is Stage.RING_FAULT else None

    def awaits_partner(self) -> bool:
        return self._receiver.incoming is not None

    @property
    def round(self) -> int | None:
        """The round that it is in, or has last finished."""
        return self._attempt.done + self.awaits_partner() if self._attempt else None

    def position(self) -> Fields:
        epoch, attempt = self.epoch, self._attempt
        fields: Fields = {"epoch": epoch and epoch.welcome.epoch, "number": self.number}
        fields["round"] = attempt.reported_round if attempt else 0
        if self.fault:
            fields["fault"] = self.fault
        elif self.summary:
            fields["summary"] = self.summary
        elif attempt and epoch and attempt.plan is not epoch.schedule.small:
            fields["rounds"] = attempt.plan.rounds
        return fields

    def advance(self, given: Input, go: Go | None = None) -> None:
        """Go as far as possible with this input, from UNSENT or EXCHANGING."""
        try:
            attempt = self._attempt or self._start(given, go)
            if (finished := attempt.advance()) is None:
                return
            self.summary = attempt.summary(finished, self._context.now - self._began_at)
        except AverageError as error:
            self.fail(Fault.of(error))
        except MemoryError:
            self._attempt = None
            self._sender.forget()
            self.fail(Fault.withdrawn(self._context.address, "it ran out of memory"))
        else:
            self.stage, self.result = Stage.FINISHED, finished.result

    def _start(self, given: Input, go: Go | None) -> Attempt:
        epoch, exchange = self.epoch, (self._sender, self._receiver)
        assert epoch
        self.stage, self._began_at = Stage.EXCHANGING, self._context.now
        if isinstance(given, SyncState):
            assert go
            self._attempt = SyncAttempt(epoch, self.number, given, go, *exchange)
            return self._attempt
        observer = self._observer
        kind: type[AverageAttempt] = AverageAttempt
        if isinstance(given, Gathering):
            given, observer = self._seated(given, epoch), None
        elif given.precision != "float64":
            kind = NarrowAttempt
        turn = go.turn if go else None
        self._attempt = kind(epoch, self.number, given, turn, *exchange, observer)
        return self._attempt

    def _seated(self, given: Gathering, epoch: Epoch) -> Gathering:
        """Raises WithdrawnError, before anything is sent, if this epoch cannot gather it."""
        try:
            return given.among(unpack_ids(epoch.welcome.members))
        except BadValueError as error:
            raise Fault.withdrawn(self._context.address, error.problem).error() from None

    def release(self, round: int) -> bool:
        """The barrier lets it go up to this round. True if that is news."""
        if self._attempt is None or round <= self._attempt.released:
            return False
        self._attempt.released = round
        return True

    def compare(self, peer: int, described: Describe) -> bool:
        """Whether a partner's description has shown that the two values differ."""
        attempt = self._attempt if self.stage is Stage.EXCHANGING else None
        if error := attempt and attempt.compare(self._context.address, peer, described):
            self.fail(Fault.of(error))
        return bool(error)

    def fail(self, fault: Fault) -> None:
        self._stop(Stage.OWN_FAULT, fitted_fault(fault.at(self.number), self.part_bytes))

    def fail_with_ring(self, fault: Fault) -> None:
        self._stop(Stage.RING_FAULT, fault)

    def _stop(self, stage: Stage, fault: Fault) -> None:
        self.stage, self.fault = stage, fault
        self._receiver.end()
