"""`--history`: what is kept, what is thinned, and what becomes of a file that is in trouble."""

import contextlib
import csv
import json
import os
import random
import sqlite3
import time
import urllib.error
import zlib

import psutil
import pytest

from ringavg.dashboard.export import as_csv
from ringavg.dashboard.history_file import HistoryFile
from ringavg.dashboard.results import LeftOut, SeenResult
from ringavg.dashboard.table import SCHEMA, ResultTable, level_for, slot_s
from ringavg.protocol.errors import InputError
from support import until
from support.dashboards import exported, fetch, heartbeats, result, sample, start_dashboard

RESULTS = "ringavg/default/result"
PLAIN = SeenResult(1e9, 1, None, "average", False, False, 0.02, 5, 0, "", (), {"": 21.0})


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def values(url):
    return [float(row["value"]) for row in exported(url)]


def state(url):
    return json.loads(fetch(url + "state.json"))


async def test_results_and_names_outlive_a_kill(ringavg, mosquitto, tmp_path):
    path = tmp_path / "a ?#% b.db"
    flags = ("--broker", mosquitto.url, "--history", path)
    dashboard, url = await start_dashboard(ringavg, *flags)
    notes = [{"id": 3, "name": "=Küche", "reason": "-127 is --missing"}]
    status = {"size": 3, "joined": "1-3", "stale": "3", "notes": notes, "noted": 1}
    async with heartbeats(mosquitto, status) as coordinator:
        await until(lambda: sample(url, "coordinator_up"), "a heartbeat")
        await coordinator.publish(RESULTS, result(1, age_s=3 * 86_400))
        made = round(time.time() - 95)
        partial = {"size": 2, "absent": [3], "reasons": {3: "stale, -127 is --missing"}}
        await coordinator.publish(RESULTS, result(0.1 + 0.2, time=made, tag="=load", **partial))
        await until(lambda: len(values(url)) == 2, "both results")
        assert len(exported(url, "?range=day")) == 1
    dashboard.kill()

    # The coordinator has restarted too, and has never heard of agent 3.
    _, url = await start_dashboard(ringavg, *flags)
    async with heartbeats(mosquitto, {"size": 3, "joined": "1-2"}) as coordinator:
        await until(lambda: sample(url, "coordinator_up") and state(url)["latest"], "a heartbeat")
        await coordinator.publish(RESULTS, result(0.1 + 0.2, time=None, size=2, absent=[3]))
        now = state(url)
        assert now["agents"][2]["name"] == "=Küche" and now["age_s"] > 94 and not now["is_current"]
        assert (sample(url, "average_timestamp_seconds"), sample(url, "average")) == (made, None)
    _, row = exported(url)
    assert row == {
        "time": time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(made)),
        "number": "6",
        "turn": "",
        "operation": "average",
        "field": "",
        "seconds": "0.025",
        "value": "0.30000000000000004",
        "agents": "2",
        "missing": "1",
        "left_out": "agent 3 (=Küche): stale, -127 is --missing",
        "call": "'=load",
    }
    assert query(path, "PRAGMA user_version") == [(2,)]


async def test_results_leave_the_file_and_the_export_after_keep(ringavg, mosquitto, tmp_path):
    flags = ("--broker", mosquitto.url, "--history", path := tmp_path / "history.db")
    _, url = await start_dashboard(ringavg, *flags, "--keep", 1 / 86_400)
    async with heartbeats(mosquitto, {"size": 3, "joined": "1-3"}) as coordinator:
        await until(lambda: sample(url, "coordinator_up"), "a heartbeat")

        async def exports_one():
            """Each is kept for only a second, which a stalled test could miss."""
            await coordinator.publish(RESULTS, result(1, age_s=-40 * 86_400))
            return set(values(url)) == {1}

        await until(exports_one, "a result")
        await until(lambda: values(url) == [], "the pruning")
    assert query(path, "SELECT count(*) FROM results") == [(0,)]


@pytest.mark.slow
async def test_the_page_goes_on_through_damage_and_a_full_disk(ringavg, mosquitto, tmp_path):
    path = tmp_path / "history.db"
    path.write_bytes(garbage := b"last year's notes\n" * 999)
    dashboard, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--history", path)

    async def publishes(*numbers):
        for number in numbers:
            await coordinator.publish(RESULTS, result(number, number=number))

        def is_charted():
            points = json.loads(fetch(url + "chart.json"))["points"]
            return points and points[-1]["number"] == numbers[-1] == sample(url, "average")

        await until(is_charted, "the newest result")

    async with heartbeats(mosquitto, {"size": 3, "joined": "1-3"}) as coordinator:
        await until(lambda: sample(url, "coordinator_up"), "a heartbeat")
        await publishes(1)
        assert "is damaged" in state(url)["file_problem"] and path.read_bytes() == garbage
        with pytest.raises(urllib.error.HTTPError, match="503"):
            exported(url)
        path.rename(tmp_path / "notes.txt")
        await until(lambda: sample(url, "history_up"), "a new file")

        # No file of the process may grow past this size.
        process = psutil.Process(dashboard.pid)
        limits = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (path.stat().st_size, limits[1]))
        await publishes(*range(2, 301))
        await until(lambda: sample(url, "history_up") == 0, "the failure")
        assert "disk's space" in state(url)["file_problem"] and sample(url, "healthy") == 1
        assert values(url) == list(range(1, 301))
        process.rlimit(psutil.RLIMIT_FSIZE, limits)
        await dashboard.says("is written again")
        await until(lambda: sample(url, "history_up"), "the recovery")
    assert query(path, "SELECT count(*) FROM results") == [(300,)]
    assert dashboard.err.count("is damaged") == 1 and "Traceback" not in dashboard.err


def edited(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def with_text_for_a_number(path):
    """As another program might write it, with a checksum that fits."""
    query(path, """UPDATE results SET fields = '{"": "warm"}' WHERE id = 1""")
    ((_, _, _, *cells),) = query(path, "SELECT * FROM results WHERE id = 1")
    checksum = zlib.crc32(json.dumps(cells).encode())
    query(path, f"UPDATE results SET checksum = {checksum} WHERE id = 1")


@pytest.mark.parametrize(
    ("spoil", "report"),
    [
        (edited(lambda data: data[: len(data) // 2]), "is damaged"),
        (edited(lambda data: data[:1]), "is damaged"),
        (edited(lambda data: data[:8192] + bytes(8192) + data[16384:]), "is damaged"),
        (edited(lambda data: data.replace(b'"": 21.0', b'"": 91.0')), "checksum"),
        (with_text_for_a_number, "is damaged (row 1 holds no result)"),
        (lambda path: query(path, "PRAGMA user_version = 3"), "has format 3"),
        (lambda path: query(path, "PRAGMA application_id = 0"), "another program's"),
        (lambda path: query(path, "UPDATE ring SET name = 'shed'"), "that of ring 'shed'"),
    ],
    ids=["cut", "one byte", "zeroed", "a digit", "text", "later", "foreign", "other ring"],
)
@pytest.mark.parametrize("is_open", [False, True], ids=["at the start", "in use"])
def test_a_file_that_is_unfit_is_reported_and_left_as_it_is(tmp_path, spoil, report, is_open):
    path = tmp_path / "history.db"
    file = HistoryFile(path, "lab")
    assert file.write(lambda table: table.add([PLAIN._replace(number=n) for n in range(200)]))
    if not is_open:
        file.close()
        file = HistoryFile(path, "lab")
    spoil(path)
    os.utime(path, (0, 0))  # The file system's clock may not have ticked since the last write.
    spoiled = path.read_bytes()
    assert not file.write(lambda table: table.add([PLAIN._replace(number=999)]))
    file.close()
    assert report in file.problem and path.read_bytes() == spoiled


async def test_bad_flags_are_refused_with_the_cure(ringavg, tmp_path):
    for path, cure in ((tmp_path, "is no file"), (tmp_path / "no" / "h.db", "does not exist")):
        with pytest.raises(InputError, match=cure):
            HistoryFile(path, "lab")
    await ringavg("dashboard", "--keep", 7).fails(2, "--history FILE")
    await ringavg("dashboard", "--history", "h.db", "--keep", "nan").fails(2, "above 0")


def test_thinning_keeps_every_slots_peaks_and_gaps_however_the_results_arrive():
    chance, database = random.Random(1), sqlite3.connect(":memory:")
    database.executescript(SCHEMA)
    table, results = ResultTable(database), []
    for n in range(4000):
        fields = {"t": chance.gauss(21, 1), "h": chance.random()}
        missing = int(chance.random() < 0.01)
        results.append(PLAIN._replace(time=1e9 + 10 * n, number=n, missing=missing, fields=fields))
        results[-1] = results[-1]._replace(absent=str(n % 3 + 1) * missing)
    batches = [results[at : at + 37] for at in range(0, 4000, 37)]
    chance.shuffle(batches)
    for batch in batches + batches[:5]:
        table.add(batch)
    dropped = {*range(123), *chance.sample(range(4000), 1000)}
    table.drop([results[n].key for n in dropped])

    for start, level in ((1e9 + 1230, 6), (1e9 + 7777, 7), (1e9 + 30_001, level_for(9999))):
        shown, slots = list(table.thinned(start, level=level)), {}
        for one in (one for one in results if one.time >= start and one.number not in dropped):
            slots.setdefault(one.time // slot_s(level), []).append(one)
        assert shown == sorted(shown) and all(one == results[one.number] for one in shown)
        assert shown[0].time >= start and len(shown) <= 8 * (len(slots) + 4 * level)
        numbers = {one.number for one in shown}
        for slot in slots.values():
            peaks = [p(slot, key=lambda r, f=f: r.fields[f]) for p in (min, max) for f in "th"]
            assert {one.number for one in (slot[0], slot[-1], *peaks)} <= numbers
            absences = {one.absent for one in slot if one.missing}
            assert absences <= {one.absent for one in slot if one.number in numbers}


def test_names_stay_text_in_a_spreadsheet():
    changed = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "007", "1.7.0", "1e5", "TRUE", "Mar 1"]
    fields = dict.fromkeys([*changed, "volts.0", "Küche", 'a,"b"', "x;=1+1"], -1.5)
    left_out = (LeftOut(2, "=cmd;@x", "absent"),)
    one = PLAIN._replace(fields=fields, turn="(3, 1)", missing=2, absent="2,9", left_out=left_out)
    rows = list(csv.reader(as_csv([one]).splitlines()))
    plain = ["volts.0", "Küche", 'a,"b"', "x;'=1+1"]
    assert [row[4] for row in rows] == [f"'{name}" for name in changed] + plain
    who = "agent 2 (=cmd;'@x): absent; in all, agents 2,9"
    assert {(row[2], row[5], row[8]) for row in rows} == {("'(3, 1)", "-1.5", who)}
