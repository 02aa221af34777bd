"""Writes the folder of a ring in containers, for Compose or Kubernetes, and updates it.

The folder keeps a record of all that its one YAML file is made from, secrets included. An update
changes that record, and writes the file again.
"""

import hashlib
import re
import shlex
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import BaseModel, ValidationError

from .. import __version__
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.agent import SharedAgentSettings
from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S, client_id_of
from ..settings.deploy import DeploySettings, KubernetesSettings, ProgramSettings, UpdateSettings
from ..settings.inputs import RingInputSettings
from ..settings.model import variable
from ..transport.mqtt.topics import Topics
from . import program, source
from .folder import Draft, Files, Secret, locked, write_folder
from .plan import ROSTER_FILE, Keys, Plan, PlannedAgent, logger
from .steps import numbered
from .templating import fill
from .variables import Variables, changed, read_variables, variables_of

_RECORD, _COMPOSE, _MANIFESTS = "deployment.json", "docker-compose.yml", "ringavg.yaml"
_PROGRAM = f"source/{program.ARCHIVE}"
# The record holds what has come of these flags, and not the flags.
_SPENT = {*RingInputSettings.names(), *ProgramSettings.names(), "out", "force", "ca_file", "image"}


class Cluster(BaseModel):
    """The broker of a ring in Kubernetes."""

    broker: str
    ca: str | None
    tls_secret: str | None
    # If the ring has its own: the certificate and the key of "server" and of "client".
    own_broker: dict[str, tuple[str, str]] = {}


class _Record(BaseModel):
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


def write(
    plan: Plan, more: Files, cluster: Cluster | None = None, image: str | None = None
) -> None:
    settings = plan.settings
    sources = source.source_files(settings.is_mesh, plan.program)
    image = image or (_new_image("ringavg", sources) if plan.program else f"ringavg:{__version__}")
    write_folder(settings.out, {**_files(plan, cluster, image), **more, **sources}, settings.force)
    for step in _steps(plan, cluster, image, is_update=False):
        logger.info("%s", step[0].lower() + step[1:])


def update(folder: Path, settings: UpdateSettings) -> str | None:
    """Gives the steps that apply it, or None if nothing has changed."""
    with locked(folder):
        draft = Draft(folder)
        record = _read_record(draft)
        plan = _updated_plan(draft, record, settings)
        sources = source.source_files(plan.settings.is_mesh, plan.program)
        source.replace(draft, sources)
        # A cluster does not pull an image again if its name is the same.
        is_new = draft.has_changed("source/") or not record.written
        image = _new_image(record.image, sources) if is_new else record.image
        if not is_new and plan.variables == record.variables:
            return None
        steps = _steps(plan, record.cluster, image, is_update=True)
        name = _MANIFESTS if record.cluster else _COMPOSE
        if draft.has(name) and _hash(draft.text(name)) != record.written:
            draft.write(f"{name}.old", Secret(draft.text(name)))
            old = _shown(folder / f"{name}.old")
            steps.insert(0, f"If you had edited {name}, carry your edits over from {old}.")
        for file, content in _files(plan, record.cluster, image).items():
            draft.write(file, content)
        draft.save()
    return numbered("The ring is updated.", steps) + "\nEvery agent keeps its state."


def _updated_plan(draft: Draft, record: _Record, given: UpdateSettings) -> Plan:
    model = KubernetesSettings if record.cluster else DeploySettings
    settings = model.of(**record.flags, out=draft.folder)
    earlier = draft.data(_PROGRAM) if draft.has(_PROGRAM) else None
    changes = read_variables(given.env, [member.id for member in record.members], given.unset)
    archive = program.pack(given, draft.folder, earlier) or earlier
    variables = changed(record.variables, changes)
    return Plan(Topics(settings.ring), record.members, settings, record.keys, archive, variables)


def _files(plan: Plan, cluster: Cluster | None, image: str) -> Files:
    text = fill(
        "kubernetes/ringavg.yaml.j2" if cluster else "compose/docker-compose.yml.j2",
        plan=plan,
        name=plan.object_name,
        cluster=cluster,
        image=image,
        start=_compose_up(plan),
        join_timeout_s=DEFAULT_JOIN_TIMEOUT_S,
        client_id_of=client_id_of,
        variables_of=variables_of,
    )
    record = _Record(
        flags=plan.settings.model_dump(mode="json", exclude_unset=True, exclude=_SPENT),
        members=plan.members,
        keys=plan.keys,
        variables=plan.variables,
        cluster=cluster,
        image=image,
        written=_hash(text),
    )
    texts = {_MANIFESTS if cluster else _COMPOSE: text, _RECORD: record.model_dump_json(indent=1)}
    is_secret = plan.keys or any(plan.variables.values()) or (cluster and cluster.own_broker)
    return {name: Secret(text) if is_secret else text for name, text in texts.items()}


def _steps(plan: Plan, cluster: Cluster | None, image: str, is_update: bool) -> list[str]:
    out = plan.settings.out
    if not cluster:
        return [f"In {_shown(out)}, run: {_compose_up(plan)}"]
    build = f"docker build -t {image} {_shown(out / 'source')} && docker push {image}"
    jobs = f"job -l app.kubernetes.io/instance={plan.object_name} --cascade=foreground"
    return [
        f"To put the image where the cluster can pull it, run: {build}",
        *[f"Since a Job cannot be changed, run: kubectl delete {jobs}"] * is_update,
        f"Then run: kubectl apply -f {_shown(out / _MANIFESTS)}",
    ]


def _compose_up(plan: Plan) -> str:
    flags = "--build --detach" if plan.program else "--exit-code-from coordinator"
    return f"docker compose up {flags}"


def _new_image(old: str, sources: Files) -> str:
    """The same repository, with a tag that follows from what the image is built from."""
    repository = re.sub(r"(:[^/:@]+)?(@.*)?$", "", old, count=1)
    digest = hashlib.sha256()
    for content in filter(None, sources.values()):
        digest.update(content if isinstance(content, bytes) else str(content).encode())
    return f"{repository}:{__version__}-{digest.hexdigest()[:12]}"


def _read_record(draft: Draft) -> _Record:
    try:
        if draft.has(_RECORD):
            return _Record.model_validate_json(draft.data(_RECORD))
        if draft.has(_COMPOSE):
            return _record_of_earlier_project(draft)
        cause = f"it has no {_RECORD}, which versions before 0.4 did not write"
    except (ValidationError, yaml.YAMLError, LookupError, TypeError, AttributeError):
        cause = (
            f"its {_RECORD if draft.has(_RECORD) else _COMPOSE} is damaged, or of a later version"
        )
    raise InputError(f"cannot update {_shown(draft.folder)}: {cause}; write it again, with --force")


def _record_of_earlier_project(draft: Draft) -> _Record:
    """Versions before 0.4 kept none, so it is read from their Compose file."""
    services = yaml.safe_load(draft.text(_COMPOSE))["services"]

    def setting(id: int, key: str) -> str | None:
        text = services[f"agent-{id}"]["environment"].get(variable(key))
        return text and re.sub(r"^\$\{VALUE_\d+:-(.*)\}$", r"\1", str(text)).replace("$$", "$")

    def flags_of(service: str) -> dict[str, Any]:
        found = re.findall(
            r"--(\S+)(?: (?!--)(\S+))?", " ".join(services[service].get("command", ()))
        )
        return {name.replace("-", "_"): value or True for name, value in found}

    ids = range(1, int(setting(1, "size") or 0) + 1)
    flags = flags_of("coordinator") | {key: setting(1, key) for key in SharedAgentSettings.names()}
    flags["ring"] = setting(1, "ring")
    flags["links"] = "mesh" if setting(1, "mesh") else "direct" if setting(1, "listen") else None
    members = []
    for id in ids:
        weight = flags_of(f"agent-{id}").get("weight", setting(id, "weight"))
        members.append(PlannedAgent(id, setting(id, "value") or str(id), weight))
    keys = None
    if flags["private"]:
        identities = {id: draft.text(f"keys/agent-{id}.pem") for id in ids}
        keys = Keys(identities, draft.text(f"keys/{ROSTER_FILE}"))
    return _Record(flags=flags, members=members, keys=keys)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _shown(path: Path) -> str:
    return printable(shlex.quote(str(path)))
