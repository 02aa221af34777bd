"""Takes one safety rule at a time out of the product, to show that some seed or story then fails.

    cd tests && python -m simulator.mutations [PART...]

A mutation replaces source text, so a refactoring may outdate it. That is why pytest does not run
these. killers.json holds the seed or story that last caught each one, which is tried first.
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
from .__main__ import attempt, seeds_of
from .checks import Violation

KILLERS = Path(__file__).with_name("killers.json")
_PACKAGES = ("agent", "algorithm", "coordinator", "protocol", "settings", "transport", "values")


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
        "chunk.number, chunk.exchange)",
        "self.incoming.key[2] if self.incoming else chunk.number, chunk.exchange)",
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
    "withholding a private result": Mutation(
        "agent/private/disclosure.py",
        "told.past.summary = _told_summary(summary, shares_result)",
        "told.past.summary = summary",
        "withheld|told a result",
    ),
    "the commit on recovery": Mutation(
        "coordinator/core/ledger.py",
        "if at.epoch is None or stands",
        "if True or stands",
        "two outcomes",
    ),
    "a turn for refused calls": Mutation(
        "agent/core/counted.py", "self._add(CountedCall(None))", "pass", "out of step|mixed steps"
    ),
    "telling of a cancelled call that counted": Mutation(
        "agent/core/counted.py", "self._unseen = outcome", "pass", "counts twice"
    ),
    "a turn for the call that is told so": Mutation(
        "agent/core/counted.py", "None, True", "None, False", "out of step|mixed steps"
    ),
    "the count of steps": Mutation(
        "agent/core/counted.py", "and not is_in_step:", "and False:", "mixed steps"
    ),
    "giving a blank agent no vote": Mutation(
        "coordinator/core/ledger.py",
        "return memory is None or self.job in (memory.founded, report.past and memory.job)",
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
        "coordinator/core/jobs.py",
        "(term, has_decided), voters",
        "(term, has_decided), (self._own,)\n            voters = ()",
        "two outcomes|resizing.txt",
    ),
    "handing the old voters on": Mutation(
        "coordinator/core/jobs.py",
        "past.voters[-1:] if has_decided else past.voters",
        "past.voters[-1:]",
        "resizing.txt",
    ),
    "one set of members for a counted private input": Mutation(
        "agent/private/epoch.py", "elif policy.group_size == 1 and", "elif False and", "private.txt"
    ),
    "whole private groups": Mutation(
        "protocol/groups.py", "if self.size == 1:", "if True:", "private.txt"
    ),
    "dropping the sealed messages of an earlier job": Mutation(
        "agent/private/sealer.py", "return sound", "return early", "private.txt"
    ),
    "telling jobs apart": Mutation(
        "coordinator/core/ledger.py",
        "return report.memory is None or report.memory.job in (None, self.job)",
        "return True",
        "numbers jump|two outcomes|not the members",
    ),
    "doubting a sleeper's job": Mutation(
        "agent/core/coordinator.py",
        "return self._woke_at is not None",
        "return False",
        "numbers jump|two outcomes|not the members",
    ),
}

_OF_NAMED_TURNS = {
    "the turn in a chunk": Mutation(
        "agent/core/rounds.py", "if setup.turn:", "if False:", "mixed turns|another turn's result"
    ),
    "doubting whether an input that was sent counts": Mutation(
        "agent/core/record.py",
        "None if self.is_open(turn) or",
        "None if",
        "a caller was told not|told counted=False",
    ),
    "comparing the input of a repeated turn": Mutation(
        "agent/core/named.py",
        "if call is counted or counted.has(call.given):",
        "if True:",
        "result of other steps",
    ),
    "refusing a call of the other kind": Mutation(
        "agent/core/machine.py", "if self._calls.is_kind_fixed():", "if False:", "named.txt"
    ),
    "taking a sync's state from a holder": Mutation(
        "agent/core/states.py",
        "return Rank(\n",
        "return Rank(has_state=True) or Rank(\n",
        "no holder's state",
    ),
    "doubting a holder that has missed a result": Mutation(
        "agent/core/states.py", "holds_newest and self.is_gapless(sync)", "False", "named.txt"
    ),
    "choosing by what a state has seen": Mutation(
        "agent/core/states.py", "seen=self.seen(sync)", "seen=sync", "syncs.txt|wrong state"
    ),
    "choosing the state that most hold": Mutation(
        "agent/core/sync.py", "return -len(holders),", "return 0,", "syncs.txt|wrong state"
    ),
    "choosing the state with the fewest flaws": Mutation(
        "agent/core/sync.py", "candidate.flaws, holders", "0, holders", "syncs.txt|wrong state"
    ),
    "never choosing None": Mutation(
        "agent/core/named.py", "Rank() if given.is_none", "Rank() if False", "syncs.txt|gave None"
    ),
    "keeping the parts of a state apart": Mutation(
        "protocol/turns.py",
        "Turn(self.parts[1:], False)",
        "Turn((), False)",
        "syncs.txt|another part",
    ),
    "a new name for each sync": Mutation(
        "coordinator/core/turns.py",
        "return turn if turn > newest else",
        "return turn if True else",
        "named.txt|turns do not rise",
    ),
}

_OF_STORED_TURNS = {
    "passing what may have been decided": Mutation(
        "coordinator/core/ledger.py",
        "self._pass_what_may_be_decided(own.values())",
        "pass",
        "folders.txt|do not rise|two outcomes",
    ),
    "a turn in the folder before its result is reported": Mutation(
        "agent/core/named.py",
        "if not (self._held_for and self._journal.covers_turn(*self._held_for)):",
        "if False:",
        "folders.txt|do not rise",
    ),
    "a job in the folder before any report of it": Mutation(
        "agent/core/machine.py",
        "= not self._journal.covers_report(self._uses_folder())",
        "= False",
        "folders.txt",
    ),
    "a private turn in the folder before its input is sent": Mutation(
        "agent/core/named.py",
        "elif given.is_private and not self._journal.covers_turn(turn, turn):",
        "elif False:",
        "folders.txt",
    ),
    "a quorum to begin a job that has folders": Mutation(
        "agent/core/machine.py",
        "return self._journal.has_folder and",
        "return False and",
        "folders.txt|do not rise",
    ),
    "beginning a job past the coordinator's floor": Mutation(
        "coordinator/core/forming.py",
        "self._ledger.begin_past(self._ring.floor.turn)",
        "pass",
        "folders.txt|do not rise",
    ),
    "no verdict from a coordinator that cannot write": Mutation(
        "coordinator/core/machine.py",
        "self._context.send(ALL, self._ring.state(closed=True, status=status))",
        "self._ring.broadcast(closed=True)",
        "folders.txt",
    ),
}

_LOST_STATE = "loops.txt|two states|versions fall|does not follow|never yielded|a state is lost"
_OF_LOOPS = {
    "a state in the folder before its sync is reported": Mutation(
        "agent/core/journal.py", "and has_state and turn", "and turn", _LOST_STATE
    ),
    "no sync without a holder of the newest state": Mutation(
        "coordinator/core/turns.py",
        "return bool(loops) and all(",
        "return False and all(",
        _LOST_STATE,
    ),
    "learning of the newest state in a takeover": Mutation(
        "coordinator/core/ledger.py",
        "self.history.note_accepted(memory.accepted, self.job)",
        "pass",
        _LOST_STATE,
    ),
    "choosing the state of the latest sync": Mutation(
        "agent/core/sync.py",
        "rank = Rank(newness,",
        "rank = Rank((0,),",
        _LOST_STATE,
    ),
    "offering a step only beside the state that it was made from": Mutation(
        "agent/core/sync.py",
        "given.stepped if kept is base else None",
        "given.stepped",
        "loops.txt",
    ),
    "the fixed members of a step": Mutation(
        "agent/core/record.py", "if self.is_fixed else ()", "if False else ()", "different members"
    ),
    "dropping a step that has caught an error": Mutation(
        "agent/loop.py", "if not self.error:", "if True:", "a call is missing"
    ),
    "a closing sync that waits for the late": Mutation(
        "coordinator/core/turns.py",
        "not any(map(self._may_come, meeting.yet + meeting.silent + meeting.passed))",
        "all(map(self._is_silent, meeting.yet))",
        "all leave|no clean end",
    ),
}

MUTATIONS = _OF_ALL_CALLS | _OF_NAMED_TURNS | _OF_STORED_TURNS | _OF_LOOPS
# Only seeds of one kind are searched for these.
_KINDS = {
    **dict.fromkeys(_OF_NAMED_TURNS, "named"),
    **dict.fromkeys(_OF_STORED_TURNS, "stored"),
    **dict.fromkeys(_OF_LOOPS, "loops"),
}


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
    killers, survivors = json.loads(KILLERS.read_text()), 0
    for part in options.parts or MUTATIONS:
        complaint, kind = MUTATIONS[part].complaint, _KINDS.get(part)
        stories = [
            name
            for name, lines in transcripts.read_all().items()
            if lines[0].place.split(":")[0] in complaint
        ]
        seeds = seeds_of(kind, 0, options.seeds) if kind else range(options.seeds)
        candidates = [*stories, *seeds]
        # The stored one goes first, so that only a killer which has stopped working is replaced.
        if killers.get(part) in stories or type(killers.get(part)) is int:
            candidates.insert(0, killers[part])
        killers[part] = killer = find_killer(part, candidates)
        survivors += killer is None
        print(f"{part}: {'SURVIVES' if killer is None else killer}", flush=True)
        kept = {name: killers.get(name) for name in MUTATIONS}
        KILLERS.write_text(json.dumps(kept, indent=2) + "\n")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main())
