"""Moves a fleet to this release, and gives it what the release that wrote it did not.

Each step looks for what is missing, since a folder may have been through several releases.
"""

import re

from ..dashboard.home_assistant import BIRTH_TOPIC, HomeAssistantTopics
from ..settings.addresses import is_loopback
from ..settings.deploy import check_password_is_hidden
from ..settings.urls import parse_urls
from . import agents, bridge, hub, mesh, mosquitto, source, systemd
from .fleet import Fleet
from .folder import Secret
from .mosquitto import AccessList
from .program import STATE_DIR

# These two are written only here, and the steps tell the owner of each.
DASHBOARD_LOGIN = "dashboard/login"
EARLIER_BRIDGE = f"{bridge.PATH}.old"


def to_this_release(fleet: Fleet) -> None:
    if source.is_before(fleet, "0.4"):
        for agent in fleet.agents:
            _upgrade_agent(fleet, agent)
        _give_dashboard_a_login(fleet)
        if not fleet.is_mesh:
            _upgrade_hub(fleet)
        elif not fleet.has(mesh.REACH_FILE):
            fleet.write(mesh.REACH_FILE, mesh.reach_file(mesh.reach_of(fleet)))
    for agent in fleet.agents:
        _check_site_login(fleet, agent)
    source.replace(fleet, source.source_files(fleet.is_mesh))
    for name in ("broker", "coordinator", "standby", *fleet.agents, "dashboard"):
        if fleet.has(unit := systemd.unit_path(name)):
            # An installer can hold only a plain name.
            users = [systemd.USER, *re.findall(r"^User=([\w.-]+)\s*$", fleet.text(unit), re.M)]
            fleet.write(f"{name}/install.sh", systemd.installer(name, users[-1]))


def _upgrade_agent(fleet: Fleet, agent: str) -> None:
    unit = fleet.text(systemd.unit_path(agent))
    settings = {"forever": "1", "state_dir": STATE_DIR}
    settings = {key: fleet.setting(agent, key) or usual for key, usual in settings.items()}
    # As a variable, it outlasts a new command, such as that of a program.
    if found := re.search(r"^(ExecStart=\S+ agent) --weight (\S+)", unit, re.M):
        unit, settings["weight"] = unit.replace(found[0], found[1]), found[2]
    fleet.write(systemd.unit_path(agent), agents.working_in_directory(unit, agent))
    fleet.set(agent, **settings)


def _give_dashboard_a_login(fleet: Fleet) -> None:
    """One that its owner has opened to other hosts would not start without it."""
    unit = fleet.text(name) if fleet.has(name := systemd.unit_path("dashboard")) else ""
    found = re.search(r"^ExecStart=.* --host[ =](\S+)", unit, re.M)
    if found and not is_loopback(found[1]) and not re.search("--login|--insecure", unit):
        fleet.write(name, unit.replace(found[0], f"{found[0]} --login login"))
        fleet.write(DASHBOARD_LOGIN, Secret(f"viewer:{mosquitto.new_password()}\n"))


def _upgrade_hub(fleet: Fleet) -> None:
    access = AccessList(fleet.text(hub.ACCESS))
    if fleet.has(systemd.unit_path("dashboard")) and fleet.setting("dashboard", "home_assistant"):
        access.grant("dashboard", f"read {BIRTH_TOPIC}")
    if fleet.has(bridge.PATH) and not bridge.marks_its_replay(fleet.text(bridge.PATH)):
        _rewrite_bridge(fleet, access)
    fleet.write(hub.ACCESS, access.file())


def _rewrite_bridge(fleet: Fleet, access: AccessList) -> None:
    """Without its notices, the retained readings that it replays would count as new."""
    readings = {agent: topic for agent in fleet.agents if (topic := fleet.topic_at_hub(agent))}
    access.grant(bridge.USER, f"write {bridge.NOTICES}")
    for agent in readings:
        access.grant(agent, f"read {bridge.NOTICES}")
        fleet.set(agent, bridged=1)
    files = bridge.files(
        hub.url_of(fleet),
        fleet.text(f"{bridge.USER}/password").strip(),
        [topic for topic in readings.values() if access.may_write(bridge.USER, topic)],
        HomeAssistantTopics(fleet.ring) if access.may_write(bridge.USER, BIRTH_TOPIC) else None,
    )
    fleet.write(EARLIER_BRIDGE, Secret(fleet.text(bridge.PATH)))
    fleet.write_all(bridge.USER, files)


def _check_site_login(fleet: Fleet, agent: str) -> None:
    """What the agent would refuse at its start is refused now."""
    if site := fleet.setting(agent, "topic_broker"):
        is_given = any(fleet.setting(agent, f"topic_{k}") for k in ("password", "password_file"))
        for url in parse_urls(site):
            if (is_given or url.password) and not fleet.setting(agent, "insecure"):
                check_password_is_hidden(url, f"the password in {systemd.settings_path(agent)}")
