"""`ringavg deploy kubernetes`: checks the flags, and writes the manifests as one file."""

import hashlib
import re
from dataclasses import dataclass, replace
from json import dumps
from pathlib import Path
from typing import Annotated

from .. import __version__
from ..cli.flags.common import Insecure, Values, text_flag, with_flags
from ..cli.flags.files import FileFlags
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..transport.exposure import is_loopback
from ..transport.mqtt.topics import DEFAULT_RING
from ..transport.settings import (
    DEFAULT_JOIN_TIMEOUT_S,
    checked_alpn,
    checked_client_id,
    client_id_of,
)
from .certificates import Authority
from .folder import Secret, write_folder
from .plan import DeployFlags, Plan, logger, make_plan, public_urls
from .source import source_files
from .templating import fill
from .ways import WayFlags

_MAX_PODS = 10_000
# kubectl apply copies each object into an annotation, and those hold 256 KiB.
_MAX_OBJECT_BYTES = 250_000
_IMAGE = re.compile(r"[a-zA-Z0-9][\w.:/@-]*", re.A)
_NAME = re.compile(r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?")


@dataclass(frozen=True)
class Cluster:
    """With no `broker`, the ring gets one of its own."""

    image: str
    broker: str | None
    ca: str | None
    login_secret: str | None
    tls_secret: str | None
    client_id: str | None
    alpn: str | None
    is_insecure: bool


@with_flags
def command(
    values: Values = None,
    image: Annotated[
        str | None, text_flag("NAME", "The image built from DIR/source. Default: ringavg:VERSION.")
    ] = None,
    broker: Annotated[
        str | None,
        text_flag("URL", "An existing broker, or URL,URL,... Default: the ring gets its own."),
    ] = None,
    ca_file: Annotated[Path | None, text_flag("FILE", "That broker's private CA.")] = None,
    login_secret: Annotated[
        str | None, text_flag("NAME", "A Secret with its username and password.")
    ] = None,
    tls_secret: Annotated[
        str | None, text_flag("NAME", "A Secret with a client's tls.crt and tls.key.")
    ] = None,
    client_id: Annotated[
        str | None, text_flag("ID", "Client ids are ID-1, ID-2, ... and ID-coordinator.")
    ] = None,
    alpn: Annotated[str | None, text_flag("NAME", "The protocol to ask it for in TLS.")] = None,
    insecure: Insecure = None,
    *,
    flags: DeployFlags,
    ways: WayFlags,
    files: FileFlags,
) -> None:
    """Write Kubernetes manifests that take one average.

    \b
    Examples:
      ringavg deploy kubernetes --size 50 --out ring
      ringavg deploy kubernetes --size 50 --private --fast --links direct --out ring
      ringavg deploy kubernetes --size 50 --broker mqtts://mq --login-secret mq --out ring
    """
    if ways.links == "mesh":
        raise InputError("the pods of a cluster all reach each other; use --links direct")
    urls = () if broker is None else public_urls(broker, "name a Secret with --login-secret")
    url = urls[0] if urls else None
    if url is None and (ca_file or login_secret or tls_secret or alpn):
        raise InputError("a CA, a Secret or --alpn is for an existing broker; give --broker too")
    if url and not url.uses_tls and (ca_file or tls_secret):
        raise InputError(f"certificates were given, but {url} is not encrypted; use mqtts://")
    plain = [node for node in urls if not (node.uses_tls or is_loopback(node.host))]
    if login_secret and plain and not insecure:
        raise InputError(
            f"the password would travel to {plain[0]} unencrypted; use mqtts:// or wss://, or on a "
            "network that you trust, give --insecure"
        )
    _check_name("--image", image, _IMAGE, "registry.example/ringavg:1")
    _check_name("--login-secret", login_secret, _NAME, "mqtt-login")
    _check_name("--tls-secret", tls_secret, _NAME, "mqtt-client")
    ca = _certificates(ca_file) if ca_file else None
    cluster = Cluster(
        image or f"ringavg:{__version__}",
        ",".join(map(str, urls)) or None,
        ca,
        login_secret,
        tls_secret,
        checked_client_id(client_id),
        checked_alpn(alpn, url) if url else None,
        bool(insecure),
    )
    plan = make_plan(values, files, flags, ways, _MAX_PODS, "use --agents M, or several rings")
    content = _manifests(plan, cluster)
    write_folder(flags.out, {"ringavg.yaml": content, **source_files()}, flags.force)
    logger.info(
        "build %s as %s, where the cluster can pull it", flags.out / "source", cluster.image
    )
    logger.info("then run: kubectl apply -f %s", flags.out / "ringavg.yaml")
    if plan.keys:
        logger.warning(
            "ringavg.yaml holds every input and identity. Only you can read it here, but so can "
            "anyone who may read Secrets or start pods in the namespace"
        )


def _manifests(plan: Plan, cluster: Cluster) -> str | Secret:
    name, own_broker = _object_name(plan.topics.ring), {}
    if cluster.broker is None:
        authority, host = Authority.new(is_rsa=False), f"{name}-broker"  # Its key is thrown away.
        own_broker["server"] = authority.issue("server", host)
        own_broker["client"] = authority.issue("client", None)
        ca = authority.own().certificate
        cluster = replace(
            cluster, broker=f"mqtts://{host}:8883", ca=ca, tls_secret=f"{name}-client"
        )
    inputs = {} if plan.keys else _input_files(plan)
    for part, data in (("ca", cluster.ca), ("inputs", inputs)):
        if len(dumps(data)) > _MAX_OBJECT_BYTES:
            raise InputError(
                f"{name}-{part} would be over {_MAX_OBJECT_BYTES:,} bytes, too large for kubectl "
                "apply; give fewer values or columns, or a shorter --ca-file"
            )
    text = fill(
        "kubernetes/ringavg.yaml.j2",
        name=name,
        plan=plan,
        cluster=cluster,
        own_broker=own_broker,
        inputs=inputs,
        join_timeout_s=DEFAULT_JOIN_TIMEOUT_S,
        client_id_of=client_id_of,
    )
    return Secret(text) if own_broker or plan.keys else text


def _input_files(plan: Plan) -> dict[str, str]:
    """All agents mount these files, and agent I reads line I of each."""
    files = {"values": "".join(f"{member.value}\n" for member in plan.members)}
    if any(member.weight for member in plan.members):
        files["weights"] = "".join(f"{member.weight or 1}\n" for member in plan.members)
    return files


def _object_name(ring: str) -> str:
    """A name that Kubernetes accepts, and that differs for any two rings."""
    if ring == DEFAULT_RING:
        return "ringavg"
    slug = re.sub(r"[^a-z0-9]+", "-", ring.lower())[:24].strip("-")
    if slug != ring:
        slug = f"{slug}-{hashlib.sha256(ring.encode()).hexdigest()[:8]}".lstrip("-")
    return f"ringavg-{slug}"


def _check_name(flag: str, name: str | None, form: re.Pattern[str], example: str) -> None:
    if name is not None and not form.fullmatch(name):
        raise InputError(f"bad {flag} '{printable(name, 80)}'; write it like {example}")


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
