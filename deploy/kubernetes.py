"""`ringavg deploy kubernetes`: the manifests of a ring, as one file."""

from json import dumps
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.deploy import KubernetesSettings
from ..settings.urls import parse_urls
from . import containers
from .plan import logger, make_plan
from .record import Cluster

_MAX_PODS = 10_000
# kubectl apply copies each object into an annotation, and those hold 256 KiB.
_MAX_OBJECT_BYTES = 250_000


def write_kubernetes(settings: KubernetesSettings) -> None:
    plan = make_plan(settings, settings.size, _MAX_PODS, "use --agents M, or several rings")
    if settings.broker is None:
        cluster = Cluster.with_own_broker(plan.object_name)
    else:
        urls = ",".join(map(str, parse_urls(settings.broker)))
        ca = _certificates(settings.ca_file) if settings.ca_file else None
        cluster = Cluster(broker=urls, ca=ca, tls_secret=settings.tls_secret)
    if len(dumps(cluster.ca)) > _MAX_OBJECT_BYTES:
        raise InputError(
            f"{plan.object_name}-ca would be over {_MAX_OBJECT_BYTES:,} bytes, too large for "
            "kubectl apply; give a shorter --ca-file"
        )
    containers.write(plan, {}, cluster, settings.image)
    logger.info(
        "each agent keeps its state in a claim on the default storage class; kubectl delete -f "
        "removes those too, so that the ring starts afresh"
    )
    if plan.keys:
        logger.warning(
            "this folder holds every input and identity. Only you can read them here, but so can "
            "anyone who may read Secrets or start pods in the namespace"
        )


def _certificates(path: Path) -> str:
    """The certificates alone: a key kept in the same file must not land in a ConfigMap."""
    try:
        with path.open("rb") as file:
            found = x509.load_pem_x509_certificates(file.read(2**22))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not a PEM certificate"
        raise InputError(f"cannot use {printable(str(path))}: {cause}; check --ca-file") from None
    return "".join(certificate.public_bytes(Encoding.PEM).decode() for certificate in found)
