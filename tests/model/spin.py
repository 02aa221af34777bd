"""Runs Spin on the model, and searches every state."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

MODEL = Path(__file__).with_name("ring.pml")
ONE_OUTCOME, COUNTS_ONCE, OWNER_LEARNS, NEVER_DONE = 1, 2, 4, 8


class Search(NamedTuple):
    holds: bool
    states: int


def search(**constants):
    """`constants` replace the defaults at the top of the model."""
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            return subprocess.check_output(command, cwd=folder, text=True)

        run("spin", *(f"-D{name}={value}" for name, value in constants.items()), "-a", MODEL)
        run("gcc", "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=8000", "-o", "pan", "pan.c")
        report = run("./pan", "-w25")
    is_violated = "assertion violated" in report and "invalid array index" not in report
    is_whole = "errors: 0" in report and not re.search("not completed|too small", report)
    if is_violated == is_whole:
        raise RuntimeError(f"the search did not finish:\n{report[-2000:]}")
    states = re.search(r"(\S+) states, stored", report)[1]
    return Search(is_whole, int(float(states)))
