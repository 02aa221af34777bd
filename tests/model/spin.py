"""Runs Spin on a model, and searches every state."""

import re
import subprocess
import tempfile
from enum import IntEnum, IntFlag, auto
from pathlib import Path
from typing import NamedTuple

RING, TURNS, LOOPS = (
    Path(__file__).with_name(f"{name}.pml") for name in ("ring", "turns", "loops")
)
# The longest search takes a small part of this.
TIMEOUT_S = 3600
# The bits of CHECK, and those of WITHOUT. The top of each model says what they mean.
ONE_OUTCOME, COUNTS_ONCE, OWNER_LEARNS, MEMBER_LEARNS, NEVER_DONE, NEVER_CUT = 1, 2, 4, 8, 16, 32
JOB_VOTERS, EARLIER_VOTERS, WAIT_FOR_MEMBERS = 1, 2, 4
BLANK_VOTES_NOT, FLEXIBLE_QUORUM, BALLOTS, VOUCHING = 8, 16, 32, 64


class Property(IntEnum):
    """CHECK in turns.pml."""

    ONE_VERDICT, COUNTS_ONCE, ONE_TURN, TURNS_RISE, NOT_COUNTED, COUNTED = 1, 2, 4, 8, 16, 32


class Rule(IntEnum):
    """WITHOUT in turns.pml."""

    TURN_IN_CHUNKS, ABOVE_NEWEST, ENTERED_FIRST, UNSENT_FIRST = 1, 2, 4, 8
    KEPT_SENT, CALL_OF_EPOCH, UNKNOWN_FATES, RECOVERY = 16, 32, 64, 128


class Case(IntEnum):
    """SEEK in turns.pml."""

    EAGER_GAP, AHEAD, REPEAT_RESULT, OTHER_INPUT = 1, 2, 3, 4
    RESULT_GONE, CLOSED_BY_NOTICE, MISSED_VERDICT = 5, 6, 7


class LoopRule(IntFlag):
    """WITHOUT in loops.pml, in the same order."""

    ACCEPT_FIRST = auto()
    RESULT_ON_DISK = auto()
    BALLOT_ON_DISK = auto()
    PROPOSAL_ON_DISK = auto()
    LATEST_WINS = auto()
    STEP_OF_KEPT = auto()
    HOLDER = auto()
    FLOOR_IN_WELCOME = auto()
    FLOOR_IN_PROPOSAL = auto()
    GAP = auto()
    GAP_AFTER_GAP = auto()
    EMPTY_VOTES_NOT = auto()
    FLEXIBLE_QUORUM = auto()
    FOUNDING_QUORUM = auto()
    LATER_JOB = auto()
    JOB_ON_DISK = auto()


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


def search(model=RING, *, is_small=False, **constants):
    """`constants` replace the defaults at the top of the model. A small search compiles faster."""
    optimize, hash_bits = ("-O0", "-w20") if is_small else ("-O1", "-w25")
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            return subprocess.check_output(command, cwd=folder, text=True, timeout=TIMEOUT_S)

        spin = ("spin", *(f"-D{name}={value}" for name, value in constants.items()))
        run(*spin, "-a", model)
        run("gcc", optimize, "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=8000", "-o", "pan", "pan.c")
        report = run("./pan", hash_bits)
        trails = Path(folder).glob("*.trail")
        replay = "".join(run(*spin, "-T", "-k", trail, model) for trail in trails)
    is_violated = "assertion violated" in report and "invalid array index" not in report
    is_whole = "errors: 0" in report and not re.search("not completed|too small", report)
    if is_violated == is_whole:
        raise RuntimeError(f"the search did not finish:\n{report[-2000:]}")
    states = re.search(r"(\S+) states, stored", report)[1]
    story = "\n".join(re.findall(r"^(?:agent|coordinator) .*", replay, re.M))
    return Search(is_whole, int(float(states)), story)
