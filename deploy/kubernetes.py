"""`ringavg deploy kubernetes`: checks the flags, and writes the manifests as one file."""

import re
from json import dumps
from pathlib import Path
from typing import Annotated

from ..cli.flags.common import Insecure, Values, text_flag, with_flags
from ..cli.flags.files import FileFlags
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import is_loopback
from ..transport.access import checked_alpn, checked_client_id
from .folder import Secret, write_folder
from .images import own_image
from .manifests import Cluster, Manifests, Object
from .plan import DeployFlags, logger, make_plan, public_urls
from .source import source_files
from .ways import WayFlags

_MAX_PODS = 10_000
# kubectl apply copies each object into an annotation, and those hold 256 KiB.
_MAX_OBJECT_BYTES = 250_000
_IMAGE = re.compile(r"[a-zA-Z0-9][\w.:/@-]*", re.A)
_NAME = re.compile(r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?")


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
        image or own_image(),
        ",".join(map(str, urls)) or None,
        ca,
        login_secret,
        tls_secret,
        checked_client_id(client_id),
        checked_alpn(alpn, url) if url else None,
        bool(insecure),
    )
    plan = make_plan(values, files, flags, ways, _MAX_PODS, "use --agents M, or several rings")
    objects = Manifests(plan, cluster).objects()
    for made in objects:
        if len(dumps(made)) > _MAX_OBJECT_BYTES:
            raise InputError(
                f"{made['metadata']['name']} would be over {_MAX_OBJECT_BYTES:,} bytes, too large "
                "for kubectl apply; give fewer values or columns, or a shorter --ca-file"
            )
    has_secrets = any(made["kind"] == "Secret" for made in objects)
    content = Secret(_yaml(objects)) if has_secrets else _yaml(objects)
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


def _yaml(objects: list[Object]) -> str:
    import yaml

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: object) -> bool:
            return True

    def represent(dumper: Dumper, text: str) -> yaml.ScalarNode:
        # Kubernetes reads a bare y or 1e3 as a boolean or a number, though PyYAML does not.
        is_word = re.fullmatch(r"[a-zA-Z/][\w./-]+", text, re.A)
        style = "|" if "\n" in text else None if is_word else '"'
        return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)

    Dumper.add_representer(str, represent)
    return yaml.dump_all(objects, Dumper=Dumper, sort_keys=False, width=1000)
