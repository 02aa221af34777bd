"""Home Assistant's MQTT discovery: publishes a ring's entities, and clears those that have gone.

The entities are the ring's health, its current average, and each agent's state.

Everything is retained, so that Home Assistant finds it whenever it starts. States expire unless
they are repeated, so none outlives a dashboard whose will was lost.
"""

import hashlib
import json
import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

from .. import __version__
from .heartbeats import Health
from .monitor import RingMonitor
from .results import TYPICAL, SeenResult

logger = logging.getLogger("ringavg")

BIRTH_TOPIC = "homeassistant/status"
ONLINE, OFFLINE = b"online", b"offline"

# The key of the entity that is available exactly while there is a current result.
_MEMBERS = "members"
_MAX_AGENTS = 500
_MAX_FIELDS = 32
# A bridge writes 0 or 1 on the availability topic when its link to the hub goes or comes.
_ONLINE_OR_NOT = "{{ 'online' if value == 'online' else 'offline' }}"
_REPEAT_S = 60
_EXPIRY_S = 3 * _REPEAT_S
# Home Assistant subscribes to an entity's topics only once it has read the entity's config.
_SUBSCRIBING_S = 2.0
# A field has gone once this many results in a row lack it, over at least this long.
_GONE_RESULTS, _GONE_S = 3, 10.0
_MAX_KNOWN = 2_000
_KEY_TOPIC = re.compile(r"/home-assistant/([\w-]+)/availability$", re.A)


def _slug(text: str) -> str:
    """Fit for a discovery topic, and different for different texts."""
    plain = re.sub(r"[^a-z0-9_]", "_", text.lower())[:40]
    return plain if plain == text else f"{plain}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _is_field(key: str) -> bool:
    return key.startswith(TYPICAL)


class _Entity(NamedTuple):
    key: str
    # None while it is unavailable.
    state: str | None
    attributes: dict[str, Any]
    settings: dict[str, Any]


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


@dataclass
class _Absence:
    """Of an entity that Home Assistant knows: when a result first lacked it, and how many have."""

    since: float = math.inf
    results: int = 0


class HomeAssistant:
    """Works out what to publish, and sends nothing itself."""

    def __init__(self, monitor: RingMonitor) -> None:
        self._monitor, self._has_warned = monitor, False
        self.topics = HomeAssistantTopics(monitor.ring)
        self._configs: dict[str, bytes] = {}
        self._states: dict[str, bytes] = {}
        self._repeat_at = -math.inf
        # Every entity that this run or an earlier one has published, by key.
        self._known: dict[str, _Absence] = {}
        self._has_value: set[str] = set()
        self._counted = 0

    def start_over(self) -> None:
        """The broker, or Home Assistant, may have lost all that it was sent."""
        self._configs.clear()
        self._states.clear()

    def take_retained(self, topic: str, payload: bytes) -> None:
        """Learn which entities an earlier run has left behind."""
        if (found := _KEY_TOPIC.search(topic)) and len(self._known) < _MAX_KNOWN:
            self._known.setdefault(found[1], _Absence())
            self._has_value.add(found[1])

    def news(self, now: float) -> list[tuple[str, bytes]]:
        """The messages that have changed, and once a minute every state."""
        if now >= self._repeat_at:
            self._repeat_at = now + _REPEAT_S
            self._states.clear()
        is_live = self._monitor.contact == "live"
        entities = {entity.key: entity for entity in self._entities()} if is_live else {}
        news = self._clear_those_gone(entities, now) if is_live else []
        configs = {self._config_topic(key): self._config(one) for key, one in entities.items()}
        if changed := _unsent(configs, self._configs):
            self._repeat_at = min(self._repeat_at, now + _SUBSCRIBING_S)
        states: dict[str, bytes] = {}
        for key in sorted(self._known.keys() - entities.keys()) if is_live else ():
            states |= self._states_of(_Entity(key, None, {}, {}))
        for entity in entities.values():
            states |= self._states_of(entity)
        # Last, so that no state of an earlier run is shown meanwhile.
        states[self.topics.availability] = ONLINE if is_live else OFFLINE
        return news + changed + _unsent(states, self._states)

    def _entities(self) -> Iterator[_Entity]:
        """Call it only while the coordinator is heard."""
        monitor = self._monitor
        agents, current, problems = monitor.agents(), monitor.current, monitor.problems()
        alarm = {"name": "Ring", "device_class": "problem"}
        yield _Entity("ring", "ON" if problems else "OFF", {"problems": problems}, alarm)
        cover = {
            "partial": bool(current and (current.missing or current.size < len(agents))),
            "left_out": current.who_is_missing if current else "",
        }
        if current:
            yield from self._of_fields(current, cover)
        members = {"name": "Agents in the average", "state_class": "measurement"}
        yield _Entity(_MEMBERS, current and str(current.size), cover, members)
        for agent in agents[:_MAX_AGENTS]:
            name = f"Agent {agent.id}" + (f" ({agent.name})" if agent.name else "")
            health = {"name": name, "device_class": "enum", "options": get_args(Health)}
            yield _Entity(f"agent_{agent.id}", agent.state, {"reason": agent.reason}, health)
        has_many_fields = current and len(current.typical) > _MAX_FIELDS
        if (len(agents) > _MAX_AGENTS or has_many_fields) and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Home Assistant is told only of the first %d agents and %d fields",
                _MAX_AGENTS,
                _MAX_FIELDS,
            )

    def _of_fields(self, result: SeenResult, cover: dict[str, Any]) -> Iterator[_Entity]:
        for field, value in list(result.typical.items())[:_MAX_FIELDS]:
            settings = {
                "name": f"{result.operation.capitalize()} {field}".strip(),
                "state_class": "measurement",
                "suggested_display_precision": 2,
            }
            if unit := self._monitor.units.of(field):
                settings["unit_of_measurement"] = unit
            key = f"{result.operation}_{_slug(field)}" if field else result.operation
            yield _Entity(key, repr(value), cover, settings)

    def _clear_those_gone(
        self, entities: dict[str, _Entity], now: float
    ) -> list[tuple[str, bytes]]:
        count, current = self._monitor.results.count, self._monitor.current
        has_new_fields = count != self._counted and bool(current and current.typical)
        self._counted = count
        self._known |= {key: _Absence() for key in entities}
        cleared = []
        for key in sorted(self._known.keys() - entities.keys()):
            absence = self._known[key]
            if has_new_fields:
                absence.since, absence.results = min(absence.since, now), absence.results + 1
            has_gone = absence.results >= _GONE_RESULTS and now >= absence.since + _GONE_S
            if has_gone or not _is_field(key) or len(self._known) > _MAX_KNOWN:
                del self._known[key]
                self._has_value.discard(key)
                cleared += [self._config_topic(key), *self._state_topics(key)]
        for topic in cleared:
            self._configs.pop(topic, None)
            self._states.pop(topic, None)
        return [(topic, b"") for topic in cleared]

    def _config_topic(self, key: str) -> str:
        return self.topics.config("binary_sensor" if key == "ring" else "sensor", key)

    def _state_topics(self, key: str) -> tuple[str, str, str]:
        state = self.topics.state(key)
        return state, f"{state}/attributes", f"{state}/availability"

    def _config(self, entity: _Entity) -> bytes:
        topics, ring = self.topics, self._monitor.ring
        state, attributes, availability = self._state_topics(entity.key)
        conditions = [topics.availability, availability]
        if _is_field(entity.key):
            # This holds too where the broker does not tell which fields an earlier run had.
            conditions.append(self._state_topics(_MEMBERS)[2])
        config = {
            "unique_id": f"{topics.node}_{entity.key}",
            "state_topic": state,
            "json_attributes_topic": attributes,
            "availability": [{"topic": t, "value_template": _ONLINE_OR_NOT} for t in conditions],
            "availability_mode": "all",
            "expire_after": _EXPIRY_S,
            "device": {
                "identifiers": [topics.node],
                "name": f"ringavg {ring}",
                "sw_version": __version__,
            },
            "origin": {"name": "ringavg", "sw_version": __version__},
        }
        return json.dumps(config | entity.settings).encode()

    def _states_of(self, entity: _Entity) -> dict[str, bytes]:
        """In such an order that no old value is ever available, and none stays retained."""
        state, attributes, availability = self._state_topics(entity.key)
        if entity.state is None:
            return {availability: OFFLINE} | ({state: b""} if entity.key in self._has_value else {})
        self._has_value.add(entity.key)
        described = json.dumps(entity.attributes).encode()
        return {attributes: described, state: entity.state.encode(), availability: ONLINE}


def _unsent(wanted: dict[str, bytes], sent: dict[str, bytes]) -> list[tuple[str, bytes]]:
    """Those that differ from what was sent. They then count as sent."""
    unsent = [(topic, body) for topic, body in wanted.items() if sent.get(topic) != body]
    sent.update(unsent)
    return unsent
