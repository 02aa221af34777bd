"""How to reach a ring: from keywords first, then from RINGAVG_* variables, then defaults."""

import math
import os
import re
import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict, Unpack

from ..protocol.errors import InputError
from ..protocol.text import printable
from .exposure import check_exposure
from .mesh.place import checked_place
from .mqtt.topics import DEFAULT_RING, Topics
from .mqtt.urls import BrokerUrl, parse_urls

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_TIMEOUT_S = 30.0
DEFAULT_JOIN_TIMEOUT_S = 300.0
MIN_TIMEOUT_S = 0.1

_MAX_NAME_LENGTH = 255
_NOT_UTF8 = re.compile(r"[\ud800-\udfff]")
_ONLY_FOR_BROKERS = ("broker", "username", "password", "password_file", "client_id", "alpn")
_ON, _OFF = ("1", "true", "yes", "on"), ("0", "false", "no", "off")


class Options(TypedDict, total=False):
    """The connection keywords of `Agent`, `BlockingAgent` and `Coordinator`."""

    broker: str | None
    ring: str | None
    timeout: float | None
    join_timeout: float | None
    username: str | None
    password: str | None
    password_file: str | os.PathLike[str] | None
    ca_file: str | os.PathLike[str] | None
    cert_file: str | os.PathLike[str] | None
    key_file: str | os.PathLike[str] | None
    client_id: str | None
    alpn: str | None
    mesh: str | None
    peers: Sequence[str] | str | None
    insecure: bool | None


def variable(keyword: str) -> str:
    return f"RINGAVG_{keyword.upper()}"


def from_environment(keyword: str) -> str | None:
    return os.environ.get(variable(keyword)) or None


def whole_number(given: object, keyword: str) -> int | None:
    """An id, a size or a limit, from the caller or else from the environment."""
    value: Any = from_environment(keyword) if given is None else given
    if value is None:
        return None
    try:
        return int(value) if isinstance(value, str) else int(value.__index__())
    except (ValueError, AttributeError):
        name, shown = keyword.replace("_", " "), printable(repr(value), 60)
        raise InputError(f"the {name} must be a whole number, not {shown}") from None


def switch(given: object, keyword: str) -> bool:
    """A flag that is on or off, from the caller or else from the environment."""
    if not (given is None or isinstance(given, str)):
        return bool(given)
    name, text = (
        (variable(keyword), from_environment(keyword)) if given is None else (keyword, given)
    )
    text = (text or "0").strip().lower()  # As a truth value, "false" would be on.
    if text not in _ON + _OFF:
        raise InputError(f"{name} must be 1 or 0, not {printable(repr(text), 60)}", field=keyword)
    return text in _ON


class Settings:
    # Whether to go on without the broker, and keep trying, if it cannot be reached at first.
    is_patient = False

    def __init__(self, prefix: str = "", /, **options: Unpack[Options]) -> None:
        """With a `prefix`, gaps are filled from other variables, such as RINGAVG_TOPIC_USERNAME."""
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        found = {key: from_environment(prefix + key) for key in Options.__annotations__} | given
        self.mesh = checked_place(found["mesh"], found["peers"])
        if self.mesh:
            _check_for_mesh(found, given)
            given.pop("broker", None)
            found.update(dict.fromkeys(_ONLY_FOR_BROKERS))
        self.urls = parse_urls(given.get("broker", found["broker"] or DEFAULT_BROKER))
        url = next((url for url in self.urls if url.username or url.password), self.urls[0])
        self.topics = Topics(given.get("ring", found["ring"] or DEFAULT_RING))
        timeout_s = checked_seconds(found["timeout"], "timeout")
        join_timeout_s = checked_seconds(found["join_timeout"], "join timeout")
        self.timeout_s = timeout_s or DEFAULT_TIMEOUT_S
        self.join_timeout_s = join_timeout_s or DEFAULT_JOIN_TIMEOUT_S
        # A mistyped address should not take five minutes to show, unless the user asks to wait.
        self.connect_timeout_s = join_timeout_s or self.timeout_s
        self.username: str | None = given.get("username") or url.username or found["username"]
        self.password = _password(given) or url.password or _password(found)
        if self.password and not self.username:
            raise InputError("a password needs a user name; give --username", field="username")
        if not f"{self.username}".isprintable() or _NOT_UTF8.search(self.password or ""):
            raise InputError("the user name and the password must be UTF-8 text", field="username")
        self.tls_files: dict[str, Any] = {
            key: found[key] for key in ("ca_file", "cert_file", "key_file") if found[key]
        }
        if self.tls_files and not (url.uses_tls or self.mesh):
            raise InputError(
                f"certificates were given, but {url} is not encrypted; use mqtts:// or wss://",
                field="broker",
            )
        self.client_id = checked_client_id(found["client_id"])
        self._alpn = checked_alpn(found["alpn"], url)
        self.tls = tls_context(**self.tls_files) if url.uses_tls or self.tls_files else None
        if self.tls and self._alpn:
            self.tls.set_alpn_protocols([self._alpn])
        self.is_insecure = switch(given.get("insecure"), "insecure")
        if not self.tls:
            self._check_exposure()

    def _check_exposure(self) -> None:
        if listen := self.mesh and self.mesh.listen:
            check_exposure(
                listen.host,
                self.is_insecure,
                danger=f"anyone who reaches {listen} could read and forge this ring's messages",
                cure="give --ca-file, --cert-file and --key-file",
            )
        for url in self.urls:
            if self.password or url.query:
                secret = "the password" if self.password else "any token in the URL"
                check_exposure(
                    url.host,
                    self.is_insecure,
                    danger=f"{secret} would travel to {url} unencrypted",
                    cure="use mqtts:// or wss://",
                )

    def environment(self) -> dict[str, str]:
        """The variables from which a child process gets these same settings."""
        values = {
            "broker": ",".join(url.with_query() for url in self.urls),
            "ring": self.topics.ring,
            "timeout": self.timeout_s,
            "join_timeout": self.join_timeout_s,
            "username": self.username,
            "password": self.password,
            "client_id": self.client_id,
            "alpn": self._alpn,
            "insecure": int(self.is_insecure),
        } | {key: Path(path).absolute() for key, path in self.tls_files.items()}
        if mesh := self.mesh:
            values.update(broker=None, mesh=mesh.listen, peers=",".join(map(str, mesh.peers)))
        return {variable(key): str(values.get(key) or "") for key in Options.__annotations__}


def _check_for_mesh(found: dict[str, Any], given: dict[str, Any]) -> None:
    def named(key: str, flag: str) -> str:
        return flag if key in given else variable(key)

    here = named("mesh", "--mesh") if found["mesh"] else named("peers", "--peer")
    if stray := next((key for key in _ONLY_FOR_BROKERS if found[key]), None):
        there = named(
            stray, "a password" if stray == "password" else f"--{stray.replace('_', '-')}"
        )
        raise InputError(
            f"{here} puts this process on a mesh, which has no broker and no use for {there}; "
            "leave out one of the two",
            field=stray,
        )
    files = (found["ca_file"], found["cert_file"])
    if (any(files) or found["key_file"]) and not all(files):
        raise InputError(
            "on a mesh both ends of a link prove who they are; give --ca-file, --cert-file and "
            "--key-file together",
            field="cert_file" if found["ca_file"] else "ca_file",
        )


def checked_client_id(given: object) -> str | None:
    if given is None:
        return None
    if isinstance(given, str) and given.isprintable() and 0 < len(given) <= _MAX_NAME_LENGTH:
        return given
    raise InputError(
        f"bad client id {printable(repr(given), 60)}: give --client-id 1 to {_MAX_NAME_LENGTH} "
        "printable characters",
        field="client_id",
    )


def client_id_of(member: int | str, shared: str) -> str:
    """Where one --client-id serves a whole ring: a broker lets only one client have each id."""
    return f"{shared}-{member}"


def checked_alpn(given: object, url: BrokerUrl) -> str | None:
    if given is None:
        return None
    is_text = isinstance(given, str) and given.isascii() and given.isprintable()
    if not (is_text and 0 < len(str(given)) <= _MAX_NAME_LENGTH):
        raise InputError(
            f"bad protocol name {printable(repr(given), 60)}: write --alpn like x-amzn-mqtt-ca",
            field="alpn",
        )
    if not url.uses_tls:
        raise InputError(
            f"--alpn is part of TLS, but {url} is not encrypted; use mqtts:// or wss://",
            field="broker",
        )
    return str(given)


def checked_seconds(value: Any, name: str) -> float | None:
    if value is None:
        return None
    try:
        seconds = float(value)
    except (TypeError, ValueError):
        seconds = math.nan
    if not MIN_TIMEOUT_S <= seconds < math.inf:
        raise InputError(
            f"the {name} must be a finite number of seconds, at least {MIN_TIMEOUT_S}, "
            f"not {printable(str(value), 60)}",
            field=name.replace(" ", "_"),
        )
    return seconds


def _password(source: dict[str, Any]) -> str | None:
    if source.get("password") or not (path := source.get("password_file")):
        return source.get("password")
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            password = file.readline(65_535).rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8 text"
    else:
        if password:
            return password
        cause = "its first line is empty"
    message = f"cannot read a password from {printable(str(path))}: {cause}"
    raise InputError(message, field="password_file")


def tls_context(ca_file: Any = None, cert_file: Any = None, key_file: Any = None) -> ssl.SSLContext:
    """Verifies the broker's certificate and host name. There is no way to turn that off."""
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file", field="cert_file")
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
