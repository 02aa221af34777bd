"""How a process reaches its ring: through a broker, or on a mesh."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..protocol.errors import InputError
from .addresses import check_exposure, checked_address
from .model import About, Keywords, Settings, check_printable
from .urls import BrokerUrl, parse_urls

DEFAULT_RING, DEFAULT_TIMEOUT_S, DEFAULT_JOIN_TIMEOUT_S = "default", 30.0, 300.0
MAX_RING_LENGTH = 64
TLS_FILES = ("ca_file", "cert_file", "key_file")
PASSWORD = ("password", "password_file")
ONLY_FOR_BROKERS = ("broker", "username", *PASSWORD, "client_id", "alpn")

_SECONDS = "a finite number of seconds, at least 0.1"
_Seconds = Annotated[float, Field(ge=0.1, allow_inf_nan=False)]

RingName = Annotated[
    str,
    Field(min_length=1, max_length=MAX_RING_LENGTH, pattern="^[^/+#]*$"),
    AfterValidator(check_printable),
    About(
        "Keeps rings on one broker apart.",
        "NAME",
        f"a ring name of 1 to {MAX_RING_LENGTH} printable characters, without /, + or #",
    ),
]
Timeout = Annotated[_Seconds, About("The longest silence or standstill.", "S", _SECONDS)]
ClientId = Annotated[
    str | None,
    Field(min_length=1, max_length=255),
    AfterValidator(check_printable),
    About(
        "The MQTT client id. For a whole ring, it gets -1, -2, ... and -coordinator.",
        "ID",
        "1 to 255 printable characters",
    ),
]
Alpn = Annotated[
    str | None,
    Field(pattern="^[ -~]{1,255}$"),
    About("The protocol to ask for in TLS.", "NAME", "a protocol's name, like x-amzn-mqtt-ca"),
]
Insecure = Annotated[
    bool, About("Beyond this machine, allow a port with no login, or a password with no TLS.")
]


class BrokerSettings(Settings):
    broker: Annotated[
        str,
        Field(repr=False),
        About(
            "mqtt://, mqtts://, ws:// or wss://; for the nodes of one cluster, URL,URL,... "
            "Without it, run and launch start an embedded one.",
            "URL",
            "a URL, like mqtt://host:1883",
        ),
    ] = "mqtt://127.0.0.1:1883"
    ring: RingName = DEFAULT_RING
    timeout: Timeout = DEFAULT_TIMEOUT_S
    join_timeout: Annotated[
        _Seconds, About("The longest wait for the ring to form.", "S", _SECONDS)
    ] = DEFAULT_JOIN_TIMEOUT_S
    username: Annotated[str | None, About("The user name at the broker.", "NAME")] = None
    # Other users of a machine can read a command line, so this has no flag.
    password: Annotated[str | None, Field(repr=False), About("Its password.", has_flag=False)] = (
        None
    )
    password_file: Annotated[
        Path | None, About("Holds the password; or set RINGAVG_PASSWORD.", "FILE")
    ] = None
    ca_file: Annotated[Path | None, About("A private CA to trust.", "FILE")] = None
    cert_file: Annotated[Path | None, About("This process's certificate.", "FILE")] = None
    key_file: Annotated[Path | None, About("That certificate's key.", "FILE")] = None
    client_id: ClientId = None
    alpn: Alpn = None
    insecure: Insecure = False

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        has_password = any(given.get(name) for name in PASSWORD)
        return super().ignored_variables(given, texts).union(PASSWORD if has_password else ())

    @model_validator(mode="before")
    @classmethod
    def _drop_empty(cls, fields: Keywords) -> Keywords:
        """Empty text is no login, file or mesh, as where a program passes on an unset variable."""
        optional = ("username", *PASSWORD, *TLS_FILES, "mesh", "peers", "state_dir")
        return {k: v for k, v in fields.items() if not (k in optional and v == "")}

    @property
    def urls(self) -> tuple[BrokerUrl, ...]:
        return parse_urls(self.broker)

    @property
    def tls_files(self) -> dict[str, Path]:
        return {name: path for name in TLS_FILES if (path := getattr(self, name))}

    @property
    def is_mesh(self) -> bool:
        return False

    @model_validator(mode="after")
    def _check_broker(self) -> Self:
        if self.is_mesh:
            return self
        if not (url := self.urls[0]).uses_tls and (self.tls_files or self.alpn):
            given = "certificates were given" if self.tls_files else "--alpn is part of TLS"
            raise InputError(
                f"{given}, but {url} is not encrypted; use mqtts:// or wss://", field="broker"
            )
        if self.key_file and not self.cert_file:
            raise InputError("--key-file needs --cert-file", field="cert_file")
        has_password = self.password or self.password_file or any(u.password for u in self.urls)
        for url in self.urls:
            if (has_password or url.query) and not url.uses_tls:
                secret = "the password" if has_password else "any token in the URL"
                danger = f"{secret} would travel to {url} unencrypted"
                check_exposure(url.host, self.insecure, danger, "use mqtts:// or wss://")
        return self


class ConnectionSettings(BrokerSettings):
    mesh: Annotated[str | None, About("Use no broker, and listen here for peers.", "HOST:PORT")] = (
        None
    )
    peers: Annotated[
        tuple[str, ...],
        About(
            "Use no broker, and dial this neighbour, or all in @FILE. Repeatable.",
            "HOST:PORT",
            "a list of addresses, each HOST:PORT",
            flag="--peer",
        ),
    ] = ()

    @property
    def is_mesh(self) -> bool:
        return bool(self.mesh or self.peers)

    @model_validator(mode="after")
    def _check_mesh(self) -> Self:
        if not self.is_mesh:
            return self
        for stray in filter(self.is_set, ONLY_FOR_BROKERS):
            unused = "a password" if stray == "password" else self.source(stray)
            raise InputError(
                f"{self.source('mesh' if self.mesh else 'peers')} puts this process on a mesh, "
                f"which has no broker and no use for {unused}; leave out one of the two",
                field=stray,
            )
        if self.tls_files and not (self.ca_file and self.cert_file):
            raise InputError(
                "on a mesh both ends of a link prove who they are; give --ca-file, --cert-file and "
                "--key-file together",
                field="cert_file" if self.ca_file else "ca_file",
            )
        if self.mesh and not self.tls_files:
            listen = checked_address(self.mesh, "--mesh", "mesh")
            danger = f"anyone who reaches {listen} could read and forge this ring's messages"
            cure = "give --ca-file, --cert-file and --key-file"
            check_exposure(listen.host, self.insecure, danger, cure)
        return self


def client_id_of(member: int | str, shared: str) -> str:
    """Where one --client-id serves a whole ring: a broker lets only one client have each id."""
    return f"{shared}-{member}"
