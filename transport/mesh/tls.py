"""What Zenoh's TLS library, rustls, refuses although OpenSSL takes it.

Zenoh does not say why a link fails, so each process checks its own part before it joins.
"""

from collections.abc import Mapping
from pathlib import Path

from cryptography import x509

from ...protocol.errors import InputError
from ...protocol.text import printable
from .place import MeshPlace

_ADD_NAMES = (
    "issue it again with this host's name or address, as `openssl x509 -req -extfile FILE` does if "
    "FILE holds subjectAltName=DNS:NAME or subjectAltName=IP:ADDRESS"
)


def check_tls(place: MeshPlace, files: Mapping[str, Path]) -> None:
    """`files` has the files of TLS, if there are any."""
    if not files:
        return
    for peer in place.peers:
        if "%" in peer.host:
            raise InputError(
                f"TLS cannot dial {peer}, since no certificate can name an address with a zone; "
                "give --peer a host name, or an address that is not link-local",
                field="peers",
            )
    path = files["cert_file"]
    try:
        fault = _fault_of(x509.load_pem_x509_certificate(path.read_bytes()), bool(place.listen))
    except (OSError, ValueError, x509.DuplicateExtension, x509.InvalidVersion):
        fault = "it cannot be read as a plain PEM certificate; check --cert-file"
    if fault:
        raise InputError(f"a mesh cannot use {printable(str(path))}: {fault}", field="cert_file")


def _fault_of(certificate: x509.Certificate, is_dialled: bool) -> str | None:
    if certificate.version is x509.Version.v1:
        return f"it is a version 1 certificate; {_ADD_NAMES}"
    names: list[x509.GeneralName] = []
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.BasicConstraints) and extension.value.ca:
            return "it is a CA's own certificate; give one that the CA has issued, with CA:FALSE"
        if isinstance(extension.value, x509.SubjectAlternativeName):
            names += extension.value
    if is_dialled and not any(isinstance(name, x509.DNSName | x509.IPAddress) for name in names):
        return f"it has no subjectAltName for a host; {_ADD_NAMES}"
    return None
