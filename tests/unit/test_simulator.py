"""A quick set of seeds, and proof that the simulator's checks can fail."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from simulator.scenario import Scenario
from support import ROOT


@pytest.mark.parametrize(
    "first", [0, 50, *(pytest.param(n, marks=pytest.mark.slow) for n in range(100, 400, 50))]
)
def test_seeds(first):
    for seed in range(first, first + 50):
        try:
            Scenario(seed).play()
        except Exception as error:
            error.add_note(f"to watch it: cd tests && python -m simulator --show {seed}")
            raise


def test_a_seed_always_tells_the_same_story():
    first, second = Scenario(7), Scenario(7)
    first.play()
    second.play()
    assert first.world.recording == second.world.recording != []


MUTATIONS = {
    "the epoch check": (
        "agent/attempt.py",
        "if (peer, epoch, number, step) != self.awaited:",
        "if (peer, self._epoch_name, number, step) != self.awaited:",
        "wrong value",
    ),
    "checking a chunk that was kept undecoded": (
        "agent/attempt.py",
        "not self.take_like_own(peer, ahead):",
        "self._absorb(ahead[HEADER_BYTES:]):",
        "wrong value",
    ),
    "knowing which chunks have come": (
        "agent/incoming.py",
        "self._have.update(positions)",
        "self._have.update(range(len(self._have), len(self._have) + len(positions)))",
        "wrong value",
    ),
    "keeping runs of chunks off the broker": (
        "agent/direct.py",
        "for peers in (self._usable, self._up):",
        "for peers in (self._up,):",
        "over the limit",
    ),
    "withholding a private result": (
        "agent/private/machine.py",
        'if (past := fields.get("past")) and "summary" in past:',
        "if False:",
        "withheld|told a result",
    ),
    "the resend": ("agent/machine.py", "attempt.ask_again()", "pass", "no progress"),
    "the commit on recovery": (
        "coordinator/ledger.py",
        "    if one.epoch and stands",
        "    if False and stands",
        "two outcomes",
    ),
    "a turn for refused calls": (
        "agent/machine.py",
        "self.standing.calls.submit(call := Call(None))",
        "call = Call(None)",
        "out of step",
    ),
    "knowing the repeat of a cancelled call": (
        "agent/calls.py",
        "if original and self._is_repeat(call, original):",
        "if False:",
        "counts twice",
    ),
    "telling an agent that its call counted in its absence": (
        "agent/standing.py",
        "if verdict is None or verdict.number != self.number or",
        "if verdict is None or verdict.number != self.number or not self.final or",
        "counts twice",
    ),
    "the stored proposal": (
        "coordinator/ledger.py",
        "if proposal and proposal.verdict.number == self.number and",
        "if False and",
        "two outcomes",
    ),
    "telling jobs apart": (
        "coordinator/ledger.py",
        "return report.memory.job == self.job",
        "return True",
        "numbers jump|two outcomes",
    ),
    "doubting a sleeper's job": (
        "agent/machine.py",
        "self._woke_at is not None)",
        "False)",
        "numbers jump|two outcomes",
    ),
    "counting restarts": (
        "coordinator/machine.py",
        "self.ring.deadlines.note_restart(agent, self.now)",
        "pass",
        "crash loop|all end in",
    ),
    "the agent's log of its wait": (
        "agent/machine.py",
        "line = following.status.holdup(following.status_number)",
        "pass",
        "waits in silence",
    ),
    "a timeout that needs no verdict": (
        "agent/machine.py",
        "standing.end_late_call()",
        "pass",
        "outlasts its timeout",
    ),
    "waiting for the agent of a larger ring": (
        "coordinator/ring.py",
        "(is_regathering and awaited):",
        "is_regathering:",
        "did not wait|with one more agent",
    ),
    "reading a missing field as 0": (
        "protocol/wire.py",
        'problem["type"] != "missing"',
        "True",
        "no progress",
    ),
    "a clock that skips its own pause": (
        "transport/clock.py",
        "min(_MAX_STEP_S, timeout_s / 4)",
        "1e9",
        "no progress",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("part", MUTATIONS)
def test_the_simulator_fails_without(part, tmp_path):
    path, old, new, complaint = MUTATIONS[part]
    for package in ("agent", "algorithm", "coordinator", "protocol", "transport", "values"):
        shutil.copytree(ROOT / package, tmp_path / "ringavg" / package)
    shutil.copy(ROOT / "__init__.py", tmp_path / "ringavg")
    source = tmp_path / "ringavg" / path
    assert source.read_text().count(old) == 1
    source.write_text(source.read_text().replace(old, new))
    search = (
        "import re\n"
        "from simulator.__main__ import attempt\n"
        "failures = (failure for failure, *_ in map(attempt, range(2000)) if failure)\n"
        f"print(next(failure for failure in failures if re.search({complaint!r}, failure)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", search],
        env=os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT / 'tests'}"},
        capture_output=True,
        text=True,
    )
    assert re.search(complaint, done.stdout), done.stderr
    print(done.stdout)
