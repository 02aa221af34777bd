"""How a `sync` chooses one member's state, and gives it to all.

The members pair up as for an average, which joins everyone to everyone. In a first pass they merge
their `Tally`s, so that all end with the same one, and make the same choice. Only if two states
differ is there a second pass, in which each pair says whether it has the chosen state, and one that
has it gives it to one that has not, less what that has kept from an earlier try (`hand_over`).
The coordinator sees no state and no digest.

The last part of this file says what a loop offers to its sync, and what it keeps of the choice.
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
from ...protocol.errors import RefusedError
from ...protocol.fields import Bytes32, Count, Ids, Model, reader, to_json
from ...protocol.messages import Accepted, Summary, Welcome, recency
from ...protocol.text import name_agents, pack_ids, unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import digest_with
from ...values.limits import MAX_STATE_BYTES
from .epoch import Exchange
from .hand_over import HandOver
from .record import Record
from .rounds import RoundRunner, Setup
from .states import MAX_ANCESTORS, KeptState, Rank, SyncState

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
    def __init__(self, setup: Setup, turn: Turn, offer: Offer, hand_over: HandOver) -> None:
        self._epoch, self._number = setup.epoch, setup.number
        self._turn, self._hand_over, self.state = turn, hand_over, offer.state
        agent = self._epoch.members[self._epoch.welcome.place.index - 1]
        own = Candidate(offer.state.digest, offer.state.flaws, str(agent))
        self.tally = Tally(offer.rank, [own], False, offer.wants_step, offer.is_closing)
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

    def __init__(self, setup: Setup, offer: Offer, hand_over: HandOver) -> None:
        assert setup.turn
        super().__init__(setup, digest_with(b"", setup.turn))
        self._is_of_loop, self.plan = offer.is_of_loop, setup.epoch.schedule.small
        self._trader = self._holder = _StateTrader(setup, setup.turn, offer, hand_over)
        self.released = self._rounds = 3 * self.plan.rounds
        passes = _passes(list(setup.epoch.exchanges(self.plan)), self._holder)
        self._exchanges = itertools.chain(passes, itertools.repeat(None))

    def finish(self, seconds: float) -> tuple[Choice, Summary]:
        choice = Choice(self._holder.state, self._holder.tally)
        version = choice.tally.rank.version if self._is_of_loop else None
        return choice, Summary(None, 0, seconds, turn=self._turn, version=version)


class LoopSync(NamedTuple):
    """The input of a loop's sync. The state that it offers depends on what the agent has kept."""

    # The program's starting state, until the loop has had a result.
    start: SyncState | None = None
    # What the step has made of the kept state, if the step was completed.
    stepped: SyncState | None = None
    wants_step: bool = False
    is_closing: bool = False
    last_version: int | None = None
    grace_s: float | None = None

    def is_last(self, choice: Choice) -> bool:
        return self.last_version is not None and choice.tally.rank.version >= self.last_version


def loop_offer(given: LoopSync, base: KeptState | None, record: Record) -> Offer:
    """`base` is the state that the step was run on.

    If an earlier try of this sync has accepted another since, the agent must offer that one.
    """
    if (kept := record.kept) is None:
        assert given.start
        state, rank = given.start, Rank(has_state=not given.start.is_none)
    else:
        stepped = given.stepped if kept is base else None
        state, version = stepped or kept.state, kept.accepted.version + bool(stepped)
        newness, ancestors = recency(kept.accepted, record.job.id), kept.ancestors_in(record.job.id)
        rank = Rank(newness, version, bool(stepped), ancestors, has_state=True)
    return Offer(state, rank, True, given.wants_step, given.is_closing)


def accept(choice: Choice, welcome: Welcome, number: int, record: Record, has_folder: bool) -> None:
    """Keep the chosen state. Raises RefusedError rather than drop one that it does not follow from.

    Within a job, the choice always follows from all that was committed. But a job may have begun
    without this agent, as when the new and empty folders of a grown ring are the first to start.
    """
    rank, job = choice.tally.rank, welcome.job.id
    own = record.kept.ancestors_in(job) if record.kept else ()
    # A full list may have dropped its oldest entries, so only the newest can be looked for in it.
    sought = own[-1:] if len(rank.ancestors) == MAX_ANCESTORS else own
    if not all(_is_reached(ancestor, rank.ancestors) for ancestor in sought):
        raise _refusal(own[-1].version, choice, has_folder)
    accepted = Accepted(job, welcome.term, number, rank.version)
    record.kept = KeptState(accepted, choice.state, rank.ancestors)


def _is_reached(own: Accepted, ancestors: tuple[Accepted, ...]) -> bool:
    """Whether a state with these ancestors has been in the job of `own`, and left it no earlier."""
    return any(
        other.job == own.job and recency(other, None) >= recency(own, None) for other in ancestors
    )


def _refusal(version: int, choice: Choice, has_folder: bool) -> RefusedError:
    """The cure spares the folders of other agents, which may be newer than this agent's."""
    cure = "start this agent again to take the ring's state, or give all a state_dir to keep theirs"
    if has_folder:
        holders = name_agents(unpack_ids(choice.tally.winner().holders))
        cure = (
            "to drop this agent's state, move its state folder away; to drop the ring's, stop the "
            f"ring, move away only the folders that hold it, such as those of {holders}, and start "
            "all agents with forever=True"
        )
    return RefusedError(
        f"this agent holds version {version} of the loop's state, but the ring has gone on without "
        f"that, and is at version {choice.tally.rank.version}; {cure}",
        field="state",
    )
