"""How one host's folder becomes a service: its environment file, its unit and its installer."""

import re
from collections.abc import Mapping, Sequence

from ..settings.model import variable
from .folder import Files
from .templating import fill

USER = "ringavg"
RINGAVG = "/opt/ringavg/bin/ringavg"
PYTHON = "/opt/ringavg/bin/python"
SETTINGS = "ringavg.env"


def environment_file(settings: Mapping[str, object]) -> str:
    return fill("hosts/ringavg.env.j2", settings=settings)


def setting_in(text: str, key: str) -> str | None:
    """Its value in an environment file, which its owner may have edited."""
    if not (found := re.findall(rf"^{variable(key)}=(.*?)\s*$", text, re.M)):
        return None
    value: str = found[-1]
    if len(value) > 1 and value[0] == value[-1] == "'":
        return value[1:-1]
    return re.sub(r'\\(["\\$`])', r"\1", value.removeprefix('"').removesuffix('"'))


def with_settings(text: str, settings: Mapping[str, object]) -> str:
    """The same environment file with these settings. None removes one, and other lines stay."""
    lines = (text if text.endswith("\n") else text + "\n").splitlines(keepends=True)
    for key, value in settings.items():
        places = [at for at, line in enumerate(lines) if line.startswith(f"{variable(key)}=")]
        for at in places:
            lines[at] = ""
        if value is not None:
            lines.insert(places[-1] if places else len(lines), environment_file({key: value}))
    return "".join(lines)


def unit_name(service: str) -> str:
    return f"ringavg-{service}.service"


def member_unit(
    service: str, folder: str, command: Sequence[str], restart: str, user: str, settings: str
) -> Files:
    """`settings` is the name of its environment file."""
    return _unit(service, folder, user, command=command, restart=restart, settings=settings)


def member_service(name: str, command: Sequence[str], restart: str, user: str = USER) -> Files:
    return {**member_unit(name, name, command, restart, user, SETTINGS), **_installer(name, user)}


def broker_service(port: int) -> Files:
    # With a user of its own, its key is safe from a coordinator on the same host.
    user = "ringavg-broker"
    return {**_unit("broker", "broker", user, port=port), **_installer("broker", user)}


def _unit(service: str, folder: str, user: str, **details: object) -> Files:
    text = fill("hosts/ringavg.service.j2", service=service, folder=folder, user=user, **details)
    return {unit_name(service): text}


def _installer(folder: str, user: str) -> Files:
    return {"install.sh": fill("hosts/install.sh.j2", folder=folder, user=user)}
