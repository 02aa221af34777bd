"""The variables of `--env`. No message shows a value that may be a secret."""

import os
import re
from collections.abc import Collection, Sequence

from ..protocol.errors import InputError
from ..protocol.text import name_agents
from ..settings.agent import AgentSettings, SharedAgentSettings
from ..settings.connection import ConnectionSettings
from ..settings.deploy import read_ids
from ..settings.inputs import AgentInputSettings, ReadingSettings
from ..settings.model import variable

EVERY_AGENT = 0
# By an agent's id or EVERY_AGENT, and then by name. None removes a variable.
Variables = dict[int, dict[str, str | None]]

_FORM = re.compile(r"(?:([0-9,-]+):)?([A-Za-z_][A-Za-z0-9_]{0,200})(?:=(.*))?", re.S)
# Linux starts no process that has a variable of over 128 KiB.
MAX_VALUE_BYTES = 100_000
# The surrogates stand for bytes that are not UTF-8. systemd also refuses these noncharacters.
_NOT_TEXT = re.compile(
    "[\0\ud800-\udfff\ufdd0-\ufdef"
    + "".join(chr(plane + 0xFFFE) + chr(plane + 0xFFFF) for plane in range(0, 0x110000, 0x10000))
    + "]"
)
_OF_AN_AGENT = ("id", "size", "value", "weight", "identity", "roster", "min_agents", "forever")
_OF_ITS_PLACE = ("state_dir", "launched_as", "listen", "topic", "topic_broker", "bridged")
_SETTINGS = (
    *ConnectionSettings.names(),
    *SharedAgentSettings.names(),
    *_OF_AN_AGENT,
    *_OF_ITS_PLACE,
)
# The shell that starts a program sets the first four.
_TAKEN = {"IFS", "OPTIND", "PPID", "PWD", *map(variable, _SETTINGS)}
# The other variables of ringavg that an agent reads, and the setting of each.
_FREE = {
    variable(key): key
    for model in (AgentSettings, AgentInputSettings)
    for key in model.names()
    if model.about(key).has_variable and key not in _SETTINGS
}


def read_variables(
    given: Sequence[str], ids: Collection[int], unset: Sequence[str] = ()
) -> Variables:
    variables: Variables = {EVERY_AGENT: {}}
    for text in unset:
        owners, name, value = _parse(text, "--unset", ids)
        if value is not None:
            raise InputError(f"--unset takes no value; give --unset {name}")
        for id in owners or (EVERY_AGENT, *ids):
            variables.setdefault(id, {})[name] = None
    for text in given:
        owners, name, value = _parse(text, "--env", ids)
        if (value := os.environ.get(name) if value is None else value) is None:
            raise InputError(f"--env {name} has no value; give {name}=VALUE, or export it first")
        if _NOT_TEXT.search(value) or len(value.encode()) > MAX_VALUE_BYTES:
            raise InputError(
                f"the value of --env {name} must be UTF-8 text of up to {MAX_VALUE_BYTES:,} "
                "bytes; shorten it, or encode it with base64"
            )
        _check_setting(name, value)
        for id in owners or (EVERY_AGENT,):
            variables.setdefault(id, {})[name] = value
    return variables


def changed(variables: Variables, changes: Variables) -> Variables:
    merged = {id: variables.get(id, {}) | changes.get(id, {}) for id in variables | changes}
    kept = {id: {n: v for n, v in own.items() if v is not None} for id, own in merged.items()}
    return {id: dict(own) for id, own in kept.items() if own or id == EVERY_AGENT}


def variables_of(variables: Variables, agent: int) -> dict[str, str | None]:
    """An agent's own override the shared ones."""
    return variables.get(EVERY_AGENT, {}) | variables.get(agent, {})


def _check_setting(name: str, value: str) -> None:
    """A value that an agent would refuse at its start is refused now."""
    key = _FREE.get(name, "")
    for model in (AgentSettings, ReadingSettings):
        # An empty variable is not set, and `advertise` can be judged only beside `listen`.
        if value and key in model.names() and key != "advertise":
            try:
                model.of(**{key: value})
            except InputError as error:
                raise InputError(str(error).replace(model.flag(key), name, 1)) from None


def _parse(text: str, flag: str, ids: Collection[int]) -> tuple[tuple[int, ...], str, str | None]:
    """The ids that it names, its name, and its value."""
    if not (found := _FORM.fullmatch(text)):
        raise InputError(
            f"{flag} must start with NAME or ID:NAME, where NAME has only letters, digits and _; "
            "write it like --env 2:LIMIT_KW=11"
        )
    listed, name, value = found.groups()
    owners = read_ids(listed, f"the ID of {flag}") if listed else ()
    if strangers := set(owners).difference(ids):
        raise InputError(
            f"{flag} {name} is for {name_agents(strangers)}, but only {name_agents(ids)} can have "
            "it; correct the id"
        )
    if name in _TAKEN:
        raise InputError(
            f"the deployment sets {name} itself; leave it out, and give any flag of that name when "
            "you write the ring"
        )
    if name.startswith(variable("")) and name not in _FREE:
        raise InputError(
            f"no agent reads {name}; for the whole ring, give a flag, and for your program, choose "
            "a name without RINGAVG_"
        )
    return owners, name, value
