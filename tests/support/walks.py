"""Runs shell commands as a reader of the manual would, with one machine playing every host."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from . import ROOT
from .processes import RINGAVG

PATH = os.pathsep.join([str(Path(RINGAVG).parent), os.environ["PATH"], "/usr/sbin"])
ALONE = ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
STAND_INS = f". {shlex.quote(str(Path(__file__).with_name('stand_ins.sh')))}"


def blocks(page):
    return re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S)


def run(script, folder, prefix=(), **variables):
    done = subprocess.run(
        [*prefix, "bash", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": PATH} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
