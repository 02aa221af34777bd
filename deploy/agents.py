"""What an agent's host gets, whether the ring has a hub or is a mesh."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S
from ..settings.deploy import HostsSettings
from ..settings.model import as_text
from ..settings.servers import ViewSettings
from . import state_folders, systemd
from .folder import Files, Secret
from .plan import IDENTITY_FILE, ROSTER_FILE, Plan, PlannedAgent
from .program import ARCHIVE
from .templating import systemd_word
from .variables import EVERY_AGENT, Variables


@dataclass(frozen=True)
class HostRing:
    plan: Plan
    settings: HostsSettings
    # Each agent's own variables, by id: its name, and those of its sensor.
    own: Mapping[int, Mapping[str, object]]

    def shared(self) -> dict[str, object]:
        """The settings that every process of the ring gets."""
        settings = self.settings
        shared: dict[str, object] = {
            "ring": settings.ring,
            "size": self.plan.size,
            # When this is set, a host also waits this long for a hub that has not started yet.
            "join_timeout": as_text(DEFAULT_JOIN_TIMEOUT_S),
        }
        return shared | (
            {"timeout": as_text(settings.timeout)} if settings.is_set("timeout") else {}
        )

    def coordinator_command(self, has_standbys: bool) -> list[str]:
        words = [systemd.RINGAVG, *self.plan.coordinator_arguments(is_forever=True)]
        return [systemd_word(word) for word in words + ["--standby"] * has_standbys]

    def agent_files(self, member: PlannedAgent, connection: Mapping[str, object]) -> Files:
        plan, own = self.plan, self.own[member.id]
        is_sensor = "topic" in own
        settings = {**connection, **self.shared(), "id": member.id, "forever": 1, **own}
        settings |= {} if is_sensor else {"value": member.value}
        settings |= {"state_dir": state_folders.STATE_DIR}
        settings |= plan.agent_settings(IDENTITY_FILE, ROSTER_FILE)
        settings |= {"weight": member.weight} if member.weight else {}
        settings |= {"insecure": 1} if self.settings.insecure else {}
        name, restart = member.name, "always" if is_sensor else "on-failure"
        user = user_of(member.id, plan.keys is not None)
        files = dict(systemd.member_service(name, [systemd.RINGAVG, "agent"], restart, user))
        unit = state_folders.working_in_directory(str(files[systemd.unit_name(name)]), name)
        unit = state_folders.with_new_directory(unit, name)
        files[systemd.unit_name(name)] = running_program(unit, name) if plan.program else unit
        files[ARCHIVE] = plan.program
        if plan.keys:
            files[IDENTITY_FILE] = Secret(plan.keys.identities[member.id])
            files[ROSTER_FILE] = plan.keys.roster
        text = with_variables(systemd.environment_file(settings), plan.variables, member.id)
        return {systemd.SETTINGS: Secret(text), **files}

    def dashboard_files(self, connection: Mapping[str, object]) -> Files:
        settings = {**connection, **self.shared(), **self.settings.texts(ViewSettings)}
        command = [
            systemd.RINGAVG,
            "dashboard",
            "--history",
            "/var/lib/ringavg-dashboard/history.db",
        ]
        return {
            systemd.SETTINGS: Secret(systemd.environment_file(settings)),
            **systemd.member_service("dashboard", command, "always"),
        }


def user_of(agent: int, is_private: bool) -> str:
    """A user of its own keeps a private identity and value from other members on the same host."""
    return f"{systemd.USER}-agent-{agent}" if is_private else systemd.USER


def running_program(unit: str, agent: str) -> str:
    """The agent's unit, starting what its installer unpacks. A program's own arguments stay."""
    start = f"ExecStart=/opt/ringavg-programs/{agent}/current/run"
    # Version 0.3 ran a file named program.py.
    return re.sub(rf"^(?:{start}|ExecStart=.*? program\.py|ExecStart=.*)", start, unit, flags=re.M)


def with_variables(text: str, variables: Variables, agent: int) -> str:
    """The agent's environment file, with these changes to the shared variables and to its own."""
    text = systemd.with_variables(text, variables.get(EVERY_AGENT, {}))
    return systemd.with_variables(text, variables.get(agent, {}), is_own=True)
