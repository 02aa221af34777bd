"""The variables of `--env`. Their values may be secrets, so no message shows one."""

import os
import re
from collections.abc import Collection, Sequence

from ..protocol.errors import InputError
from ..protocol.text import name_agents
from ..settings.agent import SharedAgentSettings
from ..settings.connection import ConnectionSettings
from ..settings.deploy import read_ids
from ..settings.model import variable

EVERY_AGENT = 0
# By an agent's id or EVERY_AGENT, and then by name. None removes a variable.
Variables = dict[int, dict[str, str | None]]

_FORM = re.compile(r"(?:([0-9,-]+):)?([A-Za-z_][A-Za-z0-9_]{0,200})(?:=(.*))?", re.S)
# Linux starts no process that has a variable of over 128 KiB.
_MAX_VALUE_BYTES = 100_000
# The surrogates stand for bytes that are not UTF-8. systemd also refuses these noncharacters.
_NOT_TEXT = re.compile(
    "[\0\ud800-\udfff\ufdd0-\ufdef"
    + "".join(chr(plane + 0xFFFE) + chr(plane + 0xFFFF) for plane in range(0, 0x110000, 0x10000))
    + "]"
)
_OF_AN_AGENT = ("id", "size", "value", "weight", "identity", "roster", "min_agents", "forever")
_OF_ITS_PLACE = ("state_dir", "listen", "topic", "topic_broker", "home", "pod_ip")
_SETTINGS = (
    *ConnectionSettings.names(),
    *SharedAgentSettings.names(),
    *_OF_AN_AGENT,
    *_OF_ITS_PLACE,
)
# The shell that starts a program sets the first four.
_TAKEN = {"IFS", "OPTIND", "PPID", "PWD", *map(variable, _SETTINGS)}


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
        if _NOT_TEXT.search(value) or len(value.encode()) > _MAX_VALUE_BYTES:
            raise InputError(
                f"the value of --env {name} must be UTF-8 text of up to {_MAX_VALUE_BYTES:,} "
                "bytes; shorten it, or encode it with base64"
            )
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
        raise InputError(f"the deployment sets {name} itself; use its flag, or another name")
    return owners, name, value
