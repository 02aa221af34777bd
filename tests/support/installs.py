"""Installs of ringavg in environments of their own, away from the checkout."""

import io
import subprocess
import sys
import tarfile
import venv
from pathlib import Path
from typing import NamedTuple

from . import ROOT, lacking, program

RELEASES = {"0.1": "4cd035a", "0.2": "fd1d8b1"}
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
# Dependencies are borrowed from the tests' own environment, so that no network is needed.
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")
# These differ from run to run, so only their type is compared.
VARYING = ("pid", "seconds", "time", "heard_s", "age_s")


class Install(NamedTuple):
    python: Path
    command: Path
    site: Path


def install(package, home):
    venv.create(home)
    (site,) = home.glob("lib/*/site-packages")
    borrowed = [path for path in sys.path if path.endswith(("site-packages", "dist-packages"))]
    (site / "borrowed.pth").write_text("\n".join(borrowed))
    python = home / "bin" / "python"
    subprocess.run([python, *PIP, "install", *OFFLINE, "--ignore-installed", package], check=True)
    return Install(python, home / "bin" / "ringavg", site)


def install_release(version, folder):
    """A released version, taken from this repository's history."""
    command = [program("git"), "-C", ROOT, "archive", RELEASES[version]]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        lacking(f"a clone whose history has commit {RELEASES[version]}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "source", filter="data")
    return install(folder / "source", folder / "venv")


def losses(old, new, path=""):
    """Whatever `old` has that `new` lacks or has changed. Additions to an object are no loss."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, part in old.items():
            if key not in new:
                yield f"{path}/{key} is gone"
            elif key not in VARYING or type(part) is not type(new[key]):
                yield from losses(part, new[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for at, parts in enumerate(zip(old, new, strict=True)):
            yield from losses(*parts, f"{path}/{at}")
    elif old != new or type(old) is not type(new):
        yield f"{path} was {old!r} and is {new!r}"
