"""Home Assistant's MQTT discovery: publishes a ring's entities, and clears those that have gone.

The entities are the ring's health, its current results, a loop's progress, and each agent's state.

States expire unless they are repeated, so none outlives a dashboard whose will was lost. They are
not retained, since Home Assistant would take an expired one for new when it next subscribes. All
else is retained, so that Home Assistant finds it whenever it starts.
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
from .results import SeenResult

logger = logging.getLogger("ringavg")

BIRTH_TOPIC = "homeassistant/status"
ONLINE, OFFLINE = b"online", b"offline"

# The key of the entity that is available exactly while there is a current result.
_MEMBERS = "members"
_MAX_AGENTS = 500
# Summaries and gathered inputs get no entities.
_OPERATIONS = ("average", "median", "sum", "min", "max")
_MAX_FIELDS = 32
# A bridge writes 0 or 1 on the availability topic when its link to the hub goes or comes.
_ONLINE_OR_NOT = "{{ 'online' if value == 'online' else 'offline' }}"
_REPEAT_S = 15
_EXPIRY_S = 4 * _REPEAT_S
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


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = True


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
        self._configs: dict[str, Publication] = {}
        self._states: dict[str, Publication] = {}
        self._repeat_at = -math.inf
        # Every entity that this run or an earlier one has published, by key.
        self._known: dict[str, _Absence] = {}
        # The broker may still retain a state of these from an earlier release.
        self._inherited: set[str] = set()
        self._counted = 0

    def start_over(self) -> None:
        """The broker, or Home Assistant, may have lost all that it was sent."""
        self._configs.clear()
        self._states.clear()

    def take_retained(self, topic: str, payload: bytes) -> None:
        """Learn which entities an earlier run has left behind."""
        if (found := _KEY_TOPIC.search(topic)) and len(self._known) < _MAX_KNOWN:
            self._known.setdefault(found[1], _Absence())
            self._inherited.add(found[1])

    def news(self, now: float) -> list[Publication]:
        """The messages that have changed, and every state when it is due to be repeated."""
        if now >= self._repeat_at or self._inherited:
            self._repeat_at = now + _REPEAT_S
            self._states.clear()
        news = [Publication(self.topics.state(key), b"") for key in sorted(self._inherited)]
        self._inherited.clear()
        if self._monitor.status is None:
            return news + _unsent([Publication(self.topics.availability, OFFLINE)], self._states)
        entities = {entity.key: entity for entity in self._entities()}
        news += self._clear_those_gone(entities, now)
        if changed := _unsent(list(map(self._config, entities.values())), self._configs):
            self._repeat_at = min(self._repeat_at, now + _SUBSCRIBING_S)
        lacking = [_Entity(key, None, {}, {}) for key in sorted(self._known.keys() - entities)]
        states = [
            one for entity in (*lacking, *entities.values()) for one in self._states_of(entity)
        ]
        # Last, so that no state of an earlier run is shown meanwhile.
        states.append(Publication(self.topics.availability, ONLINE))
        return news + changed + _unsent(states, self._states)

    def _entities(self) -> Iterator[_Entity]:
        monitor, status = self._monitor, self._monitor.status
        assert status
        agents, current, problems = monitor.agents(), monitor.current, monitor.problems()
        alarm = {"name": "Ring", "device_class": "problem"}
        described = {"problems": problems, "finished": status.finished}
        yield _Entity("ring", "ON" if problems else "OFF", described, alarm)
        fields = [entity for result in current for entity in self._of_fields(result, status.size)]
        yield from fields[:_MAX_FIELDS]
        fewest = min(current, key=lambda result: result.size, default=None)
        members = {"name": "Agents in the average", "state_class": "measurement"}
        cover = _cover(fewest, status.size) if fewest else {}
        yield _Entity(_MEMBERS, fewest and str(fewest.size), cover, members)
        if loop := status.loop:
            yield _Entity("loop_version", str(loop.version), {}, {"name": "Loop version"})
            rate = None if loop.steps_per_s is None else str(loop.steps_per_s)
            pace = {"name": "Steps per second", "state_class": "measurement"}
            yield _Entity("loop_rate", rate, {}, pace)
        for agent in agents[:_MAX_AGENTS]:
            name = f"Agent {agent.id}" + (f" ({agent.name})" if agent.name else "")
            health = {"name": name, "device_class": "enum", "options": get_args(Health)}
            yield _Entity(f"agent_{agent.id}", agent.state, {"reason": agent.reason}, health)
        if (len(agents) > _MAX_AGENTS or len(fields) > _MAX_FIELDS) and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Home Assistant is told only of the first %d agents and %d fields",
                _MAX_AGENTS,
                _MAX_FIELDS,
            )

    def _of_fields(self, result: SeenResult, ring_size: int) -> Iterator[_Entity]:
        operation, call, cover = result.kind, result.call, _cover(result, ring_size)
        for field, value in result.fields.items() if operation in _OPERATIONS else ():
            settings = {
                "name": " ".join(filter(None, (operation.capitalize(), call, field))),
                "state_class": "measurement",
                "suggested_display_precision": 2,
            }
            if unit := self._monitor.units.of(call, field):
                settings["unit_of_measurement"] = unit
            # No name holds a line break, so no two numbers have the same key.
            name = f"{call}\n{field}" if call else field
            key = f"{operation}_{_slug(name)}" if name else operation
            yield _Entity(key, repr(value), cover, settings)

    def _clear_those_gone(self, entities: dict[str, _Entity], now: float) -> list[Publication]:
        """While something fails, a number that is lacking may only have failed."""
        monitor, count = self._monitor, self._monitor.results.count
        is_telling = count != self._counted and monitor.current and not monitor.beats.failure
        self._counted = count
        self._known |= {key: _Absence() for key in entities}
        cleared = []
        for key in sorted(self._known.keys() - entities.keys()):
            absence = self._known[key]
            if is_telling:
                absence.since, absence.results = min(absence.since, now), absence.results + 1
            has_gone = absence.results >= _GONE_RESULTS and now >= absence.since + _GONE_S
            if has_gone or key.startswith("agent_") or len(self._known) > _MAX_KNOWN:
                del self._known[key]
                cleared += [self._config_topic(key), *self._state_topics(key)]
        for topic in cleared:
            self._configs.pop(topic, None)
            self._states.pop(topic, None)
        return [Publication(topic, b"") for topic in cleared]

    def _config_topic(self, key: str) -> str:
        return self.topics.config("binary_sensor" if key == "ring" else "sensor", key)

    def _state_topics(self, key: str) -> tuple[str, str, str]:
        state = self.topics.state(key)
        return state, f"{state}/attributes", f"{state}/availability"

    def _config(self, entity: _Entity) -> Publication:
        topics, ring = self.topics, self._monitor.ring
        state, attributes, availability = self._state_topics(entity.key)
        conditions = [topics.availability, availability]
        if entity.key.startswith(_OPERATIONS):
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
        described = json.dumps(config | entity.settings).encode()
        return Publication(self._config_topic(entity.key), described)

    def _states_of(self, entity: _Entity) -> list[Publication]:
        """In such an order that no old value is ever available."""
        state, attributes, availability = self._state_topics(entity.key)
        if entity.state is None:
            self._states.pop(state, None)  # It may have expired by the time that it is back.
            return [Publication(availability, OFFLINE)]
        return [
            Publication(attributes, json.dumps(entity.attributes).encode()),
            Publication(state, entity.state.encode(), retain=False),
            Publication(availability, ONLINE),
        ]


def _cover(result: SeenResult, ring_size: int) -> dict[str, Any]:
    is_partial = bool(result.missing) or result.size < ring_size
    return {"partial": is_partial, "left_out": result.who_is_missing}


def _unsent(wanted: list[Publication], sent: dict[str, Publication]) -> list[Publication]:
    """Those that differ from what was sent. They then count as sent."""
    unsent = [one for one in wanted if sent.get(one.topic) != one]
    sent.update((one.topic, one) for one in unsent)
    return unsent
