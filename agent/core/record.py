"""What has become of an agent's named calls. With it, repeating a turn is always safe."""

import copy
from collections import OrderedDict
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.errors import AlreadyCountedError
from ...protocol.messages import Verdict, Welcome
from ...protocol.turns import NO_TURN, Turn
from .average import Input
from .calls import Outcome
from .sync import SyncState

_MAX_TURNS = 1_000
_MAX_OPEN = 32


class NamedCall(Struct, eq=False):
    turn: Turn
    # Let go of once another turn is called, unless this is the latest that counted.
    given: Input | None
    # From the agent's clock, when it was last made.
    stamp: int

    def has(self, given: Input | None) -> bool:
        own: Any = self.given
        return bool(own and given and own.digest == given.digest and own.has_numbers_of(given))


class Sent(Struct):
    call: NamedCall
    members: str


class TurnRecord:
    def __init__(self) -> None:
        # By epoch: each input that was sent for the average in hand, and so may yet be committed.
        self.sent: dict[str, Sent] = {}
        # Of the call whose input was sent last.
        self.sent_stamp = 0
        # The turn whose result the program got last, and whether it has missed none since its sync.
        self.holds: Turn | None = None
        self.is_gapless = True
        self._next_number = 1
        # The job of which it overhears verdicts, until it has one of its own.
        self.heard_job: str | None = None
        self._latest: NamedCall | None = None
        # The latest call that counted, and its outcome. A caller gets only a copy of the result.
        self._counted: tuple[NamedCall, Outcome] | None = None
        # True for a turn that has this agent's input, and None for one that may. The oldest go.
        self._fates: OrderedDict[Turn, bool | None] = OrderedDict()
        self._forgotten = NO_TURN

    def call(self, given: Input, turn: Turn, stamp: int) -> NamedCall:
        """A repeat of the latest call is that call, and so goes on where it stopped."""
        call = self._latest
        if turn.is_average and self._counted and not self._counted[0].turn.is_average:
            # A later sync is no repeat: the loop has begun again, and others may wait for it there.
            self._counted = None
        if call is None or call.turn != turn or not call.has(given):
            if call and call.turn != turn and not (self._counted and call is self._counted[0]):
                call.given = None
            call = self._latest = NamedCall(turn, given, stamp)
        call.stamp = stamp
        return call

    def note_sent(self, call: NamedCall, welcome: Welcome) -> None:
        if len(self.sent) >= _MAX_OPEN:
            self._note_fate(self.sent.pop(next(iter(self.sent))).call.turn, None)
        self.sent[welcome.epoch], self.sent_stamp = Sent(call, welcome.members), call.stamp

    def close(self, is_known: bool) -> None:
        """The average in hand is decided. Unless `is_known`, each input sent may have counted."""
        if not is_known:
            for sent in self.sent.values():
                self._note_fate(sent.call.turn, None)
        self.sent.clear()

    def note_counted(self, call: NamedCall, outcome: Outcome) -> Turn:
        """Gives the turn that was committed. For a sync, that need not be the one called."""
        assert outcome.verdict
        self._counted = (call, outcome)
        self._note_fate(call.turn, True)
        return call.turn if call.turn.is_average else outcome.verdict.turn or call.turn

    def note_verdict(self, verdict: Verdict) -> None:
        """A failed average is no gap in what the program holds."""
        self._next_number += bool(verdict.fault and verdict.number == self._next_number)

    def note_unseen(self) -> None:
        self.holds, self.is_gapless = None, False

    def _note_fate(self, turn: Turn, fate: bool | None) -> None:
        self._fates[turn] = self._fates.get(turn) or fate
        if len(self._fates) > _MAX_TURNS:
            oldest, _ = self._fates.popitem(last=False)
            self._forgotten = max(self._forgotten, oldest)

    def is_open(self, turn: Turn) -> bool:
        return any(sent.call.turn == turn for sent in self.sent.values())

    def is_counted(self, turn: Turn) -> bool | None:
        """Whether that turn has an input of this process. None if that cannot be known."""
        if turn in self._fates:
            return self._fates[turn]
        return None if self.is_open(turn) or turn <= self._forgotten else False

    def answer(self, call: NamedCall, newest: Turn) -> Outcome | None:
        """The outcome of a call that is, or repeats, the latest one that counted."""
        if self._counted is None:
            return None
        counted, outcome = self._counted
        verdict, result = outcome.verdict, outcome.result
        assert verdict
        if not call.turn.is_average:
            is_same = call is counted or counted.has(call.given)
            is_same |= isinstance(result, SyncState) and call.has(result)
            is_repeat = is_same and call.turn in (counted.turn, verdict.turn)
            return (
                self._give(newest, outcome)
                if is_repeat and result and verdict.turn == newest
                else None
            )
        if call.turn != counted.turn or counted.given is None:
            return None
        if call is counted or counted.has(call.given):
            return None if result is None else self._give(call.turn, outcome)
        error = AlreadyCountedError(
            f"{call.turn} was committed with another input of this agent; take the error's "
            "`result`, or call a later turn",
            number=verdict.number,
        )
        error.result = copy.deepcopy(result)
        return replace(outcome, error=error)

    def _give(self, turn: Turn, outcome: Outcome) -> Outcome:
        assert outcome.verdict
        number = outcome.verdict.number
        self.is_gapless = not turn.is_average or (self.is_gapless and number <= self._next_number)
        self.holds, self._next_number = turn, max(self._next_number, number + 1)
        return outcome
