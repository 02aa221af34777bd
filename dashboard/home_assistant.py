"""Home Assistant's MQTT discovery: publishes a ring's entities, and clears those that have gone.

Everything is retained, so that Home Assistant finds it whenever it starts. States expire unless
they are repeated, so none outlives a dashboard whose will was lost.
"""

import json
import math
import re
from dataclasses import dataclass

from .. import __version__
from .entities import MEMBERS, Entities, Entity, component_of, is_field, slug
from .watch import Watch

BIRTH_TOPIC = "homeassistant/status"
ONLINE, OFFLINE = b"online", b"offline"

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


class HomeAssistantTopics:
    def __init__(self, ring: str) -> None:
        self.node = f"ringavg_{slug(ring)}"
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

    def __init__(self, watch: Watch) -> None:
        self._watch, self._entities = watch, Entities(watch)
        self.topics = HomeAssistantTopics(watch.ring)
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
        is_live = self._watch.contact == "live"
        entities = {entity.key: entity for entity in self._entities.now()} if is_live else {}
        news = self._clear_the_gone(entities, now) if is_live else []
        configs = {self._config_topic(key): self._config(one) for key, one in entities.items()}
        if changed := _unsent(configs, self._configs):
            self._repeat_at = min(self._repeat_at, now + _SUBSCRIBING_S)
        states: dict[str, bytes] = {}
        for key in sorted(self._known.keys() - entities.keys()) if is_live else ():
            states |= self._states_of(Entity(key, None, {}, {}))
        for entity in entities.values():
            states |= self._states_of(entity)
        # Last, so that no state of an earlier run is shown meanwhile.
        states[self.topics.availability] = ONLINE if is_live else OFFLINE
        return news + changed + _unsent(states, self._states)

    def _clear_the_gone(self, entities: dict[str, Entity], now: float) -> list[tuple[str, bytes]]:
        count, current = self._watch.results.count, self._watch.current
        has_new_fields = count != self._counted and bool(current and current.typical)
        self._counted = count
        self._known |= {key: _Absence() for key in entities}
        cleared = []
        for key in sorted(self._known.keys() - entities.keys()):
            absence = self._known[key]
            if has_new_fields:
                absence.since, absence.results = min(absence.since, now), absence.results + 1
            has_gone = absence.results >= _GONE_RESULTS and now >= absence.since + _GONE_S
            if has_gone or not is_field(key) or len(self._known) > _MAX_KNOWN:
                del self._known[key]
                self._has_value.discard(key)
                cleared += [self._config_topic(key), *self._state_topics(key)]
        for topic in cleared:
            self._configs.pop(topic, None)
            self._states.pop(topic, None)
        return [(topic, b"") for topic in cleared]

    def _config_topic(self, key: str) -> str:
        return self.topics.config(component_of(key), key)

    def _state_topics(self, key: str) -> tuple[str, str, str]:
        state = self.topics.state(key)
        return state, f"{state}/attributes", f"{state}/availability"

    def _config(self, entity: Entity) -> bytes:
        topics, ring = self.topics, self._watch.ring
        state, attributes, availability = self._state_topics(entity.key)
        conditions = [topics.availability, availability]
        if is_field(entity.key):
            # This holds too where the broker does not tell which fields an earlier run had.
            conditions.append(self._state_topics(MEMBERS)[2])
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

    def _states_of(self, entity: Entity) -> dict[str, bytes]:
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
