"""`ringavg deploy kubernetes`: the manifests of a ring, as one file."""

from dataclasses import dataclass, replace
from json import dumps
from pathlib import Path

from .. import __version__
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.connection import DEFAULT_JOIN_TIMEOUT_S, client_id_of
from ..settings.deploy import KubernetesSettings
from ..settings.urls import parse_urls
from .certificates import Authority
from .folder import Secret, write_folder
from .plan import Plan, logger, make_plan
from .source import source_files
from .templating import fill

_MAX_PODS = 10_000
# kubectl apply copies each object into an annotation, and those hold 256 KiB.
_MAX_OBJECT_BYTES = 250_000


@dataclass(frozen=True)
class Cluster:
    """With no `broker`, the ring gets one of its own."""

    image: str
    broker: str | None
    ca: str | None
    tls_secret: str | None


def write_kubernetes(settings: KubernetesSettings) -> None:
    cluster = Cluster(
        settings.image or f"ringavg:{__version__}",
        settings.broker and ",".join(map(str, parse_urls(settings.broker))),
        _certificates(settings.ca_file) if settings.ca_file else None,
        settings.tls_secret,
    )
    plan = make_plan(settings, settings.size, _MAX_PODS, "use --agents M, or several rings")
    content = _manifests(plan, cluster)
    write_folder(settings.out, {"ringavg.yaml": content, **source_files()}, settings.force)
    logger.info(
        "build %s as %s, where the cluster can pull it", settings.out / "source", cluster.image
    )
    logger.info("then run: kubectl apply -f %s", settings.out / "ringavg.yaml")
    logger.info(
        "each agent keeps its state in a claim on the default storage class; kubectl delete -f "
        "removes those too, so that the ring starts afresh"
    )
    if plan.keys:
        logger.warning(
            "ringavg.yaml holds every input and identity. Only you can read it here, but so can "
            "anyone who may read Secrets or start pods in the namespace"
        )


def _manifests(plan: Plan, cluster: Cluster) -> str | Secret:
    name, own_broker = plan.object_name, {}
    if cluster.broker is None:
        authority, host = Authority.new(is_rsa=False), f"{name}-broker"  # Its key is thrown away.
        own_broker["server"] = authority.issue("server", host)
        own_broker["client"] = authority.issue("client", None)
        ca = authority.own().certificate
        cluster = replace(
            cluster, broker=f"mqtts://{host}:8883", ca=ca, tls_secret=f"{name}-client"
        )
    if len(dumps(cluster.ca)) > _MAX_OBJECT_BYTES:
        raise InputError(
            f"{name}-ca would be over {_MAX_OBJECT_BYTES:,} bytes, too large for kubectl apply; "
            "give a shorter --ca-file"
        )
    text = fill(
        "kubernetes/ringavg.yaml.j2",
        name=name,
        plan=plan,
        cluster=cluster,
        own_broker=own_broker,
        join_timeout_s=DEFAULT_JOIN_TIMEOUT_S,
        client_id_of=client_id_of,
    )
    return Secret(text) if own_broker or plan.keys else text


def _certificates(path: Path) -> str:
    """The certificates alone: a key kept in the same file must not land in a ConfigMap."""
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    try:
        with path.open("rb") as file:
            found = x509.load_pem_x509_certificates(file.read(2**22))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not a PEM certificate"
        raise InputError(f"cannot use {printable(str(path))}: {cause}; check --ca-file") from None
    return "".join(certificate.public_bytes(Encoding.PEM).decode() for certificate in found)
