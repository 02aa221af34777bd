"""`ringavg.launch`, `simulate` and `matrices`, and the notebook that uses them."""

import functools
import itertools
import json
import logging
import signal
import sys
import threading
import traceback
from fractions import Fraction

import nbclient
import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest

import ringavg as package
from ringavg import AgentLeftError, InputError, MismatchError, launch, matrices, simulate
from support import ROOT
from support.ports import free_port

GOLDEN = json.loads((ROOT / "tests" / "unit" / "golden.json").read_text())


@pytest.fixture
def _leaves_nothing(capfd):
    def held():
        process = psutil.Process()
        return threading.enumerate(), process.net_connections(), process.children()

    before, level = held(), logging.getLogger("asyncio").level
    yield
    assert (held(), logging.getLogger("asyncio").level) == (before, level)
    assert capfd.readouterr().err == ""


@pytest.mark.usefixtures("_leaves_nothing")
class TestLaunch:
    @pytest.mark.parametrize(
        "options",
        [{}, {"fast": True}, {"private": True, "schedule": "sliced", "timeout": 9}],
        ids=str,
    )
    def test_a_closure_gives_its_returns_by_id(self, options, monkeypatch):
        monkeypatch.setenv("RINGAVG_BROKER", "mqtts://127.0.0.1:1")
        monkeypatch.setenv("RINGAVG_CA_FILE", "meant for that broker")
        values = [1, 4, 9, 16, 25]
        got = launch(lambda a: (a.id, a.size, a.average(values[a.id - 1])), 5, **options)
        assert got == [(id, 5, 11) for id in range(1, 6)]

    async def test_it_works_where_an_event_loop_runs_and_with_no_call_at_all(self):
        assert launch(lambda agent: threading.Lock, 1) == [threading.Lock]

    @pytest.mark.parametrize("others", ["call", "compute", "ignore errors"])
    def test_the_very_exception_comes_out_with_its_traceback(self, others):
        class Unpicklable(Exception):
            pass

        error = Unpicklable()

        def my_work(agent):
            agent.sum(1)
            if agent.id == 3:
                raise error
            while True:
                try:
                    _ = agent.sum(1) if others != "compute" else None
                except Exception:
                    if others == "call":
                        raise

        with pytest.raises(Unpicklable) as raised:
            launch(my_work, 4)
        assert raised.value is error and error.__notes__ == ["raised in agent 3"]
        assert traceback.extract_tb(error.__traceback__)[-1].line == "raise error"

    def test_an_unreachable_broker_is_named_and_nothing_else_is_said(self, caplog):
        with pytest.raises(package.BrokerError, match="cannot reach"):
            launch(print, 2, broker=f"mqtt://127.0.0.1:{free_port()}", timeout=0.2)
        assert {record.name for record in caplog.records} <= {"ringavg"}

    def test_the_agent_at_fault_is_the_one_reported(self):
        with pytest.raises(InputError, match="agent 2: the value holds NaN"):
            launch(lambda agent: agent.average(np.nan if agent.id == 2 else 1), 3)
        with pytest.raises(AgentLeftError, match="agent 1 left"):
            launch(lambda agent: agent.id == 1 or agent.average(1), 3)

    @pytest.mark.parametrize(
        ("arguments", "options", "words"),
        [
            ((3, print), {}, "a plain function"),
            ((print, 0), {}, "1 to 256"),
            ((print, 2.0), {}, "1 to 256"),
            ((print, 3), {"schedule": "slow"}, "--schedule must be paper, .* not 'slow'"),
            ((print, 3), {"links": "tcp"}, "broker, direct or mesh"),
            ((print, 2), {"private": True}, "needs 3 agents"),
        ],
    )
    def test_bad_arguments(self, arguments, options, words):
        with pytest.raises(InputError, match=words):
            launch(*arguments, **options)


async def test_ctrl_c_stops_a_launch_in_a_script(ringavg):
    script = (
        "import ringavg, threading\n"
        "def work(agent):\n"
        "    print(agent.sum(1), flush=True)\n"
        "    while True: agent.sum(1)\n"
        "try: ringavg.launch(work, 3)\n"
        "except KeyboardInterrupt: print('threads:', threading.active_count())\n"
    )
    process = ringavg.start(sys.executable, "-c", script)
    await process.says("3.0")
    process.signal(signal.SIGINT)
    assert (await process.exits()).out.endswith("threads: 1\n") and not process.err


@pytest.mark.parametrize("case", GOLDEN, ids=lambda c: f"{c['schedule']}-{c['size']}")
def test_the_matrices_take_the_golden_seats_from_step_to_step(case):
    seats = [[float(Fraction(seat)) for seat in step["seats"]] for step in case["steps"]]
    values, doubled = case["values"], len(seats[0]) == 2 * case["size"]
    seats.insert(0, np.repeat(values, 2) if doubled else [*values, 0][: len(seats[0])])
    found = matrices(case["size"], schedule=case["schedule"])
    for matrix, (before, after) in zip(found, itertools.pairwise(seats), strict=True):
        assert matrix @ before == pytest.approx(after, rel=1e-13)


@pytest.mark.parametrize("ways", [{}, {"schedule": "fastest"}, {"topology": "grid"}], ids=str)
@pytest.mark.parametrize("size", [2, 3, 4, 6, 7, 9, 16, 21])
def test_the_matrices_multiply_to_the_averaging_matrix(size, ways):
    found = matrices(size, **ways)
    product = functools.reduce(np.matmul, found[::-1])
    assert np.allclose(product, 1 / len(product), rtol=0, atol=1e-15)
    assert all((np.count_nonzero(matrix, axis=1) <= 2).all() for matrix in found)
    if size % 2 and "topology" not in ways:
        assert len(product) == (size + 1 if ways else 2 * size)


def test_the_matrices_of_six_and_those_that_are_refused():
    assert [matrix[0].max() for matrix in matrices(6)] == [1 / 2, 2 / 3, 1 / 2]
    assert matrices(1) == []
    assert len(matrices(16, fast=True)) == simulate(range(16), fast=True).rounds == 4
    for size, schedule, words in (
        (4, "sliced", "each slice"),
        (10**6, None, "limit"),
        (0, None, "at least 1"),
    ):
        with pytest.raises(InputError, match=words):
            matrices(size, schedule=schedule)


def test_a_simulation_is_a_result_with_the_estimates_by_round():
    result = simulate([1, 2, 3, 10], schedule="paper")
    assert isinstance(result, package.Result) and json.dumps(result.as_dict())
    assert (result.average, result.rounds, result.seats) == (4, 2, (1, 2, 3, 4))
    assert result.estimates.tolist() == [[1, 2, 3, 10], [1.5, 1.5, 6.5, 6.5], [4] * 4]
    odd = simulate(np.ones((3, 2, 5)) * [[[1]], [[2]], [[6]]], weights=[2, 1, 1], exact=True)
    assert (odd.estimates.shape, odd.seats) == ((4, 6, 2, 5), (1, 1, 2, 2, 3, 3))
    assert odd.average == [[2.5] * 5] * 2 == odd.estimates[-1, -1].tolist()
    assert simulate(pd.DataFrame({"a": [1, 3], "b": [0, 10]})).average == [2, 5]
    assert simulate(range(20_000), topology="grid").average == 9_999.5


@pytest.mark.parametrize("ways", [{}, {"schedule": "sliced"}, {"topology": "grid"}], ids=str)
def test_a_simulation_has_the_bits_of_a_launch(ways):
    values = np.random.default_rng(0).normal(size=(5, 3)).tolist()
    real = launch(lambda agent: agent.average(values[agent.id - 1]), 5, **ways)
    assert real == list(simulate(values, **ways).agents.values())


@pytest.mark.parametrize(
    ("values", "keywords", "kind", "words"),
    [
        ([], {}, InputError, "at least 1"),
        (5, {}, InputError, "a list or an array"),
        ([1, "x"], {}, InputError, "agent 2"),
        ([1, 2], {"weights": [1]}, InputError, "2 values but 1 weights"),
        ([1, 2, [3, 4]], {}, MismatchError, "agent 3 has shape"),
        (itertools.count(), {}, InputError, "at most 100,000"),
    ],
)
def test_what_a_simulation_refuses(values, keywords, kind, words):
    with pytest.raises(kind, match=words):
        simulate(values, **keywords)


@pytest.mark.slow
def test_the_notebook_runs_and_prints_what_it_shows(tmp_path):
    def printed(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return [output.get("text") or sorted(output.data) for output in outputs]

    notebook = nbformat.read(ROOT / "examples" / "paper.ipynb", as_version=4)
    shown = printed(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), coalesce_streams=True)
    assert printed(notebook) == shown
    assert sum("image/png" in output for output in shown) == 3
