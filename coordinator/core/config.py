"""How a coordinator is to run its ring."""

import hashlib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...algorithm.schedules import Schedule, checked_schedule
from ...protocol.addresses import MAX_AGENTS, checked_minimum
from ...protocol.budget import budget_for, fitted_fault
from ...protocol.errors import InputError, RingError
from ...protocol.faults import Fault
from ...protocol.messages import CHUNK_BYTES
from ...protocol.pacing import beat_interval, succession_interval, tick_interval
from ...protocol.specs import BarrierMode, ScheduleName, Topology
from ...protocol.text import pack_ids


@dataclass
class RingConfig:
    # The ring's ids, in rising order, or how many there are from 1 on.
    members: int | Sequence[int]
    _: KW_ONLY
    timeout_s: float
    join_timeout_s: float
    schedule: ScheduleName = "paper"
    topology: Topology = "ring"
    coloring: Sequence[int] | None = None
    barrier: BarrierMode = "round"
    min_agents: int | None = None
    grace_s: float | None = None
    group_size: int | None = None
    forever: bool = False
    chunk_bytes: int = CHUNK_BYTES
    max_message_bytes: int | None = None
    envelope_bytes: int = 0
    is_standby: bool = False
    is_mesh: bool = False
    # Where this coordinator runs.
    name: str = ""

    def __post_init__(self) -> None:
        members = self.members
        self.size = size = members if isinstance(members, int) else len(members)
        self._whole = checked_schedule(size, self.schedule, self.coloring, self.topology)
        if size > MAX_AGENTS:
            raise InputError(f"a ring holds at most {MAX_AGENTS:,} agents, not {size:,}")
        self.needed = checked_minimum(self.min_agents, size)
        self.ids = frozenset(range(1, size + 1) if isinstance(members, int) else members)
        self.packed_ids = pack_ids(self.ids)
        self.has_gaps, self.has_spares = max(self.ids) > size, self.needed < size
        # How many it takes to take a job over: a majority, with a member of every possible epoch.
        self.quorum = max(size // 2 + 1, size - self.needed + 1)
        # Whether another coordinator may lead out of this one's hearing, as across a cut mesh.
        self.expects_rivals = self.is_standby or self.is_mesh
        self.beat_s = beat_interval(self.timeout_s, size)
        self.tick_s = tick_interval(size, self.beat_s)
        # An agent that has missed three heartbeats is suspect, though not yet lost.
        self.suspect_s = 3 * self.beat_s
        self.succession_s = succession_interval(self.timeout_s, self.beat_s)
        self.budget = budget_for(self.max_message_bytes, max(self.ids), self.envelope_bytes)
        flags = {
            "--size": size,
            "--members": self.packed_ids,
            "--min-agents": self.needed,
            "--grace": self.grace_s,
            "--group-size": self.group_size,
            "--schedule": self.schedule,
            "--topology": self.topology,
            "--coloring": self.coloring and ",".join(map(str, self.coloring)),
            "--barrier": self.barrier,
            "--timeout": self.timeout_s,
            "--forever": "on" if self.forever else "off",
            "--max-message-bytes": self.max_message_bytes,
        }
        # What a standby compares with the leader's.
        self.flags = {flag: _shown(value) for flag, value in flags.items()}

    def fault_of(self, error: RingError) -> Fault:
        """The error as a fault that fits in this ring's messages."""
        return fitted_fault(Fault.of(error), self.budget.part_bytes)

    def schedule_for(self, members: int) -> Schedule:
        """A given colouring fits the whole ring only; a smaller one takes the default."""
        whole = self._whole
        return whole if members == self.size else Schedule(members, whole.name, whole.topology)


def _shown(value: object) -> str:
    """A flag's value, short enough for a message. A hash tells long ones apart."""
    if value is None:
        return "not given"
    text = f"{value:g}" if isinstance(value, float) else str(value)
    if len(text) <= 40:
        return text
    return f"{text[:20]}... (hash {hashlib.sha256(text.encode()).hexdigest()[:8]})"
