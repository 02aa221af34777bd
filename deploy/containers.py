"""Writes the folder of a ring in containers, for Compose or Kubernetes, and updates it.

An update changes the folder's record, and writes the YAML file again from that.
"""

import hashlib
import json
import math
import re
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from .. import __version__
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S, client_id_of
from ..settings.deploy import DeploySettings, KubernetesSettings, ProgramSettings, UpdateSettings
from ..settings.inputs import RingInputSettings
from ..settings.urls import parse_urls
from . import program, source
from .folder import IGNORE_SECRETS, Draft, Files, Mounted, Secret, locked, shown, write_folder
from .plan import ROSTER_FILE, Plan, logger, make_plan
from .record import COMPOSE, MANIFESTS, RECORD, Cluster, Record, read_record
from .steps import numbered
from .templating import fill
from .variables import changed, read_variables, variables_of

# A Linux bridge has 1,023 ports.
_MAX_CONTAINERS = 1000
# Docker's default pools of addresses hold about 30 networks in all.
_MAX_NETWORKS = 24
# All containers share the kernel's ARP table, of 1,024 entries by default.
_MAX_ARP_ENTRIES = 1000
_MAX_PODS = 10_000
# kubectl apply copies each object into an annotation, and those hold 256 KiB.
_MAX_OBJECT_BYTES = 250_000
# The record holds what has come of these flags, and not the flags.
_SPENT = {*RingInputSettings.names(), *ProgramSettings.names(), "out", "force", "ca_file", "image"}


def write_compose(settings: DeploySettings) -> None:
    limit, cure = _MAX_CONTAINERS, "use --agents M, or deploy kubernetes"
    if settings.is_mesh:
        limit, cure = _MAX_NETWORKS, "Docker has few networks to give; use --links direct"
    plan = make_plan(settings, settings.size, limit, cure)
    more: dict[str, str | Mounted] = {}
    if not settings.is_mesh:
        more["deploy/mosquitto.conf"] = fill("compose/mosquitto.conf")
    if keys := plan.keys:
        more |= {f"keys/agent-{id}.pem": Mounted(text) for id, text in keys.identities.items()}
        more |= {f"keys/{ROSTER_FILE}": Mounted(keys.roster), "keys/.gitignore": IGNORE_SECRETS}
    _write(plan, more, None, None)
    logger.info("each agent keeps its state in a volume; to start afresh: docker compose down -v")
    _warn_of_readers(plan, "use the Docker engine that runs them")
    # An agent takes two entries to reach the broker, and one for each partner. A grid has the most.
    partners = plan.size.bit_length() + 1 if settings.is_direct else 0
    if (entries := plan.size * (2 + partners)) > _MAX_ARP_ENTRIES:
        room, table = 4096 * math.ceil(entries / 4096), "net.ipv4.neigh.default.gc_thresh"
        logger.warning(
            f"{plan.size} agents can overflow the kernel's default ARP table, and then cannot "
            "reach the broker; first run on the Docker host: "
            f"sysctl -w {table}2={room} {table}3={2 * room}"
        )


def write_kubernetes(settings: KubernetesSettings) -> None:
    plan = make_plan(settings, settings.size, _MAX_PODS, "use --agents M, or several rings")
    if settings.broker is None:
        cluster = Cluster.with_own_broker(plan.object_name)
    else:
        urls = ",".join(map(str, parse_urls(settings.broker)))
        ca = _certificates(settings.ca_file) if settings.ca_file else None
        cluster = Cluster(broker=urls, ca=ca, tls_secret=settings.tls_secret)
    _write(plan, {}, cluster, settings.image)
    logger.info(
        "each agent keeps its state in a claim on the default storage class; kubectl delete -f "
        "removes those too, so that the ring starts afresh"
    )
    _warn_of_readers(plan, "read Secrets or start pods in the namespace")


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
    return numbered("The ring is updated.", steps, "Every agent keeps its state.")


def _updated_plan(draft: Draft, record: Record, given: UpdateSettings) -> Plan:
    flags = record.flags | {"out": draft.folder}
    if record.cluster and given.insecure:
        flags["insecure"] = True
    settings = (KubernetesSettings if record.cluster else DeploySettings).of(**flags)
    earlier = draft.data_if_any(f"source/{program.ARCHIVE}")
    changes = read_variables(given.env, [member.id for member in record.members], given.unset)
    archive = program.pack(given, draft.folder, earlier) or earlier
    variables = changed(record.variables, changes)
    return Plan(record.members, settings, record.keys, archive, variables)


def _write(plan: Plan, more: Files, cluster: Cluster | None, image: str | None) -> None:
    settings = plan.settings
    sources = source.source_files(settings.is_mesh, plan.program)
    image = image or (_new_image("ringavg", sources) if plan.program else f"ringavg:{__version__}")
    write_folder(settings.out, {**_files(plan, cluster, image), **more, **sources}, settings.force)
    for step in _steps(plan, cluster, image, is_update=False):
        logger.info("%s", step[0].lower() + step[1:])


def _warn_of_readers(plan: Plan, right: str) -> None:
    if plan.keys:
        logger.warning(
            "this folder holds every input and identity. Only you can read them here, but so can "
            f"anyone who may {right}"
        )


def _certificates(path: Path) -> str:
    """The certificates alone: a key kept in the same file must not land in a ConfigMap."""
    try:
        with path.open("rb") as file:
            found = x509.load_pem_x509_certificates(file.read(2**22))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not a PEM certificate"
        raise InputError(f"cannot use {printable(str(path))}: {cause}; check --ca-file") from None
    text = "".join(certificate.public_bytes(Encoding.PEM).decode() for certificate in found)
    if len(json.dumps(text)) > _MAX_OBJECT_BYTES:
        raise InputError("--ca-file is too large for kubectl apply; give only the broker's CA")
    return text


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
