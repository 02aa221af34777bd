"""The examples that name their turns, with real processes and faults, against central solutions."""

import json
import re
import runpy
import sys

import numpy as np
import pytest

from support import ROOT, until
from support.processes import all_gone

pytestmark = pytest.mark.slow

PERIODIC, FEDERATED = (ROOT / "examples" / name for name in ("periodic.py", "federated.py"))

# Runs an example with an agent whose averages first call `strike(agent, turn)`. If that gives a
# number, it takes the place of the input.
WITH_FAULTS = """
import math, os, pathlib, runpy, signal, sys, time
import ringavg

class Faulty(ringavg.BlockingAgent):
    def average(self, value, *, turn, **keywords):
        result = super().average(strike(self, turn) or value, turn=turn, **keywords)
        print("turn", turn, "members", *self.members)
        return result

{strike}

ringavg.BlockingAgent = Faulty
sys.argv[:] = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""

# Agent 3 stays in its first average until the others have ended.
STRAGGLE_TO_THE_END = """
import psutil

def strike(agent, turn):
    def is_other_copy(process):
        try:
            return process.pid != os.getpid() and process.cmdline() == sys.orig_argv
        except psutil.Error:
            return False

    while agent.id == 3 and any(map(is_other_copy, psutil.Process().parent().children())):
        time.sleep(0.05)
"""

# One fault at a time, since a private ring of four can spare only one member.
FOUR_FAULTS = """
def is_first(name):
    if os.path.exists(name):
        return False
    pathlib.Path(name).touch()
    return True

is_restarted = os.environ["RINGAVG_ID"] == "2" and os.path.exists("crashed")

def strike(agent, turn):
    if agent.id == 4 and turn >= 5 and is_first("straggled"):
        while agent.turn <= turn:
            time.sleep(0.01)
    elif agent.id == 1 and turn >= 20 and is_first("nan"):
        return math.nan
    elif agent.id == 2 and turn >= 25 and is_first("crashed"):
        os.kill(os.getpid(), signal.SIGKILL)
    elif is_restarted and agent.members:
        is_first("back")
    elif os.path.exists("crashed") and not os.path.exists("back"):
        time.sleep(0.5)  # So that there is training left to come back to.
    elif agent.id == 3 and turn >= 50 and os.path.exists("back"):
        os.kill(os.getpid(), signal.SIGKILL)
"""
RESTART_AGENT_2 = ("sh", "-c", '[ "$RINGAVG_ID" = 2 ] && "$@"; exec "$@"', "sh")


def with_faults(strike):
    return (sys.executable, "-c", WITH_FAULTS.format(strike=strike))


async def test_periodic_dispatch_resumes_from_its_checkpoints_after_a_kill(ringavg, tmp_path):
    def checkpoints():
        return [json.loads(path.read_text())[1] for path in sorted(tmp_path.glob("?.json"))]

    def launch(steps):
        program = (sys.executable, PERIODIC, tmp_path, steps)
        return ringavg("launch", "-n", 3, "--fast", "--", *program)

    first = launch(10**6)
    await until(lambda: sum(state["step"] >= 5 for state in checkpoints()) == 3, "five steps")
    family = first.descendants()
    first.kill()
    await all_gone(family)
    (tmp_path / "1.json").unlink()
    newest = max(checkpoints(), key=lambda state: state["step"])
    resumed = await launch(0).exits()
    assert resumed.out.count(f"price {newest['price']:.4f} $/MWh after {newest['step']} steps") == 3

    await launch(newest["step"] + 25).exits()
    # At equal marginal cost, 50 (p - 1.25) + 25 (p - 1.5) + 50 / 3 (p - 1.75) = 25 + 30 + 35.
    # The first of those would be 56.7 MW, so no generator is at its limit.
    price = (90 + 62.5 + 37.5 + 87.5 / 3) / (75 + 50 / 3)
    assert [state["price"] for state in checkpoints()] == pytest.approx([price] * 3, abs=1e-8)


async def test_periodic_dispatch_ends_well_when_a_straggler_finds_the_others_gone(
    ringavg, tmp_path
):
    program = (*with_faults(STRAGGLE_TO_THE_END), PERIODIC, tmp_path, 20)
    flags = ("--min-agents", 2, "--grace", 0.02)
    done = await ringavg("launch", "-n", 3, *flags, "--", *program).exits()
    assert "[3] the others have left" in done.out and "Traceback" not in done.err
    # Generators 1 and 2 meet their own loads: 50 (p - 1.25) + 25 (p - 1.5) = 25 + 30.
    assert f"price {155 / 75:.4f} $/MWh after 20 steps" in done.out


async def test_federated_training_survives_four_faults(ringavg, tmp_path):
    from sklearn.linear_model import LogisticRegression

    program = (*RESTART_AGENT_2, *with_faults(FOUR_FAULTS), FEDERATED, "model.npy")
    flags = ("--private", "--fast", "--min-agents", 3, "--grace", 0.2, "--timeout", 5)
    place = {"cwd": tmp_path, "env": {"OMP_NUM_THREADS": "1"}}
    done = await ringavg("launch", "-n", 4, *flags, "--", *program, **place).exits()
    assert "agent 3 was killed" in done.err and "the rest go on without it" in done.err
    assert re.search(r"\[1\] no step in turn \d+: .*nan", done.err, re.I)
    turns = {int(turn): ids for turn, ids in re.findall(r"turn (\d+) members (.*)", done.out)}
    members = iter(turns[turn] for turn in sorted(turns))
    story = ["1 2 3", "1 2 3 4", "2 3 4", "1 2 3 4", "1 3 4", "1 2 3 4", "1 2 4"]
    assert all(ids in members for ids in story), turns

    images, labels = runpy.run_path(str(FEDERATED))["digits"]()

    def central(rows):
        penalty = {"C": 1 / (0.01 * len(rows)), "fit_intercept": False}
        fit = LogisticRegression(**penalty, tol=1e-9, max_iter=999).fit(images[rows], labels[rows])
        return fit.coef_.T

    def accuracy(model):
        return ((images @ model).argmax(axis=1) == labels)[1500:].mean()

    model = np.load(tmp_path / "model.npy")
    assert abs(accuracy(model) - accuracy(central(np.arange(1500)))) <= 0.01
    assert abs(model - central(np.r_[:375, 843:1500])).max() < 0.01  # Without agent 3's images.
    assert done.out.count(f"gets {accuracy(model):.1%} of") == 3


async def test_federated_training_in_int8_is_as_accurate_as_in_float64(ringavg, tmp_path):
    accuracies, models = [], []
    for precision in ("float64", "int8"):
        env = {"OMP_NUM_THREADS": "1", "RINGAVG_PRECISION": precision}
        words = ("launch", "-n", 3, "--fast", "--", sys.executable, FEDERATED, "model.npy")
        done = await ringavg(*words, cwd=tmp_path, env=env).exits()
        accuracies.append(float(re.search(r"gets ([\d.]+)%", done.out)[1]))
        models.append(np.load(tmp_path / "model.npy"))
    assert accuracies[0] > 85 and abs(accuracies[1] - accuracies[0]) <= 1
    assert abs(models[1] - models[0]).max() > 1e-5
