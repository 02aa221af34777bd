"""No jump of a clock erases or hides a result, and the file stays bounded.

The clocks are the test's, so that months pass in a moment. The file is real.
"""

import contextlib
import json
import math
import re
import sqlite3
import time

import pytest

from ringavg.dashboard.history import History
from ringavg.dashboard.history_file import HistoryFile
from ringavg.dashboard.monitor import RingMonitor
from ringavg.dashboard.units import Units
from ringavg.transport.mqtt.topics import Topics
from support import until
from support.browser import chromium
from support.dashboards import heartbeats, result, sample, start_dashboard

HOUR, DAY = 3600, 86_400
START = 1.8e9
JUMPS = {"40 days ahead": 40 * DAY, "40 days back": -40 * DAY, "to 1970": -START}


class Site:
    """A dashboard and a coordinator whose averages count up from 1."""

    def __init__(self, monkeypatch, path):
        self.path, self.elapsed_s, self.count = path, 0.0, 0
        self.error_s = {"dashboard": 0, "coordinator": 0, "monotonic": 0}
        monkeypatch.setattr(
            time, "time", lambda: START + self.elapsed_s + self.error_s["dashboard"]
        )
        monkeypatch.setattr(time, "monotonic", lambda: self.elapsed_s + self.error_s["monotonic"])

    @contextlib.asynccontextmanager
    async def dashboard(self, keep_s=None, has_file=True):
        self.history = History(HistoryFile(self.path, "default") if has_file else None, keep_s)
        self.monitor = RingMonitor(Topics("default"), Units([]), self.history.record)
        await self.history.recall(self.monitor)
        await self.passes(0)
        try:
            yield
        finally:
            self.history.close(self.monitor)

    async def passes(self, seconds):
        self.elapsed_s += seconds
        await self.history.store(self.monitor)

    def tell(self, **fields):
        self.count += 1
        date = START + self.elapsed_s + self.error_s["coordinator"]
        fields = {"average": self.count, "number": self.count, "time": date} | fields
        self.monitor.take("ringavg/default/result", result(**fields).encode())

    async def averages(self, count, every_s=60):
        for _ in range(count):
            self.elapsed_s += every_s
            self.tell()
            await self.passes(0)

    async def exported(self, span_s=math.inf):
        return sorted([r.fields[""] async for page in self.history.pages(span_s) for r in page])

    async def charted(self, span_s=math.inf):
        points = json.loads(await self.history.chart(span_s))["points"]
        return sorted(point["fields"][""] for point in points)

    def query(self, statement):
        with contextlib.closing(sqlite3.connect(self.path)) as database, database:
            return [row[0] for row in database.execute(statement)]

    @property
    def stored(self):
        return sorted(json.loads(text)[""] for text in self.query("SELECT fields FROM results"))


@pytest.fixture
def site(monkeypatch, tmp_path):
    return Site(monkeypatch, tmp_path / "history.db")


def up_to(last, first=1):
    return list(range(first, last + 1))


@pytest.mark.parametrize("jump", JUMPS)
@pytest.mark.parametrize("clocks", ["dashboard", "coordinator", "dashboard coordinator"])
async def test_a_jump_erases_nothing_while_it_lasts_at_a_restart_or_after(site, clocks, jump):
    async with site.dashboard():
        await site.averages(5)
        site.error_s |= dict.fromkeys(clocks.split(), JUMPS[jump])
        await site.averages(2)
        assert await site.exported() == up_to(7)
    async with site.dashboard():
        await site.averages(1)
        assert await site.exported() == up_to(8)
        assert {6, 7, 8} <= set(await site.charted(HOUR))
        assert {1, 5, 6, 8} <= set(await site.charted())
        site.error_s |= dict.fromkeys(clocks.split(), 0)
        await site.averages(2)
    async with site.dashboard():
        assert site.monitor.results.latest.number == 10
        hour = up_to(10) if clocks == "dashboard" else [*up_to(5), 9, 10]
        assert await site.charted(HOUR) == await site.exported(HOUR) == hour
        assert await site.exported() == site.stored == up_to(10)


@pytest.mark.parametrize("jump", JUMPS)
async def test_the_dashboards_clock_changes_no_range_and_ages_no_new_result(site, jump):
    async with site.dashboard():
        await site.averages(5, every_s=1000)
        site.error_s["dashboard"] = JUMPS[jump]
        await site.passes(2)
        assert await site.charted(HOUR) == await site.exported(HOUR) == [2, 3, 4, 5]
        await site.averages(1)
        assert site.monitor.results.age_s == 0
        await site.passes(HOUR + 1)
        assert await site.charted(HOUR) == [] and await site.exported(DAY) == up_to(6)


async def test_a_jump_of_the_monotonic_clock_erases_nothing(site):
    async with site.dashboard():
        await site.averages(3)
        site.error_s["monotonic"] = 95 * 365 * DAY
        await site.averages(1)
    assert site.stored == up_to(4)


async def test_one_wrong_date_does_not_thin_the_chart_of_the_rest(site):
    async with site.dashboard():
        site.tell(time=0)
        await site.averages(20, every_s=2 * HOUR)
        assert await site.charted() == up_to(21)


@pytest.mark.parametrize("jump", [40 * DAY, -40 * DAY])
async def test_results_leave_in_the_order_of_arrival_whatever_their_dates(site, jump):
    async with site.dashboard(keep_s=HOUR):
        for error_s in (0, jump, 0):
            site.error_s |= {"dashboard": error_s, "coordinator": error_s}
            await site.averages(12, every_s=360)
            # The last hour has 10, and a result may stay until the next mark.
            assert site.stored in [up_to(site.count, site.count - n) for n in (10, 11)]
            assert await site.exported() == site.stored
    assert len(site.query("SELECT * FROM marks")) <= 12


async def test_a_file_stays_bounded_though_every_run_is_short(site):
    for _ in range(20):
        async with site.dashboard(keep_s=60):
            await site.averages(2, every_s=5)
    assert site.stored[-12:] == up_to(40, 29) and len(site.stored) <= 24


async def test_the_time_that_no_dashboard_ran_does_not_count(site):
    async with site.dashboard():
        await site.averages(3)
    site.elapsed_s += 400 * DAY
    async with site.dashboard():
        await site.averages(3)
    assert site.stored == up_to(6)


async def test_a_result_tells_for_how_long_the_dashboard_had_listened(site):
    async with site.dashboard():
        for _ in range(2):
            site.monitor.is_connected = True
            await site.averages(2)
            site.monitor.is_connected = False
            await site.passes(HOUR)
    assert site.query("SELECT listened_s FROM results") == [60, None, 60, None]


async def test_a_forgotten_keep_erases_nothing_and_a_shorter_one_does(site):
    async with site.dashboard(keep_s=90 * DAY):
        await site.averages(20, every_s=600)
    async with site.dashboard():
        await site.averages(1, every_s=600)
    assert site.stored == up_to(21)
    assert site.query("SELECT DISTINCT keep_s FROM marks") == [90 * DAY]
    async with site.dashboard(keep_s=HOUR):
        assert site.stored == up_to(21, 15)


async def test_a_damaged_mark_erases_nothing(site):
    async with site.dashboard():
        await site.averages(3)
    site.query("UPDATE marks SET uptime_s = uptime_s + 1e9")
    async with site.dashboard():
        assert "is damaged" in site.history.file.problem
    assert site.stored == up_to(3)


async def test_a_date_and_number_that_come_twice_are_two_results(site):
    for _ in range(2):
        async with site.dashboard():
            # The second shows that the tag is a name, so the first is stored again.
            site.tell(time=START, number=1, tag="L1")
            await site.passes(0)
            site.tell(time=START, number=1, tag="L1")
            await site.passes(0)
            assert await site.exported() == up_to(site.count)
    assert site.stored == up_to(4) and site.query("SELECT call FROM results") == ["L1"] * 4


async def test_a_full_memory_keeps_the_newest_after_the_clock_was_set_back(site):
    wide = {f"room {n}": 0.1 * n for n in range(255)}
    async with site.dashboard(has_file=False):
        for error_s in (0, -DAY):
            site.error_s["coordinator"] = error_s
            for _ in range(300):
                site.elapsed_s += 0.01
                site.tell(average=wide | {"": site.count + 1})
            await site.passes(0)
        kept = await site.exported()
    assert 100 < len(kept) < 600 and kept == up_to(600, 601 - len(kept))


async def test_a_file_that_was_locked_loses_no_name_and_no_waiting_result(site):
    async with site.dashboard():
        await site.averages(1)
    site.query("INSERT INTO names VALUES (2, 'Hall')")
    with contextlib.closing(sqlite3.connect(site.path)) as backup:
        backup.execute("BEGIN EXCLUSIVE")
        async with site.dashboard():
            site.tell()
            await site.passes(0)
            assert "locked" in site.history.file.problem
            backup.rollback()
    assert site.stored == [1, 2] and site.query("SELECT name FROM names") == ["Hall"]


@pytest.mark.slow
async def test_wrong_dates_squeeze_no_chart(ringavg, mosquitto, tmp_path):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    # The coordinator is a year behind the dashboard. Twice it was briefly far off even from that.
    ages_s = [365 * DAY + age_s for age_s in (*range(14 * DAY, HOUR, -DAY), 1800, 900, 0)]
    messages = [result(20 + n % 5, age_s, number=n) for n, age_s in enumerate(ages_s)]
    messages[5:5] = [result(21, time=5), result(22, age_s=-3650 * DAY)]
    async with heartbeats(mosquitto, {"size": 3, "joined": "1-3"}) as coordinator:
        await until(lambda: sample(url, "coordinator_up"), "a heartbeat")
        for message in messages:
            await coordinator.publish("ringavg/default/result", message)

        async def curve_of(count):
            """Where the points are drawn, as shares of the chart's width."""
            found = "document.querySelector('.field .plot')?.ariaValueMax"
            await until(lambda: browser.value(found) == str(count), f"{count} points")
            path = browser.value("document.querySelector('.field .curve').getAttribute('d')")
            (box,) = browser.boxes(".field .chart")
            return [float(x) / box["width"] for x in re.findall(r"([\d.]+),", path)]

        with chromium(tmp_path / "chromium") as browser:
            browser.open(url)
            first, _, last = await curve_of(3)
            assert last - first > 0.8
            browser.click("[value=all]")
            _, first, *_, last, _ = await curve_of(len(messages))
            assert last - first > 0.25 and re.search("19(69|70)", browser.text(".field .chart"))
            assert browser.complaints() == []
