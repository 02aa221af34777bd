"""Traces, keys, histories and state folders open whole. README.md says how each was made."""

import contextlib
import json
import re
import shutil
import sqlite3

import numpy as np
import pytest
from samples import HERE, unpack

from ringavg import MissedError
from ringavg.dashboard.history_file import HistoryFile
from support import until
from support.dashboards import exported, fetch, heartbeats, result, sample, start_dashboard
from support.ports import free_port
from support.rings import ProcessRing, library_ring, together

SECRET = re.compile(r"PRIVATE KEY|\$7\$\d+\$[^<]|[0-9a-f]{48}")


def read_trace(path):
    """As the manual describes it: the header, and the estimates by round and agent."""
    header, *lines = map(json.loads, path.read_text().splitlines())
    return header, {(line["round"], line["agent"]): line["estimates"] for line in lines}


async def test_a_trace_means_what_todays_trace_of_that_ring_does(ringavg, tmp_path):
    await ringavg("simulate", 1, 4, 9, "--trace", path := tmp_path / "today.jsonl").exits()
    old_header, old = read_trace(HERE / "0.1" / "trace.jsonl")
    new_header, new = read_trace(path)
    assert (old_header | {"source": "simulate"}).items() <= new_header.items()
    assert new == {place: pytest.approx(estimates) for place, estimates in old.items()}
    assert [old[0, agent] for agent in (1, 2, 3)] == [[1, 1], [4, 4], [9, 9]]
    assert [old[3, agent] for agent in (1, 2, 3)] == [pytest.approx([14 / 3] * 2)] * 3


async def test_identities_and_a_roster_serve_a_private_ring(ringavg, mosquitto, tmp_path):
    keys = unpack("0.2/keys.txt", tmp_path / "keys", free_port)
    ring, private = (
        ProcessRing(ringavg, mosquitto.url),
        ("--private", "--roster", keys / "roster.txt"),
    )
    ring.coordinator(3)
    agents = [
        ring.agent(id, value, *private, "--identity", keys / f"agent-{id}.key")
        for id, value in ((1, 1), (2, 2), (3, 9))
    ]
    for agent in agents:
        assert (await agent.exits()).lines[0]["average"] == pytest.approx(4)


async def test_a_history_gives_all_its_results_and_takes_more(ringavg, mosquitto, tmp_path):
    with contextlib.closing(sqlite3.connect(path := tmp_path / "history.db")) as database:
        database.executescript((HERE / "0.3" / "history.sql").read_text(encoding="utf-8"))
    flags = ("--broker", mosquitto.url, "--history", path)
    dashboard, url = await start_dashboard(ringavg, *flags)
    lines = (HERE / "0.3" / "history.csv").read_bytes().decode().splitlines()
    # The export has gained a last column.
    calls = ["call", *[""] * 10, "call 2"]
    old_export = "".join(f"{line},{call}\r\n" for line, call in zip(lines, calls, strict=True))
    assert fetch(url + "history.csv") == old_export
    points = json.loads(fetch(url + "chart.json"))["points"]
    charted = {point["number"]: point["fields"] for point in points}
    assert [charted[number][""] for number in (1, 3, 5, 7, 9)] == [20, 35, 5, 12.5, 6]
    assert charted[8] == {"t": 0.2, "volts.0": 231, "volts.1": -2}

    async with heartbeats(mosquitto, {"size": 3, "joined": "1"}) as coordinator:
        await until(lambda: sample(url, "coordinator_up"), "a heartbeat")
        agents = json.loads(fetch(url + "state.json"))["agents"]
        assert [agent["name"] for agent in agents[1:]] == ["Küche", "Attic"]
        await coordinator.publish("ringavg/default/result", result(99, age_s=-400 * 86_400))
        await until(lambda: len(exported(url)) == 12, "the new result")
    dashboard.kill()
    _, url = await start_dashboard(ringavg, *flags)
    assert fetch(url + "history.csv").startswith(old_export)
    assert exported(url)[-1]["value"] == "99.0" and sample(url, "history_up") == 1


def test_a_history_is_read_as_it_is_and_migrated_whole_by_the_first_write(tmp_path):
    def stored():
        with contextlib.closing(sqlite3.connect(path)) as database:
            (format,) = database.execute("PRAGMA user_version").fetchone()
            return format, [row[:15] for row in database.execute("SELECT * FROM results")]

    with contextlib.closing(sqlite3.connect(path := tmp_path / "history.db")) as database:
        database.executescript((HERE / "0.3" / "history.sql").read_text(encoding="utf-8"))
    _, rows = stored()
    with contextlib.closing(HistoryFile(path, "default")) as file:
        before = file.read(lambda table: table.later_than(0, 0, 99))
        assert len(before) == 9 and stored() == (1, rows)
        assert file.write(lambda table: None) and stored() == (2, rows)
        assert file.read(lambda table: table.later_than(0, 0, 99)) == before


@pytest.fixture
def states(tmp_path):
    return shutil.copytree(HERE / "0.4" / "states", tmp_path / "states")


async def test_a_private_loop_goes_on_from_its_agents_state_folders(embedded, states):
    async def step(ring, state):
        return state | {"totals": [*state["totals"], await ring.sum(10 * ring.id)]}

    async def until_version_4(agent):
        return [state async for state in agent.loop(step, {"totals": []}, steps=4)]

    def each(id):
        return {"private": True, "state_dir": states / f"agent-{id}"}

    async with library_ring(embedded.url, 3, each) as agents:
        for stored, following in await together(*map(until_version_4, agents)):
            assert (stored["totals"], following["totals"]) == ([6, 6, 6], [6, 6, 6, 60])
            assert stored["weights"].dtype == np.float32 and list(stored["weights"]) == [4, -24]


@pytest.mark.slow
async def test_an_agents_state_folder_holds_it_to_its_group(embedded, states):
    def each(id):
        return {"private": True, "state_dir": states / f"agent-{id}"}

    async with library_ring(embedded.url, 4, each) as agents:
        errors = await together(*(agent.sum(1, turn=10**6) for agent in agents))
    assert any("its group was agents 1, 2, 3" in str(error) for error in errors), errors


async def test_a_coordinators_state_folder_keeps_its_turns_committed(embedded, states):
    async with library_ring(embedded.url, 3, state_dir=states / "coordinator") as agents:
        errors = await together(*(agent.sum(1, turn=(2, 0)) for agent in agents))
        assert [type(error) for error in errors] == [MissedError] * 3
        assert await together(*(agent.sum(1, turn=(4, 0)) for agent in agents)) == [3] * 3


def test_no_sample_holds_a_secret():
    texts = [path.read_text(encoding="utf-8") for path in HERE.glob("0.*/*.*")]
    assert texts and not [text for text in texts if SECRET.search(text)]
