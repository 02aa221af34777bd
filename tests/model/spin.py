"""Runs Spin on the model, and searches every state."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

MODEL = Path(__file__).with_name("ring.pml")
# The bits of CHECK, and those of WITHOUT. The top of the model says what each means.
ONE_OUTCOME, COUNTS_ONCE, OWNER_LEARNS, MEMBER_LEARNS, NEVER_DONE, NEVER_CUT = 1, 2, 4, 8, 16, 32
JOB_VOTERS, EARLIER_VOTERS, VOTERS_IN_PROPOSAL, KEPT_VOTERS, WAIT_FOR_MEMBERS = 1, 2, 4, 8, 16


class Search(NamedTuple):
    holds: bool
    states: int
    # The steps that lead to the failure, if there is one.
    story: str


def lives(*flags):
    """The constants for coordinators that follow each other with these (size, min_agents)."""
    constants = {"N": max(3, *(size for size, _ in flags)), "LIVES": len(flags)}
    for life, (size, min_agents) in enumerate(flags, 1):
        constants |= {f"SIZE{life}": size, f"K{life}": min_agents}
    return constants


def search(**constants):
    """`constants` replace the defaults at the top of the model."""
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            return subprocess.check_output(command, cwd=folder, text=True)

        spin = ("spin", *(f"-D{name}={value}" for name, value in constants.items()))
        run(*spin, "-a", MODEL)
        run("gcc", "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=8000", "-o", "pan", "pan.c")
        report = run("./pan", "-w25")
        trails = Path(folder).glob("*.trail")
        replay = "".join(run(*spin, "-T", "-k", trail, MODEL) for trail in trails)
    is_violated = "assertion violated" in report and "invalid array index" not in report
    is_whole = "errors: 0" in report and not re.search("not completed|too small", report)
    if is_violated == is_whole:
        raise RuntimeError(f"the search did not finish:\n{report[-2000:]}")
    states = re.search(r"(\S+) states, stored", report)[1]
    story = "\n".join(re.findall(r"^(?:agent|coordinator) \d.*", replay, re.M))
    return Search(is_whole, int(float(states)), story)
