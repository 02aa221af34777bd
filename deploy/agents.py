"""What an agent's host gets, whether the ring has a hub or is a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S
from ..settings.coordinator import AbsenceSettings
from ..settings.deploy import HostsSettings
from ..settings.model import as_text
from ..settings.servers import ViewSettings
from . import state_folders, systemd
from .folder import Files, Secret
from .plan import IDENTITY_FILE, ROSTER_FILE, Plan, PlannedAgent
from .templating import systemd_word

PROGRAM_FILE = "program.py"
_MAX_PROGRAM_BYTES = 1_000_000


@dataclass(frozen=True)
class HostRing:
    plan: Plan
    settings: HostsSettings
    # Each agent's own variables, by id: its name, and those of its sensor.
    own: Mapping[int, Mapping[str, object]]
    # The text of the user's program, if the agents run that.
    program: str | None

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
        words = [systemd.RINGAVG, *self.plan.coordinator_arguments(), "--forever"]
        words += self.settings.flags(AbsenceSettings) + ["--standby"] * has_standbys
        return [systemd_word(word) for word in words]

    def agent_files(self, member: PlannedAgent, connection: Mapping[str, object]) -> Files:
        plan, own = self.plan, self.own[member.id]
        is_sensor = "topic" in own
        settings = {**connection, **self.shared(), "id": member.id, "forever": 1, **own}
        settings |= {} if is_sensor else {"value": member.value}
        settings |= {"state_dir": state_folders.STATE_DIR}
        settings |= plan.agent_settings(IDENTITY_FILE, ROSTER_FILE)
        settings |= {"weight": member.weight} if member.weight else {}
        settings |= {"insecure": 1} if self.settings.insecure else {}
        command, files = [systemd.RINGAVG, "agent"], dict[str, str | Secret]()
        if self.program is not None:
            command, files[PROGRAM_FILE] = [systemd.PYTHON, "-u", PROGRAM_FILE], self.program
        if plan.keys:
            files[IDENTITY_FILE] = Secret(plan.keys.identities[member.id])
            files[ROSTER_FILE] = plan.keys.roster
            if self.settings.min_agents is not None:  # Otherwise it insists on the whole roster.
                settings["min_agents"] = self.settings.min_agents
        restart = "always" if is_sensor else "on-failure"
        user = user_of(member.id, plan.keys is not None)
        files |= systemd.member_service(member.name, command, restart, user)
        unit = systemd.unit_name(member.name)
        text = state_folders.working_in_directory(str(files[unit]), member.name)
        files[unit] = state_folders.with_new_directory(text, member.name)
        # This file is secret because it holds the agent's value.
        return {systemd.SETTINGS: Secret(systemd.environment_file(settings)), **files}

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


def read_program(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_PROGRAM_BYTES + 1)
        if len(data) > _MAX_PROGRAM_BYTES:
            raise ValueError(f"it is over {_MAX_PROGRAM_BYTES:,} bytes")
        compile(data, str(path), "exec", dont_inherit=True)
        return data.decode()
    except (OSError, ValueError, SyntaxError, RecursionError) as error:
        cause = printable(getattr(error, "strerror", None) or str(error), 200)
        raise InputError(
            f"cannot use {printable(str(path))}: {cause}; --program takes one Python file, in UTF-8"
        ) from None
