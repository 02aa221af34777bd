"""The flags that several commands share."""

import contextlib
import dataclasses
import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from ...transport.settings import Options


def text_flag(metavar: str, help: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


def several(text: str) -> list[str]:
    """The variable of a repeatable flag. Items may hold commas, so several need a JSON list."""
    with contextlib.suppress(ValueError, RecursionError):
        items = json.loads(text, parse_int=str, parse_float=str)
        if isinstance(items, list) and all(isinstance(item, str) for item in items):
            return items
    return [text]


Insecure = Annotated[
    bool | None,
    Option(
        "--insecure",
        help="Beyond this machine, allow a port with no login, or a password with no TLS.",
        show_default=False,
    ),
]


@dataclass(frozen=True)
class BrokerFlags:
    broker: Annotated[
        str | None,
        text_flag(
            "URL",
            "mqtt://, mqtts://, ws:// or wss://; for the nodes of one cluster, URL,URL,... "
            "Default: mqtt://127.0.0.1:1883, or an embedded broker for run and launch.",
        ),
    ] = None
    ring: Annotated[str | None, text_flag("NAME", "Keeps rings on one broker apart.")] = None
    timeout: Annotated[
        float | None, text_flag("S", "The longest silence or standstill. Default: 30.")
    ] = None
    join_timeout: Annotated[
        float | None, text_flag("S", "The longest wait for the ring to form. Default: 300.")
    ] = None
    username: Annotated[str | None, text_flag("NAME", "The user name at the broker.")] = None
    password_file: Annotated[
        Path | None, text_flag("FILE", "Holds the password; or set RINGAVG_PASSWORD.")
    ] = None
    ca_file: Annotated[Path | None, text_flag("FILE", "A private CA to trust.")] = None
    cert_file: Annotated[Path | None, text_flag("FILE", "This process's certificate.")] = None
    key_file: Annotated[Path | None, text_flag("FILE", "That certificate's key.")] = None
    client_id: Annotated[
        str | None,
        text_flag("ID", "The MQTT client id; run and launch add -1, -2, ... and -coordinator."),
    ] = None
    alpn: Annotated[str | None, text_flag("NAME", "The protocol to ask for in TLS.")] = None
    insecure: Insecure = None

    def options(self) -> Options:
        return cast(Options, dataclasses.asdict(self))


@dataclass(frozen=True)
class ConnectionFlags(BrokerFlags):
    mesh: Annotated[
        str | None, text_flag("HOST:PORT", "Use no broker, and listen here for peers.")
    ] = None
    peers: Annotated[
        list[str] | None,
        text_flag(
            "HOST:PORT",
            "Use no broker, and dial this neighbour, or all in @FILE. Repeatable.",
            "--peer",
        ),
    ] = None

    def options(self) -> Options:
        return cast(Options, dataclasses.asdict(self) | {"peers": self.peers or None})


@dataclass(frozen=True)
class RecordFlags:
    trace: Annotated[
        Path | None, text_flag("FILE.jsonl", "Write every estimate after every round.")
    ] = None
    plot: Annotated[Path | None, text_flag("FILE.png|svg|pdf", "Draw the ring converging.")] = None


Values = Annotated[
    list[str] | None, Argument(metavar="[VALUE]...", help="One per agent.", show_default=False)
]
MaxMessageBytes = Annotated[
    int | None, text_flag("N", "Keep every MQTT packet of the ring within N bytes.")
]
Json = Annotated[bool, Option("--json", help="Print JSON, one object a line.")]

# Lets a negative value through as an argument.
TAKES_VALUES = {"ignore_unknown_options": True}


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter of `command` as the flags that it groups."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flat = [p for p in parameters if p.name not in groups]
    for group in groups.values():
        flat += inspect.signature(group).parameters.values()

    @functools.wraps(command)
    def gather(**flags: Any) -> None:
        grouped = {
            name: group(**{f.name: flags.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**flags, **grouped)

    flat = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in flat]
    vars(gather)["__signature__"] = inspect.Signature(flat)
    gather.__annotations__ = {p.name: p.annotation for p in flat}
    return gather
