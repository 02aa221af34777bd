"""Packs a folder into one text file without its secrets, and unpacks it with new ones.

It imports nothing of ringavg, so a change there cannot change what a sample holds.

    python tests/stored/samples.py FOLDER > SAMPLE.txt
"""

import base64
import functools
import hashlib
import itertools
import re
import secrets
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

HERE = Path(__file__).parent
PEM = serialization.Encoding.PEM

_HEADING = re.compile(r"^=== (\S+) (\S+)\n", re.M)
_CERTIFICATE = re.compile(r"^-----BEGIN CERTIFICATE-----\n[^-]*-----END CERTIFICATE-----\n", re.M)
# Manifests hold the identities in the order of their ids.
_INDENTED_KEY = re.compile(r"(?<=    )-----BEGIN PRIVATE KEY-----[^-]*-----END PRIVATE KEY-----")
# Samples are made with these ports, which tests replace with free ones.
_PORT = re.compile(r"\b(18883|1740[1-9])\b")


def pack(folder):
    """Certificates are public, so they are kept, as the models of those that `unpack` makes."""
    paths = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    texts = {path.relative_to(folder).as_posix(): path.read_text() for path in paths}
    models = list(dict.fromkeys(_CERTIFICATE.findall("".join(texts.values()))))
    certified = [x509.load_pem_x509_certificate(text.encode()).public_key() for text in models]

    def without_secrets(name, text):
        if text.startswith("-----BEGIN PRIVATE KEY"):
            public = serialization.load_pem_private_key(text.encode(), None).public_key()
            if public in certified:
                return f"<<key {certified.index(public)}>>\n"
            return f"<<identity {re.search('agent-([0-9]+)', name)[1]}>>\n"
        if name.endswith("/password"):
            return f"<<password {name.partition('/')[0]}>>\n"
        text = re.sub(r"^(.+):\$7\$101\$.*", r"\1:$7$101$<<hash \1>>", text, flags=re.M)
        text = re.sub(r"(?<=^remote_password )\S+", "<<password bridge>>", text, flags=re.M)
        text = re.sub(r"\b(\d+) ed25519 \S+", r"\1 ed25519 <<public \1>>", text)
        ids = itertools.count(1)
        text = _INDENTED_KEY.sub(lambda _: f"<<indented {next(ids)}>>", text)
        return _CERTIFICATE.sub(lambda found: f"<<certificate {models.index(found[0])}>>\n", text)

    parts = [
        f"=== {name} {(folder / name).stat().st_mode & 0o777:o}\n{without_secrets(name, text)}"
        for name, text in texts.items()
        if not name.startswith("source/") or name == "source/pyproject.toml"
    ]
    return "".join(parts + [f"=== {at} model\n{text}" for at, text in enumerate(models)])


def unpack(sample, folder, free_port):
    words = _HEADING.split((HERE / sample).read_text(encoding="utf-8"))[1:]
    parts = list(zip(words[::3], words[1::3], words[2::3], strict=True))
    made = _Secrets({name: text for name, mode, text in parts if mode == "model"})
    port_for = functools.cache(lambda _stored: str(free_port()))
    for name, mode, text in parts:
        if mode != "model":
            text = _PORT.sub(lambda found: port_for(found[0]), text)
            text = re.sub(r"<<(\w+) (\S+)>>", lambda found: made.text(*found.groups()), text)
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
            path.chmod(int(mode, 8))
    return folder


class _Secrets:
    """Each public method but `text` fills in the placeholders of its name."""

    def __init__(self, models):
        self._models = {n: x509.load_pem_x509_certificate(t.encode()) for n, t in models.items()}
        self._keys = {name: _key_like(model.public_key()) for name, model in self._models.items()}
        self._identity = functools.cache(lambda _id: ed25519.Ed25519PrivateKey.generate())
        self.text = functools.cache(lambda kind, name: getattr(self, kind)(name))

    def password(self, _user):
        return secrets.token_hex(24)

    def hash(self, user):
        password, salt = self.text("password", user).encode(), secrets.token_bytes(12)
        return f"{_base64(salt)}${_base64(hashlib.pbkdf2_hmac('sha512', password, salt, 101))}"

    def identity(self, id):
        return _pem(self._identity(id))

    def indented(self, id):
        return self.identity(id).replace("\n", "\n    ")

    def public(self, id):
        return _base64(self._identity(id).public_key().public_bytes_raw())

    def key(self, name):
        return _pem(self._keys[name])

    def certificate(self, name):
        """Like its model in all but its keys and dates."""
        model, public = self._models[name], self._keys[name].public_key()
        (signer,) = (self._keys[n] for n, m in self._models.items() if m.subject == model.issuer)
        start = datetime.now(UTC) - timedelta(days=30)
        builder = (
            x509.CertificateBuilder()
            .subject_name(model.subject)
            .issuer_name(model.issuer)
            .public_key(public)
            .serial_number(model.serial_number)
            .not_valid_before(start)
            .not_valid_after(start + (model.not_valid_after_utc - model.not_valid_before_utc))
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(public),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        )
        new = {identifier.oid: identifier for identifier in identifiers}
        for old in model.extensions:
            builder = builder.add_extension(new.get(old.oid, old.value), old.critical)
        signed = builder.sign(signer, model.signature_hash_algorithm)
        return signed.public_bytes(PEM).decode().rstrip()


def _key_like(public):
    if isinstance(public, rsa.RSAPublicKey):
        return rsa.generate_private_key(65537, public.key_size)
    return ec.generate_private_key(public.curve)


def _pem(key):
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(PEM, *form).decode().rstrip()


def _base64(data):
    return base64.b64encode(data).decode()


if __name__ == "__main__":
    print(pack(Path(sys.argv[1])), end="")
