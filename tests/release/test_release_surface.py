"""What each released version offers still stands. Expected values come from running it."""

import asyncio
import json
import re
import sys
from pathlib import Path

import pytest

from support import brokers
from support.installs import RELEASES, losses
from support.processes import RINGAVG

# Since 0.2 these default to their variables, and then to what they were.
FROM_VARIABLES = (
    r"/ringavg.coordinator/Coordinator/.*/(schedule|barrier|forever)/1 was .* is 'None'"
)


def test_a_loss_is_noticed_and_an_addition_is_not():
    old = {"a": [1, {"b": 2}], "pid": 5, "c": 1.0}
    assert list(losses(old, {"a": [1, {"b": 2, "new": 0}], "pid": 6, "c": 1.0})) == []
    assert list(losses(old, {"a": [1, {}], "pid": "6", "c": 1})) == [
        "/a/1/b is gone",
        "/pid was 5 and is '6'",
        "/c was 1.0 and is 1",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
async def test_flags_names_and_signatures(ringavg, release, version):
    script, released = Path(__file__).with_name("surface.py"), release(version)
    old, new = (ringavg.start(python, script) for python in (released.python, sys.executable))
    (old,), (new,) = (await old.exits()).lines, (await new.exits()).lines
    assert Path(old.pop("source")).is_relative_to(released.site)
    assert "--min-agents" in old["commands"]["deploy"]["hosts"]
    assert old["commands"]["run"]["--barrier"].keys() >= {"round", "final"}
    assert old["ringavg.agent"]["Agent"]["members"]["average"]["awaited"]
    lost = list(losses(old, new))
    if version == "0.1":
        lost = [loss for loss in lost if not re.fullmatch(FROM_VARIABLES, loss)]
    else:
        assert "ca_file" in old["ringavg"]["Agent"]["parameters"]["**"]
        assert "fast" in old["ringavg"]["launch"]["parameters"]
    assert lost == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "words"),
    [
        ("0.1", "run 0.1 7e5 -3.3 1e-4 9.9"),
        ("0.1", "run --file TABLE --weight-column w --exact --barrier final"),
        ("0.1", "simulate 0.1 7e5 -3.3 1e-4 9.9 --schedule fastest"),
        ("0.1", "simulate --file TABLE --agents 2"),
        ("0.2", "run 0.1 7e5 -3.3 1e-4 9.9 --fast"),
        ("0.2", "simulate --file TABLE --weight-column w --schedule sliced"),
    ],
)
async def test_results_and_trace_lines(ringavg, release, tmp_path, version, words):
    table = tmp_path / "table.csv"
    table.write_text("kw,volts,w\n1.5,230.1,1\n2.25,229.7,3\n0.1,231.3,2\n7.7,228.9,0.5\n")
    words = words.replace("TABLE", str(table)).split()
    seen = []
    for command in (release(version).command, RINGAVG):
        trace = tmp_path / f"trace-{len(seen)}.jsonl"
        done = await ringavg.start(command, *words, "--json", "--trace", trace).exits()
        seen.append(done.lines + [json.loads(line) for line in trace.read_text().splitlines()])
    assert len(seen[0]) > 5
    assert list(losses(*seen)) == []


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
async def test_the_json_of_schedule_status_agent_and_coordinator(
    ringavg, release, tmp_path, version
):
    async def session(command):
        url = (await brokers.mosquitto(ringavg, tmp_path).start()).url

        def start(*words):
            return ringavg.start(command, *words, "--json", "--broker", url, "--ring", "lab")

        listed = ringavg.start(command, "schedule", 7, "--json", "--coloring", "1,2,3,2,1,2,3")
        coordinator = start("coordinator", "--size", 3, "--min-agents", 2, "--timeout", 3)
        first = start("agent", "--id", 1, "--value", '{"a": [1.5, 2.5]}')
        await coordinator.says("waiting for agents 2, 3 to join")
        status = await start("status").exits()
        second = start("agent", "--id", 3, "--value", '{"a": [2.5, 4.5]}', "--weight", 3)
        return [(await p.exits()).lines for p in (listed, status, first, second, coordinator)]

    old, new = await asyncio.gather(session(release(version).command), session(RINGAVG))
    assert old[2][0]["members"] == [1, 3]
    assert list(losses(old, new)) == []
