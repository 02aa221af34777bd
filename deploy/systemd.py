"""How one host's folder becomes a service: its environment file, its unit and its installer."""

import re
from collections.abc import Mapping

from ..settings.model import variable
from .folder import Files, Secret
from .templating import fill

USER = "ringavg"
RINGAVG = "/opt/ringavg/bin/ringavg"
SETTINGS = "ringavg.env"
# On a mesh, a coordinator shares the folder of an agent.
COORDINATOR_SETTINGS = "coordinator.env"

# It stands above a variable that `deploy add` must not copy, and that overrides a shared one.
_OWN = "# For this agent alone:\n"
_VALUE = r""""(?:[^"\\]|\\.)*"|'[^']*'|[^\n]*"""
# One line of an environment file, or one variable, whose quotes may hold line breaks.
_ENTRY = re.compile(rf"(?:(?P<own>{_OWN})?(?P<name>\w+)=(?P<value>{_VALUE}))?[^\n]*\n", re.S)


def setting_in(text: str, key: str) -> str | None:
    """Its value in an environment file, which its owner may have edited."""
    if not (found := [entry for entry in _entries(text) if entry["name"] == variable(key)]):
        return None
    value: str = found[-1]["value"].strip()
    if len(value) > 1 and value[0] == value[-1] == "'":
        return value[1:-1]
    return re.sub(r'\\(["\\$`])', r"\1", value.removeprefix('"').removesuffix('"'))


def with_settings(text: str, settings: Mapping[str, object]) -> Secret:
    """The environment file with these settings. Both systemd and a shell can load it."""
    return Secret(with_variables(text, {variable(key): value for key, value in settings.items()}))


def with_variables(text: str, variables: Mapping[str, object], is_own: bool = False) -> str:
    """The same environment file with these variables. None removes one, and other lines stay."""
    shared: dict[str | int, str] = {}
    own: dict[str | int, str] = {}
    for number, entry in enumerate(_entries(text)):
        (own if entry["own"] else shared)[entry["name"] or number] = entry[0]
    changed = own if is_own else shared
    for name, value in variables.items():
        changed[name] = "" if value is None else f"{_OWN * is_own}{name}={_quoted(value)}\n"
    return "".join([*shared.values(), *own.values()])


def without_own_variables(text: str) -> str:
    return "".join(entry[0] for entry in _entries(text) if not entry["own"])


def _entries(text: str) -> list[re.Match[str]]:
    return list(_ENTRY.finditer(text.removesuffix("\n") + "\n")) if text else []


def _quoted(value: object) -> str:
    """Inside double quotes, systemd and a shell undo the same escapes."""
    escaped = re.sub(r'(["\\$`])', r"\\\1", str(value))
    return f'"{escaped}"'


def unit_name(service: str) -> str:
    return f"ringavg-{service}.service"


def unit_path(folder: str) -> str:
    return f"{folder}/{unit_name(folder)}"


def settings_path(folder: str) -> str:
    return f"{folder}/{SETTINGS}"


def service(name: str, user: str = USER, **details: object) -> Files:
    """The unit and the installer of a folder that has the name of its service."""
    return {unit_name(name): unit(name, name, user, **details), "install.sh": installer(name, user)}


def unit(service: str, folder: str, user: str, **details: object) -> str:
    """The template says which `details` there are."""
    return fill("hosts/ringavg.service.j2", service=service, folder=folder, user=user, **details)


def installer(folder: str, user: str) -> str:
    return fill("hosts/install.sh.j2", folder=folder, user=user)
