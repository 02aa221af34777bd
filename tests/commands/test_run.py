"""`ringavg run`, `schedule` and what they refuse."""

import contextlib
import json
import os
import pty
import signal
import subprocess

import pytest

from ringavg.protocol.messages import Chunk
from support import nist, until
from support.ports import free_port
from support.processes import RINGAVG, all_gone
from support.rings import ProcessRing


async def test_the_first_run(ringavg):
    run = await ringavg("run", 1, 2, 3, 4, 5, 6).exits()
    lines = [line.split() for line in run.out.splitlines()]
    assert lines[:2] == [["average", "3.5"], ["rounds", "3"]]
    assert [(line[0], line[2]) for line in lines[5:]] == [(str(id), "3.5") for id in range(1, 7)]
    assert run.err == ""


@pytest.mark.parametrize(
    ("arguments", "size", "rounds", "average"),
    [
        ("-7.5", 1, 0, -7.5),
        ("-1 -2e0", 2, 1, -1.5),
        ("1 4 9 16 25 36 49 --coloring 1,2,1,3,2,1,2", 7, 9, 20),
        ("1 4 9 16 25 36 49 --schedule fastest --barrier final", 7, 5, 20),
        ("1e16 1 -1e16 --schedule fastest", 3, 3, 1 / 3),
        ("1e16 1 -1e16 1", 4, 2, 0.5),
        ("1e16 1 -1e16 1 --precision float64", 4, 2, 0),
    ],
)
async def test_json(ringavg, arguments, size, rounds, average):
    run = await ringavg("run", "--json", *arguments.split()).exits()
    (result,) = run.lines
    assert (result["number"], result["size"], result["rounds"]) == (1, size, rounds)
    assert len({agent["pid"] for agent in result["agents"]} - {run.pid}) == size
    results = [result["average"]] + [agent["result"] for agent in result["agents"]]
    assert results == [average] * (size + 1)


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.parametrize(
    ("name", "size", "rounds", "certified"),
    [("Michelso.txt", 100, 50, 299.8524), ("NumAcc1.txt", 3, 3, 10000002)],
)
async def test_nist_certified_means(ringavg, name, size, rounds, certified):
    (result,) = (await ringavg("run", "--json", "--file", nist(name)).exits()).lines
    assert (len({agent["pid"] for agent in result["agents"]}), result["rounds"]) == (size, rounds)
    assert [a["result"] for a in result["agents"]] == pytest.approx([certified] * size, rel=1e-13)


async def test_rounding_that_shows_is_pointed_out(ringavg):
    assert "--exact" in (await ringavg("run", 1e16, 1, -1e16, "--no-exact").exits()).err
    assert (await ringavg("run", 1e16, 1, -1e16).exits()).err == ""


async def test_a_trace_is_written_though_nobody_reads_the_result(ringavg, tmp_path):
    await ringavg.start("sh", "-c", f"{RINGAVG} run 1 2 --trace t | true", cwd=tmp_path).exits()
    assert len((tmp_path / "t").read_text().splitlines()) == 5


async def test_a_table_dealt_among_agents_keeps_its_exact_mean(ringavg, tmp_path):
    (tmp_path / "t.csv").write_text("site,kw,volts\nA,1e16,1\nB,1,\nC,-1e16,2\nD,0,3\nE,1,6\n")
    flags = ("--file", tmp_path / "t.csv", "--agents", 2, "--skip-missing", "--json")
    run = await ringavg("run", *flags).exits()
    assert (run.lines[0]["average"], run.lines[0]["size"]) == ({"kw": 0.4, "volts": 3}, 2)
    assert "site" in run.err


async def test_results_too_large_for_the_coordinator_are_printed_whole(ringavg, tmp_path):
    (tmp_path / "rows.json").write_text(json.dumps([[1] * 300, [2] * 300]))
    run = await ringavg("run", "--json", "--file", tmp_path / "rows.json").exits()
    assert run.lines[0]["average"] == [1.5] * 300


def test_a_terminal_shows_progress_by_round():
    ours, theirs = pty.openpty()
    command = [RINGAVG, "run", *map(str, range(16))]
    environment = os.environ | {"TERM": "xterm"}
    shown = b""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        with contextlib.suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while drawn := terminal.read(4096):
                shown += drawn
        assert run.stdout.read().startswith(b"average  7.5")
    assert b"round" in shown and b"/8" in shown


async def stuck_run(ringavg, wiretap):
    wiretap.lose(lambda seen: isinstance(seen.message, Chunk))
    run = ringavg("run", 1, 2, 3, 4, "--broker", wiretap.url, "--timeout", 1000)
    await until(lambda: len({seen.sender for seen in wiretap.lost}) == 4, "round 1")
    return run, run.descendants()


@pytest.mark.slow
@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (9, -9)])
async def test_a_stopped_run_leaves_no_process(ringavg, wiretap, how, code):
    run, children = await stuck_run(ringavg, wiretap)
    assert len(children) >= 4
    os.killpg(run.pid, how) if how == signal.SIGINT else run.signal(how)
    await run.exits(code)
    await all_gone(children)
    assert "Traceback" not in run.err


async def test_a_failed_child_ends_the_run(ringavg, wiretap):
    run, children = await stuck_run(ringavg, wiretap)
    children[-1].kill()
    await run.fails(1, "agent", children[-1].pid, "signal 9")
    await all_gone(children)


@pytest.mark.alone
async def test_a_killed_run_takes_its_embedded_broker_along(ringavg):
    run = ringavg("run", *range(61))
    children = await until(lambda: len(found := run.descendants()) > 61 and found, "all children")
    run.signal(signal.SIGKILL)
    await all_gone(children)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        ("run 1 nan", ["nan", "not finite"]),
        ("run 1 -inf", ["-inf"]),
        ("run 1 1e999", ["1e999"]),
        ("run 1 \x1b[2Jtwo", ["\\x1b[2Jtwo", "not a number"]),
        ("run", ["no values"]),
        ("run meters.csv", ["meters.csv", "--file"]),
        ("run 1 2 --column kw", ["--column", "--file"]),
        ("run --file absent.csv", ["absent.csv"]),
        ("run " + "1 " * 513, ["512", "simulate"]),
        ("run 1 2 --broker hub:1883", ["hub:1883", "mqtt://"]),
        ("run 1 2 --timeout nan", ["timeout"]),
        ("run 1 2 3 --coloring 1,2,1", ["improper", "agent 1"]),
        ("run 1 2 3 --coloring 1,2", ["3 colours"]),
        ("run 1 2 --ring a/b", ["a/b"]),
        ("coordinator --size 2 --ring a+", ["a+"]),
        ("agent --id 1 --value 1 --ring #", ["ring name"]),
        ("agent --id 0 --value 1", ["--id", "from 1"]),
        ("agent --id 1", ["--value"]),
        ("agent --id 1 --value 1 --weight -1", ["weight"]),
        ("agent --id 1 --value 1 --every 2", ["--stdin"]),
        ("coordinator --size 0", ["at least 1"]),
        ("coordinator --size 3 --min-agents 4", ["--min-agents"]),
        ("schedule 1000000000", ["2,048"]),
        ("broker --port 70000", ["port"]),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
async def test_bad_input_gets_one_message_and_exit_2(ringavg, arguments, names):
    process = await ringavg(*arguments.split()).fails(2, *names)
    assert process.out == "" and len(process.err.splitlines()) == 1


async def test_an_unreachable_broker_is_named(ringavg):
    url = f"mqtt://127.0.0.1:{free_port()}"
    commands = ("run 1 2", "agent --id 1 --value 1", "coordinator --size 2", "status")
    for process in [ringavg(*c.split(), "--broker", url, "--timeout", 1) for c in commands]:
        await process.fails(1, url, "cannot reach")


@pytest.mark.slow
async def test_an_agent_that_never_joins_is_named(ringavg, embedded):
    ring = ProcessRing(ringavg, embedded.url)
    agents = [ring.agent(1, 1), ring.agent(3, 1)]
    for process in (ring.coordinator(3, "--join-timeout", 5), *agents):
        await process.fails(1, "agent 2 never joined")


async def test_a_taken_port_is_named(ringavg, embedded):
    await ringavg("broker", "--port", embedded.port).fails(1, embedded.port, "in use")


async def test_schedule(ringavg):
    listed = await ringavg("schedule", 4, "--json").exits()
    rounds = [[[1, 2], [3, 4]], [[2, 3], [4, 1]]]
    assert listed.lines == [{"size": 4, "rounds": rounds, "weights": [[0.5, 0.5]] * 2}]
    assert (
        "round 4:  1-2  weight 1/2\n"
        in (await ringavg("schedule", 5, "--schedule", "fastest").exits()).out
    )


@pytest.mark.slow
async def test_every_command_has_an_example_in_its_help(ringavg):
    listing = (await ringavg("--help").exits()).out.partition("Commands:")[2]
    names = [line.split()[0] for line in listing.strip().splitlines()]
    assert len(names) == 11
    for name in names:
        example = (await ringavg(name, "--help").exits()).out.partition("Example")[2]
        assert f"ringavg {name}" in example
