"""`ringavg deploy hosts`: a folder for each host, with its services and only its secrets."""

import socket

from ..dashboard.units import Units
from ..protocol.errors import InputError
from ..protocol.groups import Groups
from ..settings.deploy import HostsSettings
from ..settings.urls import BrokerUrl
from . import groups, hub, mesh, sensors
from .agents import HostRing
from .folder import IGNORE_SECRETS, write_folder
from .plan import logger, make_plan
from .source import source_files

_MAX_HOSTS = 10_000


def write_hosts(settings: HostsSettings) -> None:
    hosts, url = mesh.checked_hosts(settings.host), None
    if not settings.is_mesh:
        usual = f"mqtts://{socket.gethostname()}"
        url = hub.checked_url(usual if settings.broker is None else settings.broker)
    size, has_sensors = settings.size, bool(settings.topic)
    if size is None and not (settings.values or settings.file):
        size = len(hosts) or sensors.implied_size(settings)
    limit, cure = mesh.MAX_HOSTS if hosts else _MAX_HOSTS, "use --agents M, or several rings"
    plan = make_plan(settings, size, limit, cure, has_sensors)
    if hosts and len(hosts) != plan.size:
        raise InputError(f"there are {plan.size} agents, but {len(hosts)} of --host; give one each")
    if url and has_sensors and settings.private:
        sensors.check_readings_are_private(settings, url)
    Units(settings.unit)  # What the dashboard would refuse is refused now.
    ring = HostRing(plan, settings, sensors.own_settings(settings, plan.size))
    folders = hub.folders(ring, url) if url else mesh.folders(ring, hosts)
    written = {
        f"{folder}/{name}": content
        for folder, held in folders.items()
        for name, content in {**held, ".gitignore": IGNORE_SECRETS}.items()
    }
    ring_groups = Groups(range(1, plan.size + 1), groups.policy_of(settings).group_size)
    if settings.private:
        written[groups.FILE] = groups.file_text(ring_groups.all)
    if not url:
        written[mesh.REACH_FILE] = mesh.reach_file(settings.reach)
    write_folder(settings.out, {**written, **source_files(has_mesh=not url)}, settings.force)
    _advise(settings, plan.size, url)
    if settings.private:
        groups.announce(ring_groups, settings.min_agents)


def _advise(settings: HostsSettings, size: int, url: BrokerUrl | None) -> None:
    out = settings.out
    if url:
        logger.info("every host must reach the broker as %s", url)
    else:
        logger.info(mesh.advice(mesh.chosen_reach(settings.reach, size, settings.min_agents)))
    logger.info("from %s, copy source and its own folder to each; run its install.sh", out)
    logger.info("keep %s private, on a machine that is no host: later changes need it", out)
    logger.info(
        "each agent keeps its state on its host, in /var/lib/ringavg-agent-*; to start afresh, "
        "stop the ring and remove those folders"
    )
    if url and settings.is_direct:
        first, last = (hub.link_address(url, id).port for id in (1, size))
        logger.info(
            "in each agent's firewall, open its TCP port to the other agents: "
            f"from {first} for agent 1 to {last} for agent {size}"
        )
    if settings.private:
        logger.warning("%s holds every agent's identity and settings; keep it off the hub", out)
        if settings.has_dashboard and not settings.share_result:
            logger.warning("the dashboard will get no averages; to show them, add --share-result")
