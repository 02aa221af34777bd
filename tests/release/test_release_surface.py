"""What the released version offers still stands. Expected values come from running it."""

import json
import re
import sys
from pathlib import Path

import pytest

from support import until
from support.deployed import in_folder, start_unit
from support.ports import free_port
from support.processes import RINGAVG

# These differ from run to run, so only their type is compared.
VARYING = ("pid", "seconds")
FROM_VARIABLES = (
    r"/ringavg.coordinator/Coordinator/.*/(schedule|barrier|forever)/1 was .* is 'None'"
)


def losses(old, new, path=""):
    """Whatever `old` has that `new` lacks or has changed. Additions to an object are no loss."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, part in old.items():
            if key not in new:
                yield f"{path}/{key} is gone"
            elif key not in VARYING or type(part) is not type(new[key]):
                yield from losses(part, new[key], f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for at, parts in enumerate(zip(old, new, strict=True)):
            yield from losses(*parts, f"{path}/{at}")
    elif old != new or type(old) is not type(new):
        yield f"{path} was {old!r} and is {new!r}"


def test_a_loss_is_noticed_and_an_addition_is_not():
    old = {"a": [1, {"b": 2}], "pid": 5, "c": 1.0}
    assert list(losses(old, {"a": [1, {"b": 2, "new": 0}], "pid": 6, "c": 1.0})) == []
    assert list(losses(old, {"a": [1, {}], "pid": "6", "c": 1})) == [
        "/a/1/b is gone",
        "/pid was 5 and is '6'",
        "/c was 1.0 and is 1",
    ]


async def test_flags_names_and_signatures(ringavg, released):
    script = Path(__file__).with_name("surface.py")
    old, new = (ringavg.start(python, script) for python in (released.python, sys.executable))
    (old,), (new,) = (await old.exits()).lines, (await new.exits()).lines
    assert "--min-agents" in old["commands"]["deploy"]["hosts"]
    assert old["commands"]["run"]["--barrier"].keys() >= {"round", "final"}
    assert old["ringavg.agent"]["Agent"]["members"]["average"]["awaited"]
    # These now default to their variables, and then to what they were.
    moved = [loss for loss in losses(old, new) if not re.fullmatch(FROM_VARIABLES, loss)]
    assert moved == []


@pytest.mark.parametrize(
    "words",
    [
        "run 0.1 7e5 -3.3 1e-4 9.9",
        "run --file TABLE --weight-column w --exact --barrier final",
        "simulate 0.1 7e5 -3.3 1e-4 9.9 --schedule fastest",
        "simulate --file TABLE --agents 2",
    ],
)
async def test_results_and_trace_lines(ringavg, released, tmp_path, words):
    table = tmp_path / "table.csv"
    table.write_text("kw,volts,w\n1.5,230.1,1\n2.25,229.7,3\n0.1,231.3,2\n7.7,228.9,0.5\n")
    words = words.replace("TABLE", str(table)).split()
    seen = []
    for command in (released.command, RINGAVG):
        trace = tmp_path / f"trace-{len(seen)}.jsonl"
        done = await ringavg.start(command, *words, "--json", "--trace", trace).exits()
        seen.append(done.lines + [json.loads(line) for line in trace.read_text().splitlines()])
    assert len(seen[0]) > 5
    assert list(losses(*seen)) == []


@pytest.mark.slow
async def test_the_json_of_schedule_status_agent_and_coordinator(ringavg, released, mosquitto):
    async def session(command, ring):
        def start(*words):
            return ringavg.start(command, *words, "--json", "--broker", mosquitto.url, *ring)

        listed = ringavg.start(command, "schedule", 7, "--json", "--coloring", "1,2,3,2,1,2,3")
        coordinator = start("coordinator", "--size", 3, "--min-agents", 2, "--timeout", 3)
        first = start("agent", "--id", 1, "--value", '{"a": [1.5, 2.5]}')
        await coordinator.says("waiting for agents 2, 3 to join")
        status = await start("status").exits()
        second = start("agent", "--id", 3, "--value", '{"a": [2.5, 4.5]}', "--weight", 3)
        return [(await p.exits()).lines for p in (listed, status, first, second, coordinator)]

    old = await session(released.command, ("--ring", "lab"))
    assert old[2][0]["members"] == [1, 3]
    assert list(losses(old, await session(RINGAVG, ("--ring", "lab")))) == []


async def test_a_released_deployment_runs_on_todays_code(ringavg, released, tmp_path):
    out, url = tmp_path / "ring", f"mqtts://127.0.0.1:{free_port()}"
    words = ("deploy", "hosts", 1, 2, 9, "--broker", url, "--min-agents", 2, "--out", out)
    await ringavg.start(released.command, *words).exits()
    await start_unit(ringavg, out / "broker").says(" running")
    coordinator = start_unit(ringavg, out / "coordinator")
    for agent in [start_unit(ringavg, out / f"agent-{id}") for id in (1, 2, 3)]:
        assert (await agent.exits()).lines == [pytest.approx(4)]
    await until(lambda: "(3 agents, 3 rounds)" in coordinator.out, "the coordinator's line")
    status = await in_folder(ringavg, out / "viewer", RINGAVG, "status", "--json").exits()
    assert status.lines[0]["number"] == 2
