"""What a listener learns of a ring from its heartbeats: for `status` and the dashboard."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Literal, NamedTuple

from ..protocol.addresses import ALL, COORDINATOR
from ..protocol.cadence import overdue_after_s
from ..protocol.groups import why_left_out
from ..protocol.messages import VERSION, State, Verdict
from ..protocol.status import MAX_REASON_LENGTH, Failure, Status, kind_of
from ..protocol.text import name_agents, printable, unpack_ids
from ..protocol.turns import TurnName
from ..protocol.wire import Rejected, decode
from ..transport.mqtt.topics import Topics
from .mesh_links import Link, MeshLinks

Health = Literal["up", "stale", "silent", "absent", "finished"]

_MAX_NAMED = 4
# For this many heartbeats, a coordinator that takes over is still calling its agents together.
_ROLL_CALL_BEATS = 1.5


def span(seconds: float) -> str:
    for unit, length_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds // length_s:.0f} {unit}"
    return f"{seconds:.0f} s"


class AgentView(NamedTuple):
    """The seconds since its last word and since its reading are None if nobody knows them."""

    id: int
    name: str | None
    state: Health
    heard_s: float | None
    age_s: float | None
    # Why it is stale, in its own words, or why it is left out although it is up.
    reason: str | None
    # If it is up, but left out: the kind of reason, such as "skipped".
    left_out: str | None


class Heartbeats:
    """The latest heartbeat, and each agent's name, reason and times from the earlier ones.

    One heartbeat may have notes on only some agents, and a new coordinator has none on absent ones.
    """

    def __init__(self, topics: Topics) -> None:
        self._topics = topics
        self.topic = topics.between(COORDINATOR, ALL)
        self.status: Status | None = None
        self.heard_at = 0.0
        self.number = 0
        self.verdict: Verdict | None = None
        self.is_closed = False
        # How many failures the coordinators have counted while this has listened.
        self.failures = 0
        # The coordinator whose status this is, and the latest to send one, with its first time.
        self._coordinator: str | None = None
        self._newest: tuple[str | None, float] = (None, 0.0)
        # The members of an average that is newer than the status.
        self._just_counted: tuple[int, ...] = ()
        # The verdict of the latest average that was committed.
        self.committed: Verdict | None = None
        # Set while the coordinator speaks another version of the protocol.
        self.refusal: str | None = None
        self.mesh = MeshLinks()
        self._noted: set[int] = set()
        self.names: dict[int, str] = {}
        self._reasons: dict[int, str] = {}
        self._heard_at: dict[int, float] = {}
        self._read_at: dict[int, float] = {}

    def take(self, topic: str, payload: bytes, now: float) -> bool:
        """Whether this message was a heartbeat."""
        if topic == self._topics.links:
            self.mesh.take(payload, now)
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
        if (verdict := state.verdict) and verdict != self.verdict and not verdict.fault:
            self._just_counted = unpack_ids(verdict.members)
            if verdict.turn is None or verdict.turn.is_average:
                self.committed = verdict
        self.verdict = verdict or self.verdict
        if (status := state.status) is None:
            self.is_closed |= state.closed and state.coordinator == self._coordinator
            return False
        if self._is_roll_call(state, status, now):
            return False
        if self.status:
            counted = self.status.failures if state.coordinator == self._coordinator else 0
            self.failures += max(0, status.failures - counted)
        self.status, self.number, self.heard_at = status, state.number, now
        self._coordinator, self.is_closed = state.coordinator, state.closed
        self.refusal, self._just_counted = None, ()
        self._take_notes(status, now)
        return True

    def _is_roll_call(self, state: State, status: Status, now: float) -> bool:
        """Just after a takeover, the status would show agents as absent that are answering."""
        if state.coordinator != self._newest[0]:
            self._newest = (state.coordinator, now)
        is_takeover = self.status and self.status.joined and state.coordinator != self._coordinator
        is_early = now - self._newest[1] < _ROLL_CALL_BEATS * status.beat_s
        return bool(is_takeover and is_early and status.phase == "joining" and not state.closed)

    def _take_notes(self, status: Status, now: float) -> None:
        heard = set(unpack_ids(status.joined)).difference(unpack_ids(status.silent))
        excused = {*unpack_ids(status.stale), *unpack_ids(status.left_out)}
        self._heard_at.update(dict.fromkeys(heard, now))
        self._reasons = {agent: why for agent, why in self._reasons.items() if agent in excused}
        if len(status.notes) == status.noted:
            self._read_at.clear()
            self._reasons.clear()
            self.names = {agent: name for agent, name in self.names.items() if agent not in heard}
        for note in status.notes:
            self._noted.add(note.id)
            self._heard_at[note.id] = now - note.heard_s
            self._read_at.pop(note.id, None)
            self._reasons.pop(note.id, None)
            if note.name:
                self.names[note.id] = note.name
            elif note.id in heard:
                self.names.pop(note.id, None)
            if note.age_s is not None:
                self._read_at[note.id] = now - note.age_s
            if note.reason and note.id in excused:
                self._reasons[note.id] = printable(note.reason, MAX_REASON_LENGTH)

    def recall_names(self, names: Mapping[int, str]) -> None:
        """Names from an earlier run, for the agents of which this one has heard nothing."""
        self.names = {a: name for a, name in names.items() if a not in self._heard_at} | self.names

    @property
    def ids(self) -> list[int]:
        """Those of the whole ring."""
        return list(self.status.all_ids) if self.status else []

    @property
    def has_every_note(self) -> bool:
        return self.status is not None and len(self._noted) >= self.status.noted

    @property
    def failure(self) -> Failure | None:
        return self.status.failure if self.status else None

    @property
    def is_finished(self) -> bool:
        return self.status is not None and self.status.finished

    @property
    def turn(self) -> TurnName | None:
        """The newest that is committed, where turns are named."""
        return self.verdict.turn.name if self.verdict and self.verdict.turn else None

    @property
    def links(self) -> list[Link]:
        """Those of a mesh."""
        return self.mesh.links(self.heard_at)

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """Those in which the agents of a private ring come and go, if it has any."""
        return groups.all if self.status and (groups := self.status.groups) else []

    def _stranded_groups(self) -> Iterator[tuple[set[int], str]]:
        """Of each group: the agents that are up but left out for another's absence, and why."""
        stranded = set(unpack_ids(self.status.stranded if self.status else ""))
        for group in self.groups if stranded else ():
            if mates := stranded.intersection(group):
                yield mates, why_left_out(self.named(set(group) - mates))

    def why_stranded(self) -> list[str]:
        """Such as "agents 4, 6 are left out, since ... its group lacks agent 5 (Hall)"."""
        return [
            f"{self.named(mates)} {'is' if len(mates) == 1 else 'are'} left out, since {why}"
            for mates, why in islice(self._stranded_groups(), _MAX_NAMED)
        ]

    @property
    def up(self) -> set[int]:
        return {agent.id for agent in self.agents() if agent.state == "up"}

    @property
    def left_out(self) -> list[int]:
        """The agents whose inputs the latest committed average lacks."""
        if self.committed is None:
            return []
        return sorted(set(self.ids).difference(unpack_ids(self.committed.members)))

    def agents(self, now: float | None = None) -> list[AgentView]:
        """Their times count up to `now`, or else to the latest heartbeat."""
        if (status := self.status) is None:
            return []
        until = self.heard_at if now is None else now
        present = (*unpack_ids(status.joined), *self._just_counted)
        states: dict[int, Health] = dict.fromkeys(present, "up")
        states.update(dict.fromkeys(unpack_ids(status.stale), "stale"))
        states.update(dict.fromkeys(unpack_ids(status.silent), "silent"))
        stale = set(unpack_ids(status.stale))
        stranded = {agent: why for mates, why in self._stranded_groups() for agent in mates}

        def since(times: dict[int, float], agent: int) -> float | None:
            return round(until - times[agent], 1) if agent in times else None

        def view(agent: int) -> AgentView:
            state = "finished" if status.finished else states.get(agent, "absent")
            reason, kind = self._reasons.get(agent), None
            if state == "up" and agent in stranded:
                reason, kind = f"left out, since {stranded[agent]}", "stranded"
            elif state == "up" and reason:
                kind = kind_of(reason)
            elif agent not in stale:
                reason = None
            heard_s, age_s = since(self._heard_at, agent), since(self._read_at, agent)
            return AgentView(agent, self.names.get(agent), state, heard_s, age_s, reason, kind)

        return list(map(view, self.ids))

    def named(self, agents: Iterable[int]) -> str:
        """Say "agents 2 (Hall), 5", or give ranges of ids for many."""
        ids = sorted(agents)
        if len(ids) > _MAX_NAMED:
            return name_agents(ids)
        labels = (f"{a} ({name})" if (name := self.names.get(a)) else str(a) for a in ids)
        return f"agent{'s' * (len(ids) > 1)} {', '.join(labels)}"

    def troubles(self) -> list[str]:
        """What keeps the ring from being whole, such as "agent 2 (Hall) is stale"."""
        if self.is_finished:
            return []
        agents, found = self.agents(), []
        for state in ("absent", "silent", "stale"):
            if ids := [agent.id for agent in agents if agent.state == state]:
                found.append(f"{self.named(ids)} {'is' if len(ids) == 1 else 'are'} {state}")
        return [*found, *filter(None, [self.mesh.trouble(self.heard_at)])]

    def leadership(self) -> str | None:
        """Which coordinator leads, where there may be several."""
        if not (self.status and (known := self.status.coordinators)):
            return None
        where = f", on {', '.join(known.standbys)}" if known.standbys else ""
        count = known.standing_by
        waiting = f"{count} stand{'s' * (count == 1)} by{where}" if count else "none stands by"
        return f"the one on {known.leader} leads; {waiting}"

    def reasons(self) -> list[str]:
        """Why agents are stale or left out, such as "agent 2 (Hall): there is no reading yet"."""
        alike: dict[str, list[int]] = {}
        for agent in self.agents():
            if agent.reason and agent.left_out != "stranded":
                alike.setdefault(agent.reason, []).append(agent.id)
        told = [f"{self.named(ids)}: {why}" for why, ids in list(alike.items())[:_MAX_NAMED]]
        return [*told, *filter(None, [self.withheld_reasons()]), *self.why_stranded()]

    def withheld_reasons(self) -> str | None:
        """A reason may quote a reading, so a private agent sends none."""
        status = self.status
        if status and status.private and set(unpack_ids(status.stale)).difference(self._reasons):
            return "a private agent says only in its own log why it is stale"
        return None

    def shortage(self) -> str | None:
        """How many more agents would do, if too few are up and not all of the others are needed."""
        if self.status is None or self.is_finished or self.status.needed >= self.status.size:
            return None
        groups = self.status.groups
        up = len(groups.whole(self.up) if groups else self.up)
        if (lacking := self.status.needed - up) <= 0:
            return None
        if groups:
            return f"{up} agents are up in whole groups, and an average needs {self.status.needed}"
        return (
            f"{up} agent{' is' if up == 1 else 's are'} up and an average needs "
            f"{self.status.needed}, so {lacking} more would do"
        )

    def problems(self) -> list[str]:
        return [*self.troubles(), *filter(None, [self.shortage()]), *self._flaws()]

    def _flaws(self) -> list[str]:
        """What is wrong with the recent averages, beyond what `troubles` implies."""
        if self.failure:
            return [f"{self.failure.headline}: {self.failure.message}"]
        if back := self.up.intersection(self.left_out):
            return [f"the latest average lacks {self.named(back)}"]
        lapsed = [agent.id for agent in self.agents() if agent.left_out]
        return [f"a recent average lacks {self.named(lapsed)}"] if lapsed else []

    def staleness(self) -> str | None:
        """Why the coordinator's latest result is old."""
        status = self.status
        if status is None or status.finished or self.committed is None:
            return None
        if status.result_s is None:
            return "the latest average is from before the coordinator started"
        if status.result_s > overdue_after_s(status.pause_s):
            return f"the latest average is {span(status.result_s)} old, and the next is overdue"
        return None
