"""What Home Assistant shows of a ring: its health, its current average, and each agent's state."""

import hashlib
import logging
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from .heartbeats import Health
from .results import TYPICAL, SeenResult
from .watch import Watch

logger = logging.getLogger("ringavg")

# The key of the entity that is available exactly while there is a current result.
MEMBERS = "members"

_MAX_AGENTS = 500
_MAX_FIELDS = 32


def slug(text: str) -> str:
    """Fit for a discovery topic, and different for different texts."""
    plain = re.sub(r"[^a-z0-9_]", "_", text.lower())[:40]
    return plain if plain == text else f"{plain}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def component_of(key: str) -> str:
    return "binary_sensor" if key == "ring" else "sensor"


def is_field(key: str) -> bool:
    return key.startswith(TYPICAL)


class Entity(NamedTuple):
    key: str
    # None while it is unavailable.
    state: str | None
    attributes: dict[str, Any]
    settings: dict[str, Any]


class Entities:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._has_warned = False

    def now(self) -> Iterator[Entity]:
        """For a ring whose coordinator is heard."""
        watch = self._watch
        agents, current, problems = watch.agents(), watch.current, watch.problems()
        alarm = {"name": "Ring", "device_class": "problem"}
        yield Entity("ring", "ON" if problems else "OFF", {"problems": problems}, alarm)
        cover = {
            "partial": bool(current and (current.missing or current.size < len(agents))),
            "left_out": current.who_is_missing if current else "",
        }
        if current:
            yield from self._of_fields(current, cover)
        members = {"name": "Agents in the average", "state_class": "measurement"}
        yield Entity(MEMBERS, current and str(current.size), cover, members)
        for agent in agents[:_MAX_AGENTS]:
            name = f"Agent {agent.id}" + (f" ({agent.name})" if agent.name else "")
            health = {"name": name, "device_class": "enum", "options": get_args(Health)}
            yield Entity(f"agent_{agent.id}", agent.state, {"reason": agent.reason}, health)
        has_many_fields = current and len(current.typical) > _MAX_FIELDS
        if (len(agents) > _MAX_AGENTS or has_many_fields) and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "Home Assistant is told only of the first %d agents and %d fields",
                _MAX_AGENTS,
                _MAX_FIELDS,
            )

    def _of_fields(self, result: SeenResult, cover: dict[str, Any]) -> Iterator[Entity]:
        for field, value in list(result.typical.items())[:_MAX_FIELDS]:
            settings = {
                "name": f"{result.operation.capitalize()} {field}".strip(),
                "state_class": "measurement",
                "suggested_display_precision": 2,
            }
            if unit := self._watch.units.of(field):
                settings["unit_of_measurement"] = unit
            key = f"{result.operation}_{slug(field)}" if field else result.operation
            yield Entity(key, repr(value), cover, settings)
