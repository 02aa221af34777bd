"""Installs of ringavg in environments of their own, away from the checkout."""

import subprocess
import sys
import venv
from pathlib import Path
from typing import NamedTuple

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
    borrowed = [path for path in sys.path if path.endswith(("site-packages", "dist-packages"))]
    (site / "borrowed.pth").write_text("\n".join(borrowed))
    python = home / "bin" / "python"
    subprocess.run([python, *PIP, "install", *OFFLINE, "--ignore-installed", package], check=True)
    return Install(python, home / "bin" / "ringavg", site)
