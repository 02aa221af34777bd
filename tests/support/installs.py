"""Installs of ringavg in environments of their own, away from the checkout."""

import io
import subprocess
import sysconfig
import tarfile
import venv
from pathlib import Path
from typing import NamedTuple

from . import ROOT, lacking, program

RELEASED_COMMIT = "4cd035a"
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
# Dependencies are borrowed from the tests' own environment, so that no network is needed.
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


class Install(NamedTuple):
    python: Path
    command: Path
    site: Path


def install(package, home):
    venv.create(home)
    (site,) = home.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin" / "python"
    subprocess.run([python, *PIP, "install", *OFFLINE, "--ignore-installed", package], check=True)
    return Install(python, home / "bin" / "ringavg", site)


def install_released(folder):
    """The released version, taken from this repository's history."""
    command = [program("git"), "-C", ROOT, "archive", RELEASED_COMMIT]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        lacking(f"a clone whose history has commit {RELEASED_COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "source", filter="data")
    return install(folder / "source", folder / "venv")
