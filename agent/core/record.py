"""All that an agent must remember in order to keep its word, as plain data in one `Record`.

The machine's parts change the record before they send a message that depends on the change. It
holds no input, no result for the program, no key and no time. A restarted agent has a blank one.
"""

from msgspec import Struct, field
from msgspec.structs import replace

from ...protocol.history import History
from ...protocol.messages import LOST_COUNT, LastEpoch, Proposal, Summary
from ...protocol.turns import NO_TURN, Turn

_MAX_FATES = 1_000


class PromiseRecord(Struct):
    # The highest term that it has ever promised or entered.
    highest: int = 0
    # The latest verdict that it was asked to store, until a new epoch makes that needless.
    proposal: Proposal | None = None


class JobRecord(Struct):
    id: str | None = None
    # The job at whose start it was present. No earlier process with its id has voted in that one.
    founded: str | None = None
    # Whether an average has shown that the job's calls name no turns.
    is_counted: bool = False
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
    # The turn whose result the program got last, and whether it has missed none since its sync.
    holds: Turn | None = None
    is_gapless: bool = True
    # The number that the program's next result must have, for there to be no gap.
    next_number: int = 1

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

    def note_result(self, turn: Turn, number: int) -> None:
        """The program is given the result of this turn, which was average `number`."""
        self.is_gapless = not turn.is_average or (self.is_gapless and number <= self.next_number)
        self.holds, self.next_number = turn, max(self.next_number, number + 1)


class PrivateRecord(Struct):
    """What a private agent has sent. agent/private/inputs.py has the rules."""

    # The sets of members to which its latest input went, and the average that it first went to.
    sets: list[tuple[int, ...]] = field(default_factory=list)
    number: int = 0
    # The highest turn for which it has sent any input.
    turn: Turn = NO_TURN


class Record(Struct):
    # How many averages its counted calls have been in, or LOST_COUNT. None if it has no steps.
    steps: int | None
    promises: PromiseRecord = field(default_factory=PromiseRecord)
    job: JobRecord = field(default_factory=JobRecord)
    turns: TurnRecord = field(default_factory=TurnRecord)
    private: PrivateRecord = field(default_factory=PrivateRecord)

    def lose_count(self) -> None:
        """A call has failed, maybe for this agent alone. Its program may repeat it or move on."""
        if self.steps is not None:
            self.steps = LOST_COUNT

    def for_next_job(self) -> "Record":
        """The program's loop goes on and private turns must still rise, but numbers restart."""
        return Record(self.steps, private=replace(self.private, number=0))
