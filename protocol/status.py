"""What a heartbeat says of the ring, for waiting agents, `ringavg status` and the dashboard."""

from typing import Annotated, Literal

from msgspec import Meta

from .fields import AgentId, Count, Ids, Model, Name, Seconds, Text
from .groups import Groups
from .text import name_agents, unpack_ids

MAX_COORDINATORS = 16
MAX_PEERS = 32
LINK_REPORT_S = 1.0


class Note(Model):
    """Of one agent: the seconds since the coordinator heard it, and since its latest reading."""

    id: AgentId
    name: Name | None = None
    heard_s: Seconds = 0.0
    age_s: Seconds | None = None
    # Why it is stale.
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
    # Where turns are named: the agents that were present, but left out of the latest average.
    late: Ids = ""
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
