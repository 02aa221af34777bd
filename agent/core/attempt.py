"""One agent's way through the rounds of one average, within one epoch."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from ...algorithm.plan import Rounds, Seats, Trader
from ...protocol.budget import fits_summary, fitted_spec, fitted_tag
from ...protocol.errors import AverageError, MismatchError
from ...protocol.messages import Describe
from ...protocol.specs import Side, mismatch, shortened
from ...protocol.turns import Turn
from ...protocol.wire import Fields, digest_with
from ...values.contribution import Contribution, Finished
from ...values.figures import figures_of
from ...values.forms import plain
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .epoch import Epoch, Exchange

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]

_MAX_WHOLE_BYTES = 30_000


class Attempt(ABC):
    """Nothing that it finds is final until a verdict."""

    plan: Rounds
    # The barrier lets it go up to this round.
    released: int
    _rounds: int
    _exchanges: Iterator[Exchange]
    _trader: Trader

    def __init__(
        self, epoch: Epoch, number: int, digest: bytes, sender: Sender, receiver: Receiver
    ) -> None:
        self._epoch, self._number = epoch, number
        self._sender, self._receiver = sender, receiver
        sender.begin(number, digest)
        receiver.begin(epoch.welcome, number, digest, self._describe)
        self._observe: Callable[[], None] | None = None
        self.done = 0

    @property
    def reported_round(self) -> int:
        return self.done

    def advance(self) -> Finished | None:
        """Go on until a partner or the barrier has to be waited for. Raises AverageError."""
        receiver, trader = self._receiver, self._trader
        while self.done < self._rounds:
            if incoming := receiver.incoming:
                if (received := receiver.take(incoming)) is None:
                    return None
                try:
                    trader.absorb(incoming.move, received)
                except ValueError:  # It is damaged, and will be asked for again.
                    receiver.expect(incoming.key[0], trader, incoming.move)
                    return None
                receiver.incoming = None
                if self._sender.timed:
                    self._sender.note_exchange_over()
            elif self.done >= self.released:
                return None
            elif exchange := next(self._exchanges):
                move, peer = exchange
                self._sender.offer(peer, move.step, trader.offer(move))
                if not receiver.expect(peer, trader, move):
                    return None
                continue
            self.done += 1
            if self._observe:
                self._observe()
        return self._finish()

    @abstractmethod
    def _finish(self) -> Finished: ...

    @abstractmethod
    def summary(self, finished: Finished, seconds: float) -> Fields:
        """The fields of its `Summary`."""

    def _describe(self) -> Describe | None:
        return None

    def compare(self, agent: int, peer: int, theirs: Describe) -> MismatchError | None:
        """How a partner's value differs, if it describes this very average and turn."""
        if (ours := self._describe()) is None or peer == agent:
            return None
        if (theirs.epoch, theirs.number, theirs.turn) != (ours.epoch, ours.number, ours.turn):
            return None
        sides = {
            id: Side(d.spec, d.bound, d.precision) for id, d in ((agent, ours), (peer, theirs))
        }
        return mismatch(sides, self._number)


class AverageAttempt(Attempt):
    def __init__(
        self,
        epoch: Epoch,
        number: int,
        contribution: Contribution,
        turn: Turn | None,
        sender: Sender,
        receiver: Receiver,
        observer: Observer | None,
    ) -> None:
        digest = contribution.digest
        if turn:
            digest = digest_with(digest, turn)
        super().__init__(epoch, number, digest, sender, receiver)
        self._contribution, self._turn = contribution, turn
        self.plan, self._trader = epoch.begin(contribution, number, digest)
        self._rounds, self._exchanges = self.plan.rounds, epoch.exchanges(self.plan)
        self.released = 1 if epoch.welcome.barrier == "round" else self._rounds
        if observer and isinstance(seats := self._trader, Seats):
            self._observe = lambda: observer(self.done, seats, contribution.count)
            self._observe()

    def _finish(self) -> Finished:
        try:
            return self._contribution.finish_seats(self._trader, self._epoch.welcome.size)
        except AverageError as error:
            message = f"average {self._number}: {error}"
            raise type(error)(message, number=self._number, field=error.field) from None

    def _describe(self) -> Describe:
        own, welcome = self._contribution, self._epoch.welcome
        spec = fitted_spec(shortened(own.spec), welcome.part_bytes)
        how: Fields = {"bound": own.hidden_bound, "precision": own.precision, "turn": self._turn}
        return Describe(epoch=welcome.epoch, number=self._number, spec=spec, **how)

    def summary(self, finished: Finished, seconds: float) -> Fields:
        spec, part_bytes = self._contribution.spec, self._epoch.welcome.part_bytes
        tag = fitted_tag(spec.tag, part_bytes) if part_bytes else spec.tag
        figures = finished.figures
        value = figures or plain(finished.result)
        if finished.flat is not None and not (figures or _fits(value, tag, part_bytes)):
            value = figures = figures_of(finished.flat)
        fields: Fields = {"value": value}
        if figures:
            fields["large"] = True
        if spec.operation != "average":
            fields["operation"] = spec.operation
        fields["rounds"], fields["seconds"] = self.done, int(seconds * 1e6) / 1e6
        if tag is not None:
            fields["tag"] = tag
        if self._turn:
            fields["turn"] = self._turn
        return fields


class NarrowAttempt(AverageAttempt):
    """It has more rounds than the coordinator knows of, and so waits at no barrier but the last."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.released = self._rounds

    @property
    def reported_round(self) -> int:
        return 0 if self.done == 1 else self.done  # Round 1 would count at the first barrier.


def _fits(value: Any, tag: str | None, part_bytes: int) -> bool:
    if not isinstance(value, float) and len(json.dumps(value)) > _MAX_WHOLE_BYTES:
        return False
    return not part_bytes or fits_summary(value, tag, part_bytes)
