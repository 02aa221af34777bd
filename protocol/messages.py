"""Every message of the protocol; docs/protocol.md says who sends which, and when.

Control messages state where their sender stands rather than what just happened, so any one of
them may be lost or repeated. A `stamp` is the sender's own clock in microseconds, strictly rising.
An `echo` returns a stamp to its owner, which proves that the sender was alive after that moment.
"""

import functools
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue

from . import errors
from .addresses import MAX_AGENTS
from .errors import RingError, WithdrawnError
from .specs import BarrierMode, Operation, ScheduleName, Spec, Topology
from .text import id_ranges, name_agents, printable, unpack_ids

VERSION = 1
# Counts the additions to this version. An agent says which it knows, and is asked for no others.
REVISION = 3
# The first in which an agent obeys a welcome's `unasked` and `part_bytes`.
PACED_REVISION = 2
# The first that knows slices, grids, direct links and private averages.
WAYS_REVISION = 3
MAX_NAME_LENGTH = 64
MAX_COLLUDERS = 100
# What sealing adds to a message between private agents.
SEALING_BYTES = 35
MAX_MESSAGE_BYTES = 128_000
CHUNK_BYTES = 120_000
# How many chunks may be on their way over one link.
WINDOW = 8
# The same for a direct link, and how many of those may travel as one message.
DIRECT_WINDOW = 16
DIRECT_RUN = 4
MAX_DIRECT_BYTES = DIRECT_RUN * CHUNK_BYTES + 200

_MAX_TEXT = 1_500
_MAX_NAMED = 100


@functools.lru_cache(maxsize=64)
def _ascending(packed: str) -> str:
    last = 0
    for run in id_ranges(packed):
        if not last < run.start < run.stop <= MAX_AGENTS + 1:
            raise ValueError("not ascending ids")
        last = run.stop - 1
    return packed


Token = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Count = Annotated[int, Field(ge=0, lt=2**63)]
AgentId = Annotated[int, Field(ge=1, le=MAX_AGENTS)]
Colluders = Annotated[int, Field(ge=0, le=MAX_COLLUDERS)]
Color = Literal[1, 2, 3]
Text = Annotated[str, Field(max_length=_MAX_TEXT), AfterValidator(lambda text: printable(text))]
Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(printable)]
Seconds = Annotated[float, Field(ge=0)]
Ids = Annotated[
    str,
    Field(pattern=r"^([0-9]{1,5}(-[0-9]{1,5})?(,[0-9]{1,5}(-[0-9]{1,5})?)*)?$"),
    AfterValidator(_ascending),
]

_ERRORS = {
    kind._code: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, RingError) and "_code" in vars(kind)
}


class _Model(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class Fault(_Model):
    """An error on its way between processes."""

    code: Text
    message: Text
    agents: Annotated[tuple[Count, ...], Field(max_length=MAX_AGENTS)] = ()
    number: Count | None = None
    round: Count | None = None
    field: Text | None = None
    topic: Text | None = None

    @classmethod
    def of(cls, error: RingError) -> Self:
        return cls(
            code=error._code,
            message=printable(printable(str(error)), _MAX_TEXT),
            agents=error.agents,
            number=error.number,
            round=error.round,
            field=error.field,
            topic=error.topic,
        )

    @classmethod
    def withdrawn(cls, agent: int, reason: str) -> Self:
        return cls.of(WithdrawnError(f"agent {agent} withdrew, since {reason}", agents=(agent,)))

    @classmethod
    def timed_out(cls, awaited: tuple[int, ...]) -> Self:
        """It does not say whose timeout ran out, so that all who time out have the same error."""
        message = f"timed out waiting for {name_agents(awaited) if awaited else 'the ring'}"
        return cls.of(WithdrawnError(message, agents=awaited[:_MAX_NAMED], field="timeout"))

    @property
    def is_timeout(self) -> bool:
        return (self.code, self.field) == (WithdrawnError._code, "timeout")

    def at(self, number: int | None) -> Self:
        """The same fault, as that of average `number`."""
        text = self.message.removeprefix(f"average {self.number}: ")
        message = printable(f"average {number}: {text}", _MAX_TEXT) if number else text
        return self.model_copy(update={"message": message, "number": number})

    def error(self) -> RingError:
        facts = self.model_dump(exclude={"code", "message"})
        return _ERRORS.get(self.code, RingError)(self.message, **facts)


class Summary(_Model):
    """An agent's result as the coordinator gets it: whole, or a few figures if it is large."""

    value: JsonValue
    rounds: Count
    seconds: float
    large: bool = False
    operation: Operation = "average"
    tag: Text | None = None
    # A private agent that does not share its result gives no `value` and no `tag`.
    withheld: bool = False


class Verdict(_Model):
    """The one outcome of an average: committed, or failed with `fault`."""

    epoch: Token
    number: Count
    members: Ids
    fault: Fault | None = None


class Span(_Model):
    """The averages that one epoch decided: from number `first` to the verdict `last`."""

    first: Count
    last: Verdict


class Proposal(_Model):
    """A verdict that a coordinator means to give on behalf of an earlier one."""

    term: Count
    verdict: Verdict


class Memory(_Model):
    """What an agent between epochs has promised, and what it keeps for the ring."""

    job: Token | None = None
    highest: Count = 0
    promised: Count = 0
    proposal: Proposal | None = None
    history: list[Span] = []
    slept: bool = False


class Past(_Model):
    """The epoch in which an agent has stopped working, and the newest verdict that it knows."""

    term: Count
    members: Ids
    verdict: Verdict | None = None
    summary: Summary | None = None


class SignedKey(_Model):
    """The X25519 key of one incarnation of a private agent. An identity may sign it."""

    id: AgentId
    key: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    signature: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")] | None = None


class Profile(_Model):
    """What an agent says of itself once for each epoch."""

    name: Name | None = None
    listens: bool = False
    # A private agent has all three. `needs` is the fewest members with whom it will average.
    key: SignedKey | None = None
    colluders: Colluders = 0
    needs: Count = 0


class Note(_Model):
    """Of one agent: the seconds since the coordinator heard it, and since its latest reading."""

    id: AgentId
    name: Name | None = None
    heard_s: Seconds = 0.0
    age_s: Seconds | None = None


class LinkCensus(_Model):
    """How many pairs of partners trade directly and how many through the broker, and which."""

    direct: Count = 0
    relayed: Count = 0
    # As many of each as fit.
    direct_pairs: list[tuple[AgentId, AgentId]] = []
    relayed_pairs: list[tuple[AgentId, AgentId]] = []


class Status(_Model):
    """The ring as a whole, for agents that wait to get in and for `ringavg status`."""

    size: AgentId
    beat_s: Annotated[float, Field(gt=0)]
    phase: Literal["joining", "idle", "input", "exchanging"]
    joined: Ids = ""
    waiting_for: Ids = ""
    silent: Ids = ""
    round: Count = 0
    rounds: Count = 0
    # The agents that stand aside for want of a fresh reading.
    stale: Ids = ""
    private: bool = False
    # In heartbeats only. `noted` agents have a note; if they do not all fit, they take turns.
    notes: tuple[Note, ...] = ()
    noted: Count = 0
    links: LinkCensus | None = None

    def holdup(self, number: int) -> str | None:
        """A line for the log on whom the ring waits for, unless it is simply at work."""
        if self.silent:
            return f"average {number}: no word from {name_agents(unpack_ids(self.silent))}"
        if not self.waiting_for or self.phase == "exchanging":
            return None
        names = name_agents(unpack_ids(self.waiting_for))
        if self.phase == "joining":
            return f"waiting for {names} to join"
        if stale := self.stale and {*unpack_ids(self.stale)} & {*unpack_ids(self.waiting_for)}:
            return f"average {number}: waiting for a fresh reading at {name_agents(stale)}"
        return f"average {number}: waiting for the input of {names}"


class Report(_Model):
    """Agent to coordinator. One message serves to join, to reach a barrier and to leave."""

    incarnation: Token
    stamp: Count
    revision: Count = 0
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
    past: Past | None = None
    memory: Memory | None = None
    profile: Profile | None = None
    # The partners to which it has a direct link, if that is news.
    direct: Ids | None = None
    aside: bool = False
    returning: bool = False
    age_s: Seconds | None = None
    leaving: bool = False
    reason: Text | None = None

    def stands_at(self, verdict: Verdict | None) -> bool:
        """Whether `verdict` is the one that this agent is waiting for."""
        return (
            verdict is not None
            and self.final
            and (self.epoch, self.number) == (verdict.epoch, verdict.number)
        )


class State(_Model):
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
    verdict: Verdict | None = None
    status: Status | None = None
    closed: bool = False


class Welcome(_Model):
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
    colors: tuple[Color, Color]
    barrier: BarrierMode
    chunk_bytes: Annotated[int, Field(ge=1, le=CHUNK_BYTES)]
    beat_s: Annotated[float, Field(gt=0)]
    verdict: Verdict | None = None
    job: Token | None = None
    history: list[Span] = []
    newcomers: Ids = ""
    # The lowest revision among the members.
    revision: Count = 0
    # How many chunks of an estimate are sent before the neighbour asks for any.
    unasked: Annotated[int, Field(ge=1, le=WINDOW)] = WINDOW
    # The most that one growing part of a message may take, or 0; see `budget`.
    part_bytes: Count = 0
    topology: Topology = "ring"
    # The partners to which this agent should make a direct link.
    direct: Ids = ""
    # In a private ring: how many colluders it guards against, and the keys that this agent needs.
    colluders: Colluders = 0
    keys: tuple[SignedKey, ...] = ()


class Dismiss(_Model):
    """Coordinator to one agent: it may go, or with `fault` it must."""

    coordinator: Token
    to: Token
    fault: Fault | None = None
    verdict: Verdict | None = None


class Claim(_Model):
    """Between coordinators. One that is answered by a higher rank gives way."""

    coordinator: Token
    term: Count
    started: float
    to: Token | None = None


class _OfExchange(_Model):
    epoch: Token
    number: Count
    step: Count


class Want(_OfExchange):
    """To a neighbour: send these chunks. With none, the whole estimate has arrived."""

    chunks: Annotated[list[Count], Field(max_length=DIRECT_WINDOW)]


class Probe(_OfExchange):
    """To a neighbour whose chunks are overdue: have you sent them?"""

    serial: Count


class Sent(_OfExchange):
    """The answer to a probe. It is sent after the chunks, so any not yet received are lost."""

    serial: Count


class Describe(_Model):
    """To a neighbour whose digest differs: what this agent is averaging."""

    epoch: Token
    number: Count
    spec: Spec
    bound: float | None = None


class Chunk(NamedTuple):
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
