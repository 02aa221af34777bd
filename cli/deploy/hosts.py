"""`ringavg deploy hosts`: a secured broker, and a folder for each host with only its secrets."""

import dataclasses
import itertools
import json
import secrets
import socket
from typing import Annotated

from typer import Option

from ...coordinator.options import checked_grace
from ...protocol.errors import InputError
from ...transport.hostports import Address
from ...transport.mqtt.urls import BrokerUrl
from ...transport.settings import DEFAULT_JOIN_TIMEOUT_S
from ..dashboard.units import Unit, Units
from ..file_flags import FileFlags
from ..options import Values, text_flag, with_flags
from ..ring_flags import Grace, MinAgents
from . import mosquitto, systemd
from .folder import IGNORE_SECRETS, Files, Secret, write_folder
from .keys import IDENTITY_FILE, ROSTER_FILE
from .plan import DeployFlags, Plan, logger, make_plan, public_urls
from .sensors import SensorRingFlags
from .source import source_files
from .ways import WayFlags

_MAX_HOSTS = 10_000
# The largest ring's ports lie above the dashboard's, and below those that Linux hands out itself.
_FIRST_LINK_PORT = 17401


@with_flags
def command(
    values: Values = None,
    broker: Annotated[
        str | None,
        text_flag("URL", "mqtts://HUB[:PORT], as every host names it. Default: this host."),
    ] = None,
    min_agents: MinAgents = None,
    grace: Grace = None,
    home_assistant: Annotated[
        bool,
        Option(
            "--home-assistant", help="Add a dashboard that tells Home Assistant, and its login."
        ),
    ] = False,
    unit: Unit = None,
    *,
    flags: DeployFlags,
    ways: WayFlags,
    sensors: SensorRingFlags,
    files: FileFlags,
) -> None:
    """Write a secured ring for separate hosts, with systemd units.

    Every run makes a new CA, new passwords and, with --private, new identities.

    \b
    Examples:
      ringavg deploy hosts --size 5 --broker mqtts://hub.local --out ring
      ringavg deploy hosts --size 5 --private --fast --links direct --out ring
      ringavg deploy hosts --size 5 --topic 'rooms/{id}' --every 10 --max-age 900 --out ring
    """
    if grace is not None:
        checked_grace(grace, min_agents)
    url = _hub(f"mqtts://{socket.gethostname()}" if broker is None else broker)
    if sensors.topic and flags.size is None:
        flags = dataclasses.replace(flags, size=sensors.implied_size())
    cure = "use --agents M, or several rings"
    has_sensors = bool(sensors.topic)
    plan = make_plan(
        values, files, flags, ways, _MAX_HOSTS, cure, has_sensors=has_sensors, min_agents=min_agents
    )
    dashboard = _dashboard_settings(has_sensors, home_assistant, unit)
    if ways.private and has_sensors:
        sensors.check_private(url)
    written = {
        f"{folder}/{name}": content
        for folder, held in _folders(plan, url, min_agents, grace, sensors, dashboard).items()
        for name, content in {**held, ".gitignore": IGNORE_SECRETS}.items()
    }
    write_folder(flags.out, {**written, **source_files()}, flags.force)
    logger.info("every host must reach the broker as %s", url)
    logger.info("from %s, copy source and its own folder to each; run its install.sh", flags.out)
    if ways.is_direct:
        ports = [address.port for address in _link_addresses(url, plan.size)]
        logger.info(
            "in each agent's firewall, open its TCP port to the other agents: from %d for agent 1 "
            "to %d for agent %d",
            ports[0],
            ports[-1],
            plan.size,
        )
    if ways.private:
        logger.warning(
            "%s holds every agent's identity and settings; keep it off the hub, and delete it once "
            "the hosts are set up",
            flags.out,
        )
        if dashboard is not None and not ways.share_result:
            logger.warning("the dashboard will get no averages; to show them, add --share-result")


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


def _link_addresses(hub: BrokerUrl, size: int) -> list[Address]:
    """Where each agent listens. The ports differ, so that agents can share a machine."""
    everywhere = "::" if ":" in hub.host else "0.0.0.0"
    host = hub.host if hub.host in mosquitto.LOOPBACK_HOSTS else everywhere
    ports = (port for port in itertools.count(_FIRST_LINK_PORT) if port != hub.port)
    return [Address(host, port) for port in itertools.islice(ports, size)]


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
    min_agents: int | None,
    grace: float | None,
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

    coordinator = [*plan.ways.coordinator_arguments(), "--forever"]
    shared = plan.ways.agent_settings(IDENTITY_FILE, ROSTER_FILE)
    if min_agents is not None:
        coordinator += ["--min-agents", str(min_agents)]
        if plan.keys:  # Otherwise a private agent insists on the whole roster.
            shared["min_agents"] = str(min_agents)
    if grace is not None:
        coordinator += ["--grace", str(grace)]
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
    for member, address in zip(plan.members, _link_addresses(url, plan.size), strict=True):
        value = {} if sensors.topic else {"value": member.value}
        restart = "always" if sensors.topic else "on-failure"
        listen = {"listen": address} if plan.ways.is_direct else {}
        own, arguments = {**value, **agents[member.id], **shared, **listen}, member.arguments
        if plan.keys and member.weight:  # Any user of the host can read a command line.
            own, arguments = {**own, "weight": member.weight}, ["agent"]
        held = {**login(member.name, id=member.id, **own)}
        user = systemd.USER
        if plan.keys:
            held[IDENTITY_FILE] = Secret(plan.keys.identities[member.id])
            held[ROSTER_FILE] = plan.keys.roster
            # A user of its own keeps its identity and value from other members on the same host.
            user = f"{user}-{member.name}"
        folders[member.name] = {
            **held,
            **systemd.member_service(member.name, arguments, restart, user),
        }
    if dashboard is not None:
        folders["dashboard"] = {
            **login("dashboard", **dashboard),
            **systemd.member_service("dashboard", ["dashboard"], "always"),
        }
    # The sensors and Home Assistant run no ringavg.
    return folders | {user: credentials(user) for user in users if user not in folders}
