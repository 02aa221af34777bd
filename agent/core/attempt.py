"""One agent's way through the rounds of one average, within one epoch."""

import json
from collections.abc import Callable
from typing import Any

from ...algorithm.plan import Seats
from ...protocol.budget import fits_summary, fitted_spec, fitted_tag
from ...protocol.errors import AverageError, MismatchError
from ...protocol.messages import Describe
from ...protocol.specs import mismatch, shortened
from ...protocol.wire import Fields
from ...values.contribution import Contribution, Finished
from ...values.figures import figures_of
from ...values.forms import plain
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .epoch import Epoch

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]

_MAX_WHOLE_BYTES = 30_000


class Attempt:
    """Nothing that it finds is final until a verdict."""

    def __init__(
        self,
        epoch: Epoch,
        number: int,
        contribution: Contribution,
        sender: Sender,
        receiver: Receiver,
        observer: Observer | None,
    ) -> None:
        self._epoch, self._number, self._contribution = epoch, number, contribution
        self._sender, self._receiver, self._observer = sender, receiver, observer
        sender.begin(epoch.welcome, number, contribution.digest)
        receiver.begin(epoch.welcome, number, contribution.digest, self._describe)
        self.plan, self._seats = epoch.begin(contribution, number)
        self._exchanges = epoch.exchanges(self.plan)
        self._rounds = self.plan.rounds
        self.released = 1 if epoch.welcome.barrier == "round" else self._rounds
        self.done = 0
        if observer:
            observer(0, self._seats, contribution.count)

    def advance(self) -> Finished | None:
        """Go on until a partner or the barrier has to be waited for. Raises AverageError."""
        receiver, seats = self._receiver, self._seats
        while self.done < self._rounds:
            if incoming := receiver.incoming:
                if (received := receiver.take(incoming)) is None:
                    return None
                try:
                    seats.absorb(incoming.move, received)
                except ValueError:  # It is damaged, and will be asked for again.
                    receiver.expect(incoming.key[0], seats, incoming.move)
                    return None
                receiver.incoming = None
            elif self.done >= self.released:
                return None
            elif exchange := next(self._exchanges):
                move, peer = exchange
                self._sender.offer(peer, move.step, seats.offer(move))
                receiver.expect(peer, seats, move)
                continue
            self.done += 1
            if self._observer:
                self._observer(self.done, seats, self._contribution.count)
        try:
            return self._contribution.finish_seats(seats, self._epoch.welcome.size)
        except AverageError as error:
            message = f"average {self._number}: {error}"
            raise type(error)(message, number=self._number, field=error.field) from None

    def _describe(self) -> Describe:
        own, welcome = self._contribution, self._epoch.welcome
        spec = fitted_spec(shortened(own.spec), welcome.part_bytes)
        return Describe(epoch=welcome.epoch, number=self._number, spec=spec, bound=own.hidden_bound)

    def compare(self, agent: int, peer: int, theirs: Describe) -> MismatchError | None:
        """How a partner's value differs, if it describes this very average."""
        ours = self._describe()
        if (theirs.epoch, theirs.number) != (ours.epoch, ours.number) or peer == agent:
            return None
        sides = {agent: (ours.spec, ours.bound), peer: (theirs.spec, theirs.bound)}
        return mismatch(sides, self._number)

    def summary(self, finished: Finished, seconds: float) -> Fields:
        """The fields of its `Summary`."""
        spec, part_bytes = self._contribution.spec, self._epoch.welcome.part_bytes
        tag = fitted_tag(spec.tag, part_bytes) if part_bytes else spec.tag
        figures = finished.figures
        value = figures or plain(finished.result)
        if finished.flat is not None and not (figures or _fits(value, tag, part_bytes)):
            value = figures = figures_of(finished.flat)
        fields = {"value": value, "rounds": self.done, "seconds": int(seconds * 1e6) / 1e6}
        if figures:
            fields["large"] = True
        if spec.operation != "average":
            fields["operation"] = spec.operation
        if tag is not None:
            fields["tag"] = tag
        return fields


def _fits(value: Any, tag: str | None, part_bytes: int) -> bool:
    if not isinstance(value, float) and len(json.dumps(value)) > _MAX_WHOLE_BYTES:
        return False
    return not part_bytes or fits_summary(value, tag, part_bytes)
