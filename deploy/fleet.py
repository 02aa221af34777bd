"""A folder that `deploy hosts` of any release wrote, and the changes that are to be made to it.

Everything is read from the files that the hosts get, so an owner's own edits to them are kept.
"""

import re
from pathlib import Path

from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.coordinator import CoordinatorSettings
from . import systemd
from .folder import Content, Files, Secret, change_folder

_AGENT = re.compile("agent-([1-9][0-9]{0,4})")
_MAX_FILE_BYTES = 2**24


class Fleet:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._changes: dict[str, Content | None] = {}
        held = (path.parent.name for path in folder.glob(f"agent-*/{systemd.SETTINGS}"))
        self.ids = sorted(int(found[1]) for found in map(_AGENT.fullmatch, held) if found)
        if not self.ids:
            raise InputError(
                f"{printable(str(folder))} has no agent's folder; give the --out of `ringavg "
                "deploy hosts`. A project for containers is simply written again"
            )
        self.ids = self._members()
        first = f"agent-{self.ids[0]}"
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

    def has(self, name: str) -> bool:
        if name in self._changes:
            return self._changes[name] is not None
        return (self.folder / name).is_file()

    def names_in(self, folder: str) -> list[str]:
        paths = (self.folder / folder).rglob("*")
        on_disk = (path.relative_to(self.folder).as_posix() for path in paths if path.is_file())
        planned = (name for name in self._changes if name.startswith(f"{folder}/"))
        return sorted(filter(self.has, {*on_disk, *planned}))

    def text(self, name: str) -> str:
        if (content := self._changes.get(name)) is not None:
            return content if isinstance(content, str) else content.text
        return self._on_disk(name)

    def _on_disk(self, name: str) -> str:
        try:
            with (self.folder / name).open(encoding="utf-8") as file:
                return file.read(_MAX_FILE_BYTES)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
            raise InputError(
                f"cannot read {printable(str(self.folder / name))}: {cause}; restore it, as from "
                "its host's /etc/ringavg"
            ) from None

    def setting(self, folder: str, key: str) -> str | None:
        return systemd.setting_in(self.text(f"{folder}/{systemd.SETTINGS}"), key)

    def set(self, name: str, **settings: object) -> None:
        self.write(name, Secret(systemd.with_settings(self.text(name), settings)))

    def write(self, name: str, content: str | Secret) -> None:
        text = content if isinstance(content, str) else content.text
        self._changes.pop(name, None)
        if not (self.has(name) and self._on_disk(name) == text):
            self._changes[name] = content

    def write_all(self, folder: str, files: Files) -> None:
        for name, content in files.items():
            self.write(f"{folder}/{name}", content)

    def remove(self, name: str) -> None:
        self._changes[name] = None

    def has_changed(self, start: str) -> bool:
        """Whether a file whose name starts so has been written."""
        return any(n.startswith(start) and new is not None for n, new in self._changes.items())

    def coordinators(self) -> list[tuple[str, str]]:
        """The names of each coordinator's environment file and unit."""
        places = [(name, name, systemd.SETTINGS) for name in ("coordinator", "standby")]
        places += [(f"agent-{id}", f"coordinator-{id}", "coordinator.env") for id in self.ids]
        found = ((f"{at}/{file}", f"{at}/{systemd.unit_name(unit)}") for at, unit, file in places)
        return [pair for pair in found if self.has(pair[0])]

    def save(self) -> None:
        change_folder(self.folder, self._changes)
