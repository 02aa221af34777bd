"""What a heartbeat says of the ring, for waiting agents, `ringavg status` and the dashboard."""

from typing import Annotated, Literal

from msgspec import Meta

from .fields import AgentId, Count, Ids, Model, Name, Seconds, Text
from .groups import Groups
from .text import name_agents, printable, unpack_ids
from .turns import Turn

MAX_COORDINATORS = 16
MAX_PEERS = 32
LINK_REPORT_S = 1.0
# How many calls of one step are told apart.
MAX_CALLS = 12
MAX_REASON_LENGTH = 200

# Why an agent was left out: its kind, and any detail after a comma, as in "skipped, it is cold".
Reason = str
# The kinds for which an agent that is up may be left out.
LAPSES = ("late", "skipped", "input refused", "different", "stranded")


def reason_of(kind: str, detail: str | None) -> Reason:
    return printable(f"{kind}, {detail}", MAX_REASON_LENGTH) if detail else kind


def kind_of(reason: Reason) -> str:
    return reason.partition(",")[0]


class Note(Model):
    """Of one agent: the seconds since the coordinator heard it, and since its latest reading."""

    id: AgentId
    name: Name | None = None
    heard_s: Seconds = 0.0
    age_s: Seconds | None = None
    # Why it is stale, or the `Reason` for which it is among those `left_out`.
    reason: Text | None = None


class LinkCensus(Model):
    """How many pairs of partners trade directly and how many through the broker, and which."""

    direct: Count = 0
    relayed: Count = 0
    # As many of each as fit.
    direct_pairs: list[tuple[AgentId, AgentId]] = []
    relayed_pairs: list[tuple[AgentId, AgentId]] = []


class Coordinators(Model):
    """Where the coordinators run. Under a limit on messages, standbys are only counted."""

    leader: Name
    standing_by: Count = 0
    standbys: tuple[Name, ...] = ()


class PeerState(Model):
    """A link of a mesh, seen from the dialling end. `member` last answered at `address`."""

    address: Text
    member: Count | None = None
    up: bool = False


class LinkReport(Model):
    """From each process of a mesh to the viewers."""

    member: Count
    process: Name
    peers: Annotated[tuple[PeerState, ...], Meta(max_length=MAX_PEERS)] = ()


class Failure(Model):
    """The newest failure, for as long as the ring has not got over it."""

    what: Literal["average", "turn", "step", "job"]
    message: Text
    # The results before this number are older than the failure.
    number: Count
    turn: Turn | None = None
    # Whether nothing has been committed since.
    is_latest: bool = True

    @property
    def headline(self) -> str:
        if self.what == "job":
            return "the job has failed"
        return f"{'the latest' if self.is_latest else 'a recent'} {self.what} failed"


class LoopProgress(Model):
    version: Count
    steps_per_s: Annotated[float, Meta(ge=0)] | None = None


class Status(Model, kw_only=True):
    size: AgentId
    # Given only if they do not simply run from 1.
    ids: Ids = ""
    beat_s: Annotated[float, Meta(gt=0)]
    phase: Literal["joining", "idle", "input", "exchanging"]
    joined: Ids = ""
    waiting_for: Ids = ""
    silent: Ids = ""
    round: Count = 0
    rounds: Count = 0
    # The agents that stand aside for want of a fresh reading.
    stale: Ids = ""
    private: bool = False
    # Where agents come and go in groups: their size, and those left out for another's absence.
    group_size: Count = 0
    stranded: Ids = ""
    # In heartbeats only. `noted` agents have a note; if they do not all fit, they take turns.
    notes: tuple[Note, ...] = ()
    noted: Count = 0
    links: LinkCensus | None = None
    coordinators: Coordinators | None = None
    # In heartbeats only: the fewest agents with which the ring averages, the age of this
    # coordinator's latest result, and the longest of the recent pauses between its results.
    needed: Count = 0
    result_s: Seconds | None = None
    pause_s: Seconds | None = None
    # In heartbeats only: how the program fares. `left_out` are present, but lacking from a recent
    # named turn. `failures` counts all that this coordinator has seen.
    left_out: Ids = ""
    failures: Count = 0
    failure: Failure | None = None
    loop: LoopProgress | None = None
    finished: bool = False

    @property
    def all_ids(self) -> tuple[int, ...]:
        return unpack_ids(self.ids) or tuple(range(1, self.size + 1))

    @property
    def groups(self) -> Groups | None:
        return Groups(self.all_ids, self.group_size) if self.group_size > 1 else None

    def why_stranded(self, agent: int) -> str | None:
        """Why this agent is left out although it is present, if that is for another's absence."""
        groups, stranded = self.groups, unpack_ids(self.stranded)
        if not (groups and agent in stranded):
            return None
        return groups.why_left_out(set(groups.of(agent)).intersection(stranded))

    def holdup(self, number: int) -> str | None:
        """A line for the log on whom the ring waits for, unless it is simply at work."""
        if self.silent:
            return f"no word from {name_agents(unpack_ids(self.silent))}"
        if not self.waiting_for or self.phase == "exchanging":
            return None
        names = name_agents(unpack_ids(self.waiting_for))
        if self.phase == "joining":
            return f"waiting for {names} to join"
        if stale := self.stale and {*unpack_ids(self.stale)} & {*unpack_ids(self.waiting_for)}:
            return f"average {number}: waiting for a fresh reading at {name_agents(stale)}"
        return f"average {number}: waiting for the input of {names}"
