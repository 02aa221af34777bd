"""`ringavg deploy compose`: a broker, a coordinator and one container for each agent."""

import math
from json import dumps

from ..file_flags import FileFlags
from ..options import Values, with_flags
from .folder import write_folder
from .images import BROKER_COMMAND, BROKER_CONF_PATH, BROKER_IMAGE, MOSQUITTO_CONF, own_image
from .plan import DeployFlags, Member, Plan, logger, make_plan
from .source import source_files

# A Linux bridge has 1,023 ports.
_MAX_CONTAINERS = 1000
# All containers share the kernel's ARP table, of 1,024 entries by default. Each agent takes two.
_MAX_WITH_DEFAULT_ARP_TABLE = 500


@with_flags
def command(values: Values = None, *, flags: DeployFlags, files: FileFlags) -> None:
    """Write a Docker Compose project that takes one average.

    \b
    Examples:
      ringavg deploy compose --size 7 --out ring
      ringavg deploy compose 20.5 21 -3 --out ring
      cd ring && docker compose up --exit-code-from coordinator
    """
    plan = make_plan(values, files, flags, _MAX_CONTAINERS, "use --agents M, or deploy kubernetes")
    project = {"docker-compose.yml": _compose_file(plan), "deploy/mosquitto.conf": MOSQUITTO_CONF}
    write_folder(flags.out, {**project, **source_files()}, flags.force)
    logger.info("in %s, run: docker compose up --exit-code-from coordinator", flags.out)
    if plan.size > _MAX_WITH_DEFAULT_ARP_TABLE:
        logger.warning(
            "%d agents overflow the kernel's default ARP table, and then cannot reach the broker; "
            "first run on the Docker host: sysctl -w net.ipv4.neigh.default.gc_thresh2=4096 "
            "net.ipv4.neigh.default.gc_thresh3=8192",
            plan.size,
        )


def _quoted(text: str) -> str:
    import yaml

    return yaml.safe_dump(text, default_style='"', width=math.inf).strip()


def _literal(text: str) -> str:
    return _quoted(text.replace("$", "$$"))


def _compose_file(plan: Plan) -> str:
    return f"""\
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
  RINGAVG_BROKER: mqtt://broker:1883
  RINGAVG_RING: {_literal(plan.topics.ring)}
  RINGAVG_SIZE: "{plan.size}"
  RINGAVG_TIMEOUT: "${{RINGAVG_TIMEOUT:-}}"
  RINGAVG_JOIN_TIMEOUT: "${{RINGAVG_JOIN_TIMEOUT:-}}"

services:
  broker:
    image: {BROKER_IMAGE}
    command: {dumps(BROKER_COMMAND)}
    volumes: ["./deploy/mosquitto.conf:{BROKER_CONF_PATH}:ro,z"]

  coordinator:
    <<: *member
    build: {{context: source}}
    pull_policy: build
    depends_on: [broker]
    command: {dumps(plan.coordinator_arguments)}
    environment: *ring
""" + "".join(map(_service, plan.members))


def _service(member: Member) -> str:
    # Compose ends a default at the first closing brace, so an object cannot be one.
    is_object = "}" in member.value
    value = _literal(member.value) if is_object else f'"${{VALUE_{member.id}:-{member.value}}}"'
    return f"""
  {member.name}:
    <<: *member
    command: {dumps(member.arguments)}
    environment: {{<<: *ring, RINGAVG_ID: "{member.id}", RINGAVG_VALUE: {value}}}
"""
