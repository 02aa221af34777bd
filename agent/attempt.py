"""One agent's way through the rounds of one average, within one epoch."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..algorithm.arithmetic import Floats, blocks
from ..algorithm.plan import Seats
from ..protocol.budget import fits_summary, fitted_spec, fitted_tag
from ..protocol.errors import AverageError, RingError
from ..protocol.messages import Chunk, Describe, Message, Summary
from ..protocol.specs import Spec, mismatch, shortened
from ..values.contribution import Contribution
from ..values.forms import plain
from .epoch import Epoch
from .incoming import Incoming
from .links import Key, Links

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]

_MAX_WHOLE_NUMBERS = 256
_MAX_WHOLE_BYTES = 30_000


class Attempt:
    """Ends with `finished` and a `result`, or with an `error`; neither is final until a verdict."""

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
        self._number = number
        self._contribution = contribution
        self._links = links
        links.begin(welcome, number, contribution.digest)
        self._observer = observer
        self.plan, self._seats = epoch.begin(contribution, number)
        self._differs = False
        self._flat: Floats = contribution.start.lanes
        self.released = 1 if welcome.barrier == "round" else self.plan.rounds
        self.done = 0
        # The open exchange, if there is one.
        self.awaited: Key | None = None
        self._incoming: Incoming | None = None
        self.finished = False
        self.result: Any = None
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
        plan, links = self.plan, self._links
        while not (self.awaited or self.error) and self.done < min(self.released, plan.rounds):
            if not (exchange := self._epoch.move(plan, self.done + 1)):
                self._end_round()
                continue
            self._move, peer = exchange
            step = self._move.step
            self.awaited = key = (peer, self._welcome.epoch, self._number, step)
            links.offer(peer, step, self._seats.offer(self._move))
            if key in links.early:
                for chunk in links.early.pop(key).values():
                    self.take_chunk(peer, chunk)
        if self.done == plan.rounds and not self.finished and not self.error:
            self._finish()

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
            self._incoming = None
            try:
                self._seats.absorb(self._move, received)
            except ValueError:
                return True
            self.awaited, self._differs = None, False
            self._end_round()
        return True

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
        is_for_this = (described.epoch, described.number) == (self._welcome.epoch, self._number)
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
            outcome = self._seats.outcome()
            self.result, self._flat = self._contribution.finish(outcome, self._welcome.size)
            self.finished = True
        except AverageError as error:
            message = f"average {self._number}: {error}"
            self.error = type(error)(message, number=self._number, field=error.field)

    def has_rounded_an_extreme(self) -> bool:
        return self._contribution.has_rounded_an_extreme(self._flat)

    def summary(self, seconds: float) -> Summary:
        flat, spec = self._flat, self._contribution.spec
        value = plain(self.result) if len(flat) <= _MAX_WHOLE_NUMBERS else None
        large = value is None or (
            not isinstance(value, float) and len(json.dumps(value)) > _MAX_WHOLE_BYTES
        )
        tag = spec.tag
        if part_bytes := self._welcome.part_bytes:
            tag = fitted_tag(tag, part_bytes)
            large = large or not fits_summary(value, tag, part_bytes)
        return Summary(
            value=_figures(flat) if large else value,
            large=large,
            rounds=self.done,
            seconds=round(seconds, 6),
            operation=spec.operation,
            tag=tag,
        )


def _figures(flat: Floats) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        # Block by block, so that the array comes through the cache only once.
        parts = (flat[block] for block in blocks(flat))
        lows, highs, sums = np.array([(p.min(), p.max(), np.einsum("i->", p)) for p in parts]).T
        low, high, mean = float(lows.min()), float(highs.max()), float(sums.sum()) / len(flat)
        if not math.isfinite(mean):
            mean = float((flat / len(flat)).sum())
    return {"count": len(flat), "min": low, "max": high, "mean": min(high, max(low, mean))}
