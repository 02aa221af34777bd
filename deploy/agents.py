"""What an agent's host gets, whether the ring has a hub or is a mesh.

Its state folder is a relative path, so without systemd the state lies in the agent's own folder.
Under systemd the agent works in its StateDirectory, and so a program's own relative path lasts too.

A state folder speaks for all that its id has done on one ring. So the name of a StateDirectory
ends in a random mark, and no later ring, or later holder of that id, inherits it on that host.
"""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass

from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S
from ..settings.deploy import HostsSettings
from ..settings.model import as_text
from ..settings.servers import ViewSettings
from . import systemd
from .fleet import Fleet
from .folder import IGNORE_SECRETS, Content, Files, Secret
from .plan import IDENTITY_FILE, ROSTER_FILE, Plan, PlannedAgent
from .program import ARCHIVE, STATE_DIR
from .templating import fill, systemd_word
from .variables import EVERY_AGENT, Variables

_DIRECTORY = re.compile(r"^(StateDirectory=|WorkingDirectory=/var/lib/)(\S+)", re.M)


@dataclass(frozen=True)
class HostRing:
    plan: Plan
    settings: HostsSettings
    # Each agent's own variables, by id: its name, and those of its sensor.
    own: Mapping[int, Mapping[str, object]]

    def environment(self, connection: Mapping[str, object], **more: object) -> Secret:
        """The environment file of any process of the ring."""
        settings = self.settings
        shared = {
            "ring": settings.ring,
            "size": self.plan.size,
            # When this is set, a host also waits this long for a hub that has not started yet.
            "join_timeout": as_text(DEFAULT_JOIN_TIMEOUT_S),
            "timeout": as_text(settings.timeout) if settings.is_set("timeout") else None,
        }
        return systemd.with_settings("", {**connection, **shared, **more})

    def coordinator_command(self, has_standbys: bool) -> str:
        words = [systemd.RINGAVG, *self.plan.coordinator_arguments(is_forever=True)]
        return " ".join(map(systemd_word, words + ["--standby"] * has_standbys))

    def agent_files(self, member: PlannedAgent, connection: Mapping[str, object]) -> Files:
        plan, own, name = self.plan, self.own[member.id], member.name
        is_sensor = "topic" in own
        # A setting that is None is not written.
        settings = {
            "id": member.id,
            "forever": 1,
            **own,
            "value": None if is_sensor else member.value,
            "state_dir": STATE_DIR,
            **plan.agent_settings(IDENTITY_FILE, ROSTER_FILE),
            "weight": member.weight,
            "insecure": 1 if self.settings.insecure else None,
        }
        environment = self.environment(connection, **settings).text
        user, restart = user_of(name, bool(plan.keys)), "always" if is_sensor else "on-failure"
        unit = systemd.unit(name, name, user, command=f"{systemd.RINGAVG} agent", restart=restart)
        unit = _with_new_directory(working_in_directory(unit, name), name)
        files: dict[str, Content | None] = {
            systemd.SETTINGS: with_variables(environment, plan.variables, member.id),
            systemd.unit_name(name): running_program(unit, name) if plan.program else unit,
            "install.sh": systemd.installer(name, user),
            ARCHIVE: plan.program,
        }
        if plan.keys:
            files[IDENTITY_FILE] = Secret(plan.keys.identities[member.id])
            files[ROSTER_FILE] = plan.keys.roster
        return files

    def dashboard_files(self, connection: Mapping[str, object]) -> Files:
        environment = self.environment(connection, **self.settings.texts(ViewSettings))
        command = f"{systemd.RINGAVG} dashboard --history /var/lib/ringavg-dashboard/history.db"
        return {systemd.SETTINGS: environment, **systemd.service("dashboard", command=command)}


def copy_agent(fleet: Fleet, model: int, new: int, size: int, own: dict[str, object]) -> None:
    """Copy the services and settings of `model`, but no secret. The `own` settings override."""
    old_name, name = f"agent-{model}", f"agent-{new}"

    def renamed(file: str) -> str:
        text = re.sub(rf"\b{old_name}\b", name, fleet.text(f"{old_name}/{file}"))
        return re.sub(r" --weight \S+", "", text)

    fleet.write(f"{name}/.gitignore", IGNORE_SECRETS)
    fleet.write(f"{name}/install.sh", renamed("install.sh"))
    unit = _with_new_directory(renamed(systemd.unit_name(old_name)), name)
    fleet.write(systemd.unit_path(name), unit)
    for file in (ROSTER_FILE, ARCHIVE, "program.py"):  # The last is the program of version 0.3.
        if fleet.has(f"{old_name}/{file}"):
            fleet.write(f"{name}/{file}", fleet.data(f"{old_name}/{file}"))
    personal = ("weight", "advertise", "client_id", "password", "topic_username", "topic_password")
    # An agent refuses an id beyond the size.
    settings = dict.fromkeys(personal) | {"id": new, "size": size if new <= size else None} | own
    shared = systemd.without_own_variables(fleet.text(systemd.settings_path(old_name)))
    fleet.write(systemd.settings_path(name), systemd.with_settings(shared, settings))


def user_of(agent: str, is_private: bool) -> str:
    """A user of its own keeps a private identity and value from other members on the same host."""
    return f"{systemd.USER}-{agent}" if is_private else systemd.USER


def running_program(unit: str, agent: str) -> str:
    """The agent's unit, starting what its installer unpacks. A program's own arguments stay."""
    start = f"ExecStart=/opt/ringavg-programs/{agent}/current/run"
    # Version 0.3 ran a file named program.py.
    return re.sub(rf"^(?:{start}|ExecStart=.*? program\.py|ExecStart=.*)", start, unit, flags=re.M)


def with_variables(text: str, variables: Variables, agent: int) -> Secret:
    """The agent's environment file, with these changes to the shared variables and to its own."""
    text = systemd.with_variables(text, variables.get(EVERY_AGENT, {}))
    return Secret(systemd.with_variables(text, variables.get(agent, {}), is_own=True))


def _with_new_directory(unit: str, agent: str) -> str:
    """The agent's unit, with a StateDirectory that no host has yet."""
    return _DIRECTORY.sub(rf"\g<1>{_new_directory(agent)}", unit)


def working_in_directory(unit: str, agent: str) -> str:
    """The agent's unit, working in its StateDirectory. One that works elsewhere is left alone."""
    found = _DIRECTORY.search(unit)
    directory = found[2] if found else _new_directory(agent)
    lines = fill("hosts/workplace.service.j2", directory=directory, folder=agent)
    if not found:  # Versions 0.1 and 0.2 wrote none.
        lines += f"StateDirectory={directory}\n"
    return unit.replace(f"WorkingDirectory=/etc/ringavg/{agent}\n", lines)


def _new_directory(agent: str) -> str:
    return f"ringavg-{agent}-{secrets.token_hex(4)}"
