"""A quick set of seeds, and proof that the simulator's checks can fail."""

import os
import shutil
import subprocess
import sys

import pytest

from simulator.scenario import Scenario
from support import ROOT


@pytest.mark.parametrize("first", range(0, 400, 50))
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
        "agent/calls.py",
        "intake.key == key:",
        "intake.key == key._replace(epoch=intake.key.epoch):",
        "wrong value",
    ),
    "the duplicate filter": (
        "agent/links.py",
        " or chunk.position in self._have",
        "",
        "wrong value",
    ),
    "the resend": ("agent/machine.py", "attempt.ask_again()", "pass", "no progress"),
    "the commit on recovery": (
        "coordinator/recovery.py",
        "    if not pasts:",
        "    if True:",
        "two outcomes",
    ),
}


@pytest.mark.parametrize("part", MUTATIONS)
def test_the_simulator_fails_without(part, tmp_path):
    path, old, new, complaint = MUTATIONS[part]
    for package in ("agent", "coordinator", "protocol", "transport"):
        shutil.copytree(ROOT / package, tmp_path / "ringavg" / package)
    (tmp_path / "ringavg" / "__init__.py").touch()
    source = tmp_path / "ringavg" / path
    assert source.read_text().count(old) == 1
    source.write_text(source.read_text().replace(old, new))
    search = (
        "from simulator.__main__ import attempt\n"
        f"print(next(f for f, *_ in map(attempt, range(2000)) if f and {complaint!r} in f))"
    )
    done = subprocess.run(
        [sys.executable, "-c", search],
        env=os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT / 'tests'}"},
        capture_output=True,
        text=True,
    )
    assert complaint in done.stdout, done.stderr
