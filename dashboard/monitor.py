"""Follows one ring through the viewer's two topics, in bounded memory, and judges its health."""

import math
import time
from collections.abc import Callable
from typing import Any, Literal

from msgspec.structs import asdict

from ..protocol.cadence import MIN_OVERDUE_S, overdue_after_s
from ..protocol.text import unpack_ids
from ..transport.mqtt.topics import Topics
from .heartbeats import AgentView, Heartbeats
from .mesh_links import Link
from .recent import RecentResults
from .results import SeenResult
from .units import Units

Contact = Literal["live", "no broker", "no mesh", "no coordinator"]

_LOST_BEATS = 4
_MIN_LOST_S = 2.0
# A shorter wait is the ring's ordinary work.
_HOLDUP_S = 3.0
# After a longer interruption, the result from before it is not current again.
_MAX_INTERRUPTION_S = 30.0


class RingMonitor:
    """While it has no contact, it tells nothing of the agents, rather than what it last knew."""

    def __init__(
        self,
        topics: Topics,
        units: Units,
        record: Callable[[SeenResult], None],
        is_mesh: bool = False,
    ) -> None:
        self._is_mesh = is_mesh
        self.ring = topics.ring
        self.units = units
        self.beats = Heartbeats(topics)
        self.results = RecentResults(self.beats, record)
        self.filters = [self.beats.topic, topics.result]
        # RabbitMQ delivers a dot as a slash.
        self._result_topics = (topics.result, topics.result.replace(".", "/"))
        self.is_connected = False
        self.failed = 0
        # Since when the average in hand has waited for each agent.
        self._awaited_since: dict[int, float] = {}
        self._has_sensors = False
        self._current_at = -math.inf

    def take(self, topic: str, payload: bytes) -> None:
        beats, now = self.beats, time.monotonic()
        if topic in self._result_topics:
            if self.results.take(payload):
                # A result that was delayed counts from when it was made.
                self._current_at = now - (self.results.age_s or 0)
            return
        number, verdict = beats.number, beats.verdict
        if beats.take(topic, payload, now) and (status := beats.status):
            before = self._awaited_since if beats.number == number else {}
            self._awaited_since = {a: before.get(a, now) for a in unpack_ids(status.waiting_for)}
            self._has_sensors |= any(note.age_s is not None for note in status.notes)
            self._current_at = now if self.current else self._current_at
            self.results.take_heartbeat()
        self.failed += beats.failure is not None and beats.verdict != verdict

    @property
    def contact(self) -> Contact:
        beats = self.beats
        if not self.is_connected:
            return "no mesh" if self._is_mesh else "no broker"
        if beats.status is None or beats.is_closed:
            return "no coordinator"
        lost_s = max(_LOST_BEATS * beats.status.beat_s, _MIN_LOST_S)
        return "live" if time.monotonic() - beats.heard_at < lost_s else "no coordinator"

    def agents(self) -> list[AgentView]:
        return self.beats.agents(time.monotonic()) if self.contact == "live" else []

    def mesh_links(self) -> list[Link]:
        return self.beats.mesh.links(self.beats.heard_at) if self.contact == "live" else []

    @property
    def is_whole(self) -> bool:
        return self.contact == "live" and not self.beats.troubles()

    @property
    def _overdue_after_s(self) -> float:
        told = self.beats.status.pause_s if self.beats.status else None
        return overdue_after_s(self.results.cadence.pause_s if told is None else told)

    def holders(self) -> list[int]:
        """The agents that the ring has been waiting for.

        Agents whose periods are out of step wait for each other in every one, which is no fault.
        So one that is up counts only once the next result is overdue.
        """
        states = {agent.id: agent.state for agent in self.agents()}
        patience_s = self._overdue_after_s
        if patience_s == math.inf and not self._has_sensors:
            patience_s = MIN_OVERDUE_S
        return [
            agent
            for agent, since in self._awaited_since.items()
            if agent in states
            and self.beats.heard_at - since >= (patience_s if states[agent] == "up" else _HOLDUP_S)
        ]

    @property
    def current(self) -> SeenResult | None:
        """The latest result, if it stands for the present: nothing known prevents the next."""
        status, results = self.beats.status, self.results
        if not (results.is_first_hand and status) or self.contact != "live" or self.beats.failure:
            return None
        if time.monotonic() - self._current_at > _MAX_INTERRUPTION_S:
            return None
        if not status.joined:  # Agents that each bring one value leave when they have the result.
            return None if self._has_sensors else results.latest
        up = self.beats.up
        is_overdue = (results.age_s or 0) > self._overdue_after_s
        return results.latest if up and up.issuperset(self.holders()) and not is_overdue else None

    def problems(self) -> list[str]:
        """Empty while the ring is healthy: whole, with a current average of all its agents."""
        beats, current = self.beats, self.current
        if self.contact != "live":
            return [f"there is {self.contact}"]
        found = [*beats.troubles(), *filter(None, [beats.shortage()]), *beats.flaws()]
        if current is None and not beats.failure:
            found.append("there is no current average")
        elif current and not found and current.size < len(beats.ids):
            found.append(f"the latest average has only {current.size} of {len(beats.ids)} agents")
        return found

    def snapshot(self) -> dict[str, Any]:
        """All that the page shows, but for the charts."""
        beats, results, holders = self.beats, self.results, self.holders()
        status, latest, now = beats.status, results.latest, time.monotonic()
        is_live = self.contact == "live"
        known = beats.agents(now)
        return {
            "ring": self.ring,
            "now": time.time(),
            "contact": self.contact,
            "refusal": beats.refusal,
            "silence_s": status and now - beats.heard_at,
            "private": bool(status and status.private),
            "groups": beats.groups,
            "number": beats.number,
            "turn": None if beats.turn is None else str(beats.turn),
            "late": beats.named(beats.late) if is_live and beats.late else None,
            "troubles": beats.troubles() if is_live else [],
            "reasons": beats.reasons() if is_live else [],
            "shortage": beats.shortage() if is_live else None,
            "problems": self.problems(),
            "holders": holders,
            "holdup": beats.named(holders) if holders else None,
            "failure": beats.failure,
            "links": asdict(status.links) if is_live and status and status.links else None,
            "mesh_links": [link._asdict() for link in self.mesh_links()],
            "leadership": beats.leadership() if is_live else None,
            "agents": [a._asdict() | ({} if is_live else {"state": "unknown"}) for a in known],
            "is_current": self.current is not None,
            "latest": latest and latest.for_page(),
            "age_s": results.age_s,
            "fields": [(field, self.units.of(field)) for field in latest.charted] if latest else [],
            "field_count": len(latest.fields) if latest else 0,
            "history": [result.for_page() for result in results.kept],
        }
