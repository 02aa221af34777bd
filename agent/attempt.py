"""One agent's way through the rounds of one average, within one epoch."""

import functools
import json
from collections.abc import Callable
from typing import Any

from ..algorithm.arithmetic import Bytes
from ..algorithm.plan import Seats
from ..protocol.budget import fits_summary, fitted_spec, fitted_tag
from ..protocol.errors import AverageError, RingError
from ..protocol.messages import Chunk, Describe, Message
from ..protocol.specs import Spec, mismatch, shortened
from ..protocol.wire import HEADER_BYTES, Fields, decode_chunk
from ..values.contribution import Contribution, Finished
from ..values.figures import figures_of
from ..values.forms import plain
from .epoch import Epoch
from .incoming import Incoming
from .links import Key, Links

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]

_MAX_WHOLE_BYTES = 30_000


class Attempt:
    """Ends as `finished`, or with an `error`; neither is final until a verdict."""

    def __init__(
        self,
        epoch: Epoch,
        number: int,
        contribution: Contribution,
        links: Links,
        observer: Observer | None,
    ) -> None:
        self._epoch = epoch
        self._welcome = welcome = epoch.welcome
        self._epoch_name, self._number = welcome.epoch, number
        self._contribution = contribution
        self._links = links
        links.begin(welcome, number, contribution.digest)
        self._observer = observer
        self.plan, self._seats = epoch.begin(contribution, number)
        self._exchanges = epoch.exchanges(self.plan)
        self._rounds = self.plan.rounds
        self._differs = False
        self.released = 1 if welcome.barrier == "round" else self._rounds
        self.done = 0
        # The open exchange, if there is one.
        self.awaited: Key | None = None
        self._incoming: Incoming | None = None
        # The partner, header and length of the estimate that this agent sent in it, if whole.
        self._sent: tuple[int, bytes | None, int] | None = None
        self.finished: Finished | None = None
        self.error: RingError | None = None
        if observer:
            observer(0, self._seats, contribution.count)

    @property
    def incoming(self) -> Incoming | None:
        """The estimate of the open exchange. One that comes whole and in time needs none."""
        if self.awaited and not self._incoming:
            room = functools.partial(self._seats.room, self._move)
            max_bytes = self._seats.max_bytes(self._move)
            self._incoming = Incoming(self.awaited, self._welcome, max_bytes, room, self._links)
        return self._incoming

    def advance(self) -> None:
        """Go on until a partner or the barrier has to be waited for."""
        links = self._links
        while self.awaited is None and self.error is None and self.finished is None:
            if self.done == self._rounds:
                self._finish()
            elif self.done >= self.released:
                break
            elif (exchange := next(self._exchanges)) is None:
                self._end_round()
            else:
                self._move, peer, step = exchange
                self.awaited = key = (peer, self._epoch_name, self._number, step)
                data = self._seats.offer(self._move)
                self._sent = (peer, links.offer(peer, step, data), HEADER_BYTES + len(data))
                if (ahead := links.ahead.pop(peer, None)) and not self.take_like_own(peer, ahead):
                    links.keep_early(peer, decode_chunk(ahead))
                if key in links.early:
                    for chunk in links.early.pop(key).values():
                        self.take_chunk(peer, chunk)

    def take_like_own(self, peer: int, payload: bytes) -> bool:
        """Take the awaited estimate with no decoding, if it has the very header that ours had."""
        if (peer, payload[:HEADER_BYTES], len(payload)) != self._sent:
            return False
        self._absorb(payload[HEADER_BYTES:])
        return True

    def take_chunk(self, peer: int, chunk: Chunk) -> bool:
        """Whether it belongs to the open exchange."""
        epoch, number, step, digest, total_bytes, position, data = chunk
        if (peer, epoch, number, step) != self.awaited:
            return False
        if digest != self._contribution.digest:
            if not self._differs:
                self._differs = True
                self.ask_again()
            return True
        is_whole = len(data) == total_bytes and not position
        received = data if is_whole else self.incoming and self.incoming.add(chunk)
        if received:
            self._absorb(received)
        return True

    def _absorb(self, received: Bytes) -> None:
        self._incoming = None
        try:
            self._seats.absorb(self._move, received)
        except ValueError:
            return
        self.awaited, self._sent, self._differs = None, None, False
        self._end_round()

    def take(self, peer: int, message: Message) -> bool:
        """Whether this other message from another agent has ended the attempt."""
        if (incoming := self._incoming) and incoming.key[0] == peer:
            incoming.hear(message)
        return isinstance(message, Describe) and self._compare(peer, message)

    def ask_again(self) -> None:
        if self.awaited and self._differs:
            peer, epoch, number, _ = self.awaited
            spec, bound = self._shown()
            self._links.send(peer, Describe(epoch=epoch, number=number, spec=spec, bound=bound))
        elif self.incoming:
            self.incoming.probe()

    def _shown(self) -> tuple[Spec, float | None]:
        own = self._contribution
        return fitted_spec(shortened(own.spec), self._welcome.part_bytes), own.hidden_bound

    def _compare(self, peer: int, described: Describe) -> bool:
        agent = self._epoch.id_at(self._welcome.place)
        is_for_this = (described.epoch, described.number) == (self._epoch_name, self._number)
        if is_for_this and peer != agent:
            sides = {agent: self._shown(), peer: (described.spec, described.bound)}
            self.error = mismatch(sides, self._number)
        return is_for_this

    def _end_round(self) -> None:
        self.done += 1
        if self._observer:
            self._observer(self.done, self._seats, self._contribution.count)

    def _finish(self) -> None:
        try:
            self.finished = self._contribution.finish_seats(self._seats, self._welcome.size)
        except AverageError as error:
            message = f"average {self._number}: {error}"
            self.error = type(error)(message, number=self._number, field=error.field)

    def summary(self, finished: Finished, seconds: float) -> Fields:
        """The fields of its `Summary`."""
        spec, part_bytes = self._contribution.spec, self._welcome.part_bytes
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
