"""`ringavg deploy compose`: a broker, a coordinator and one container for each agent."""

import math
from json import dumps

from ..cli.flags.common import Values, with_flags
from ..cli.flags.files import FileFlags
from ..transport.access import variable
from .folder import IGNORE_SECRETS, Content, Mounted, Secret, write_folder
from .images import (
    BROKER_COMMAND,
    BROKER_CONF_PATH,
    BROKER_IMAGE,
    LINK_PORT,
    MOSQUITTO_CONF,
    own_image,
)
from .keys import IDENTITY_FILE, ROSTER_FILE, Keys
from .plan import DeployFlags, Member, Plan, logger, make_plan
from .source import source_files
from .ways import WayFlags

# A Linux bridge has 1,023 ports.
_MAX_CONTAINERS = 1000
# Docker's default pools of addresses hold about 30 networks in all.
_MAX_NETWORKS = 24
# All containers share the kernel's ARP table, of 1,024 entries by default.
_MAX_ARP_ENTRIES = 1000
_IDENTITY = f"/etc/ringavg/{IDENTITY_FILE}"
_ROSTER = f"/etc/ringavg/{ROSTER_FILE}"
_BROKER = f"""\
  broker:
    image: {BROKER_IMAGE}
    command: {dumps(BROKER_COMMAND)}
    volumes: ["./deploy/mosquitto.conf:{BROKER_CONF_PATH}:ro,z"]

"""
_AT_BROKER = """\
    depends_on: [broker]
    command: COMMAND
    environment: *ring
"""
_ON_MESH = f"""\
    depends_on: []
    command: COMMAND
    environment: {{<<: *ring, RINGAVG_PEERS: "agent-1:{LINK_PORT}"}}
    networks: [link-1]
"""


@with_flags
def command(values: Values = None, *, flags: DeployFlags, ways: WayFlags, files: FileFlags) -> None:
    """Write a Docker Compose project that takes one average.

    \b
    Examples:
      ringavg deploy compose --size 7 --out ring
      ringavg deploy compose 20.5 21 -3 --private --links direct --out ring
      cd ring && docker compose up --exit-code-from coordinator
    """
    cure = "use --agents M, or deploy kubernetes"
    limit, is_mesh = _MAX_CONTAINERS, ways.links == "mesh"
    if is_mesh:
        limit, cure = _MAX_NETWORKS, "Docker has few networks to give; use --links direct"
    plan = make_plan(values, files, flags, ways, limit, cure)
    text = _compose_file(plan)
    project = {
        "docker-compose.yml": Secret(text) if plan.keys else text,
        **({} if is_mesh else {"deploy/mosquitto.conf": MOSQUITTO_CONF}),
        **(_key_files(plan.keys) if plan.keys else {}),
    }
    write_folder(flags.out, {**project, **source_files(is_mesh)}, flags.force)
    logger.info("in %s, run: docker compose up --exit-code-from coordinator", flags.out)
    if plan.keys:
        logger.warning(
            "docker-compose.yml holds every input, and keys/ every identity. Only you can read "
            "them here, but so can anyone who may use the Docker engine that runs them"
        )
    _check_arp_table(plan)


def _key_files(keys: Keys) -> dict[str, Content]:
    identities = {f"keys/agent-{id}.pem": Mounted(text) for id, text in keys.identities.items()}
    return {
        **identities,
        f"keys/{ROSTER_FILE}": Mounted(keys.roster),
        "keys/.gitignore": IGNORE_SECRETS,
    }


def _check_arp_table(plan: Plan) -> None:
    # An agent takes two entries to reach the broker, and one for each partner. A grid has the most.
    partners = plan.size.bit_length() + 1 if plan.ways.is_direct else 0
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


def _quoted(text: str) -> str:
    import yaml

    return yaml.safe_dump(text, default_style='"', width=math.inf).strip()


def _literal(text: str) -> str:
    return _quoted(text.replace("$", "$$"))


def _compose_file(plan: Plan) -> str:
    settings = plan.ways.agent_settings(_IDENTITY, _ROSTER)
    is_mesh = plan.ways.links == "mesh"
    if plan.ways.is_direct or is_mesh:
        settings["mesh" if is_mesh else "listen"] = f"0.0.0.0:{LINK_PORT}"
    if is_mesh:  # Each of its networks is internal, and joins only two neighbours.
        settings["insecure"] = "1"
    lines = "".join(f"  {variable(key)}: {_literal(text)}\n" for key, text in settings.items())
    for_agents = lines and f"\nx-agent: &agent\n  <<: *ring\n{lines}"
    services = "".join(_service(m, "agent" if lines else "ring", plan) for m in plan.members)
    url, broker, coordinator = "  RINGAVG_BROKER: mqtt://broker:1883\n", _BROKER, _AT_BROKER
    networks = ["default"]
    if is_mesh:
        url, broker, coordinator = "", "", _ON_MESH
        networks = [f"link-{member.id}" for member in plan.members]
    closed = "".join(f"  {network}: {{internal: true}}\n" for network in networks)
    text = f"""\
# A ring of {plan.size}:  docker compose up --exit-code-from coordinator
# VALUE_1, VALUE_2 and so on, in the environment, replace the agents' values.

x-member: &member
  image: {own_image()}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The coordinator's service builds the image that all of them use.
  depends_on: [coordinator]

x-ring: &ring
{url}\
  RINGAVG_RING: {_literal(plan.topics.ring)}
  RINGAVG_SIZE: "{plan.size}"
  RINGAVG_TIMEOUT: "${{RINGAVG_TIMEOUT:-}}"
  RINGAVG_JOIN_TIMEOUT: "${{RINGAVG_JOIN_TIMEOUT:-}}"
{for_agents}
# The ring has no logins, so nothing beyond this host may reach it.
networks:
{closed}
services:
{broker}\
  coordinator:
    <<: *member
    build: {{context: source}}
    pull_policy: build
{coordinator.replace("COMMAND", dumps(plan.ways.coordinator_arguments()))}"""
    return text + services


def _service(member: Member, anchor: str, plan: Plan) -> str:
    # Compose ends a default at the first closing brace, so an object cannot be one.
    is_object = "}" in member.value
    value = _literal(member.value) if is_object else f'"${{VALUE_{member.id}:-{member.value}}}"'
    mounts = f"""\
    volumes:
      - ./keys/{member.name}.pem:{_IDENTITY}:ro,z
      - ./keys/{ROSTER_FILE}:{_ROSTER}:ro,z
"""
    peer = networks = ""
    weight = f', RINGAVG_WEIGHT: "{member.weight}"' if member.weight else ""
    if plan.ways.links == "mesh":  # Link I joins agent I to the next, which it dials.
        links = dict.fromkeys([(member.id - 2) % plan.size + 1, member.id])
        networks = f"    networks: [{', '.join(f'link-{link}' for link in links)}]\n"
        peer = f', RINGAVG_PEERS: "agent-{member.id % plan.size + 1}:{LINK_PORT}"' * (plan.size > 1)
    return f"""
  {member.name}:
    <<: *member
    command: ["agent"]
    environment: {{<<: *{anchor}, RINGAVG_ID: "{member.id}", RINGAVG_VALUE: {value}{weight}{peer}}}
{networks}{mounts * bool(plan.keys)}"""
