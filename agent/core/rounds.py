"""One agent's way through the rounds of one average, within one epoch."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from msgspec import Struct

from ...algorithm.plan import Rounds, Seats, Trader
from ...protocol.budget import fits_summary, fitted_spec, fitted_tag
from ...protocol.errors import AverageError
from ...protocol.messages import Describe, Summary
from ...protocol.specs import shortened
from ...protocol.turns import Turn
from ...protocol.wire import digest_with
from ...values.contribution import Contribution
from ...values.figures import figures_of
from ...values.forms import plain
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .epoch import Epoch, Exchange

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]

_MAX_WHOLE_BYTES = 30_000


class Setup(Struct):
    """Which average the rounds belong to, and the way to the partners."""

    epoch: Epoch
    number: int
    turn: Turn | None
    sender: Sender
    receiver: Receiver


class RoundRunner(ABC):
    """Trades with one partner after another. A subclass says what is traded."""

    plan: Rounds
    # The barrier lets it go up to this round.
    released: int
    _rounds: int
    _exchanges: Iterator[Exchange]
    _trader: Trader

    def __init__(self, setup: Setup, digest: bytes) -> None:
        self._epoch, self._number, self._turn = setup.epoch, setup.number, setup.turn
        self._sender, self._receiver = setup.sender, setup.receiver
        self._sender.begin(setup.epoch.welcome, setup.number, digest)
        self._receiver.begin(setup.epoch.welcome, setup.number, digest, self.describe)
        self._observe: Callable[[], None] | None = None
        self.done = 0
        # The exchanges of the next rounds, whose offers have gone out.
        self._offered: list[Exchange] = []

    def reported_round(self) -> int:
        return 0

    def advance(self) -> bool:
        """True once all rounds are done. False if a partner or the barrier must be waited for."""
        sender, receiver = self._sender, self._receiver
        trader, offered = self._trader, self._offered
        while self.done < self._rounds:
            if (incoming := receiver.incoming) is not None:
                if (received := incoming.whole or receiver.take(incoming)) is None:
                    return False
                try:
                    trader.absorb(incoming.move, received)
                except ValueError:  # It is damaged, and will be asked for again.
                    receiver.expect(incoming.peer, trader, incoming.move)
                    return False
                receiver.incoming = None
                if sender.has_large_offers:
                    sender.note_exchange_over(incoming.peer, incoming.move.step, trader.lead)
            elif self.done >= self.released:
                return False
            else:
                # This round's offer goes out, and any later one that can be made already.
                while len(offered) <= trader.lead and self.done + len(offered) < self._rounds:
                    offered.append(exchange := next(self._exchanges))
                    if exchange:
                        move, peer = exchange
                        sender.offer(peer, move.step, trader.offer(move))
                if exchange := offered.pop(0):
                    move, peer = exchange
                    if receiver.expect(peer, trader, move):
                        continue
                    return False
            self.done += 1
            if self._observe:
                self._observe()
        return True

    @abstractmethod
    def finish(self, seconds: float) -> tuple[Any, Summary]:
        """The result for the program, and its summary for the coordinator. Raises AverageError."""

    def describe(self) -> Describe | None:
        """What it averages, for a partner whose digest differs."""
        return None


class AverageRounds(RoundRunner):
    def __init__(self, setup: Setup, contribution: Contribution, observer: Observer | None) -> None:
        epoch, digest = setup.epoch, contribution.digest
        if setup.turn:
            digest = digest_with(digest, setup.turn)
        super().__init__(setup, digest)
        self._contribution, self._has_arrays = contribution, contribution.borrows
        self.plan, self._trader = epoch.begin(contribution, setup.number, digest)
        self._rounds, self._exchanges = self.plan.rounds, epoch.exchanges(self.plan)
        # A narrow value takes more rounds than the coordinator knows of, so it skips the barriers.
        self._is_narrow = contribution.precision != "float64"
        waits = epoch.welcome.rules.barrier == "round" and not self._is_narrow
        self.released = 1 if waits else self._rounds
        if observer and isinstance(seats := self._trader, Seats):
            self._observe = lambda: observer(self.done, seats, contribution.count)
            self._observe()

    def reported_round(self) -> int:
        # The first barrier would count a report of round 1.
        return 0 if self._is_narrow and self.done == 1 else self.done

    def release_arrays(self) -> None:
        """Raises AverageError if the program has them back already, and may have changed them."""
        if self._has_arrays:
            self._has_arrays = False
            self._sender.copy_offers()
            self._receiver.copy_buffer()
            self._trader.copy_seats()
            self._contribution.check_usable()  # Last, since the program runs on another thread.

    def describe(self) -> Describe:
        own, welcome = self._contribution, self._epoch.welcome
        spec = fitted_spec(shortened(own.spec), welcome.rules.part_bytes)
        return Describe(
            welcome.epoch, self._number, spec, own.hidden_bound, own.precision, self._turn
        )

    def finish(self, seconds: float) -> tuple[Any, Summary]:
        try:
            finished = self._contribution.finish_seats(self._trader, self._epoch.welcome.place.size)
        except AverageError as error:
            message = f"average {self._number}: {error}"
            raise type(error)(message, number=self._number, field=error.field) from None
        spec, part_bytes = self._contribution.spec, self._epoch.welcome.rules.part_bytes
        tag = fitted_tag(spec.tag, part_bytes) if part_bytes else spec.tag
        figures = finished.figures
        value = figures or plain(finished.result)
        if finished.flat is not None and not (figures or _fits(value, tag, part_bytes)):
            value = figures = figures_of(finished.flat)
        return finished.result, Summary(
            value, self.done, seconds, bool(figures), spec.operation, tag, turn=self._turn
        )


def _fits(value: Any, tag: str | None, part_bytes: int) -> bool:
    if not isinstance(value, float) and len(json.dumps(value)) > _MAX_WHOLE_BYTES:
        return False
    return not part_bytes or fits_summary(value, tag, part_bytes)
