"""How a `sync` chooses one member's state, and gives it to all.

The members pair up as for an average, which joins everyone to everyone. In a first pass they merge
their `Tally`s, so that all end with the same one, and make the same choice. Only if two states
differ is there a second pass, in which each pair says whether it has the chosen state, and one that
has it gives it to one that has not, less what that has kept from an earlier try (`hand_over`).
The coordinator sees no state and no digest.
"""

import functools
import itertools
import struct
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ...algorithm.arithmetic import Bytes
from ...algorithm.plan import Move, Trader
from ...protocol.fields import Bytes32, Count, Ids, Model, reader, to_json
from ...protocol.messages import Summary
from ...protocol.text import pack_ids, unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import digest_with
from ...values.contribution import Finished
from ...values.limits import MAX_STATE_BYTES
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .epoch import Epoch, Exchange
from .hand_over import HandOver
from .rounds import RoundRunner
from .states import Rank, SyncState

# What is traded in a move. A sync has no seats, so `Move.seat` holds one of these.
_TALLY, _WHO_HAS, _STATE = range(3)
_NOTHING = b"\0"
# Whether the sender has the chosen state, and how many of its bytes.
_HOLDING = struct.Struct("<?Q")
# A tally takes at most this much for itself, and again for each member.
_TALLY_BYTES = 400


class Candidate(Struct, array_like=True, frozen=True):
    digest: Bytes32
    flaws: Count
    holders: Ids


class Tally(Model):
    """The best rank among some members, and the states that have it."""

    rank: Rank
    candidates: list[Candidate]
    # Whether any two of those members, of whatever rank, have different states.
    unequal: bool = False
    # In a loop: whether any of them wants to run the step now, or has ended its loop.
    wants_step: bool = False
    closing: bool = False

    def merged(self, other: "Tally") -> "Tally":
        rank = max(self.rank, other.rank)
        best: dict[bytes, Candidate] = {}
        for candidate in [c for t in (self, other) if t.rank == rank for c in t.candidates]:
            if same := best.get(candidate.digest):
                holders = {*unpack_ids(same.holders), *unpack_ids(candidate.holders)}
                candidate = replace(candidate, holders=pack_ids(holders))
            best[candidate.digest] = candidate
        differs = self.candidates[0].digest != other.candidates[0].digest
        return Tally(
            rank,
            list(best.values()),
            self.unequal or other.unequal or differs,
            self.wants_step or other.wants_step,
            self.closing or other.closing,
        )

    def winner(self) -> Candidate:
        """The state that most hold, then the one with the fewest flaws, then the lowest id's."""

        def order(candidate: Candidate) -> tuple[int, int, tuple[int, ...]]:
            holders = unpack_ids(candidate.holders)
            return -len(holders), candidate.flaws, holders

        return min(self.candidates, key=order)


_read_tally = reader(Tally)


class Offer(NamedTuple):
    """What a member brings to a sync."""

    state: SyncState
    rank: Rank
    is_of_loop: bool = False
    wants_step: bool = False
    is_closing: bool = False


class Choice(NamedTuple):
    """What every member takes from it."""

    state: SyncState
    tally: Tally


class _StateTrader(Trader):
    def __init__(
        self, offer: Offer, turn: Turn, epoch: Epoch, number: int, hand_over: HandOver
    ) -> None:
        self.state = state = offer.state
        agent = epoch.members[epoch.welcome.place.index - 1]
        own = Candidate(state.digest, state.flaws, str(agent))
        self.tally = Tally(offer.rank, [own], False, offer.wants_step, offer.is_closing)
        self._turn, self._epoch, self._number, self._hand_over = turn, epoch, number, hand_over
        # In the second pass: what this partner lacks, and whether it is to give the state instead.
        self._giving: Bytes = b""
        self._is_taking = False

    @functools.cached_property
    def _winner(self) -> Candidate:
        """Only for the second pass, in which the tally is complete."""
        return self.tally.winner()

    @property
    def _has(self) -> bool:
        return self.state.digest == self._winner.digest

    def offer(self, move: Move) -> Bytes:
        if move.seat == _TALLY:
            return to_json(self.tally)
        if move.seat == _WHO_HAS:
            if self._has:
                return _HOLDING.pack(True, len(self.state.data))
            return _HOLDING.pack(False, self._hand_over.resume_at(self._winner.digest))
        return self._giving or _NOTHING

    def max_bytes(self, move: Move) -> int:
        members = len(self._epoch.members)
        return MAX_STATE_BYTES if move.seat == _STATE else _TALLY_BYTES * (1 + members)

    def room(self, move: Move, size: int) -> memoryview | None:
        return self._hand_over.room(size) if self._is_taking else None

    def note_progress(self, move: Move, received: Bytes) -> None:
        if self._is_taking:
            self._hand_over.note_progress(len(received))

    def absorb(self, move: Move, received: Bytes) -> None:
        if move.seat == _TALLY:
            if not (theirs := _read_tally(bytes(received))).candidates:
                raise ValueError("an empty tally")
            self.tally = self.tally.merged(theirs)
        elif move.seat == _WHO_HAS:
            if len(received) != _HOLDING.size:
                raise ValueError("not a holding")
            self._settle_roles(move, *_HOLDING.unpack(received))
        elif self._is_taking:
            winner = self._winner
            self.state = SyncState(self._hand_over.finish(received), winner.flaws, winner.digest)
            self._is_taking = False

    def _settle_roles(self, move: Move, partner_has: bool, count: int) -> None:
        has = self._has
        self._giving = memoryview(self.state.data)[count:] if has and not partner_has else b""
        self._is_taking = partner_has and not has
        if self._is_taking:
            welcome, digest = self._epoch.welcome, self._winner.digest
            next_exchange = (welcome.epoch, self._number, move.step + 1)
            self._hand_over.begin(digest, count, self._turn, welcome.rules, next_exchange)


def _passes(of_average: list[Exchange], trader: _StateTrader) -> Iterator[Exchange]:
    """As a method of the runner, this would form a cycle that keeps a state in memory."""
    step = 0
    for kinds in ((_TALLY,), (_WHO_HAS, _STATE)):
        for exchange, kind in itertools.product(of_average, kinds):
            step += 1
            yield exchange and (Move(exchange[0].partner, step, kind), exchange[1])
        if not trader.tally.unequal:
            return


class SyncRounds(RoundRunner):
    """It waits at no barrier but the last."""

    def __init__(
        self,
        epoch: Epoch,
        number: int,
        offer: Offer,
        turn: Turn,
        sender: Sender,
        receiver: Receiver,
        hand_over: HandOver,
    ) -> None:
        super().__init__(epoch, number, digest_with(b"", turn), sender, receiver)
        self._turn, self._is_of_loop, self.plan = turn, offer.is_of_loop, epoch.schedule.small
        self._trader = self._holder = _StateTrader(offer, turn, epoch, number, hand_over)
        self.released = self._rounds = 3 * self.plan.rounds
        passes = _passes(list(epoch.exchanges(self.plan)), self._holder)
        self._exchanges = itertools.chain(passes, itertools.repeat(None))

    def _finish(self) -> Finished:
        return Finished(Choice(self._holder.state, self._holder.tally))

    def summary(self, finished: Finished, seconds: float) -> Summary:
        version = self._holder.tally.rank.version if self._is_of_loop else None
        return Summary(None, 0, seconds, turn=self._turn, version=version)
