"""Which version a fleet runs: the one in its `source`, which every host installs.

All processes of a ring run one version. So a change of members leaves `source` alone if it can, and
a new `source` goes to every host.
"""

import re

from .fleet import Fleet
from .source import source_files

_PROJECT = "source/pyproject.toml"


def version_of(fleet: Fleet) -> str | None:
    found = fleet.has(_PROJECT) and re.search(r'^version = "(.+)"', fleet.text(_PROJECT), re.M)
    return found[1] if found else None


def must_update(fleet: Fleet) -> bool:
    """Whether its source is gone, or is one whose coordinator cannot leave out an id."""
    version, has_gaps = version_of(fleet), fleet.ids[-1] > len(fleet.ids)
    return version is None or (has_gaps and version.startswith(("0.1.", "0.2.")))


def update_source(fleet: Fleet) -> None:
    files = source_files(fleet.is_mesh)
    for name in fleet.names_in("source"):
        if name not in files:
            fleet.remove(name)
    for name, content in files.items():
        fleet.write(name, content)
