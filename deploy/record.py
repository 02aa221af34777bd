"""What the one YAML file of a ring in containers is made from, secrets included.

The folder keeps it in deployment.json. Versions before 0.4 kept none, so theirs is read from the
YAML file itself.
"""

import re
from collections.abc import Sequence
from typing import Any, Literal, Self

import yaml
from pydantic import BaseModel

from ..protocol.errors import InputError
from ..settings.agent import SharedAgentSettings
from ..settings.model import variable
from . import source
from .certificates import issue, new_authority
from .folder import Draft, shown
from .plan import IDENTITY_FILE, ROSTER_FILE, Keys, PlannedAgent
from .variables import Variables

RECORD, COMPOSE, MANIFESTS = "deployment.json", "docker-compose.yml", "ringavg.yaml"


class Cluster(BaseModel):
    """The broker of a ring in Kubernetes."""

    broker: str
    ca: str | None
    tls_secret: str | None
    # If the ring has its own: the certificate and the key of "server" and of "client".
    own_broker: dict[str, tuple[str, str]] = {}

    @classmethod
    def with_own_broker(cls, name: str) -> Self:
        """Its CA's key is thrown away."""
        ca, host = new_authority(is_rsa=False), f"{name}-broker"
        issued = {"server": issue(ca, "server", host), "client": issue(ca, "client", None)}
        return cls(
            broker=f"mqtts://{host}:8883",
            ca=ca.certificate,
            tls_secret=f"{name}-client",
            own_broker={part: (own.certificate, own.key.text) for part, own in issued.items()},
        )


class Record(BaseModel):
    format: Literal[1] = 1
    flags: dict[str, Any]
    members: list[PlannedAgent]
    keys: Keys | None
    variables: Variables = {}
    # Compose has none.
    cluster: Cluster | None = None
    image: str = "ringavg"
    # The hash of the YAML file as it was written, which shows whether its owner has edited it.
    written: str = ""


def read_record(draft: Draft) -> Record:
    name, read = RECORD, _from_json
    if not draft.has(RECORD) and source.is_before(draft, "0.4"):
        is_compose = draft.has(COMPOSE)
        name, read = (COMPOSE, _from_compose) if is_compose else (MANIFESTS, _from_manifests)
    try:
        if draft.has(name):
            return read(draft)
        cause = "is gone"
    except (ValueError, yaml.YAMLError, LookupError, TypeError, AttributeError):
        cause = "is damaged, or of a later version"
    raise InputError(
        f"cannot update {shown(draft.folder)}: its {name} {cause}; restore that, or write a new "
        "ring with --force"
    )


def _from_json(draft: Draft) -> Record:
    return Record.model_validate_json(draft.data(RECORD))


def _from_compose(draft: Draft) -> Record:
    services = yaml.safe_load(draft.text(COMPOSE))["services"]

    def setting(id: int, key: str) -> str | None:
        text = services[f"agent-{id}"]["environment"].get(variable(key))
        return text and re.sub(r"^\$\{VALUE_\d+:-(.*)\}$", r"\1", str(text)).replace("$$", "$")

    ids = range(1, int(setting(1, "size") or 0) + 1)
    flags = _flags_in(services["coordinator"]["command"])
    flags |= {key: setting(1, key) for key in ("ring", *SharedAgentSettings.names())}
    flags["links"] = "mesh" if setting(1, "mesh") else "direct" if setting(1, "listen") else None
    members = []
    for id in ids:
        weight = _flags_in(services[f"agent-{id}"].get("command", ())).get("weight")
        members.append(PlannedAgent(id, setting(id, "value") or str(id), weight))
    keys = None
    if flags["private"]:
        identities = {id: draft.text(f"keys/agent-{id}.pem") for id in ids}
        keys = Keys(identities, draft.text(f"keys/{ROSTER_FILE}"))
    return Record(flags=flags, members=members, keys=keys)


def _from_manifests(draft: Draft) -> Record:
    objects = {
        (made["kind"], made["metadata"]["labels"]["app.kubernetes.io/component"]): made
        for made in yaml.safe_load_all(draft.text(MANIFESTS))
        if made and "app.kubernetes.io/component" in made["metadata"].get("labels", ())
    }
    data = {part: made["data"] for (kind, part), made in objects.items() if kind == "ConfigMap"}
    job, settings = objects["Job", "coordinator"], data["settings"]
    pod = job["spec"]["template"]["spec"]
    container = pod["containers"][0]

    flags = _flags_in(container["command"])
    for key in ("ring", "alpn", *SharedAgentSettings.names()):
        flags[key] = settings.get(variable(key))
    flags["client_id"] = settings.get(variable("client_id"), "").rpartition("-")[0] or None
    flags["links"] = "direct" if ("NetworkPolicy", "agent") in objects else None
    if ("Deployment", "broker") in objects:
        cluster = Cluster.with_own_broker(job["metadata"]["name"].removesuffix("-coordinator"))
    else:
        flags["broker"] = broker = settings[variable("broker")]
        for entry in container.get("env", ()):
            if entry["name"] == variable("password"):
                flags["login_secret"] = entry["valueFrom"]["secretKeyRef"]["name"]
        volumes = {volume["name"]: volume for volume in pod["volumes"]}
        tls = volumes["ringavg-tls"]["secret"]["secretName"] if "ringavg-tls" in volumes else None
        cluster = Cluster(broker=broker, ca=data.get("ca", {}).get("ca.pem"), tls_secret=tls)

    ids, keys = range(1, int(settings[variable("size")]) + 1), None
    if flags["private"]:
        held = {id: objects["Secret", f"agent-{id}"]["stringData"] for id in ids}
        members = [PlannedAgent(id, own["value"], own.get("weight")) for id, own in held.items()]
        keys = Keys({id: held[id][IDENTITY_FILE] for id in ids}, data["roster"][ROSTER_FILE])
    else:  # One ConfigMap has a line for each agent.
        values = data["inputs"]["values"].splitlines()
        weights = data["inputs"].get("weights", "").splitlines() or [None] * len(ids)
        members = [PlannedAgent(*own) for own in zip(ids, values, weights, strict=True)]
    return Record(
        flags=flags, members=members, keys=keys, cluster=cluster, image=container["image"]
    )


def _flags_in(command: Sequence[str]) -> dict[str, Any]:
    found = re.findall(r"--(\S+)(?: (?!--)(\S+))?", " ".join(command))
    return {name.replace("-", "_"): value or True for name, value in found}
