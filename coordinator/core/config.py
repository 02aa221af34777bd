"""How a coordinator is to run its ring."""

import hashlib
from collections.abc import Sequence

from ...algorithm.schedules import Schedule, checked_schedule
from ...protocol.addresses import MAX_AGENTS, checked_minimum
from ...protocol.budget import budget_for, fitted_fault
from ...protocol.errors import InputError, RingError
from ...protocol.faults import Fault
from ...protocol.messages import CHUNK_BYTES
from ...protocol.pacing import beat_interval, succession_interval, tick_interval
from ...protocol.specs import BarrierMode, ScheduleName, Topology
from ...protocol.text import pack_ids


class RingConfig:
    def __init__(
        self,
        members: int | Sequence[int],
        *,
        timeout_s: float,
        join_timeout_s: float,
        schedule: ScheduleName = "paper",
        topology: Topology = "ring",
        coloring: Sequence[int] | None = None,
        barrier: BarrierMode = "round",
        min_agents: int | None = None,
        grace_s: float | None = None,
        group_size: int | None = None,
        forever: bool = False,
        chunk_bytes: int = CHUNK_BYTES,
        max_message_bytes: int | None = None,
        envelope_bytes: int = 0,
        is_standby: bool = False,
        is_mesh: bool = False,
        name: str = "",
    ) -> None:
        """`members` is the ring's ids, in rising order, or how many there are from 1 on."""
        size = members if isinstance(members, int) else len(members)
        self._whole = checked_schedule(size, schedule, coloring, topology)
        if size > MAX_AGENTS:
            raise InputError(f"a ring holds at most {MAX_AGENTS:,} agents, not {size:,}")
        self.needed = checked_minimum(min_agents, size)
        self.size, self.grace_s, self.group_size = size, grace_s, group_size
        self.ids = frozenset(range(1, size + 1) if isinstance(members, int) else members)
        self.packed_ids = pack_ids(self.ids)
        # How many it takes to take a job over: a majority, with a member of every possible epoch.
        self.quorum = max(size // 2 + 1, size - self.needed + 1)
        # Whether another coordinator may lead out of this one's hearing, as across a cut mesh.
        self.expects_rivals = is_standby or is_mesh
        self.barrier = barrier
        self.forever = forever
        self.timeout_s = timeout_s
        self.join_timeout_s = join_timeout_s
        self.beat_s = beat_interval(timeout_s, size)
        self.tick_s = tick_interval(size, self.beat_s)
        # An agent that has missed three heartbeats is suspect, though not yet lost.
        self.suspect_s = 3 * self.beat_s
        self.budget = budget_for(max_message_bytes, max(self.ids), envelope_bytes)
        self.chunk_bytes = min(chunk_bytes, self.budget.chunk_bytes)
        self.succession_s = succession_interval(timeout_s, self.beat_s)
        # `name` says where this coordinator runs.
        self.is_standby, self.is_mesh, self.name = is_standby, is_mesh, name
        flags = {
            "--size": size,
            "--members": self.packed_ids,
            "--min-agents": self.needed,
            "--grace": grace_s,
            "--group-size": group_size,
            "--schedule": schedule,
            "--topology": topology,
            "--coloring": coloring and ",".join(map(str, coloring)),
            "--barrier": barrier,
            "--timeout": timeout_s,
            "--forever": "on" if forever else "off",
            "--max-message-bytes": max_message_bytes,
        }
        # What a standby compares with the leader's.
        self.flags = {flag: _shown(value) for flag, value in flags.items()}

    @property
    def has_gaps(self) -> bool:
        return max(self.ids) > self.size

    @property
    def has_spares(self) -> bool:
        return self.needed < self.size

    def fault_of(self, error: RingError) -> Fault:
        """The error as a fault that fits in this ring's messages."""
        return fitted_fault(Fault.of(error), self.budget.part_bytes)

    def schedule(self, members: int) -> Schedule:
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
