"""A private CA, and the certificates that it signs."""

import ipaddress
import secrets
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from .folder import Secret

Key = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

_LIFETIME = timedelta(days=3650)
# Longer, so that a renewed certificate is not cut short by its CA.
_CA_LIFETIME = 3 * _LIFETIME
# A board with no clock of its own starts up in the past.
_BACKDATING = timedelta(days=30)


class Issued(NamedTuple):
    certificate: str
    key: Secret


def new_authority(*, is_rsa: bool) -> Issued:
    """Small devices, such as those that run an older Tasmota, know only RSA."""
    name, key = _name(f"ringavg CA {secrets.token_hex(4)}"), _new_key(is_rsa)
    return _signed(name, key, name, key)


def issue(ca: Issued, name: str, host: str | None) -> Issued:
    """It is good for dialling, and for being dialled as `host`. A damaged CA is a ValueError."""
    signer = serialization.load_pem_private_key(ca.key.text.encode(), None)
    own = x509.load_pem_x509_certificate(ca.certificate.encode())
    if not isinstance(signer, Key) or signer.public_key() != own.public_key():
        raise ValueError("not this certificate's key")
    uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    names = [x509.SubjectAlternativeName([_address(host)])] if host else []
    key = _new_key(isinstance(signer, rsa.RSAPrivateKey))
    return _signed(_name(f"ringavg {name}"), key, own.subject, signer, uses, *names)


def _signed(
    name: x509.Name, key: Key, issuer: x509.Name, signer: Key, *extensions: x509.ExtensionType
) -> Issued:
    is_ca, now = key is signer, datetime.now(UTC)
    builder = (
        x509.CertificateBuilder()
        .issuer_name(issuer)
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATING)
        .not_valid_after(now + (_CA_LIFETIME if is_ca else _LIFETIME))
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(_usage(is_ca, isinstance(key, rsa.RSAPrivateKey)), critical=True)
    )
    # Python 3.13 refuses a chain that lacks the key identifiers.
    for extension in (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        *extensions,
    ):
        builder = builder.add_extension(extension, critical=False)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    signed = builder.sign(signer, hashes.SHA256()).public_bytes(pem)
    return Issued(signed.decode(), Secret(secret.decode()))


def _new_key(is_rsa: bool) -> Key:
    if is_rsa:
        return rsa.generate_private_key(65537, 2048)
    return ec.generate_private_key(ec.SECP256R1())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _address(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _usage(is_ca: bool, is_rsa: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=is_rsa and not is_ca,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
