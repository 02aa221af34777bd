"""A folder that `deploy hosts` of any release wrote, and the changes that are to be made to it.

Everything is read from the files that the hosts get, so an owner's own edits to them are kept.
"""

import re
from pathlib import Path

from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.text import pack_ids, printable
from ..settings.connection import DEFAULT_RING
from ..settings.coordinator import CoordinatorSettings
from . import systemd
from .folder import Draft
from .plan import mention_rounds

_AGENT = re.compile("agent-([1-9][0-9]{0,4})")
_MIN_AGENTS = re.compile(r"(?<=--min-agents[ =])[0-9]+")
_SCHEDULE = re.compile(r" --(fast|schedule|topology)\b")
_COLORING = re.compile(r" --coloring[ =][0-9,]+")


class Fleet(Draft):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        held = (path.parent.name for path in folder.glob(f"agent-*/{systemd.SETTINGS}"))
        self.ids = sorted(int(found[1]) for found in map(_AGENT.fullmatch, held) if found)
        if not self.ids:
            raise InputError(
                f"{printable(str(folder))} has no agent's folder; give the --out of `ringavg "
                "deploy hosts`. To change the members of a ring in containers, write it again"
            )
        # The folders serve to find a coordinator, which knows the true members.
        self.ids = self._members()
        first = self.agents[0]
        self.ring = self.setting(first, "ring") or DEFAULT_RING
        self.is_mesh = self.setting(first, "mesh") is not None
        self.is_private = self.setting(first, "roster") is not None

    def _members(self) -> list[int]:
        """The ids that the coordinator knows. `--force` may have left other agents' folders."""
        if not (coordinators := self.coordinators()):
            raise InputError("the coordinator's files are gone; restore them from /etc/ringavg")
        text = self.text(coordinators[0][0])
        size, members = (systemd.setting_in(text, key) for key in ("size", "members"))
        known = CoordinatorSettings.of(size=size or None, members=members or None)
        return list(known.members or range(1, min(known.ring_size, MAX_AGENTS) + 1))

    @property
    def agents(self) -> list[str]:
        return [f"agent-{id}" for id in self.ids]

    def setting(self, folder: str, key: str) -> str | None:
        return systemd.setting_in(self.text(systemd.settings_path(folder)), key)

    def topic_at_hub(self, agent: str) -> str | None:
        """The topic of the agent's sensor, if it reads that from the hub."""
        return None if self.setting(agent, "topic_broker") else self.setting(agent, "topic")

    def set(self, folder: str, **settings: object) -> None:
        self.set_in(systemd.settings_path(folder), **settings)

    def set_in(self, file: str, **settings: object) -> None:
        self.write(file, systemd.with_settings(self.text(file), settings))

    def coordinators(self) -> list[tuple[str, str]]:
        """The names of each coordinator's environment file and unit."""
        places = [(name, name, systemd.SETTINGS) for name in ("coordinator", "standby")]
        on_mesh = systemd.COORDINATOR_SETTINGS
        places += [(f"agent-{id}", f"coordinator-{id}", on_mesh) for id in self.ids]
        found = ((f"{at}/{file}", f"{at}/{systemd.unit_name(unit)}") for at, unit, file in places)
        return [pair for pair in found if self.has(pair[0])]

    @property
    def min_agents(self) -> int | None:
        found = (_MIN_AGENTS.search(self.text(unit)) for _, unit in self.coordinators())
        return next((int(match[0]) for match in found if match), None)

    def tell_coordinators(self) -> None:
        """Call this once `ids` has changed."""
        size, needed = len(self.ids), self.min_agents
        has_gaps = self.ids[-1] > size
        for settings, unit in self.coordinators():
            self.set_in(settings, size=size, members=pack_ids(self.ids) if has_gaps else None)
            text = _MIN_AGENTS.sub(str(min(size, needed or size)), self.text(unit))
            self.write(unit, _COLORING.sub("", text))  # A colouring fits one size only.
        if not any(_SCHEDULE.search(self.text(unit)) for _, unit in self.coordinators()):
            mention_rounds(size, "add --schedule fastest to each coordinator's ExecStart")


def holds_fleet(folder: Path) -> bool:
    return any(folder.glob(f"agent-*/{systemd.SETTINGS}"))
