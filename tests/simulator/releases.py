"""Released versions, taken from this repository's history and imported under names of their own."""

import functools
import getpass
import importlib.machinery
import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from support import ROOT, lacking, program

COMMITS = {"0.1": "4cd035a", "0.2": "fd1d8b1"}


@functools.cache
def load(release):
    """The name of the package that holds this release."""
    commit = COMMITS[release]
    name = f"ringavg_{commit}"
    spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
    spec.submodule_search_locations.append(str(_unpacked(commit)))
    sys.modules[name] = importlib.util.module_from_spec(spec)
    return name


def _unpacked(commit):
    cache = Path(tempfile.gettempdir()) / f"ringavg-releases-{getpass.getuser()}"
    cache.mkdir(mode=0o700, exist_ok=True)
    cache.chmod(0o700)  # This fails if the folder is another user's, whose code must not be run.
    folder = cache / commit
    if folder.exists():
        return folder
    archive = subprocess.run([program("git"), "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        lacking(f"a clone whose history has commit {commit}")
    # The folder appears whole or not at all, since other workers may be unpacking it too.
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(Path(scratch) / commit, filter="data")
        try:
            (Path(scratch) / commit).rename(folder)
        except OSError:
            if not folder.exists():
                raise
    return folder
