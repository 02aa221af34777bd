"""One agent's way through the rounds of one average, within one epoch."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..algorithm.arithmetic import Floats
from ..algorithm.plan import Move, Plan, Seats
from ..algorithm.schedules import Schedule
from ..protocol.budget import fits_summary, fitted_spec, fitted_tag
from ..protocol.errors import RingError, UndefinedError
from ..protocol.messages import Chunk, Describe, Message, Sent, Summary, Welcome
from ..protocol.specs import Spec, mismatch, shortened
from ..protocol.text import id_ranges
from ..values.contribution import Contribution
from ..values.forms import plain
from .links import Incoming, Key, Links, key_of

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]

_CACHED_MOVES = 256
_MAX_WHOLE_NUMBERS = 256
_MAX_WHOLE_BYTES = 30_000


class Epoch:
    """An agent's place among one set of members, and the schedule that they follow."""

    def __init__(self, welcome: Welcome) -> None:
        self.welcome = welcome
        colors = {welcome.place - 1 or welcome.size: welcome.colors[0]}
        colors[welcome.place] = welcome.colors[1]
        self.schedule = Schedule(welcome.size, welcome.schedule, welcome.topology, colors)
        self._runs = id_ranges(welcome.members)
        # Every average of the epoch asks for the same moves.
        self.move = functools.lru_cache(_CACHED_MOVES)(self._move)

    def _move(self, plan: Plan, round: int) -> tuple[Move, int] | None:
        """This agent's move in a round, with its partner's id."""
        move = plan.move(self.welcome.place, round)
        return move and (move, self.id_at(move.partner))

    def id_at(self, place: int) -> int:
        for run in self._runs:
            if place <= len(run):
                break
            place -= len(run)
        return run[place - 1]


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
        self._observer = observer
        self.plan = plan = epoch.schedule.plan(contribution.start)
        self._seats = plan.seats(welcome.place, contribution.start, contribution.arithmetic)
        self._differs = False
        self._flat: Floats = contribution.start.lanes
        self.released = 1 if welcome.barrier == "round" else plan.rounds
        self.done = 0
        # The partner's estimate, while an exchange is open.
        self.incoming: Incoming | None = None
        self.finished = False
        self.result: Any = None
        self.error: RingError | None = None
        self._observe()

    def advance(self) -> None:
        """Go on until a partner or the barrier has to be waited for."""
        plan = self.plan
        while self.incoming is None and self.done < min(self.released, plan.rounds):
            if self.error:
                return
            if exchange := self._epoch.move(plan, self.done + 1):
                self._open(*exchange)
            else:
                self._end_round()
        if self.done == plan.rounds and not self.finished and not self.error:
            self._finish()

    def _open(self, move: Move, peer: int) -> None:
        welcome, links, self._move = self._welcome, self._links, move
        key = Key(peer, welcome.epoch, self._number, move.step)
        links.offer(key, self._contribution.digest, self._seats.offer(move), welcome)
        self._expect(key)
        for chunk in links.take_early(key):
            if self.incoming:
                self._take_chunk(self.incoming, chunk)

    def _expect(self, key: Key) -> None:
        max_bytes = self._seats.max_bytes(self._move)
        self.incoming = Incoming(key, self._welcome, max_bytes, self._links)

    def take(self, peer: int, message: Message) -> bool:
        """Whether this message from another agent has moved the attempt on."""
        if (incoming := self.incoming) and incoming.key.peer == peer:
            incoming.unanswered = 0
            if isinstance(message, Chunk) and message[:3] == incoming.key[1:]:
                self._take_chunk(incoming, message)
                return True
            if isinstance(message, Sent) and key_of(peer, message) == incoming.key:
                incoming.ask_for_lost(message)
        if isinstance(message, Describe):
            return self._compare(peer, message)
        return False

    def _take_chunk(self, incoming: Incoming, chunk: Chunk) -> None:
        if chunk.digest != self._contribution.digest:
            if not self._differs:
                self._differs = True
                self.ask_again()
            return
        self._links.forget_before(incoming.key)
        if (received := incoming.add(chunk)) is None:
            return
        try:
            self._seats.absorb(self._move, received)
        except ValueError:
            self._expect(incoming.key)
            return
        self.incoming, self._differs = None, False
        self._end_round()

    def ask_again(self) -> None:
        if self.incoming is None:
            return
        if self._differs:
            peer, epoch, number, _ = self.incoming.key
            self._links.send(peer, Describe(epoch=epoch, number=number, spec=self._shown_spec()))
        else:
            self.incoming.probe()

    def _shown_spec(self) -> Spec:
        return fitted_spec(shortened(self._contribution.spec), self._welcome.part_bytes)

    def _compare(self, peer: int, described: Describe) -> bool:
        agent = self._epoch.id_at(self._welcome.place)
        is_for_this = (described.epoch, described.number) == (self._welcome.epoch, self._number)
        if is_for_this and peer != agent:
            sides = {agent: self._shown_spec(), peer: described.spec}
            self.error = mismatch(sides, self._number)
        return is_for_this

    def _end_round(self) -> None:
        self.done += 1
        self._observe()

    def _observe(self) -> None:
        if self._observer:
            self._observer(self.done, self._seats, self._contribution.count)

    def _finish(self) -> None:
        outcome = self._seats.outcome()
        try:
            self.result, self._flat = self._contribution.finish(outcome, self._welcome.size)
            self.finished = True
        except UndefinedError as error:
            message = f"average {self._number}: {error}"
            self.error = UndefinedError(message, number=self._number, field=error.field)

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
    low, high = float(flat.min()), float(flat.max())
    with np.errstate(all="ignore"):
        mean = float(flat.mean())
        if not math.isfinite(mean):
            mean = min(high, max(low, float((flat / len(flat)).sum())))
    return {"count": len(flat), "min": low, "max": high, "mean": mean}
