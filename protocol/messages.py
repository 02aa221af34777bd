"""Every message of the protocol; docs/protocol.md says who sends which, and when.

Control messages state where their sender stands rather than what just happened, so any one of
them may be lost or repeated. A `stamp` is the sender's own clock in microseconds, strictly rising.
An `echo` returns a stamp to its owner, which proves that the sender was alive after that moment.
"""

from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct

from .faults import Fault
from .fields import (
    AgentId,
    Bytes32,
    Colluders,
    Color,
    Count,
    Ids,
    Model,
    Name,
    Seconds,
    Text,
    Token,
    check_depth,
)
from .specs import BarrierMode, Operation, ScheduleName, Spec, Topology
from .status import Status
from .turns import Turn

VERSION = 2
# What sealing adds to a message between private agents.
SEALING_BYTES = 35
MAX_MESSAGE_BYTES = 128_000
CHUNK_BYTES = 120_000
# How many chunks may be on their way over one link. Only the first goes unasked.
WINDOW = 8
# On a direct link, this many may travel as one message. Its window holds `WINDOW` such messages,
# which is as many as an agent keeps if they come early.
DIRECT_RUN = 4
DIRECT_WINDOW = WINDOW * DIRECT_RUN
# So many on a quick link, since fewer messages take less CPU time.
LONG_RUN = 18
MAX_DIRECT_BYTES = LONG_RUN * CHUNK_BYTES + 200
# In place of a count of steps: the agent cannot know its program's step.
LOST_COUNT = -1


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

    def __post_init__(self) -> None:
        if type(self.value) is not float:
            check_depth(self.value)


class Verdict(Model):
    """The one outcome of an average: committed, or failed with `fault`."""

    epoch: Token
    number: Count
    members: Ids
    fault: Fault | None = None
    # Where turns are named: the newest that is committed, which is this one unless it failed.
    turn: Turn | None = None


class Go(Struct, array_like=True, forbid_unknown_fields=True, frozen=True):
    """The turn that the members are to work at now. For a sync, whose state all are to get."""

    turn: Turn
    source: Count = 0


class Notice(NamedTuple):
    """Why this turn has no result, for all its callers or for those that the fault names."""

    turn: Turn
    fault: Fault


class Span(Model):
    """The averages that one epoch decided: from number `first` to the verdict `last`."""

    first: Count
    last: Verdict


class Voters(Model):
    """It takes a `quorum` of these agents to take the job over; see coordinator/core/voters.py."""

    ids: Ids
    quorum: AgentId


class Proposal(Model):
    """A verdict that a coordinator means to give on behalf of an earlier one."""

    term: Count
    verdict: Verdict


class AcceptorState(Model):
    """What an agent between epochs has promised, and what it keeps for the ring."""

    job: Token | None = None
    # The job at whose start it was present, even if it was never welcomed.
    founded: Token | None = None
    highest: Count = 0
    promised: Count = 0
    proposal: Proposal | None = None
    history: list[Span] = []
    slept: bool = False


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
    # The fewest members with whom it averages, and the mark of its roster.
    needs: AgentId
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


class Report(Model):
    """Agent to coordinator. One message serves to join, to reach a barrier and to leave."""

    incarnation: Token
    stamp: Count
    coordinator: Token | None = None
    echo: Count = 0
    joins: Count = 0
    ask: bool = False
    epoch: Token | None = None
    number: Count = 0
    entered: bool = False
    round: Count = 0
    # How many the average at hand takes, where that depends on the value.
    rounds: Count = 0
    waiting_for: AgentId | None = None
    chunks: Count = 0
    unanswered: Count = 0
    final: bool = False
    expired: bool = False
    fault: Fault | None = None
    summary: Summary | None = None
    past: LastEpoch | None = None
    memory: AcceptorState | None = None
    profile: Profile | None = None
    # With `memory`: how many averages its counted calls have been in, if its program has steps.
    steps: Annotated[int, Meta(ge=LOST_COUNT, le=2**62)] | None = None
    # The partners to which it has a direct link, if that is news.
    direct: Ids | None = None
    aside: bool = False
    returning: bool = False
    age_s: Seconds | None = None
    # Of a sensor: 1 if its reading is one number, and else a mark of its keys and shapes.
    form: Count = 0
    leaving: bool = False
    reason: Text | None = None
    # It never gives up on the hub.
    forever: bool = False
    # Where turns are named: that of its latest call, in which it still waits if it has `entered`.
    turn: Turn | None = None
    # Equal for two calls of that turn if they can be averaged together.
    digest: Count = 0
    # It waits for `go`; or its input for this epoch and number is not that of a waiting call.
    held: bool = False
    spent: bool = False
    # Why it has no input for `turn`, or why it stands aside.
    excuse: Text | None = None
    # In a sync: the turn whose result it got last, and whether it has missed none since its sync.
    holds: Turn | None = None
    gapless: bool = False

    @property
    def joins_next_job(self) -> bool:
        """A sensor does so in any case, as it has nothing to lose with a job."""
        return bool(self.forever or self.form or self.aside)

    def stands_at(self, verdict: Verdict | None) -> bool:
        """Whether `verdict` is the one that this agent is waiting for."""
        return (
            verdict is not None
            and self.final
            and (self.epoch, self.number) == (verdict.epoch, verdict.number)
        )


class State(Model):
    """Coordinator to all, or to the incarnation `to`: heartbeat, barrier release and verdict."""

    coordinator: Token
    stamp: Count
    to: Token | None = None
    echo: Count = 0
    ask: bool = False
    epoch: Token | None = None
    number: Count = 0
    released: Count = 0
    fault: Fault | None = None
    unconfirmed: bool = False
    term: Count = 0
    proposal: Verdict | None = None
    job: Token | None = None
    # With `term`: the job has had no epoch yet.
    founding: bool = False
    verdict: Verdict | None = None
    status: Status | None = None
    closed: bool = False
    go: Go | None = None
    # In an answer: the epoch that decided the agent's number, and any failure of its turn.
    decided: Span | None = None
    missed: Notice | None = None
    # The agents whose values differ from the rest's in the latest turn.
    odd: Notice | None = None


class Welcome(Model):
    """Coordinator to one agent: its place in a new epoch."""

    coordinator: Token
    to: Token
    joins: Count
    epoch: Token
    term: Count
    number: Count
    members: Ids
    size: AgentId
    place: AgentId
    pre: AgentId
    post: AgentId
    schedule: ScheduleName
    topology: Topology
    colors: tuple[Color, Color]
    barrier: BarrierMode
    chunk_bytes: Annotated[int, Meta(ge=1, le=CHUNK_BYTES)]
    beat_s: Annotated[float, Meta(gt=0)]
    job: Token
    voters: tuple[Voters, ...]
    verdict: Verdict | None = None
    history: list[Span] = []
    newcomers: Ids = ""
    # The most that one growing part of a message may take, or 0; see `budget`.
    part_bytes: Count = 0
    # The partners to which this agent should make a direct link.
    direct: Ids = ""
    # In a private ring: how many colluders it guards against, and the keys that this agent needs.
    colluders: Colluders = 0
    keys: tuple[SignedKey, ...] = ()
    # Whether an average has shown that this job's calls are counted.
    counted: bool = False
    # How many averages the counted calls of a member that is in step have been in, before `number`.
    steps: Count = 0
    go: Go | None = None
    # After a verdict, a named call need not wait for `go`, and is reported only after this long.
    eager_s: Seconds = 0.0
    # The `form` with which this agent was let in.
    form: Count = 0


class Dismiss(Model):
    """Coordinator to one agent: it may go, or with `fault` it must."""

    coordinator: Token
    to: Token
    fault: Fault | None = None
    verdict: Verdict | None = None


class Claim(Model):
    """Between coordinators. One that is answered by a higher rank gives way."""

    coordinator: Token
    term: Count
    started: float
    to: Token | None = None
    # A standby claims nothing, and asks who leads. "ended" is the ring's end, with any `fault`.
    role: Literal["leading", "standby", "closed", "ended"] = "leading"
    fault: Fault | None = None
    # Between a standby and the leader: where the sender runs, and the leader's flags.
    name: Name | None = None
    flags: dict[Name, Name] = {}


class _OfExchange(Model):
    epoch: Token
    number: Count
    step: Count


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


class Chunk(Struct, gc=False):
    """To a neighbour: part of an estimate. On a direct link it may span several positions."""

    epoch: str
    number: int
    step: int
    digest: bytes
    total_bytes: int
    position: int
    data: bytes | memoryview


Control = Report | State | Welcome | Dismiss | Claim | Want | Probe | Sent | Describe
Message = Control | Chunk
