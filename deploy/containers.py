"""Writes the folder of a ring in containers, for Compose or Kubernetes, and updates it.

An update changes the folder's record, and writes the YAML file again from that.
"""

import hashlib
import re
from pathlib import Path

from .. import __version__
from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S, client_id_of
from ..settings.deploy import DeploySettings, KubernetesSettings, ProgramSettings, UpdateSettings
from ..settings.inputs import RingInputSettings
from . import program, source
from .folder import Draft, Files, Secret, locked, shown, write_folder
from .plan import Plan, logger
from .record import COMPOSE, MANIFESTS, RECORD, Cluster, Record, read_record
from .steps import numbered
from .templating import fill
from .variables import changed, read_variables, variables_of

_PROGRAM = f"source/{program.ARCHIVE}"
# The record holds what has come of these flags, and not the flags.
_SPENT = {*RingInputSettings.names(), *ProgramSettings.names(), "out", "force", "ca_file", "image"}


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
        record = read_record(draft)
        plan = _updated_plan(draft, record, settings)
        sources = source.source_files(plan.settings.is_mesh, plan.program)
        source.replace(draft, sources)
        # A cluster does not pull an image again if its name is the same.
        is_new = draft.has_changed("source/") or not record.written
        image = _new_image(record.image, sources) if is_new else record.image
        if not is_new and plan.variables == record.variables:
            return None
        steps = _steps(plan, record.cluster, image, is_update=True)
        name = MANIFESTS if record.cluster else COMPOSE
        if draft.has(name) and _hash(draft.text(name)) != record.written:
            draft.write(f"{name}.old", Secret(draft.text(name)))
            old = shown(folder / f"{name}.old")
            steps.insert(0, f"If you had edited {name}, carry your edits over from {old}.")
        for file, content in _files(plan, record.cluster, image).items():
            draft.write(file, content)
        draft.save()
    return numbered("The ring is updated.", steps) + "\nEvery agent keeps its state."


def _updated_plan(draft: Draft, record: Record, given: UpdateSettings) -> Plan:
    flags = record.flags | {"out": draft.folder}
    if record.cluster:
        flags |= {"insecure": True} if given.insecure else {}
    settings = (KubernetesSettings if record.cluster else DeploySettings).of(**flags)
    earlier = draft.data(_PROGRAM) if draft.has(_PROGRAM) else None
    changes = read_variables(given.env, [member.id for member in record.members], given.unset)
    archive = program.pack(given, draft.folder, earlier) or earlier
    variables = changed(record.variables, changes)
    return Plan(record.members, settings, record.keys, archive, variables)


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
    record = Record(
        flags=plan.settings.model_dump(mode="json", exclude_unset=True, exclude=_SPENT),
        members=plan.members,
        keys=plan.keys,
        variables=plan.variables,
        cluster=cluster,
        image=image,
        written=_hash(text),
    )
    texts = {MANIFESTS if cluster else COMPOSE: text, RECORD: record.model_dump_json(indent=1)}
    is_secret = plan.keys or any(plan.variables.values()) or (cluster and cluster.own_broker)
    return {name: Secret(text) if is_secret else text for name, text in texts.items()}


def _steps(plan: Plan, cluster: Cluster | None, image: str, is_update: bool) -> list[str]:
    out = plan.settings.out
    if not cluster:
        return [f"In {shown(out)}, run: {_compose_up(plan)}"]
    build = f"docker build -t {image} {shown(out / 'source')}"
    if "/" in image:
        first = f"To put the image in its registry, run: {build} && docker push {image}"
    else:
        first = f"The image names no registry, so load it into each node after you run: {build}"
    jobs = f"job -l app.kubernetes.io/instance={plan.object_name} --cascade=foreground"
    return [
        first,
        *[f"Since a Job cannot be changed, run: kubectl delete {jobs}"] * is_update,
        f"Then run: kubectl apply -f {shown(out / MANIFESTS)}",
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


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
