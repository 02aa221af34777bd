"""`ringavg launch`, and the examples that it runs."""

import importlib
import json
import re
import runpy
import signal
import sys

import numpy as np
import pytest

from support import ROOT
from support.processes import RINGAVG, all_gone

OPENING = "import os, sys, subprocess, time\nfrom ringavg.agent import BlockingAgent\n"


def launch(ringavg, size, source, *flags):
    return ringavg("launch", "-n", size, *flags, "--", sys.executable, "-c", OPENING + source)


async def test_copies_find_their_ring_and_their_lines_are_labelled(ringavg):
    source = """
for _ in range(2):
    with BlockingAgent() as agent:
        print(agent.size, agent.sum(agent.id, exact=True))
print("no newline", end="", file=sys.stderr)
"""
    done = await launch(ringavg, 3, source, "--barrier", "final").exits()
    assert sorted(done.out.splitlines()) == [f"[{id}] 3 6.0" for id in (1, 1, 2, 2, 3, 3)]
    assert all(f"[{id}] no newline\n" in done.err for id in (1, 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("failure", "code"), [("sys.exit(7)", 7), ("os._exit(5)", 5), ("os.kill(os.getpid(), 9)", 137)]
)
async def test_a_failing_copy_stops_the_rest_and_sets_the_exit_code(ringavg, failure, code):
    source = f"""
with BlockingAgent() as agent:
    agent.average(1)
    if agent.id == 2:
        {failure}
    if agent.id == 3:
        time.sleep(1000)
    agent.average(1)
"""
    done = await launch(ringavg, 3, source, "--timeout", 1000).exits(code)
    assert "ringavg: agent 2 " in done.err


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--forever"]])
async def test_a_copy_that_ends_without_joining_does_not_hang_the_rest(ringavg, flags):
    source = """
if os.environ["RINGAVG_ID"] == "1":
    with BlockingAgent() as agent:
        agent.average(1)
"""
    await launch(ringavg, 2, source, *flags).fails(1, "agent 2 already exited")


@pytest.mark.parametrize(
    ("flags", "env", "is_forever"),
    [([], {}, False), (["--forever"], {}, True), ([], {"RINGAVG_FOREVER": "1"}, True)],
)
async def test_forever_reaches_the_copies(ringavg, flags, env, is_forever):
    done = await ringavg("launch", "-n", 1, *flags, "printenv", "RINGAVG_FOREVER", env=env).exits()
    assert (done.out.split()[1].lower() in ("1", "true")) == is_forever


@pytest.mark.slow
@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
async def test_a_stopped_launch_leaves_not_even_grandchildren(ringavg, how, code):
    source = "child = subprocess.Popen(['sleep', '1000']); print('up'); child.wait()"
    process = launch(ringavg, 2, source)
    await process.says("[1] up")
    await process.says("[2] up")
    family = process.descendants()
    assert [member.name() for member in family].count("sleep") == 2
    process.signal(how)
    await process.exits(code)
    await all_gone(family)


async def test_a_closed_pipe_ends_the_launch_and_blames_no_agent(ringavg):
    done = await ringavg.start("sh", "-c", f"{RINGAVG} launch -n 1 -- yes | head -1").exits()
    assert (done.out, done.err) == ("[1] y\n", "")


async def test_a_missing_program_is_named(ringavg):
    await ringavg("launch", "-n", 2, "--", "no-such-program").fails(2, "no-such-program")


def central_dispatch(name):
    """Equal marginal cost, by bisection over all generators at once."""
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    (a, b), (most, least) = case["gencost"][:, 4:6].T, case["gen"][:, 8:10].T
    low, high = 0, 1000
    for _ in range(80):
        power = np.clip(((low + high) / 2 - b) / (2 * a), least, most)
        is_short = power.sum() < case["bus"][:, 2].sum()
        low, high = ((low + high) / 2, high) if is_short else (low, (low + high) / 2)
    return power


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "price", "cost"),
    [
        ("case30", 6, "3.789196", "565.2060"),
        ("case14", 5, "39.016168", "7642.5937"),
        pytest.param(
            "case118", 54, "39.381364", "125947.8727", marks=[pytest.mark.slow, pytest.mark.alone]
        ),
    ],
)
async def test_economic_dispatch(ringavg, name, size, price, cost):
    program = (sys.executable, ROOT / "examples" / "dispatch.py", name)
    done = await ringavg("launch", "-n", size, "--barrier", "final", "--", *program).exits()
    rows = [re.findall(r"[\d.]+", line) for line in sorted(done.out.splitlines())]
    assert [row[2:] for row in rows] == [[price, cost]] * size
    assert [float(row[1]) for row in rows] == pytest.approx(central_dispatch(name), abs=1e-4)


@pytest.mark.slow
async def test_least_squares(ringavg):
    example = ROOT / "examples" / "least_squares.py"
    done = await ringavg("launch", "-n", 4, "--", sys.executable, example).exits()
    parts = map(runpy.run_path(str(example))["own_data"], (1, 2, 3, 4))
    expected = np.linalg.lstsq(*map(np.concatenate, zip(*parts, strict=True)), rcond=None)[0]
    models = [json.loads(line.partition(": ")[2]) for line in done.out.splitlines()]
    assert models == [pytest.approx(expected, abs=1e-9)] * 4
