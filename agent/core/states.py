"""A program's state, and how new it is: what it has seen, and so its rank in a sync."""

import hashlib
from typing import NamedTuple

from msgspec import Struct

from ...algorithm.arithmetic import Bytes
from ...protocol.fields import Count
from ...protocol.messages import Accepted
from ...protocol.turns import NO_TURN, Turn

_PACKED_NONE = b"N"
_MAX_PARTS = 256
MAX_ANCESTORS = 8


class SyncState:
    """A state as `values.states` packs it. `flaws` counts its NaNs and infinities."""

    def __init__(self, data: Bytes, flaws: int = 0, digest: bytes | None = None) -> None:
        self.data, self.flaws = data, flaws
        self.digest = digest or hashlib.sha256(data).digest()

    @property
    def is_none(self) -> bool:
        return len(self.data) == 1 and self.data == _PACKED_NONE


class Rank(Struct, frozen=True, order=True, omit_defaults=True):
    """How new a state is. The first field in which two ranks differ decides."""

    # In a loop: the `recency` of the accepted state, and the version of the state that is offered.
    # That is one higher if a step has made it from the accepted one.
    accepted: tuple[int, ...] = ()
    version: Count = 0
    stepped: bool = False
    # The winner's `KeptState.ancestors` reach every member this way.
    ancestors: tuple[Accepted, ...] = ()
    has_state: bool = False
    # Outside a loop, `Lineage` gives the rest.
    holds_newest: bool = False
    gapless: bool = False
    seen: Turn = NO_TURN
    claimed: bool = False


class KeptState(NamedTuple):
    """The state of a loop that an agent has last accepted."""

    accepted: Accepted
    state: SyncState
    # For each earlier job in which it made a step, the oldest first: its last sync in that job.
    ancestors: tuple[Accepted, ...] = ()

    def ancestors_in(self, job: str | None) -> tuple[Accepted, ...]:
        """The ancestors of any state that this job makes from this one."""
        inherited_version = self.ancestors[-1].version if self.ancestors else 0
        if self.accepted.job == job or self.accepted.version == inherited_version:
            return self.ancestors
        return (*self.ancestors, self.accepted)[-MAX_ANCESTORS:]


class _Synced(NamedTuple):
    turn: Turn
    # The agent's count of gaps at that time.
    gaps: int


class Lineage:
    """What the state of a program that calls `sync` itself has seen. It is never on disk.

    The agent cannot look into a state. It knows which results it has given the program, and takes
    the turn of the program's first sync for that of its checkpoint. Later turns say nothing: a loop
    that follows a clock, or moves on after an error, asks for ever higher ones with a stale state.

    A state may be synced in parts, such as (k, 0) and (k, 1). A sync renews only its own part.
    """

    def __init__(self) -> None:
        self._claim: Turn | None = None
        self._averaged: Turn | None = None
        self._synced: dict[Turn, _Synced] = {}
        # Those two as they were before the latest result.
        self._before: tuple[Turn | None, dict[Turn, _Synced]] = (None, {})
        # How often the program has missed results.
        self._gaps = 0
        self.begin_job()

    def begin_job(self) -> None:
        # The turn whose result the program got last, and the number that the next should have.
        self.holds: Turn | None = None
        self._next_number = 1

    def note_sync_call(self, turn: Turn) -> None:
        self._claim = self._claim or turn

    def note_result(self, turn: Turn, number: int) -> None:
        """The program is given the result of this turn, which was average `number`."""
        self._before = (self._averaged, self._synced)
        self._gaps += number > self._next_number
        self.holds, self._next_number = turn, max(self._next_number, number + 1)
        if turn.is_average:
            self._averaged = turn
        else:
            others = list(self._synced.items())[-_MAX_PARTS:]
            self._synced = dict([*others, (turn.meeting, _Synced(turn, self._gaps))])

    def note_unseen_result(self) -> None:
        """The program has not had the latest result after all."""
        self._averaged, self._synced = self._before
        self.holds, self._gaps = None, self._gaps + 1

    def note_failure(self, number: int) -> None:
        """A failed average has no result, so it leaves no gap."""
        self._next_number += number == self._next_number

    def is_gapless(self, sync: Turn) -> bool:
        """Whether the program has missed no result since it last synced this part."""
        synced = self._synced.get(sync.meeting)
        return self._gaps == (synced.gaps if synced else 0)

    def seen(self, sync: Turn) -> Turn:
        return self._received(sync) or self._claim or NO_TURN

    def rank(self, sync: Turn, newest: Turn | None) -> Rank:
        """A checkpoint of turn k may be from after that turn, so it beats that turn's sync."""
        holds_newest = self.holds is not None and self.holds == newest
        return Rank(
            has_state=True,
            holds_newest=holds_newest,
            gapless=holds_newest and self.is_gapless(sync),
            seen=self.seen(sync),
            claimed=self._received(sync) is None,
        )

    def _received(self, sync: Turn) -> Turn | None:
        synced = self._synced.get(sync.meeting)
        return max(filter(None, (self._averaged, synced and synced.turn)), default=None)
