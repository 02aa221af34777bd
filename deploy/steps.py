"""The steps that apply a change to a running fleet, in an order that keeps the ring going."""

from collections.abc import Collection, Sequence

from .. import __version__
from ..protocol.text import name_agents, printable
from . import bridge, mesh, systemd, upgrade
from .fleet import Fleet
from .folder import shown
from .membership import min_agents
from .program import ARCHIVE

# By a file that an upgrade may write: the step that comes before its folder is installed.
_NOTES = {
    upgrade.DASHBOARD_LOGIN: "The dashboard will ask for a login. Give its visitors that in {}.",
    upgrade.EARLIER_BRIDGE: "If you had edited the bridge's file, carry your edits over from {}.",
}


class Steps:
    """Each method adds a step only if that folder or its source has changed, and only once."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._lines: list[str] = []
        self._done: set[str] = set()

    def install(self, *folders: str) -> None:
        for folder in folders:
            copied = [folder] if folder in ("broker", bridge.USER) else ["source", folder]
            is_due = any(self._fleet.has_changed(f"{name}/") for name in copied)
            if is_due and folder not in self._done and self._fleet.names_in(folder):
                self._done.add(folder)
                for name, note in _NOTES.items():
                    if name.startswith(f"{folder}/") and self._fleet.has_changed(name):
                        self.add(note.format(self._path(name)))
                paths = " and ".join(self._path(name) for name in copied)
                command = f"sudo sh {folder}/install.sh"
                self._lines.append(f"Copy {paths} to {self.place(folder)}, and run: {command}")

    def hand_over(self, folder: str, whom: str) -> None:
        if self._fleet.has_changed(f"{folder}/"):
            self._lines.append(f"Give {whom} the files in {self._path(folder)}.")

    def stop(self, folder: str) -> str:
        """The text of the step that stops its services. Call this before the folder is removed."""
        units = [name for name in self._fleet.names_in(folder) if name.endswith(".service")]
        listed = " ".join(unit.partition("/")[2].removesuffix(".service") for unit in units)
        command = f"sudo systemctl disable --now {listed}"
        return f"If you can still reach {self.place(folder)}, run: {command}"

    def add(self, *lines: str) -> None:
        self._lines += lines

    def place(self, folder: str) -> str:
        if self._fleet.has(address := f"{folder}/{mesh.ADDRESS_FILE}"):
            host = printable(self._fleet.text(address).strip().rpartition(":")[0])
            return f"the host of {folder.replace('-', ' ')}, {host}"
        named = {"broker": "the hub", bridge.USER: "the host of the site's broker"}
        return (
            named.get(folder)
            or f"the host of {'the ' * ('-' not in folder)}{folder.replace('-', ' ')}"
        )

    def _path(self, name: str) -> str:
        return shown(self._fleet.folder / name)

    def text(self, headline: str, changed: Collection[int], is_gradual: bool = False) -> str:
        """`is_gradual` says that agents with and without the change can work together."""
        fleet, lines = self._fleet, [numbered(headline, self._lines)]
        others = [id for id in fleet.ids if id not in changed]
        restarting = [id for id in others if self._restarts(f"agent-{id}")]
        if fleet.has_changed("source/"):
            lines.append(
                f"The ring moves to ringavg {__version__}, and all its processes must run one "
                "version. So every host restarts, and results may pause until all have."
            )
        elif restarting and is_gradual:
            meanwhile = "This ring has no --min-agents, so it pauses during each restart"
            if needed := min_agents(fleet):
                meanwhile = f"The ring goes on while {needed} agents count"
            lines.append(
                "Each of these agents restarts, and keeps its state. Take one host at a time, and "
                f"stop if a step fails. {meanwhile}."
            )
        elif restarting:
            lines.append(
                f"Their rosters or settings have changed, so {name_agents(restarting)} must "
                "restart, which install.sh does. There may be no result until all have."
            )
        else:
            lines.append("No other agent restarts." if changed else "No agent restarts.")
        return "\n".join(lines)

    def _restarts(self, folder: str) -> bool:
        files = ("roster.txt", systemd.SETTINGS, ARCHIVE)
        return any(self._fleet.has_changed(f"{folder}/{name}") for name in files)


def numbered(headline: str, steps: Sequence[str]) -> str:
    lines = (f"{number}. {step}" for number, step in enumerate(steps, 1))
    return "\n".join([f"{headline} To apply that, in this order:", *lines])
