"""The tests' own mark `alone`, in a run of pytest with two workers."""

import shutil
import sys

from support import ROOT

TESTS = """
import os, pathlib, time
import pytest

RUNNING = pathlib.Path(__file__).with_name("running")


@pytest.fixture
def others(worker_id):
    RUNNING.mkdir(exist_ok=True)
    (RUNNING / worker_id).touch()
    yield lambda: set(os.listdir(RUNNING)) - {worker_id}
    (RUNNING / worker_id).unlink()


def test_ordinary_ones_run_together(others):
    met = RUNNING.with_name("met")
    while not (others() or met.exists()):
        time.sleep(0.01)
    met.touch()


@pytest.mark.parametrize("turn", range(20))
def test_an_ordinary_one(others, turn):
    for _ in range(200):
        others()
"""
ALONE = """
@pytest.mark.alone
@pytest.mark.parametrize("turn", range(20))
def test_it_meets_nobody(others, turn):
    assert not any(others() for _ in range(2000))
"""


async def test_nothing_runs_beside_a_test_that_is_marked_alone(ringavg, tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    for name in ("one", "two"):
        (tmp_path / f"test_{name}.py").write_text(TESTS + ALONE)
    words = ("-c", ROOT / "pyproject.toml", "--rootdir", tmp_path, "--basetemp", tmp_path / "base")
    run = ringavg.start(sys.executable, "-m", "pytest", *words, tmp_path)
    await run.says("82 passed")
