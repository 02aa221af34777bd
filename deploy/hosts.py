"""`ringavg deploy hosts`: a folder for each host, with its services and only its secrets."""

import dataclasses
import itertools
import json
import socket
from pathlib import Path
from typing import Annotated

from ..cli.flags.common import Insecure, Values, text_flag, with_flags
from ..cli.flags.files import FileFlags
from ..cli.flags.ring import Grace, MinAgents
from ..coordinator.options import checked_grace
from ..dashboard.units import Unit, Units
from ..protocol.errors import InputError
from ..settings.addresses import Address
from ..settings.urls import BrokerUrl
from ..transport.access import checked_seconds
from . import hub, mesh
from .agents import HostRing, read_program
from .folder import IGNORE_SECRETS, write_folder
from .hub import HubFlags
from .plan import DeployFlags, logger, make_plan
from .sensors import SensorRingFlags
from .source import source_files
from .ways import WayFlags

_MAX_HOSTS = 10_000


@with_flags
def command(
    values: Values = None,
    host: Annotated[
        list[str] | None,
        text_flag("H[:PORT]", "With --links mesh: each agent's host, in the ring's order."),
    ] = None,
    min_agents: MinAgents = None,
    grace: Grace = None,
    timeout: Annotated[
        float | None, text_flag("S", "The longest silence or standstill. Default: 30.")
    ] = None,
    program: Annotated[
        Path | None, text_flag("FILE.py", "Run this as each agent's service.")
    ] = None,
    unit: Unit = None,
    insecure: Insecure = None,
    *,
    for_hub: HubFlags,
    flags: DeployFlags,
    ways: WayFlags,
    sensors: SensorRingFlags,
    files: FileFlags,
) -> None:
    """Write a secured ring for separate hosts, with systemd units.

    Every run makes new secrets. To change a ring that runs, use add, remove and renew.

    \b
    Examples:
      ringavg deploy hosts --size 5 --broker mqtts://hub.local --out ring
      ringavg deploy hosts --size 5 --topic 'rooms/{id}' --every 10 --max-age 900 --out ring
      ringavg deploy hosts --links mesh --host a --host b --host c --program loop.py --out ring
    """
    if grace is not None:
        checked_grace(grace, min_agents)
    hosts, url = _places(host or [], for_hub, ways)
    has_sensors = bool(sensors.topic)
    if flags.size is None and (hosts or has_sensors) and not (values or files.file):
        flags = dataclasses.replace(flags, size=len(hosts) or sensors.implied_size())
    if has_sensors and program:
        raise InputError("--program takes its own readings; leave out --topic")
    missing, files = (
        (files.missing, dataclasses.replace(files, missing=None)) if has_sensors else (None, files)
    )
    limit = mesh.MAX_HOSTS if hosts else _MAX_HOSTS
    cure = "use --agents M, or several rings"
    needs_values = not (has_sensors or program)
    plan = make_plan(values, files, flags, ways, limit, cure, has_sensors, needs_values, min_agents)
    if hosts and len(hosts) != plan.size:
        raise InputError(f"there are {plan.size} agents, but {len(hosts)} of --host; give one each")
    sensors.check_place(url, ways)
    ring = HostRing(
        plan,
        min_agents,
        grace,
        checked_seconds(timeout, "timeout"),
        sensors.settings(plan.size, missing),
        read_program(program) if program else None,
        _dashboard_settings(has_sensors, for_hub.home_assistant, unit),
        bool(insecure),
    )
    folders = hub.folders(ring, url, for_hub) if url else mesh.folders(ring, hosts)
    written = {
        f"{folder}/{name}": content
        for folder, held in folders.items()
        for name, content in {**held, ".gitignore": IGNORE_SECRETS}.items()
    }
    write_folder(flags.out, {**written, **source_files(has_mesh=not url)}, flags.force)
    _advise(ring, url, flags.out)


def _places(
    given: list[str], for_hub: HubFlags, ways: WayFlags
) -> tuple[list[Address], BrokerUrl | None]:
    """The hosts of a mesh, or else the hub."""
    if ways.links != "mesh":
        if given:
            raise InputError("--host goes with --links mesh; a hub needs to know no host")
        usual = f"mqtts://{socket.gethostname()}"
        return [], hub.checked_url(usual if for_hub.broker is None else for_hub.broker)
    # A mesh has standbys anyway.
    if stray := [name for name, value in vars(for_hub).items() if value and name != "standby"]:
        raise InputError(f"a mesh has no broker; leave out --{stray[0].replace('_', '-')}")
    if not given:
        raise InputError("--links mesh needs --host H for each agent, in the ring's order")
    return mesh.checked_hosts(given), None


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


def _advise(ring: HostRing, url: BrokerUrl | None, out: Path) -> None:
    ways, size = ring.plan.ways, ring.plan.size
    if url:
        logger.info("every host must reach the broker as %s", url)
    else:
        logger.info("each host must reach the port of the one before it and the one after it")
    logger.info("from %s, copy source and its own folder to each; run its install.sh", out)
    logger.info("keep %s private, on a machine that is no host: deploy add needs it", out)
    if url and ways.is_direct:
        ports = [address.port for address in itertools.islice(hub.link_addresses(url), size)]
        logger.info(
            "in each agent's firewall, open its TCP port to the other agents: from %d for agent 1 "
            "to %d for agent %d",
            *(ports[0], ports[-1], size),
        )
    if ways.private:
        logger.warning("%s holds every agent's identity and settings; keep it off the hub", out)
        if ring.dashboard is not None and not ways.share_result:
            logger.warning("the dashboard will get no averages; to show them, add --share-result")
