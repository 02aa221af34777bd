"""What a change of members does to the files of the agents and the coordinators."""

import re
import shlex
from collections.abc import Collection

from ..protocol.errors import InputError
from ..protocol.text import pack_ids
from ..transport.identities import new_identity
from . import groups, state_folders, systemd
from .fleet import Fleet
from .folder import IGNORE_SECRETS, Secret
from .plan import IDENTITY_FILE, ROSTER_FILE, mention_rounds
from .program import ARCHIVE

_MIN_AGENTS = re.compile(r"(?<=--min-agents[ =])[0-9]+")
_SCHEDULE = re.compile(r" --(fast|schedule|topology)\b")
_COLORING = re.compile(r" --coloring[ =][0-9,]+")


def copy_agent(fleet: Fleet, model: int, new: int, size: int, own: dict[str, object]) -> None:
    """Copy the services and settings of `model`, but no secret. The `own` settings override."""
    old_name, name = f"agent-{model}", f"agent-{new}"

    def renamed(file: str) -> str:
        text = re.sub(rf"\b{old_name}\b", name, fleet.text(f"{old_name}/{file}"))
        return re.sub(r" --weight \S+", "", text)

    fleet.write(f"{name}/.gitignore", IGNORE_SECRETS)
    fleet.write(f"{name}/install.sh", renamed("install.sh"))
    unit = state_folders.with_new_directory(renamed(systemd.unit_name(old_name)), name)
    fleet.write(systemd.unit_path(name), unit)
    for file in (ROSTER_FILE, ARCHIVE, "program.py"):  # The last is the program of version 0.3.
        if fleet.has(f"{old_name}/{file}"):
            fleet.write(f"{name}/{file}", fleet.data(f"{old_name}/{file}"))
    personal = ("weight", "advertise", "client_id", "password", "topic_username", "topic_password")
    # An agent refuses an id beyond the size.
    settings = dict.fromkeys(personal) | {"id": new, "size": size if new <= size else None} | own
    shared = systemd.without_own_variables(fleet.text(systemd.settings_path(old_name)))
    fleet.write(systemd.settings_path(name), Secret(systemd.with_settings(shared, settings)))


def coordinator_command(fleet: Fleet, unit: str) -> list[str]:
    return shlex.split(re.findall("^ExecStart=(.*)", fleet.text(unit), re.M)[-1])


def min_agents(fleet: Fleet) -> int | None:
    found = (_MIN_AGENTS.search(fleet.text(unit)) for _, unit in fleet.coordinators())
    return next((int(match[0]) for match in found if match), None)


def tell_coordinators(fleet: Fleet) -> None:
    size, needed = len(fleet.ids), min_agents(fleet)
    has_gaps = fleet.ids[-1] > size
    for settings, unit in fleet.coordinators():
        fleet.set_in(settings, size=size, members=pack_ids(fleet.ids) if has_gaps else None)
        text = _MIN_AGENTS.sub(str(min(size, needed or size)), fleet.text(unit))
        fleet.write(unit, _COLORING.sub("", text))  # A colouring fits one size only.
    if not any(_SCHEDULE.search(fleet.text(unit)) for _, unit in fleet.coordinators()):
        mention_rounds(size, "add --schedule fastest to each coordinator's ExecStart")


def update_rosters(fleet: Fleet, changed: Collection[int]) -> None:
    """Give these private agents new identities, or if they are no members, take their lines out."""
    added, outdated = [], set(map(str, changed))
    for id in sorted(set(changed).intersection(fleet.ids)):
        identity, line = new_identity(id)
        fleet.write(f"agent-{id}/{IDENTITY_FILE}", Secret(identity))
        added.append(line)
    if len(fleet.ids) < (needed := groups.fleets_policy(fleet).needed):
        raise InputError(
            f"this private ring needs {needed} agents: among fewer, the result itself gives an "
            "input away; add another first"
        )
    for name in fleet.agents:
        lines = fleet.text(f"{name}/{ROSTER_FILE}").splitlines()
        kept = [line for line in lines if outdated.isdisjoint(line.split()[:1])]
        fleet.write(f"{name}/{ROSTER_FILE}", "".join(f"{line}\n" for line in kept + added))
        own = fleet.setting(name, "min_agents") or ""
        if own.isdigit() and int(own) > len(fleet.ids):
            fleet.set(name, min_agents=len(fleet.ids))
