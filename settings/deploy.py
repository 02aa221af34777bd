"""The settings of `ringavg deploy`. Only flags count, and not the variables of its shell."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.text import printable
from .addresses import is_loopback
from .connection import DEFAULT_RING, DEFAULT_TIMEOUT_S, Alpn, ClientId, Insecure, RingName, Timeout
from .coordinator import AbsenceSettings, CoordinatorSettings
from .inputs import ReadingSettings, RingInputSettings
from .model import About, Keywords, Settings
from .ring import RingSettings
from .servers import ViewSettings
from .urls import BrokerUrl, public_urls

# A viewer dials twice as many hosts, and a process dials at most 32.
MAX_REACH = 16

_SECRET_NAME = Field(pattern="^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$")


def read_ids(text: str, source: str) -> tuple[int, ...]:
    """They are written as for the coordinator's --members. `source` is named in the error."""
    try:
        return CoordinatorSettings.of(members=text).members or ()
    except InputError:
        raise InputError(
            f"{source} must be like 4, 4-6 or 4,7, not '{printable(text, 60)}'; ids run from 1 to "
            f"{MAX_AGENTS:,}"
        ) from None


def check_password_is_hidden(url: BrokerUrl, password: str) -> None:
    """Call this unless --insecure is given. `password` says which one, for the error."""
    if not (url.uses_tls or is_loopback(url.host)):
        raise InputError(
            f"{password} would travel to {url} unencrypted; use mqtts:// or wss://, or on a "
            "network that you trust, give --insecure"
        )


class ProgramSettings(Settings):
    """What the agents run. `deploy update` takes these too."""

    program: Annotated[
        Path | None,
        About(
            "Run this as each agent: a Python file, or a folder with its requirements.txt or "
            "pyproject.toml.",
            "PATH",
        ),
    ] = None
    entry: Annotated[
        Path | None, About("The file of that folder to run. Default: main.py.", "FILE")
    ] = None
    env: Annotated[
        tuple[str, ...],
        Field(repr=False),
        About(
            "A variable for every agent, or for agent ID alone. With no =VALUE, it has the value "
            "that it has here.",
            "[ID:]NAME=VALUE",
        ),
    ] = ()

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        return texts.keys() - {"private"}

    @model_validator(mode="after")
    def _check_entry(self) -> Self:
        if self.entry and not (self.program and not self.program.is_file()):
            raise InputError("--entry names a file in a folder; give that folder with --program")
        return self


class UpdateSettings(ProgramSettings):
    unset: Annotated[tuple[str, ...], About("Remove a variable of --env.", "[ID:]NAME")] = ()
    insecure: Annotated[bool, About("Let the agents send a password with no TLS, from now on.")] = (
        False
    )


class DeploySettings(ProgramSettings, AbsenceSettings, RingSettings, RingInputSettings):
    out: Annotated[Path, About("The folder to write.", "DIR")]
    size: Annotated[
        int | None,
        Field(ge=1),
        About("The number of agents. With no values, each takes its id.", "M", "at least 1"),
    ] = None
    ring: RingName = DEFAULT_RING
    force: Annotated[bool, About("Overwrite files that exist.")] = False

    @model_validator(mode="after")
    def _check_private_is_a_flag(self) -> Self:
        if self.private and not self.is_given("private"):
            raise InputError(
                "RINGAVG_PRIVATE is set, but deploy reads only flags; give --private, or unset it"
            )
        return self

    @model_validator(mode="after")
    def _check_inputs_are_not_shipped(self) -> Self:
        file, folder = self.file if self.private else None, self.program
        if file and folder and Path(file).resolve().is_relative_to(folder.resolve()):
            raise InputError(
                "--file lies in the folder of --program, so every agent would get every private "
                "input; move it out"
            )
        return self


class KubernetesSettings(DeploySettings):
    image: Annotated[
        str | None,
        Field(pattern="^[a-zA-Z0-9][a-zA-Z0-9_.:/@-]*$"),
        About(
            "The image built from DIR/source. Default: ringavg:VERSION.",
            "NAME",
            "an image's name, like registry.example/ringavg:1",
        ),
    ] = None
    broker: Annotated[
        str | None,
        About("An existing broker, or URL,URL,... Default: the ring gets its own.", "URL"),
    ] = None
    ca_file: Annotated[Path | None, About("That broker's private CA.", "FILE")] = None
    login_secret: Annotated[
        str | None,
        _SECRET_NAME,
        About("A Secret with its username and password.", "NAME", "a name like mqtt-login"),
    ] = None
    tls_secret: Annotated[
        str | None,
        _SECRET_NAME,
        About("A Secret with a client's tls.crt and tls.key.", "NAME", "a name like mqtt-client"),
    ] = None
    client_id: ClientId = None
    alpn: Alpn = None
    insecure: Insecure = False

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        if self.is_mesh:
            raise InputError("the pods of a cluster all reach each other; use --links direct")
        needs_tls = self.ca_file or self.tls_secret or self.alpn
        if self.broker is None:
            if needs_tls or self.login_secret:
                raise InputError(
                    "a CA, a Secret or --alpn is for an existing broker; give --broker too"
                )
            return self
        for url in public_urls(self.broker, "name a Secret with --login-secret"):
            if needs_tls and not url.uses_tls:
                raise InputError(
                    f"certificates and --alpn need TLS, but {url} is not encrypted; use mqtts://"
                )
            if self.login_secret and not self.insecure:
                check_password_is_hidden(url, "the password")
        return self


class HubSettings(Settings):
    """What only a ring of hosts with a broker has."""

    broker: Annotated[
        str | None, About("mqtts://HUB[:PORT], as every host names it. Default: this host.", "URL")
    ] = None
    gateway: Annotated[
        tuple[str, ...],
        About("One login for all topics that match, such as 'zigbee2mqtt/#'.", "FILTER"),
    ] = ()
    bridge: Annotated[bool, About("Leave the devices on the site's Mosquitto, and bridge it.")] = (
        False
    )


class HostsSettings(DeploySettings, HubSettings, ReadingSettings, ViewSettings):
    host: Annotated[
        tuple[str, ...],
        About("With --links mesh: each agent's host, in the ring's order.", "H[:PORT]"),
    ] = ()
    reach: Annotated[
        int | None,
        Field(ge=1, le=MAX_REACH),
        About(
            "On a mesh: link each host to N on each side. Default: to suit --min-agents.",
            "N",
            f"from 1 to {MAX_REACH}",
        ),
    ] = None
    standby: Annotated[bool, About("Add a second coordinator, for another host.")] = False
    timeout: Timeout = DEFAULT_TIMEOUT_S
    insecure: Insecure = False
    name: Annotated[
        tuple[str, ...], About("Labels: one for each agent, or one that holds {id}.", "TEXT")
    ] = ()
    topic: Annotated[
        tuple[str, ...],
        About("Where readings come from: one for each agent, or one that holds {id}.", "T"),
    ] = ()
    where: Annotated[
        tuple[str, ...],
        About(
            "Rows of a --file. On a shared topic: one for each agent, or one that holds {id}.",
            "NAME=VALUE",
        ),
    ] = ()
    median: Annotated[bool, About("Take the median of the readings.")] = False

    @property
    def has_dashboard(self) -> bool:
        return bool(self.program or self.topic or self.home_assistant)

    @model_validator(mode="after")
    def _check_places(self) -> Self:
        if self.host and not self.is_mesh:
            raise InputError("--host goes with --links mesh; a hub needs to know no host")
        if self.reach and not self.is_mesh:
            raise InputError("--reach goes with --links mesh; a hub reaches every host")
        for stray in filter(self.is_set, [*HubSettings.names(), "home_assistant"] * self.is_mesh):
            raise InputError(f"a mesh has no broker; leave out {self.flag(stray)}")
        if self.is_mesh and not self.host:
            raise InputError("--links mesh needs --host H for each agent, in the ring's order")
        return self

    @model_validator(mode="after")
    def _check_sensors(self) -> Self:
        if self.median and (self.private or self.bound):
            raise InputError(
                "--median shows all readings to all agents; leave out --private and --bound"
            )
        if self.unit and not self.has_dashboard:
            raise InputError(
                "--unit is for the dashboard; give --program, --topic or --home-assistant too"
            )
        if not self.topic:
            for stray in filter(self.is_set, [*ReadingSettings.names(), "where", "median"]):
                if stray not in ("missing", "where"):  # A file takes these too.
                    raise InputError(f"flags such as {self.flag(stray)} go with --topic")
        elif self.program:
            raise InputError("--program takes its own readings; leave out --topic")
        elif self.topic_broker is not None:
            cure = "add RINGAVG_TOPIC_USERNAME and RINGAVG_TOPIC_PASSWORD to each ringavg.env"
            public_urls(self.topic_broker, cure, "--topic-broker")
        elif self.is_mesh:
            raise InputError(
                "a mesh has no broker for --topic; give --topic-broker mqtt://localhost"
            )
        return self
