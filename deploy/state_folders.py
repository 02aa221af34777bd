"""Gives each agent on a host a state folder that outlives it.

Its setting is a relative path, so without systemd the state lies in the agent's own folder. Under
systemd the agent works in its StateDirectory, and so a program's own relative path lasts too.

A state folder speaks for all that its id has done on one ring. So the name of a StateDirectory
ends in a random mark, and no later ring, or later holder of that id, inherits it on that host.
"""

import re
import secrets

from .templating import fill

STATE_DIR = "state"

_DIRECTORY = re.compile(r"^(StateDirectory=|WorkingDirectory=/var/lib/)(\S+)", re.M)


def with_new_directory(unit: str, agent: str) -> str:
    """The agent's unit, with a StateDirectory that no host has yet."""
    return _DIRECTORY.sub(rf"\g<1>{_new_directory(agent)}", unit)


def working_in_directory(unit: str, agent: str) -> str:
    """The agent's unit, working in its StateDirectory. One that works elsewhere is left alone."""
    found = _DIRECTORY.search(unit)
    directory = found[2] if found else _new_directory(agent)
    lines = fill("hosts/workplace.service.j2", directory=directory, folder=agent)
    if not found:  # Versions 0.1 and 0.2 wrote none.
        lines += f"StateDirectory={directory}\n"
    return unit.replace(f"WorkingDirectory=/etc/ringavg/{agent}\n", lines)


def _new_directory(agent: str) -> str:
    return f"ringavg-{agent}-{secrets.token_hex(4)}"
