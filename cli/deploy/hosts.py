"""`ringavg deploy hosts`: a secured broker, and a folder for each host with only its secrets."""

import dataclasses
import json
import secrets
import socket
from typing import Annotated

from typer import Option

from ...protocol.errors import InputError
from ...transport.mqtt.urls import BrokerUrl
from ...transport.settings import DEFAULT_JOIN_TIMEOUT_S
from ..dashboard.units import Unit, Units
from ..file_flags import FileFlags
from ..options import Values, text_flag, with_flags
from . import mosquitto, systemd
from .folder import Files, Secret, write_folder
from .plan import DeployFlags, Plan, logger, make_plan, public_urls
from .sensors import SensorRingFlags
from .source import source_files

_MAX_HOSTS = 10_000


@with_flags
def command(
    values: Values = None,
    broker: Annotated[
        str | None,
        text_flag("URL", "mqtts://HUB[:PORT], as every host names it. Default: this host."),
    ] = None,
    min_agents: Annotated[
        int | None, text_flag("K", "Go on without lost agents while at least K remain.")
    ] = None,
    home_assistant: Annotated[
        bool,
        Option(
            "--home-assistant", help="Add a dashboard that tells Home Assistant, and its login."
        ),
    ] = False,
    unit: Unit = None,
    *,
    flags: DeployFlags,
    sensors: SensorRingFlags,
    files: FileFlags,
) -> None:
    """Write a secured ring for separate hosts, with systemd units.

    Every run makes a new CA and new passwords.

    \b
    Examples:
      ringavg deploy hosts --size 5 --broker mqtts://hub.local --out ring
      ringavg deploy hosts --size 5 --topic 'rooms/{id}' --every 10 --max-age 900 --out ring
    """
    url = _hub(f"mqtts://{socket.gethostname()}" if broker is None else broker)
    if sensors.topic and flags.size is None:
        flags = dataclasses.replace(flags, size=sensors.implied_size())
    cure = "use --agents M, or several rings"
    plan = make_plan(values, files, flags, _MAX_HOSTS, cure, has_sensors=bool(sensors.topic))
    dashboard = _dashboard_settings(bool(sensors.topic), home_assistant, unit)
    coordinator = [*plan.coordinator_arguments, "--forever"]
    if min_agents is not None:
        if not 1 <= min_agents <= plan.size:
            raise InputError(
                f"--min-agents must be from 1 to the size, {plan.size}, not {min_agents}"
            )
        coordinator += ["--min-agents", str(min_agents)]
    written = {
        f"{folder}/{name}": content
        for folder, held in _folders(plan, url, coordinator, sensors, dashboard).items()
        for name, content in {**held, ".gitignore": "# This folder holds secrets.\n*\n"}.items()
    }
    write_folder(flags.out, {**written, **source_files()}, flags.force)
    logger.info("every host must reach the broker as %s", url)
    logger.info("from %s, copy source and its own folder to each; run its install.sh", flags.out)


def _hub(text: str) -> BrokerUrl:
    url, *others = public_urls(text, "each host gets a login of its own")
    if others:
        raise InputError("deploy hosts sets up one broker, not a cluster; give --broker one URL")
    if url.scheme != "mqtts":
        raise InputError(f"the hub's broker speaks only MQTT over TLS, not {url}; use mqtts://")
    if "%" in url.host or url.host in ("0.0.0.0", "::"):
        raise InputError(f"other hosts cannot reach {url}; give the hub's own name or address")
    # A name that ends in a dot matches no certificate.
    return dataclasses.replace(url, host=url.host.rstrip("."))


def _dashboard_settings(
    has_sensors: bool, home_assistant: bool, unit: list[str] | None
) -> dict[str, object] | None:
    """The dashboard's own variables, if this ring gets one."""
    Units(unit or ())
    if not (has_sensors or home_assistant):
        if unit:
            raise InputError("--unit is for the dashboard; give --topic or --home-assistant too")
        return None
    settings = {"home_assistant": int(home_assistant), "unit": unit and json.dumps(unit)}
    return {key: value for key, value in settings.items() if value}


def _folders(
    plan: Plan,
    url: BrokerUrl,
    coordinator: list[str],
    sensors: SensorRingFlags,
    dashboard: dict[str, object] | None,
) -> dict[str, Files]:
    from .certificates import issue

    agents = sensors.settings(plan.size)
    readings = {id: own.get("topic") for id, own in agents.items() if not sensors.topic_broker}
    home_assistant = "home_assistant" in (dashboard or ())
    users = mosquitto.rights(plan, readings, dashboard is not None, home_assistant)
    certificates = issue(url.host)
    passwords = {user: secrets.token_hex(24) for user in users}

    def credentials(user: str) -> Files:
        return {"password": Secret(f"{passwords[user]}\n"), "ca.pem": certificates.ca}

    def login(user: str, **own: object) -> Files:
        settings = {
            "broker": url,
            "ring": plan.topics.ring,
            "size": plan.size,
            # Set, it also makes a host wait this long for a hub that starts later.
            "join_timeout": f"{DEFAULT_JOIN_TIMEOUT_S:g}",
            "username": user,
            "password_file": "password",
            "ca_file": "ca.pem",
        }
        return {
            # It holds the agent's value, which is nobody else's business either.
            "ringavg.env": Secret(systemd.environment_file(settings | own)),
            **credentials(user),
        }

    folders: dict[str, Files] = {
        "broker": {
            "mosquitto.conf": mosquitto.configuration(url),
            "passwords": mosquitto.password_file(passwords),
            "access.acl": mosquitto.access_list(users),
            "ca.pem": certificates.ca,
            "server.pem": certificates.server,
            "server.key": certificates.server_key,
            **systemd.broker_service(url.port),
        },
        "coordinator": {
            **login("coordinator"),
            **systemd.member_service("coordinator", coordinator, "always"),
        },
        "viewer": login("viewer"),
    }
    for member in plan.members:
        value = {} if sensors.topic else {"value": member.value}
        restart = "always" if sensors.topic else "on-failure"
        folders[member.name] = {
            **login(member.name, id=member.id, **value, **agents[member.id]),
            **systemd.member_service(member.name, member.arguments, restart),
        }
    if dashboard is not None:
        folders["dashboard"] = {
            **login("dashboard", **dashboard),
            **systemd.member_service("dashboard", ["dashboard"], "always"),
        }
    # The sensors and Home Assistant run no ringavg.
    return folders | {user: credentials(user) for user in users if user not in folders}
