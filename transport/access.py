"""A process's way to its ring: its settings, with the files that they name read and checked."""

import re
import ssl
from pathlib import Path

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.connection import PASSWORD, BrokerSettings, ConnectionSettings
from .mesh.place import checked_place
from .mqtt.topics import Topics

_NOT_UTF8 = re.compile(r"[\ud800-\udfff]")


class Access:
    def __init__(self, settings: BrokerSettings, is_patient: bool = False) -> None:
        # Whether to go on without the broker, and keep trying, if it cannot be reached at first.
        self.is_patient = is_patient
        self.urls, self.topics = settings.urls, Topics(settings.ring)
        self.mesh = None
        if isinstance(settings, ConnectionSettings) and settings.is_mesh:
            self.mesh = checked_place(settings.mesh, settings.peers)
        self.timeout_s, self.join_timeout_s = settings.timeout, settings.join_timeout
        # A mistyped address should not take five minutes to show, unless the user asks to wait.
        is_asked = settings.is_set("join_timeout")
        self.connect_timeout_s = self.join_timeout_s if is_asked else self.timeout_s
        self.username, self.password = _login(settings)
        self.client_id, self.tls_files = settings.client_id, settings.tls_files
        uses_tls = self.urls[0].uses_tls or self.tls_files
        self.tls = tls_context(**self.tls_files) if uses_tls else None
        if self.tls and settings.alpn:
            self.tls.set_alpn_protocols([settings.alpn])


def _login(settings: BrokerSettings) -> tuple[str | None, str | None]:
    """A keyword beats the URL, and the URL beats a variable."""
    url = next((url for url in settings.urls if url.username or url.password), settings.urls[0])
    username, password = url.username, url.password
    if settings.is_given("username") or not username:
        username = settings.username or username
    if any(map(settings.is_given, PASSWORD)) or not password:
        password = settings.password or _read_password(settings.password_file) or password
    if password and not username:
        raise InputError("a password needs a user name; give --username", field="username")
    if not f"{username}".isprintable() or _NOT_UTF8.search(password or ""):
        raise InputError("the user name and the password must be UTF-8 text", field="username")
    return username, password


def _read_password(path: Path | None) -> str | None:
    if path is None:
        return None
    try:
        with path.open(encoding="utf-8-sig") as file:
            password = file.readline(65_535).rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
    else:
        if password:
            return password
        cause = "its first line is empty"
    message = f"cannot read a password from {printable(str(path))}: {cause}"
    raise InputError(message, field="password_file")


def tls_context(
    ca_file: Path | None = None, cert_file: Path | None = None, key_file: Path | None = None
) -> ssl.SSLContext:
    """Verifies the broker's certificate and host name. There is no way to turn that off."""
    field, paths, wanted = "ca_file", [ca_file], "a PEM certificate"
    try:
        context = ssl.create_default_context(cafile=ca_file)
        # Python 3.13 turns this on, and then refuses CAs that Mosquitto's own clients accept.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if cert_file:
            field, paths = "cert_file", [cert_file, key_file]
            wanted = "a PEM certificate with its own unencrypted key"
            # An empty passphrase keeps OpenSSL from prompting for one on the terminal.
            context.load_cert_chain(cert_file, key_file, password=lambda: b"")
    except OSError as error:
        cause = f"it is not {wanted}" if isinstance(error, ssl.SSLError) else error.strerror
        names = printable(" with ".join(str(path) for path in paths if path))
        raise InputError(f"cannot use {names}: {cause}", field=field) from None
    return context
