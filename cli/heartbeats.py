"""What a listener learns of a ring from its heartbeats: for `status` and the dashboard."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from ..protocol.addresses import ALL, COORDINATOR
from ..protocol.messages import VERSION, State, Verdict
from ..protocol.status import Status
from ..protocol.text import name_agents, unpack_ids
from ..protocol.turns import TurnName
from ..protocol.wire import Rejected, decode
from ..transport.mqtt.topics import Topics

Health = Literal["up", "stale", "silent", "absent"]

_MAX_NAMED = 4


class AgentView(NamedTuple):
    """The seconds since its last word and since its reading are None if nobody knows them."""

    id: int
    name: str | None
    state: Health
    heard_s: float | None
    age_s: float | None


class Heartbeats:
    """Notes may come in pages, and a new coordinator knows no absent agent, so they are kept."""

    def __init__(self, topics: Topics) -> None:
        self._topics = topics
        self.topic = topics.between(COORDINATOR, ALL)
        self.status: Status | None = None
        self.heard_at = 0.0
        self.number = 0
        self.verdict: Verdict | None = None
        self.is_closed = False
        # Set while the coordinator speaks another version of the protocol.
        self.refusal: str | None = None
        self._noted: set[int] = set()
        self._names: dict[int, str | None] = {}
        self._heard_at: dict[int, float] = {}
        self._read_at: dict[int, float] = {}

    def take(self, topic: str, payload: bytes, now: float) -> bool:
        """Whether this message was a heartbeat."""
        if self._topics.sender(topic, ALL) != COORDINATOR:
            return False
        try:
            state = decode(payload)
        except Rejected as rejected:
            if rejected.envelope and rejected.envelope.v != VERSION:
                self.refusal = (
                    f"the coordinator speaks protocol version {rejected.envelope.v} and this "
                    f"command version {VERSION}; install the same release everywhere"
                )
            return False
        if not isinstance(state, State):
            return False
        self.is_closed, self.verdict = state.closed, state.verdict or self.verdict
        if state.status:
            self.status, self.number, self.heard_at = state.status, state.number, now
            self.refusal = None
            self._take_notes(state.status, now)
        return state.status is not None

    def _take_notes(self, status: Status, now: float) -> None:
        heard = set(unpack_ids(status.joined)).difference(unpack_ids(status.silent))
        self._heard_at.update(dict.fromkeys(heard, now))
        if len(status.notes) == status.noted:
            self._read_at.clear()
            self._names = {agent: n for agent, n in self._names.items() if agent not in heard}
        for note in status.notes:
            self._noted.add(note.id)
            self._names[note.id], self._heard_at[note.id] = note.name, now - note.heard_s
            self._read_at.pop(note.id, None)
            if note.age_s is not None:
                self._read_at[note.id] = now - note.age_s

    @property
    def has_every_note(self) -> bool:
        return self.status is not None and len(self._noted) >= self.status.noted

    @property
    def failure(self) -> str | None:
        """The error of the latest average, if it failed."""
        return self.verdict.fault.message if self.verdict and self.verdict.fault else None

    @property
    def turn(self) -> TurnName | None:
        """The newest that is committed, where turns are named."""
        return self.verdict.turn.name if self.verdict and self.verdict.turn else None

    @property
    def late(self) -> tuple[int, ...]:
        return unpack_ids(self.status.late) if self.status else ()

    def agents(self, now: float) -> list[AgentView]:
        if (status := self.status) is None:
            return []
        states: dict[int, Health] = dict.fromkeys(unpack_ids(status.joined), "up")
        states.update(dict.fromkeys(unpack_ids(status.stale), "stale"))
        states.update(dict.fromkeys(unpack_ids(status.silent), "silent"))

        def since(times: dict[int, float], agent: int) -> float | None:
            return round(now - times[agent], 1) if agent in times else None

        return [
            AgentView(
                agent,
                self._names.get(agent),
                states.get(agent, "absent"),
                since(self._heard_at, agent),
                since(self._read_at, agent),
            )
            for agent in status.all_ids
        ]

    def named(self, agents: Iterable[int]) -> str:
        """Say "agents 2 (Hall), 5", or give ranges of ids for many."""
        ids = sorted(agents)
        if len(ids) > _MAX_NAMED:
            return name_agents(ids)
        labels = (f"{a} ({name})" if (name := self._names.get(a)) else str(a) for a in ids)
        return f"agent{'s' * (len(ids) > 1)} {', '.join(labels)}"

    def troubles(self) -> list[str]:
        """What keeps the ring from being whole, such as "agent 2 (Hall) is stale"."""
        agents, found = self.agents(self.heard_at), []
        for state in ("absent", "silent", "stale"):
            if ids := [agent.id for agent in agents if agent.state == state]:
                found.append(f"{self.named(ids)} {'is' if len(ids) == 1 else 'are'} {state}")
        return found
