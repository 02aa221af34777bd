"""Breaks one part of the product at a time, to prove that the checks can fail.

killers.json holds the seed or story that catches each mutation, and CI runs just that one. A change
to the simulator's draws or to what the machines send gives a seed another story. To search again:

    cd tests && python -m simulator.mutations [PART...]
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from support import ROOT

from . import transcripts
from .__main__ import attempt, named_seeds
from .checks import Violation

KILLERS = Path(__file__).with_name("killers.json")
_PACKAGES = ("agent", "algorithm", "coordinator", "protocol", "transport", "values")


class Mutation(NamedTuple):
    path: str
    old: str
    new: str
    # A pattern for the failure that counts. That of a story begins with its file's name.
    complaint: str


_OF_ALL_CALLS = {
    "the epoch check": Mutation(
        "agent/exchange/receiver.py",
        "key = (peer, chunk.epoch,",
        "key = (peer, self.incoming.key[1] if self.incoming else chunk.epoch,",
        "wrong value",
    ),
    "the number check": Mutation(
        "agent/exchange/receiver.py",
        "chunk.number, chunk.step)",
        "self.incoming.key[2] if self.incoming else chunk.number, chunk.step)",
        "wrong value",
    ),
    "the digest check": Mutation(
        "agent/exchange/receiver.py", "if chunk.digest != self._digest:", "if False:", "wrong tag"
    ),
    "knowing which chunks have come": Mutation(
        "agent/exchange/receiver.py",
        "incoming.have.update(positions)",
        "incoming.have.update(range(len(incoming.have), len(incoming.have) + len(positions)))",
        "wrong value",
    ),
    "keeping runs of chunks off the broker": Mutation(
        "agent/exchange/links.py",
        "for peers in (self.usable, self._up):",
        "for peers in (self._up,):",
        "over the limit",
    ),
    "withholding a private result": Mutation(
        "agent/private/disclosure.py",
        'told["past"]["summary"] = _told_summary(summary, shares_result)',
        'told["past"]["summary"] = summary',
        "withheld|told a result",
    ),
    "the resend": Mutation(
        "agent/core/partners.py", "self._receiver.ask_again(incoming)", "pass", "no progress"
    ),
    "the commit on recovery": Mutation(
        "coordinator/core/ledger.py",
        "if one.epoch is None or stands",
        "if True or stands",
        "two outcomes",
    ),
    "a turn for refused calls": Mutation(
        "agent/core/counted.py", "self._calls.skip(reason)", "pass", "out of step|mixed steps"
    ),
    "telling of a cancelled call that counted": Mutation(
        "agent/core/calls.py", "self._unseen = outcome", "pass", "counts twice"
    ),
    "a turn for the call that is told so": Mutation(
        "agent/core/calls.py", "None, True", "None, False", "out of step|mixed steps"
    ),
    "the count of steps": Mutation(
        "agent/core/steps.py", "self.count in (None, count)", "True", "mixed steps"
    ),
    "giving a blank agent no vote": Mutation(
        "coordinator/core/ledger.py",
        "return self.job in (memory.founded, report.past and memory.job)",
        "return True",
        "two outcomes|jobs.txt",
    ),
    "a quorum that meets every epoch": Mutation(
        "coordinator/core/config.py",
        "max(size // 2 + 1, size - self.needed + 1)",
        "min(size // 2 + 1, self.needed)",
        "jobs.txt",
    ),
    "doubting a lead after a pause": Mutation(
        "coordinator/core/machine.py", "if paused_s:", "if False:", "jobs.txt"
    ),
    "telling an agent that its call counted in its absence": Mutation(
        "agent/core/counted.py",
        "if verdict is None or verdict.number != average.number or",
        "if verdict is None or verdict.number != average.number or not average.summary or",
        "counts twice",
    ),
    "the stored proposal": Mutation(
        "coordinator/core/ledger.py",
        "if proposal and proposal.verdict.number == self.number and",
        "if False and",
        "two outcomes",
    ),
    "holding a fault until every member is in the epoch": Mutation(
        "coordinator/core/barrier.py",
        "if self.fault or self._unseen:",
        "if self.fault:",
        "recovery.txt",
    ),
    "the consent of the old voters": Mutation(
        "coordinator/core/voters.py",
        "(term, has_decided), voters",
        "(term, has_decided), (self._own,)\n            voters = ()",
        "two outcomes|resizing.txt",
    ),
    "handing the old voters on": Mutation(
        "coordinator/core/voters.py",
        "past.voters[-1:] if has_decided else past.voters",
        "past.voters[-1:]",
        "resizing.txt",
    ),
    "letting the old voters go": Mutation(
        "coordinator/core/voters.py",
        "(self._own,) if has_decided else self.all",
        "self.all",
        "resizing.txt",
    ),
    "telling jobs apart": Mutation(
        "coordinator/core/ledger.py",
        "return report.memory is None or report.memory.job in (None, self.job)",
        "return True",
        "numbers jump|two outcomes|not the members",
    ),
    "doubting a sleeper's job": Mutation(
        "agent/core/watch.py",
        "return self._woke_at is not None",
        "return False",
        "numbers jump|two outcomes|not the members",
    ),
    "counting restarts": Mutation(
        "coordinator/core/machine.py",
        "self._ring.deadlines.note_restart(agent, self._context.now)",
        "pass",
        "crash loop|all end in",
    ),
    "the agent's log of its wait": Mutation(
        "agent/core/watch.py",
        "line = self._status.holdup(self._status_number)",
        "pass",
        "waits in silence",
    ),
    "a timeout that needs no verdict": Mutation(
        "agent/core/counted.py",
        "calls.fail_if_input_cannot_count(average.ring_fault)",
        "pass",
        "outlasts its timeout",
    ),
    "waiting for the agent of a larger ring": Mutation(
        "coordinator/core/membership.py",
        "(is_regrouping and awaited):",
        "is_regrouping:",
        "did not wait|with one more agent",
    ),
    "a clock that skips its own pause": Mutation(
        "transport/clock.py", "min(_MAX_STEP_S, timeout_s / 4)", "1e9", "no progress"
    ),
}

# Only seeds that name their turns are searched for these.
_OF_NAMED_TURNS = {
    "the turn in a chunk": Mutation(
        "agent/core/attempt.py", "if turn:", "if False:", "mixed turns|another turn's result"
    ),
    "ending a call whose turn is over": Mutation(
        "agent/core/named.py",
        "elif call.turn.is_average and call.turn <= self._newest:",
        "elif False:",
        "no progress",
    ),
    "not waiting for an agent that has passed a turn": Mutation(
        "coordinator/core/turns.py",
        "group.passed if has_passed else group.yet",
        "group.yet",
        "no progress",
    ),
    "failing a turn that too few can call": Mutation(
        "coordinator/core/turns.py",
        "return possible < self._needed(group.callers)",
        "return False",
        "no progress",
    ),
    "the wait for the grace": Mutation(
        "coordinator/core/turns.py",
        "not group.yet or self._is_grace_over(since)",
        "not group.yet or self._config.grace_s is not None",
        "no progress",
    ),
    "the end of the grace": Mutation(
        "coordinator/core/turns.py",
        "not group.yet or self._is_grace_over(since)",
        "not group.yet",
        "no progress",
    ),
    "leaving out an agent that falls silent in mid-average": Mutation(
        "coordinator/core/turns.py",
        "agent not in reports or self._is_silent(agent) for",
        "agent not in reports for",
        "named.txt",
    ),
    "the median turn of a sync": Mutation(
        "coordinator/core/sync.py", "held[(len(held) - 1) // 2]", "held[-1]", "has moved the ring"
    ),
    "doubting whether an input that was sent counts": Mutation(
        "agent/core/record.py",
        "None if self.is_open(turn) or",
        "None if",
        "a caller was told not|told counted=False",
    ),
    "comparing the input of a repeated turn": Mutation(
        "agent/core/record.py",
        "if call is counted or counted.has(call.given):",
        "if True:",
        "result of other steps",
    ),
    "the hard timeout": Mutation(
        "agent/core/named.py",
        "if (call := self._waiting) is None:",
        "if (call := self._waiting) is None or self._is_in_average(call):",
        "outlasts its timeout",
    ),
    "refusing a call of the other kind": Mutation(
        "agent/core/pairing.py", "if self.standing.is_kind_fixed:", "if False:", "named.txt"
    ),
    "taking a sync's state from a holder": Mutation(
        "coordinator/core/sync.py", "min(holders or turns,", "min(turns,", "no holder's state"
    ),
    "doubting a holder that has missed a result": Mutation(
        "coordinator/core/sync.py", "if callers[agent].gapless]", "]", "named.txt"
    ),
    "a new name for each sync": Mutation(
        "coordinator/core/sync.py", "if turn <= newest:", "if False:", "named.txt|turns do not rise"
    ),
    "outlasting the hub for ever": Mutation(
        "agent/core/machine.py",
        "elif not self._config.forever and (",
        "elif (",
        "named.txt|hub back",
    ),
}

MUTATIONS = _OF_ALL_CALLS | _OF_NAMED_TURNS


def stored_killers():
    return json.loads(KILLERS.read_text())


def failure_of(candidate):
    """How a seed, or the story of this name, fails. None if it passes."""
    if isinstance(candidate, int):
        return attempt(candidate)[0]
    try:
        transcripts.play(transcripts.read_all()[candidate])
    except Violation as error:
        return str(error)
    return None


def print_first_killer():
    """Runs in the process that has the mutated product."""
    complaint, candidates = json.load(sys.stdin)
    killers = (c for c in candidates if re.search(complaint, failure_of(c) or ""))
    print(json.dumps(next(killers, None)))


def find_killer(part, candidates):
    """The first of these seeds and stories that fails without this part, or None."""
    path, old, new, complaint = MUTATIONS[part]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "ringavg"
        for package in _PACKAGES:
            shutil.copytree(ROOT / package, copy / package)
        shutil.copy(ROOT / "__init__.py", copy)
        source = (copy / path).read_text()
        assert source.count(old) == 1, f"{path} must have {old!r} just once"
        (copy / path).write_text(source.replace(old, new))
        printed = subprocess.check_output(
            [sys.executable, "-c", "import simulator.mutations as m; m.print_first_killer()"],
            input=json.dumps([complaint, candidates]),
            env=os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT / 'tests'}"},
            text=True,
        )
    return json.loads(printed)


def main():
    parser = argparse.ArgumentParser(prog="python -m simulator.mutations", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--seeds", type=int, default=2000, help="how many seeds to try")
    options = parser.parse_args()
    if unknown := set(options.parts).difference(MUTATIONS):
        parser.error(f"no such mutation: {', '.join(sorted(unknown))}")
    killers, survivors = stored_killers(), 0
    for part in options.parts or MUTATIONS:
        stories = list(transcripts.read_all()) if ".txt" in MUTATIONS[part].complaint else []
        seeds = named_seeds(0, options.seeds) if part in _OF_NAMED_TURNS else range(options.seeds)
        candidates = [*stories, *seeds]
        # The stored one goes first, so that only a killer which has stopped working is replaced.
        if killers.get(part) in candidates:
            candidates.insert(0, killers[part])
        killers[part] = killer = find_killer(part, candidates)
        survivors += killer is None
        print(f"{part}: {'SURVIVES' if killer is None else killer}", flush=True)
        kept = {name: killers.get(name) for name in MUTATIONS}
        KILLERS.write_text(json.dumps(kept, indent=2) + "\n")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main())
