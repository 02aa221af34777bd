"""All that an agent must remember in order to keep its word, as plain data in one `Record`.

The machine's parts change the record before they send a message that depends on the change. It
holds no input, no key and no time. A restarted agent has a blank one, unless `journal` has kept
enough of it in a state folder.

The record's promises are the agent's part in recovery, which coordinator/core/ledger.py explains.
It promises each term to one coordinator at most, enters no epoch of a lower term from that
coordinator, and stores the verdicts that it proposes.
"""

import weakref
from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from ...protocol.history import History
from ...protocol.messages import (
    LOST_COUNT,
    Accepted,
    LastEpoch,
    Memory,
    Proposal,
    State,
    StoredJob,
    Summary,
    Welcome,
    recency,
)
from ...protocol.text import unpack_ids
from ...protocol.turns import NO_TURN, Turn
from ...values.contribution import Contribution
from .states import KeptState, Lineage

_MAX_FATES = 1_000


class JobRecord(Struct):
    id: str | None = None
    # The job at whose start it was present. No earlier process with its id has voted in that one.
    founded: str | None = None
    # Whether an average has shown that the job's calls name no turns.
    is_counted: bool = False
    # Whether its program, or else the ring, has last shown that they do.
    is_named: bool = False
    last_epoch: LastEpoch | None = None
    history: History = field(default_factory=History)
    # This agent's summary for `history.latest`, which a new coordinator may have to publish.
    summary: Summary | None = None


class SentTurn(Struct):
    turn: Turn
    members: str


class TurnRecord(Struct):
    """What has become of the agent's named turns."""

    # By epoch: each input that was sent for the current average, and so may yet be committed.
    sent: dict[str, SentTurn] = field(default_factory=dict)
    # True for a turn that has this agent's input, and None for one that may have it.
    fates: dict[Turn, bool | None] = field(default_factory=dict)
    # The newest turn whose fate was dropped to make room.
    forgotten: Turn = NO_TURN

    def note_fate(self, turn: Turn, fate: bool | None) -> None:
        self.fates[turn] = self.fates.get(turn) or fate
        if len(self.fates) > _MAX_FATES:
            del self.fates[oldest := next(iter(self.fates))]
            self.forgotten = max(self.forgotten, oldest)

    def is_open(self, turn: Turn) -> bool:
        return any(sent.turn == turn for sent in self.sent.values())

    def is_counted(self, turn: Turn) -> bool | None:
        """Whether that turn has an input of this agent. None if that cannot be known."""
        if turn in self.fates:
            return self.fates[turn]
        return None if self.is_open(turn) or turn <= self.forgotten else False


class PrivateRecord(Struct):
    """What a private agent has sent. `PrivateEpoch` has the rules."""

    # Its group, which must never change: each id, and its identity in hex if a roster has given
    # one. It is empty with a group size of 1.
    group: tuple[tuple[int, str], ...] = ()
    # Its latest input, the members to which that went first, and the average that it went to.
    latest: weakref.ref[Contribution] | None = None
    members: tuple[int, ...] = ()
    number: int = 0
    # The highest turn for which it has sent any input.
    turn: Turn = NO_TURN


class Step(NamedTuple):
    """The averages whose turns share their first number, such as (k, 0) and (k, 1).

    The first of them that is committed fixes the members. A sum and a count that covered different
    agents would each be right, and yet their ratio wrong.
    """

    number: int
    # Those that may take part. Until they are fixed, they are the members of a loop's sync.
    members: str
    is_fixed: bool

    def has(self, turn: Turn) -> bool:
        return turn.is_average and turn.parts[0] == self.number

    def lost_among(self, members: tuple[int, ...]) -> tuple[int, ...]:
        """The agents by which these members differ from the fixed ones."""
        differing = set(members).symmetric_difference(unpack_ids(self.members))
        return tuple(sorted(differing)) if self.is_fixed else ()


class Record(Struct):
    # How many averages its counted calls have been in, or LOST_COUNT. None if it has no steps.
    steps: int | None
    # The highest term that it has ever promised or entered.
    highest: int = 0
    # The same under the coordinator that it now follows, and whether it has entered that term.
    promised: int = 0
    is_welcomed: bool = False
    # The latest verdict that it was asked to store, until a new epoch makes that needless.
    proposal: Proposal | None = None
    job: JobRecord = field(default_factory=JobRecord)
    turns: TurnRecord = field(default_factory=TurnRecord)
    private: PrivateRecord = field(default_factory=PrivateRecord)
    # The job that it was in before it restarted. That counts only until it is next welcomed.
    restored: StoredJob | None = None
    # A job, and its last average for which a counted private input may have gone out before that.
    counted_before: tuple[str, int] | None = None
    kept: KeptState | None = None
    step: Step | None = None
    lineage: Lineage = field(default_factory=Lineage)

    def forget_coordinator(self) -> None:
        self.promised, self.is_welcomed = 0, False

    def promise(self, term: int) -> bool:
        """Promise this term, if it is higher than all before. True if it was."""
        if term <= self.highest:
            return False
        self.highest, self.promised, self.is_welcomed = term, term, False
        return True

    def store_proposal(self, state: State) -> bool:
        """Store a verdict that is proposed in the promised term. True if it is a new one."""
        job = self.job
        if state.proposal is None or state.term != self.promised or job.id not in (None, state.job):
            return False
        before, job.id = self.proposal, state.job
        self.proposal = Proposal(state.term, state.proposal)
        job.history.note_accepted(state.accepted, job.id)
        return self.proposal != before

    def accept_welcome(self, welcome: Welcome) -> bool:
        """It is from the coordinator that the agent follows. False if it is old or a repeat."""
        if welcome.term < self.promised or (welcome.term == self.promised and self.is_welcomed):
            return False
        self.highest, self.proposal = max(self.highest, welcome.term), None
        self.job.id, self.promised, self.is_welcomed = welcome.job.id, welcome.term, True
        if self.restored and self.restored.id == welcome.job.id:
            self.private.turn = max(self.private.turn, self.restored.turn)
        if (before := self.counted_before) and before[0] == welcome.job.id:
            self.private.number = max(self.private.number, before[1])
        return True

    def memory(
        self, part_bytes: int, has_slept: bool, has_folder: bool, kept: KeptState | None
    ) -> Memory:
        """What a coordinator needs of this record to open the next epoch."""
        return Memory(
            job=self.job.id,
            founded=self.job.founded,
            highest=self.highest,
            promised=self.promised,
            proposal=self.proposal,
            history=self.job.history.spans(part_bytes=part_bytes),
            slept=has_slept,
            steps=self.steps,
            accepted=self.newest_accepted(kept),
            has_folder=has_folder,
            restored=None if self.job.last_epoch else self.restored,
        )

    def newest_accepted(self, kept: KeptState | None) -> Accepted | None:
        """The newer of `kept`, and the state that the agent was told may be committed."""
        job = self.job.id or (self.restored.id if self.restored else None)
        both = (self.job.history.accepted, kept.accepted if kept else None)
        return max(both, key=lambda accepted: recency(accepted, job))

    def lose_count(self) -> None:
        """A call has failed, maybe for this agent alone. Its program may repeat it or move on."""
        if self.steps is not None:
            self.steps = LOST_COUNT

    def for_next_job(self) -> "Record":
        """The program's step goes on and private turns must still rise, but numbers restart."""
        self.lineage.begin_job()
        private = replace(self.private, number=0)
        # The next job may have the same turns again, and cannot tell whether they have counted.
        turns = self.turns
        used = (turns.forgotten, *turns.fates, *(sent.turn for sent in turns.sent.values()))
        record = Record(self.steps, turns=TurnRecord(forgotten=max(used)), private=private)
        return replace(record, kept=self.kept, step=self.step, lineage=self.lineage)
