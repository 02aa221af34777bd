"""Follows one ring through the viewer's two topics, in bounded memory, and judges its health."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from msgspec.structs import asdict

from ..protocol.cadence import MIN_OVERDUE_S, overdue_after_s
from ..protocol.status import Failure, Status
from ..protocol.text import unpack_ids
from ..transport.mqtt.topics import Topics
from .heartbeats import AgentView, Heartbeats
from .mesh_links import Link
from .recent import RecentResults
from .results import SeenResult
from .units import Units

Contact = Literal["live", "ended", "no broker", "no mesh", "no coordinator"]

_LOST_BEATS = 4
_MIN_LOST_S = 2.0
# A shorter wait is the ring's ordinary work.
_HOLDUP_S = 3.0
# After a longer interruption, the result from before it is not current again.
_MAX_INTERRUPTION_S = 30.0
_UNKNOWN = {"state": "unknown", "reason": None, "left_out": None}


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
        self.results = RecentResults(record)
        self.filters = [self.beats.topic, topics.result]
        # RabbitMQ delivers a dot as a slash.
        self._result_topics = (topics.result, topics.result.replace(".", "/"))
        self._is_connected = False
        # Since when the average in hand has waited for each agent.
        self._awaited_since: dict[int, float] = {}
        self._has_sensors = False
        self._current_at = -math.inf

    @property
    def is_connected(self) -> bool:
        return self._is_connected

    @is_connected.setter
    def is_connected(self, is_connected: bool) -> None:
        if is_connected and not self._is_connected:
            self.results.listening_since = time.monotonic()
        self._is_connected = is_connected

    def take(self, topic: str, payload: bytes) -> None:
        beats, results, now = self.beats, self.results, time.monotonic()
        if topic in self._result_topics:
            if result := results.take(payload, beats.names):
                self.units.note(result)
                if now - self._current_at > _MAX_INTERRUPTION_S:
                    results.outdate(lambda other: other is not result)
                # A result that was delayed counts from when it was made.
                self._current_at = now - (results.age_s or 0)
            return
        number, failures = beats.number, beats.failures
        if beats.take(topic, payload, now) and (status := beats.status):
            before = self._awaited_since if beats.number == number else {}
            self._awaited_since = {a: before.get(a, now) for a in unpack_ids(status.waiting_for)}
            self._has_sensors |= any(note.age_s is not None for note in status.notes)
            if status.finished:
                results.outdate(lambda _: True)
            elif (failure := status.failure) and (failure.is_latest or beats.failures > failures):
                results.outdate(partial(_is_outdated_by, failure))
            self._current_at = now if self.current else self._current_at

    @property
    def contact(self) -> Contact:
        """It is "ended" once the coordinator has closed because its job was over."""
        beats = self.beats
        if not self.is_connected:
            return "no mesh" if self._is_mesh else "no broker"
        if beats.status is None:
            return "no coordinator"
        if beats.is_closed:
            has_failed = beats.failure and beats.failure.what == "job" and not beats.status.joined
            return "ended" if beats.is_finished or has_failed else "no coordinator"
        lost_s = max(_LOST_BEATS * beats.status.beat_s, _MIN_LOST_S)
        return "live" if time.monotonic() - beats.heard_at < lost_s else "no coordinator"

    @property
    def status(self) -> Status | None:
        """The coordinator's latest word, unless that may no longer be true."""
        return self.beats.status if self.contact in ("live", "ended") else None

    def agents(self) -> list[AgentView]:
        return self.beats.agents(time.monotonic()) if self.status else []

    def mesh_links(self) -> list[Link]:
        return self.beats.links if self.contact == "live" else []

    @property
    def is_whole(self) -> bool:
        return self.contact == "live" and not (self.beats.is_finished or self.beats.troubles())

    @property
    def _overdue_after_s(self) -> float:
        told = self.beats.status.pause_s if self.beats.status else None
        return overdue_after_s(self.results.pause_s if told is None else told)

    def holders(self) -> list[int]:
        """The agents that the ring has been waiting for.

        Agents whose periods are out of step wait for each other in every one, which is no fault.
        So one that is up counts only once the next result is overdue.
        """
        if self.contact != "live":
            return []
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
    def current(self) -> list[SeenResult]:
        """Each call's latest result, if it stands for the present: nothing known stops the next."""
        now, overdue_s = time.monotonic(), self._overdue_after_s
        if self.contact != "live" or now - self._current_at > _MAX_INTERRUPTION_S:
            return []
        up = self.beats.up
        if not up or not up.issuperset(self.holders()) or (self.results.age_s or 0) > overdue_s:
            return []
        return [call.result for call in self.results.calls if call.is_fresh(now, overdue_s)]

    def problems(self) -> list[str]:
        """Empty while the ring is healthy: finished, or whole with current results of all."""
        beats, current, latest = self.beats, self.current, self.results.latest
        if self.status is None:
            return [f"there is {self.contact}"]
        found = beats.problems()
        if not (current or beats.failure or beats.is_finished):
            found.append("there is no current average")
        elif current and not found and latest and latest.size < len(beats.ids):
            found.append(f"the latest average has only {latest.size} of {len(beats.ids)} agents")
        return found

    def snapshot(self) -> dict[str, Any]:
        """All that the page shows, but for the charts."""
        beats, results, holders, current = self.beats, self.results, self.holders(), self.current
        status, latest, now = self.status, results.latest, time.monotonic()
        failure, known = status and status.failure, beats.agents(now)
        shown = current or ([latest] if latest else [])
        return {
            "ring": self.ring,
            "now": time.time(),
            "contact": self.contact,
            "refusal": beats.refusal,
            "silence_s": beats.status and now - beats.heard_at,
            "private": bool(beats.status and beats.status.private),
            "groups": beats.groups,
            "number": beats.number,
            "turn": None if beats.turn is None else str(beats.turn),
            "finished": bool(status and status.finished),
            "loop": asdict(status.loop) if status and status.loop else None,
            "troubles": beats.troubles() if status else [],
            "reasons": beats.reasons() if status else [],
            "shortage": beats.shortage() if status else None,
            "problems": self.problems(),
            "holders": holders,
            "holdup": beats.named(holders) if holders else None,
            "failure": failure and {"headline": failure.headline, "message": failure.message},
            "failures": beats.failures,
            "links": asdict(status.links) if status and status.links else None,
            "mesh_links": [link._asdict() for link in self.mesh_links()],
            "leadership": beats.leadership() if self.contact == "live" else None,
            "agents": [a._asdict() | ({} if status else _UNKNOWN) for a in known],
            "is_current": latest in current,
            "current": [result.for_page() for result in current],
            "latest": latest and latest.for_page(),
            "age_s": results.age_s,
            "units": self.units.in_force,
            "unit_problem": self.units.problem,
            "uncharted": sum(len(result.fields) - len(result.charted) for result in shown),
        }


def _is_outdated_by(failure: Failure, result: SeenResult) -> bool:
    """The failure of a later call in its own step leaves a result as good as it was."""
    failed, own = failure.turn.parts if failure.turn else (), result.turn_parts
    is_same_step = len(own) > 1 and failed[:1] == own[:1]
    return (failure.is_latest or result.number < failure.number) and not is_same_step
