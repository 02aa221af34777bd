"""`ringavg deploy compose`: a broker, a coordinator and one container for each agent."""

import math

from ..settings.deploy import DeploySettings
from . import containers
from .folder import IGNORE_SECRETS, Files, Mounted
from .plan import ROSTER_FILE, Keys, Plan, logger, make_plan
from .templating import fill

# A Linux bridge has 1,023 ports.
_MAX_CONTAINERS = 1000
# Docker's default pools of addresses hold about 30 networks in all.
_MAX_NETWORKS = 24
# All containers share the kernel's ARP table, of 1,024 entries by default.
_MAX_ARP_ENTRIES = 1000


def write_compose(settings: DeploySettings) -> None:
    cure = "use --agents M, or deploy kubernetes"
    limit = _MAX_CONTAINERS
    if settings.is_mesh:
        limit, cure = _MAX_NETWORKS, "Docker has few networks to give; use --links direct"
    plan = make_plan(settings, settings.size, limit, cure)
    broker = {} if settings.is_mesh else {"deploy/mosquitto.conf": fill("compose/mosquitto.conf")}
    containers.write(plan, {**broker, **(_key_files(plan.keys) if plan.keys else {})})
    logger.info("each agent keeps its state in a volume; to start afresh: docker compose down -v")
    if plan.keys:
        logger.warning(
            "this folder holds every input and identity. Only you can read "
            "them here, but so can anyone who may use the Docker engine that runs them"
        )
    _check_arp_table(plan)


def _key_files(keys: Keys) -> Files:
    identities = {f"keys/agent-{id}.pem": Mounted(text) for id, text in keys.identities.items()}
    return {
        **identities,
        f"keys/{ROSTER_FILE}": Mounted(keys.roster),
        "keys/.gitignore": IGNORE_SECRETS,
    }


def _check_arp_table(plan: Plan) -> None:
    # An agent takes two entries to reach the broker, and one for each partner. A grid has the most.
    partners = plan.size.bit_length() + 1 if plan.settings.is_direct else 0
    if (entries := plan.size * (2 + partners)) > _MAX_ARP_ENTRIES:
        room = 4096 * math.ceil(entries / 4096)
        logger.warning(
            "%d agents can overflow the kernel's default ARP table, and then cannot reach the "
            "broker; first run on the Docker host: sysctl -w net.ipv4.neigh.default.gc_thresh2=%d "
            "net.ipv4.neigh.default.gc_thresh3=%d",
            plan.size,
            room,
            2 * room,
        )
