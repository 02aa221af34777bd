"""How a `sync` gives every member the state of one of them, the source.

The members pair up as for an average, which joins everyone to everyone. In a first pass they trade
digests, and all learn the source's, and whether any two differ. Only if so is there a second pass,
in which each pair says whether it has the state, and one that has it gives it to one that has not.
"""

import hashlib
from collections.abc import Iterator

from ...algorithm.arithmetic import Bytes
from ...algorithm.plan import Move, Trader
from ...protocol.errors import MismatchError
from ...protocol.messages import Go, Summary
from ...protocol.wire import digest_with
from ...values.contribution import Finished
from ...values.limits import MAX_STATE_BYTES
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .epoch import Epoch, Exchange
from .rounds import RoundRunner

# What is traded in a move. A sync has no seats, so `Move.seat` holds one of these.
_DIGESTS, _WHO_HAS, _STATE = range(3)
_DIGEST_BYTES = 32
_UNKNOWN = bytes(_DIGEST_BYTES)
_NO, _YES = b"\0", b"\1"


class SyncState:
    """A state as `values.states` packs it."""

    def __init__(self, data: Bytes, digest: bytes | None = None) -> None:
        self.data = data
        self.digest = digest or hashlib.sha256(data).digest()

    def has_numbers_of(self, other: "SyncState") -> bool:
        return self.digest == other.digest


class _StateTrader(Trader):
    def __init__(self, state: SyncState, is_source: bool) -> None:
        self.state = state
        self.is_unequal = False
        self._wanted = state.digest if is_source else _UNKNOWN
        self._partner_has = False
        # A state is hashed as it arrives, since hashing a large one at once would block the driver.
        self._hash, self._hashed = hashlib.sha256(), 0

    @property
    def has(self) -> bool:
        return self.state.digest == self._wanted

    def offer(self, move: Move) -> Bytes:
        if move.seat == _DIGESTS:
            return self.state.digest + self._wanted + (_YES if self.is_unequal else _NO)
        if move.seat == _WHO_HAS:
            return _YES if self.has else _NO
        return self.state.data if self.has and not self._partner_has else _NO

    def max_bytes(self, move: Move) -> int:
        return MAX_STATE_BYTES if move.seat == _STATE else 2 * _DIGEST_BYTES + 1

    def note_progress(self, move: Move, received: Bytes) -> None:
        if move.seat == _STATE:
            self._hash.update(received[self._hashed :])
            self._hashed = len(received)

    def absorb(self, move: Move, received: Bytes) -> None:
        if move.seat == _DIGESTS:
            if len(received) != self.max_bytes(move):
                raise ValueError("wrong length")
            theirs, wanted = received[:_DIGEST_BYTES], bytes(received[_DIGEST_BYTES:-1])
            self.is_unequal |= received[-1:] == _YES or theirs != self.state.digest
            self._wanted = wanted if self._wanted == _UNKNOWN else self._wanted
        elif move.seat == _WHO_HAS:
            self._partner_has = received == _YES
        elif self._partner_has and not self.has:
            self.note_progress(move, received)
            digest, self._hash, self._hashed = self._hash.digest(), hashlib.sha256(), 0
            if digest != self._wanted:
                raise ValueError("not the source's state")
            self.state = SyncState(received, digest)


class SyncRounds(RoundRunner):
    """It waits at no barrier but the last."""

    def __init__(
        self,
        epoch: Epoch,
        number: int,
        state: SyncState,
        go: Go,
        sender: Sender,
        receiver: Receiver,
    ) -> None:
        digest = digest_with(b"", go)
        super().__init__(epoch, number, digest, sender, receiver)
        self._turn, self.plan = go.turn, epoch.schedule.small
        is_source = epoch.members[epoch.welcome.place.index - 1] == go.source
        self._trader = self._holder = _StateTrader(state, is_source)
        self.released = self._rounds = 3 * self.plan.rounds
        self._exchanges = self._passes(list(epoch.exchanges(self.plan)))

    def _passes(self, of_average: list[Exchange]) -> Iterator[Exchange]:
        trades = [(exchange, _DIGESTS) for exchange in of_average]
        trades += [(exchange, kind) for exchange in of_average for kind in (_WHO_HAS, _STATE)]
        for count, (exchange, kind) in enumerate(trades, 1):
            if exchange and (kind == _DIGESTS or self._holder.is_unequal):
                yield Move(exchange[0].partner, count, kind), exchange[1]
            else:
                yield None

    def _finish(self) -> Finished:
        if not self._holder.has:
            raise MismatchError("the source of this sync is not among its members", field="turn")
        return Finished(self._holder.state)

    def summary(self, finished: Finished, seconds: float) -> Summary:
        return Summary(None, 0, seconds, turn=self._turn)
