"""One agent's way through the rounds of one average, within one epoch."""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..protocol.arithmetic import Estimate, Floats
from ..protocol.contribution import Contribution
from ..protocol.errors import RingError, UndefinedError
from ..protocol.messages import Chunk, Describe, Summary, Welcome
from ..protocol.schedules import Move, Schedule
from ..protocol.seats import Seats
from ..protocol.specs import mismatch, shortened
from ..protocol.values import plain
from .links import Intake, Key, Links

# Called with the number of rounds done, from 0, and the agent's estimates at that point.
Observer = Callable[[int, list[Estimate]], None]

_MAX_WHOLE_NUMBERS = 256
_MAX_WHOLE_BYTES = 30_000


class Attempt:
    """Ends with `finished` and a `result`, or with an `error`; neither is final until a verdict."""

    def __init__(
        self,
        agent: int,
        contribution: Contribution,
        welcome: Welcome,
        number: int,
        links: Links,
        observer: Observer | None,
    ) -> None:
        self._agent = agent
        self._contribution = contribution
        self._welcome = welcome
        self._number = number
        self._links = links
        self._observer = observer
        place = welcome.place
        colors = {place - 1 or welcome.size: welcome.colors[0], place: welcome.colors[1]}
        self._schedule = Schedule(welcome.size, welcome.schedule, colors)
        self._seats = Seats(contribution, self._schedule, place)
        self._move = Move(True, 0)
        self._differs = False
        self._flat: Floats = contribution.start.lanes
        self.released = 1 if welcome.barrier == "round" else self._schedule.rounds
        self.done = 0
        self.intake: Intake | None = None
        self.finished = False
        self.result: Any = None
        self.error: RingError | None = None
        self._observe()

    def advance(self) -> None:
        """Go on until a neighbour or the barrier has to be waited for."""
        rounds = self._schedule.rounds
        while self.intake is None and self.done < min(self.released, rounds):
            if move := self._schedule.move(self._welcome.place, self.done + 1):
                self._open(move)
            else:
                self._end_round()
        if self.done == rounds and not self.finished and not self.error:
            self._finish()

    def _open(self, move: Move) -> None:
        welcome, contribution, links = self._welcome, self._contribution, self._links
        peer = welcome.post if move.with_post else welcome.pre
        key = Key(peer, welcome.epoch, self._number, move.step)
        self._move = move
        links.offer(key, contribution.digest, self._seats.offer(move), welcome.chunk_bytes)
        self.intake = self._new_intake(key)
        for chunk in links.take_early(key):
            self.take(chunk)

    def _new_intake(self, key: Key) -> Intake:
        contribution = self._contribution
        max_bytes = contribution.arithmetic.max_bytes(len(contribution.start.lanes))
        return Intake(key, self._welcome.chunk_bytes, max_bytes, self._links.send)

    def take(self, chunk: Chunk) -> None:
        """Take a chunk of the exchange that `intake` waits for."""
        if self.intake is None:
            return
        key = self.intake.key
        if chunk.digest != self._contribution.digest:
            if not self._differs:
                self._differs = True
                self.ask_again()
            return
        self._links.forget_before(key)
        if (received := self.intake.add(chunk)) is None:
            return
        try:
            self._seats.absorb(self._move, received)
        except ValueError:
            self.intake = self._new_intake(key)
            return
        self.intake, self._differs = None, False
        self._end_round()

    def ask_again(self) -> None:
        if self.intake is None:
            return
        if self._differs:
            peer, epoch, number, _ = self.intake.key
            spec = shortened(self._contribution.spec)
            self._links.send(peer, Describe(epoch=epoch, number=number, spec=spec))
        else:
            self.intake.probe()

    def compare(self, peer: int, described: Describe) -> None:
        if not self.finished and peer != self._agent:
            sides = {self._agent: shortened(self._contribution.spec), peer: described.spec}
            self.error = mismatch(sides, self._number)

    def _end_round(self) -> None:
        self.done += 1
        self._observe()

    def _observe(self) -> None:
        if self._observer:
            self._observer(self.done, self._seats.estimates)

    def _finish(self) -> None:
        estimates = self._seats.estimates
        try:
            self.result, self._flat = self._contribution.finish(estimates[0], self._welcome.size)
            self.finished = True
        except UndefinedError as error:
            message = f"average {self._number}: {error}"
            self.error = UndefinedError(message, number=self._number, field=error.field)
        estimates.clear()

    def summary(self, seconds: float) -> Summary:
        flat, spec = self._flat, self._contribution.spec
        value = plain(self.result) if len(flat) <= _MAX_WHOLE_NUMBERS else None
        large = value is None or (
            not isinstance(value, float) and len(json.dumps(value)) > _MAX_WHOLE_BYTES
        )
        return Summary(
            value=_figures(flat) if large else value,
            large=large,
            rounds=self.done,
            seconds=round(seconds, 6),
            operation=spec.operation,
            tag=spec.tag,
        )


def _figures(flat: Floats) -> dict[str, Any]:
    low, high = float(flat.min()), float(flat.max())
    with np.errstate(all="ignore"):
        mean = float(flat.mean())
        if not math.isfinite(mean):
            mean = min(high, max(low, float((flat / len(flat)).sum())))
    return {"count": len(flat), "min": low, "max": high, "mean": mean}
