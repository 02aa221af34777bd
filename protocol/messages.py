"""Every message of the protocol. docs/protocol.md follows those of a counted average.

A control message says where its sender stands, not what has just happened, so any one of them may
be lost or repeated. A `stamp` is the sender's own clock in microseconds, strictly rising. An `echo`
returns a stamp to its owner, which proves that the sender was alive after that moment.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct

from .faults import Fault
from .fields import (
    AgentId,
    Bytes32,
    Colluders,
    Count,
    Frozen,
    Ids,
    Model,
    Name,
    Seconds,
    Text,
    Token,
    check_depth,
)
from .specs import BarrierMode, Color, Operation, ScheduleName, Spec, Topology
from .status import Status
from .turns import Turn

VERSION = 2
# What sealing adds to a message between private agents.
SEALING_BYTES = 35
MAX_MESSAGE_BYTES = 128_000
CHUNK_BYTES = 120_000
# How many chunks may be on their way over one link. Only the first goes unasked.
WINDOW = 8
# On a direct link, a run of this many chunks travels as one message. `WINDOW` such messages may be
# on their way, which is as many as an agent keeps if they come early.
DIRECT_RUN = 4
DIRECT_WINDOW = WINDOW * DIRECT_RUN
# The length of a run on a quick link, where fewer messages save CPU time.
LONG_RUN = 18
MAX_DIRECT_BYTES = LONG_RUN * CHUNK_BYTES + 200
# Stands for the count of steps of an agent that no longer knows which step its program is at.
LOST_COUNT = -1
# A coordinator counts its terms on within one ballot, and a takeover begins the next.
TERMS_IN_BALLOT = 10**9

# How an agent has come to have no input for a named turn.
Lapse = Literal["skipped", "input refused", "late"]


class Summary(Model):
    """An agent's result as the coordinator gets it: whole, or a few figures if it is large."""

    value: Any
    rounds: Count
    seconds: float
    large: bool = False
    operation: Operation = "average"
    tag: Text | None = None
    # A private agent that does not share its result gives no `value` and no `tag`.
    withheld: bool = False
    turn: Turn | None = None
    # In the sync of a loop: the version of the state that the members have accepted.
    version: Count | None = None

    def __post_init__(self) -> None:
        if isinstance(self.value, dict | list):
            check_depth(self.value)


class Verdict(Model):
    """The one outcome of an average: committed, or failed with `fault`.

    One with no members is a gap. It stands for whatever may have been decided before a restart.
    """

    epoch: Token
    number: Count
    members: Ids
    fault: Fault | None = None
    # Where turns are named: the newest that is committed, which is this one unless it failed.
    turn: Turn | None = None

    @property
    def is_gap(self) -> bool:
        return not self.members


class Accepted(Struct, array_like=True, forbid_unknown_fields=True, frozen=True, order=True):
    """The sync in which a loop's state was accepted, and that state's version."""

    job: Token
    term: Count
    number: Count
    version: Count


def recency(accepted: Accepted | None, job: str | None) -> tuple[int, ...]:
    """Orders a loop's states as this job must. Its own are the newest, in the order of their syncs.

    The terms of two jobs may not compare, so the states of other jobs go by version first.
    """
    if accepted is None:
        return ()
    sync = (accepted.term, accepted.number)
    return (1, *sync) if accepted.job == job else (0, accepted.version, *sync)


class Notice(NamedTuple):
    """Why this turn has no result, for all its callers or for those that the fault names."""

    turn: Turn
    fault: Fault


class Span(Model):
    """The averages that one epoch decided: from number `first` to the verdict `last`."""

    first: Count
    last: Verdict


class Voters(Model):
    """A coordinator needs a `quorum` of these agents to take the job over."""

    ids: Ids
    quorum: AgentId
    # How many of them an average may go without.
    spare: Count = 0


class Proposal(Model):
    """A verdict that a coordinator means to give on behalf of an earlier one."""

    term: Count
    verdict: Verdict


class StoredJob(Frozen, frozen=True):
    """What an agent's state folder holds of its job."""

    id: Token
    # Of its latest epoch.
    term: Count
    voters: tuple[Voters, ...]
    # It has worked on no average past this number, and helped to commit no turn past this one.
    number: Count
    turn: Turn
    # Whether its program then came to its end.
    done: bool = False


class Memory(Model):
    """What an agent between epochs has promised, and what it remembers of its job."""

    job: Token | None = None
    # The job at whose start it was present, even if it was never welcomed.
    founded: Token | None = None
    # The highest term that it has promised to any coordinator, and to the one that it follows.
    highest: Count = 0
    promised: Count = 0
    proposal: Proposal | None = None
    history: list[Span] = []
    # Whether it was paused for so long that its job may have ended meanwhile.
    slept: bool = False
    # How many averages its counted calls have been in, if its program has steps.
    steps: Annotated[int, Meta(ge=LOST_COUNT, le=2**62)] | None = None
    # The newest state of a loop that it holds, or has been told may be committed.
    accepted: Accepted | None = None
    # Whether it has a state folder, and what it has found there, until its first welcome.
    has_folder: bool = False
    restored: StoredJob | None = None


class LastEpoch(Model):
    """The epoch in which an agent has stopped working, and the newest verdict that it knows."""

    term: Count
    members: Ids
    voters: tuple[Voters, ...]
    verdict: Verdict | None = None
    summary: Summary | None = None


class SignedKey(Model):
    """The X25519 key of one incarnation of a private agent. An identity may sign it."""

    id: AgentId
    key: Bytes32
    # The fewest members with whom it averages, the size of its groups, and the mark of its roster.
    needs: AgentId
    group_size: AgentId
    roster: Bytes32 | None = None
    signature: Annotated[bytes, Meta(min_length=64, max_length=64)] | None = None


class Profile(Model):
    """What an agent says of itself once for each epoch."""

    name: Name | None = None
    listens: bool = False
    # A private agent has all three. `needs` is the fewest members with whom it will average.
    key: SignedKey | None = None
    colluders: Colluders = 0
    needs: Count = 0


class Position(Frozen, frozen=True):
    """How far an agent has come with average `number`."""

    epoch: Token | None = None
    number: Count = 0
    # The rounds that it has done, and their total if that is more than a small value takes.
    round: Count = 0
    rounds: Count = 0
    # Whether it stands at the last barrier, with its `summary` or with the ring's `fault`. One that
    # has a summary and is not final is writing to its state folder.
    final: bool = False
    fault: Fault | None = None
    summary: Summary | None = None


class InLoop(Frozen, frozen=True):
    """What the sync of a loop adds to a call."""

    accepted: Accepted | None = None
    # The grace that suits the loop's timeout, for a coordinator that was given none.
    grace_s: Seconds | None = None
    # The loop is over, and this sync waits for any agent that has yet to get the last state.
    closing: bool = False


class Call(Frozen, frozen=True):
    """The program's call, as far as the coordinator must know of it."""

    # Whether a call has yet to have its turn, and whether a counted one has timed out.
    entered: bool = False
    expired: bool = False
    # Where turns are named: the turn of the latest call.
    turn: Turn | None = None
    # Whether the call waits for `go`.
    held: bool = False
    # Whether the agent has used its one input for this epoch and number, but not for this call.
    spent: bool = False
    # Equal for two calls of one turn if they can be averaged together.
    digest: Count = 0
    # Within a step: the agents that have been in all its earlier calls.
    among: Ids = ""
    # Whether the value is so large that its chunks may hold up heartbeats.
    large: bool = False
    # In a sync: the state has not reached this agent in time, so it is let in only if it is needed.
    sits_out: bool = False
    # In a sync that has a state: the turn whose result it got last, whether it has missed none
    # since its last sync, and the newest turn that its state has seen.
    holds: Turn | None = None
    gapless: bool = False
    seen: Turn | None = None
    loop: InLoop | None = None
    # Why it has no input for `turn`, or why it stands aside.
    excuse: Text | None = None
    lapse: Lapse | None = None

    @property
    def is_closing(self) -> bool:
        """Such a caller has its loop's last state, and loses nothing if the others have gone."""
        return self.loop is not None and self.loop.closing


class Reading(Frozen, frozen=True):
    """The latest reading of an agent that is a sensor."""

    # It has no fresh reading; or it has one again, and waits for a new epoch.
    aside: bool = False
    returning: bool = False
    age_s: Seconds | None = None
    # 1 if the reading is one number, and else a hash of its keys and shapes.
    form: Count = 0


NO_READING = Reading()


class Links(Model):
    """An agent's links to its partners. The last four fields tell a dead link from a slow one."""

    # The partners to which it has a direct link, if that is news.
    direct: Ids | None = None
    # The partner that it waits for, the chunks that have come, and the probes since it last spoke.
    waiting_for: AgentId | None = None
    chunks: Count = 0
    unanswered: Count = 0
    # When that partner's latest chunk came, as a stamp of the coordinator.
    alive_at: Count = 0


class Leaving(Model):
    """With no `reason`, the agent leaves in good order."""

    reason: Text | None = None


class Report(Model):
    """Agent to coordinator. One message serves to join, to reach a barrier and to leave."""

    incarnation: Token
    stamp: Count
    # The coordinator that it follows, that one's newest stamp, and how often it has changed it.
    coordinator: Token | None = None
    echo: Count = 0
    joins: Count = 0
    # Whether it wants a `State` in answer.
    ask: bool = False
    position: Position = Position()
    call: Call = Call()
    reading: Reading = NO_READING
    links: Links | None = None
    # These three are sent between epochs only.
    memory: Memory | None = None
    past: LastEpoch | None = None
    profile: Profile | None = None
    leaving: Leaving | None = None
    # Whether it waits for the hub for ever.
    forever: bool = False

    @property
    def reason(self) -> str | None:
        return self.leaving.reason if self.leaving else None


class State(Model):
    """Coordinator to all, or to the incarnation `to`: heartbeat, barrier release and verdict."""

    coordinator: Token
    stamp: Count
    to: Token | None = None
    echo: Count = 0
    ask: bool = False
    epoch: Token | None = None
    number: Count = 0
    # The round that the members may begin.
    released: Count = 0
    # Why the average fails, and whether a later coordinator could still commit it.
    fault: Fault | None = None
    unconfirmed: bool = False
    # Between epochs: the term to promise, and any verdict to store.
    term: Count = 0
    proposal: Verdict | None = None
    accepted: Accepted | None = None
    job: Token | None = None
    # With `term`: the job has had no epoch yet.
    founding: bool = False
    verdict: Verdict | None = None
    status: Status | None = None
    closed: bool = False
    # The turn that the members are to send now.
    go: Turn | None = None
    # In an answer: the epoch that decided the agent's number, and any failure of its turn.
    decided: Span | None = None
    missed: Notice | None = None
    # Why some that have called the latest turn are left out of it.
    left_out: tuple[Notice, ...] = ()


class Place(Model):
    """Where one agent stands in an epoch. In the paper, `size` is m and `index` is i."""

    size: AgentId
    index: AgentId
    # The ids of Pre(i) and Post(i), and the colours of its links to those two.
    pre: AgentId
    post: AgentId
    colors: tuple[Color, Color]
    # The partners to which it should make a direct link.
    direct: Ids = ""
    # In a private ring: the keys of those with whom it trades or shares a mask.
    keys: tuple[SignedKey, ...] = ()
    # The `form` of the reading with which it was let in.
    form: Count = 0


class Rules(Model):
    """How all the members of an epoch are to work."""

    schedule: ScheduleName
    topology: Topology
    barrier: BarrierMode
    chunk_bytes: Annotated[int, Meta(ge=1, le=CHUNK_BYTES)]
    beat_s: Annotated[float, Meta(gt=0)]
    # The most that one growing part of a message may take, or 0; see `budget`.
    part_bytes: Count = 0
    # How many colluders a private ring guards against.
    colluders: Colluders = 0
    # After a verdict, a named call need not wait for `go`, and is reported only after this long.
    eager_s: Seconds = 0.0


class Job(Model):
    """The job that an epoch continues."""

    id: Token
    voters: tuple[Voters, ...]
    history: list[Span] = []
    # Whether an average has shown that its calls are counted.
    counted: bool = False
    # How many averages a member that is in step has been in before this epoch.
    steps: Count = 0
    # The newest state of a loop that may be committed.
    accepted: Accepted | None = None


class Welcome(Model):
    """Coordinator to one agent: it is a member of a new epoch, which begins at average `number`."""

    coordinator: Token
    to: Token
    joins: Count
    epoch: Token
    term: Count
    number: Count
    members: Ids
    place: Place
    rules: Rules
    job: Job
    verdict: Verdict | None = None
    newcomers: Ids = ""
    go: Turn | None = None


class Dismiss(Model):
    """Coordinator to one agent: it may go, or with `fault` it must."""

    coordinator: Token
    to: Token
    fault: Fault | None = None
    verdict: Verdict | None = None


class Claim(Model):
    """Between coordinators. A leader gives way to a higher term, or to an earlier start.

    One that has lost its agents also gives way to a rival that runs another job.
    """

    coordinator: Token
    term: Count
    started: float
    to: Token | None = None
    # A standby claims nothing, and asks who leads. "ended" is the ring's end, with any `fault`.
    role: Literal["leading", "standby", "closed", "ended"] = "leading"
    fault: Fault | None = None
    # The job that it runs, while enough agents answer it.
    job: Token | None = None
    # Between a standby and the leader: where the sender runs, and the leader's flags.
    name: Name | None = None
    flags: dict[Name, Name] = {}


class _OfExchange(Model):
    epoch: Token
    number: Count
    exchange: Count


class Want(_OfExchange):
    """To a neighbour: send these chunks. With none, the whole estimate has arrived."""

    chunks: Annotated[list[Count], Meta(max_length=DIRECT_WINDOW)]


class Probe(_OfExchange):
    """To a neighbour whose chunks are overdue: have you sent them?"""

    serial: Count


class Sent(_OfExchange):
    """The answer to a probe. It is sent after the chunks, so any not yet received are lost."""

    serial: Count


class Describe(Model):
    """To a neighbour whose digest differs: what this agent is averaging."""

    epoch: Token
    number: Count
    spec: Spec
    bound: float | None = None
    precision: Name = "float64"
    turn: Turn | None = None


class Unopened:
    """The data of a long chunk as a direct link has received it, which is still sealed.

    `open_into` gives False if it was damaged. The room may then hold anything.
    """

    def __init__(self, size: int, open_into: Callable[[memoryview], bool]) -> None:
        self._size, self.open_into = size, open_into

    def __len__(self) -> int:
        return self._size


class Chunk(Struct, gc=False):
    """To a neighbour: part of an estimate. On a direct link it may span several positions.

    `exchange` tells apart the estimates of one average. On the paper's ring it is the step k.
    """

    epoch: str
    number: int
    exchange: int
    digest: bytes
    total_bytes: int
    position: int
    # In a narrow precision, the estimate's weight. Otherwise 0.
    weight: float
    data: bytes | memoryview | Unopened


Control = Report | State | Welcome | Dismiss | Claim | Want | Probe | Sent | Describe
Message = Control | Chunk
