"""The steps that apply a change to a running fleet, in an order that keeps the ring going."""

from collections.abc import Collection, Sequence

from .. import __version__
from ..protocol.text import name_agents, printable
from . import bridge, mesh, systemd, upgrade
from .fleet import Fleet
from .folder import shown
from .program import ARCHIVE

# By a file that an upgrade may write: the step that comes before its folder is installed.
_NOTES = {
    upgrade.DASHBOARD_LOGIN: "The dashboard will ask for a login. Give its visitors that in {}.",
    upgrade.EARLIER_BRIDGE: "If you had edited the bridge's file, carry your edits over from {}.",
}


def numbered(headline: str, steps: Sequence[str], closing: str) -> str:
    lines = (f"{number}. {step}" for number, step in enumerate(steps, 1))
    return "\n".join([f"{headline} To apply that, in this order:", *lines, closing])


def install(fleet: Fleet, *folders: str) -> list[str]:
    """A folder gets a step only if it or its source has changed, and only once."""
    steps = []
    for folder in dict.fromkeys(folders):
        copied = [folder] if folder in ("broker", bridge.USER) else ["source", folder]
        if any(fleet.has_changed(f"{name}/") for name in copied) and fleet.names_in(folder):
            for name, note in _NOTES.items():
                if name.startswith(f"{folder}/") and fleet.has_changed(name):
                    steps.append(note.format(shown(fleet.folder / name)))
            paths = " and ".join(shown(fleet.folder / name) for name in copied)
            command = f"sudo sh {folder}/install.sh"
            steps.append(f"Copy {paths} to {_place(fleet, folder)}, and run: {command}")
    return steps


def stop(fleet: Fleet, folder: str) -> str:
    """The step that stops its services. Call this before the folder is removed."""
    units = [name for name in fleet.names_in(folder) if name.endswith(".service")]
    listed = " ".join(unit.partition("/")[2].removesuffix(".service") for unit in units)
    command = f"sudo systemctl disable --now {listed}"
    return f"If you can still reach {_place(fleet, folder)}, run: {command}"


def _place(fleet: Fleet, folder: str) -> str:
    if folder.startswith("agent-"):
        place = f"the host of {folder.replace('-', ' ')}"
        if fleet.has(address := f"{folder}/{mesh.ADDRESS_FILE}"):
            place += f", {printable(fleet.text(address).strip().rpartition(':')[0])}"
        return place
    named = {"broker": "the hub", bridge.USER: "the host of the site's broker"}
    return named.get(folder, f"the host of the {folder}")


def who_restarts(fleet: Fleet, changed: Collection[int], is_gradual: bool = False) -> str:
    """`is_gradual` says that agents with and without the change can work together."""
    if fleet.has_changed("source/"):
        return (
            f"The ring moves to ringavg {__version__}, and all its processes must run one "
            "version. So every host restarts, and results may pause until all have."
        )
    restarting = [id for id in fleet.ids if id not in changed and _restarts(fleet, id)]
    if not restarting:
        return "No other agent restarts." if changed else "No agent restarts."
    if not is_gradual:
        return (
            f"Their rosters or settings have changed, so {name_agents(restarting)} must "
            "restart, which install.sh does. There may be no result until all have."
        )
    meanwhile = "This ring has no --min-agents, so it pauses during each restart"
    if needed := fleet.min_agents:
        meanwhile = f"The ring goes on while {needed} agents count"
    return (
        "Each of these agents restarts, and keeps its state. Take one host at a time, and "
        f"stop if a step fails. {meanwhile}."
    )


def _restarts(fleet: Fleet, id: int) -> bool:
    files = ("roster.txt", systemd.SETTINGS, ARCHIVE)
    return any(fleet.has_changed(f"agent-{id}/{name}") for name in files)
