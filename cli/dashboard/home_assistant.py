"""Home Assistant's MQTT discovery: one device for the ring, with its average and agents' health.

Everything is retained, so that Home Assistant finds it whenever it starts. States expire unless
they are repeated, so none outlives a dashboard whose will was lost.
"""

import hashlib
import json
import logging
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from ... import __version__
from ..heartbeats import Health
from .watch import Watch

logger = logging.getLogger("ringavg")

OFFLINE = b"offline"

_MAX_AGENTS = 500
_MAX_FIELDS = 32
_REPEAT_S = 60
_EXPIRY_S = 3 * _REPEAT_S


def _slug(text: str) -> str:
    """Fit for a discovery topic, and different for different texts."""
    plain = re.sub(r"[^a-z0-9_]", "_", text.lower())[:40]
    return plain if plain == text else f"{plain}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


class HomeAssistantTopics:
    def __init__(self, ring: str) -> None:
        self.node = f"ringavg_{_slug(ring)}"
        self._prefix = f"ringavg/{ring}/home-assistant"
        self.availability = self.state("availability")
        # Filters for an access list.
        self.all_states, self.all_configs = self.state("#"), self.config("+", "+")

    def state(self, key: str) -> str:
        return f"{self._prefix}/{key}"

    def config(self, component: str, key: str) -> str:
        return f"homeassistant/{component}/{self.node}/{key}/config"


class _Entity(NamedTuple):
    component: str
    key: str
    # None while it is unavailable.
    state: str | None
    settings: dict[str, Any]


class HomeAssistant:
    """Works out what to publish, and sends nothing itself."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self.topics = HomeAssistantTopics(watch.ring)
        self._sent: dict[str, bytes] = {}
        self._repeated_at = -math.inf
        # Fields stay known, so that one that a later result lacks becomes unavailable.
        self._fields: dict[str, None] = {}
        self._has_warned = False

    def start_over(self) -> None:
        """The broker may have lost all that it was sent."""
        self._sent.clear()

    def news(self, now: float) -> list[tuple[str, bytes]]:
        """The messages that have changed, and once a minute every state."""
        configs, states = self._messages()
        if now >= self._repeated_at + _REPEAT_S:
            self._repeated_at = now
            self._sent = {topic: sent for topic, sent in self._sent.items() if topic not in states}
        news = {t: body for t, body in (configs | states).items() if self._sent.get(t) != body}
        self._sent |= news
        return list(news.items())

    def _messages(self) -> tuple[dict[str, bytes], dict[str, bytes]]:
        topics, configs, states = self.topics, {}, {}
        device = {
            "identifiers": [topics.node],
            "name": f"ringavg {self._watch.ring}",
            "sw_version": __version__,
        }
        for component, key, state, settings in self._entities():
            availability = topics.state(f"{key}/availability")
            config = {
                "unique_id": f"{topics.node}_{key}",
                "state_topic": topics.state(key),
                "availability": [{"topic": topics.availability}, {"topic": availability}],
                "availability_mode": "all",
                "expire_after": _EXPIRY_S,
                "device": device,
                "origin": {"name": "ringavg", "sw_version": __version__},
            }
            configs[topics.config(component, key)] = json.dumps(config | settings).encode()
            if state is not None:
                states[topics.state(key)] = state.encode()
            states[availability] = OFFLINE if state is None else b"online"
        # Last, so that no state of an earlier run is shown meanwhile.
        states[topics.availability] = b"online" if self._watch.contact == "live" else OFFLINE
        return configs, states

    def _entities(self) -> Iterator[_Entity]:
        watch = self._watch
        if watch.contact != "live":
            return
        agents, latest = watch.agents(), watch.latest
        problem = {"name": "Ring", "device_class": "problem"}
        yield _Entity("binary_sensor", "ring", "OFF" if watch.is_whole else "ON", problem)
        current = latest if watch.is_current else None
        members = {"name": "Agents in the average", "state_class": "measurement"}
        yield _Entity("sensor", "members", current and str(current.size), members)
        fields = self._fields | dict.fromkeys(latest.averages if latest else ())
        self._fields = dict.fromkeys(list(fields)[:_MAX_FIELDS])
        for field in self._fields:
            value = current.averages.get(field) if current else None
            settings = {
                "name": f"Average {field}".strip(),
                "state_class": "measurement",
                "suggested_display_precision": 2,
            }
            if unit := watch.units.of(field):
                settings["unit_of_measurement"] = unit
            key = f"average_{_slug(field)}" if field else "average"
            yield _Entity("sensor", key, None if value is None else repr(value), settings)
        for agent in agents[:_MAX_AGENTS]:
            name = f"Agent {agent.id}" + (f" ({agent.name})" if agent.name else "")
            health = {"name": name, "device_class": "enum", "options": get_args(Health)}
            yield _Entity("sensor", f"agent_{agent.id}", agent.state, health)
        if (len(agents) > _MAX_AGENTS or len(fields) > _MAX_FIELDS) and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Home Assistant is told only of the first %d agents and %d fields",
                _MAX_AGENTS,
                _MAX_FIELDS,
            )
