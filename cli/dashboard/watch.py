"""Follows one ring through the viewer's two topics, in bounded memory."""

import time
from collections import deque
from typing import Any, Literal

from ...protocol.text import unpack_ids
from ...transport.mqtt.topics import Topics
from ..heartbeats import AgentView, Heartbeats
from .results import SeenResult, parse_result
from .units import Units

Contact = Literal["live", "no broker", "no coordinator"]

_HISTORY = 240
_CHARTED_FIELDS = 6
_LOST_BEATS = 4
_MIN_LOST_S = 2.0
# A shorter wait is the ring's ordinary work.
_HOLDUP_S = 3.0
# After a longer interruption, the result from before it is not current again.
_MAX_INTERRUPTION_S = 30.0


def _is_repeat(result: SeenResult, last: SeenResult) -> bool:
    """A new coordinator publishes its predecessor's last result again. In 0.1, unmarked."""
    if result.is_second_hand:
        return result.number == last.number
    return result._replace(time=0) == last._replace(time=0)


class Watch:
    """While it has no contact it tells nothing of the agents, rather than what it last knew."""

    def __init__(self, topics: Topics, units: Units) -> None:
        self.ring = topics.ring
        self.units = units
        self.beats = Heartbeats(topics)
        self.filters = [self.beats.topic, topics.result]
        # RabbitMQ delivers a dot as a slash.
        self._result_topics = (topics.result, topics.result.replace(".", "/"))
        self.is_connected = False
        self.latest: SeenResult | None = None
        self.committed = 0
        self.failed = 0
        self._history: deque[SeenResult] = deque(maxlen=_HISTORY)
        # Since when the average in hand has waited for each agent.
        self._awaited_since: dict[int, float] = {}
        self._has_sensors = False
        self._current_at = 0.0

    def take(self, topic: str, payload: bytes) -> None:
        if topic in self._result_topics:
            return self._take_result(payload)
        beats, now = self.beats, time.monotonic()
        number, verdict = beats.number, beats.verdict
        if beats.take(topic, payload, now) and (status := beats.status):
            before = self._awaited_since if beats.number == number else {}
            self._awaited_since = {a: before.get(a, now) for a in unpack_ids(status.waiting_for)}
            self._has_sensors |= any(note.age_s is not None for note in status.notes)
            self._current_at = now if self.is_current else self._current_at
        self.failed += beats.failure is not None and beats.verdict != verdict
        return None

    def _take_result(self, payload: bytes) -> None:
        result, last = parse_result(payload, time.time()), self.latest
        if result is None or (last and _is_repeat(result, last)):
            return
        self.latest, self.committed = result, self.committed + 1
        self._current_at = time.monotonic()
        charted = dict(list(result.fields.items())[:_CHARTED_FIELDS])
        self._history.append(result._replace(fields=charted))

    @property
    def contact(self) -> Contact:
        beats = self.beats
        if not self.is_connected:
            return "no broker"
        if beats.status is None or beats.is_closed:
            return "no coordinator"
        lost_s = max(_LOST_BEATS * beats.status.beat_s, _MIN_LOST_S)
        return "live" if time.monotonic() - beats.heard_at < lost_s else "no coordinator"

    def agents(self) -> list[AgentView]:
        return self.beats.agents(time.monotonic()) if self.contact == "live" else []

    @property
    def is_whole(self) -> bool:
        return self.contact == "live" and not self.beats.troubles()

    def holders(self) -> list[int]:
        """The agents that the ring has been waiting for."""
        if self.contact != "live":
            return []
        since = self.beats.heard_at - _HOLDUP_S
        return [agent for agent, at in self._awaited_since.items() if at <= since]

    @property
    def is_current(self) -> bool:
        """Whether the latest result stands for the present: nothing known prevents the next."""
        status = self.beats.status
        if self.latest is None or self.contact != "live" or self.beats.failure or not status:
            return False
        if time.monotonic() - self._current_at > _MAX_INTERRUPTION_S:
            return False
        if not status.joined:  # Agents that each bring one value leave when they have the result.
            return not self._has_sensors
        up = {agent.id for agent in self.agents() if agent.state == "up"}
        return bool(up) and up.issuperset(self.holders())

    def snapshot(self) -> dict[str, Any]:
        """All that the page shows."""
        beats, latest, holders = self.beats, self.latest, self.holders()
        status, now = beats.status, time.monotonic()
        is_live = self.contact == "live"
        known = beats.agents(now)
        return {
            "ring": self.ring,
            "now": time.time(),
            "contact": self.contact,
            "refusal": beats.refusal,
            "silence_s": status and now - beats.heard_at,
            "private": bool(status and status.private),
            "number": beats.number,
            "turn": None if beats.turn is None else str(beats.turn),
            "late": beats.named(beats.late) if is_live and beats.late else None,
            "troubles": beats.troubles() if is_live else [],
            "holders": holders,
            "holdup": beats.named(holders) if holders else None,
            "failure": beats.failure,
            "links": status.links.model_dump() if is_live and status and status.links else None,
            "agents": [a._asdict() | ({} if is_live else {"state": "unknown"}) for a in known],
            "is_current": self.is_current,
            "fields": [(f, self.units.of(f)) for f in self._history[-1].fields] if latest else [],
            "field_count": len(latest.fields) if latest else 0,
            "history": [result._asdict() for result in self._history],
        }
