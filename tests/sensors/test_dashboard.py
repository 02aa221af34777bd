"""The dashboard as Chromium, a reverse proxy and Prometheus see it."""

import contextlib
import itertools
import json
import re
import signal
import subprocess
import time
import urllib.error
import urllib.parse

import pytest
from selenium.webdriver import Keys

from ringavg.dashboard.history_file import HistoryFile
from ringavg.dashboard.results import LeftOut, SeenResult
from support import ROOT, program, until
from support.browser import chromium
from support.dashboards import (
    basic,
    behind_nginx,
    exported,
    fetch,
    heartbeats,
    result,
    sample,
    start_dashboard,
)
from support.ports import free_port
from support.rings import ProcessRing

HOSTILE = '<img src=x onerror=alert(1)> "a" \\ {{ 7 }} é'
TAG = "<img src=x> load"
RESULTS = "ringavg/default/result"
# Counts the changes that a screen reader would read out, on a machine whose date is a day ahead.
WATCH_THE_STATUS = """(
    window.changes = 0, Date.now = ((now) => () => now() + 864e5)(Date.now),
    document.querySelectorAll('[role=status]').forEach((region) =>
        new MutationObserver(() => window.changes++).observe(
            region, {childList: true, subtree: true, characterData: true})))"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as opened:
        yield opened


def shows(browser, selector, text):
    return until(lambda: text in browser.text(selector), f"{text!r} in {selector}")


def repeating(ring, id, value, *flags):
    agent = ring.agent(id, None, "--every", 0.2, *flags)
    agent.feed(value)
    return agent


def hears(url):
    return until(lambda: sample(url, "coordinator_up"), "a heartbeat")


@pytest.mark.slow
async def test_behind_a_proxy_the_page_follows_an_agent_that_dies_and_returns(
    ringavg, mosquitto, browser, tmp_path
):
    ring = ProcessRing(ringavg, mosquitto.url, "--timeout", 4)
    dashboard, own = await start_dashboard(ringavg, "--broker", mosquitto.url, "--unit", "°C")
    browser.open(url := await behind_nginx(ringavg, tmp_path, own))
    await shows(browser, "#banner", "No coordinator has been heard")
    coordinator = ring.coordinator(3, "--min-agents", 2)
    repeating(ring, 1, 10, "--name", HOSTILE), repeating(ring, 2, 20)
    attic = repeating(ring, 3, 60, "--name", "Attic")
    await until(lambda: browser.texts(".field .value") == ["30"], "the average")
    await shows(browser, "#banner", "The ring is whole")
    await until(lambda: {HOSTILE, "Attic"} <= set(browser.texts("#agents bdi")), "the names")
    assert "°C" in browser.text(".field") and browser.value("document.images.length") == 0

    attic.kill()
    await shows(browser, "#banner", "Agent 3 (Attic) is absent")
    await until(lambda: browser.texts(".incomplete .value") == ["15"], "the average of the rest")
    assert re.search(r"Attic\s*absent, \d+ s", browser.text("#ring g.absent"))
    repeating(ring, 3, 90, "--name", "Attic")
    await until(lambda: browser.texts(".field .value") == ["40"], "the average of all")
    await shows(browser, "#banner", "The ring is whole")
    await shows(browser, "#notes", "Shaded")
    partial = {row["left_out"] for row in exported(url) if round(float(row["value"])) == 15}
    assert partial & {"agent 3 (Attic): absent", "agent 3 (Attic): silent"} and "" not in partial
    loaded = browser.value("performance.getEntriesByType('resource').map((one) => one.name)")
    assert loaded and all(name.startswith(url) for name in loaded)
    assert browser.complaints() == []

    coordinator.kill()
    await shows(browser, "#banner", "The coordinator is lost")
    assert browser.texts("#agents .state") == ["unknown"] * 3
    assert "not current" in browser.text(".field")
    browser.value(WATCH_THE_STATUS)
    details = browser.text("#details")
    await until(lambda: browser.text("#details") != details, "the silence to grow")
    assert browser.value("window.changes") == 0
    mosquitto.kill()
    await shows(browser, "#banner", "The broker is lost")
    dashboard.signal(signal.SIGTERM)
    await dashboard.exits(0)
    await shows(browser, "#banner", "lost the dashboard")
    assert any("502" in complaint for complaint in browser.complaints())
    assert re.search(r"was made \d+ s ago", browser.text("#notes"))


@pytest.mark.slow
async def test_last_nights_point_is_read_by_pointer_keyboard_and_touch(ringavg, mosquitto, browser):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--unit", "°C")
    notes = [{"id": 2, "name": "Hall", "reason": "999 is outside --range"}]
    status = {"size": 5, "joined": "1-5", "stale": "2", "notes": notes, "noted": 1}
    night = time.time() - 36_000
    async with heartbeats(mosquitto, status) as coordinator:
        await hears(url)
        peak = {"size": 4, "absent": [2], "time": night, "turn": 41}
        peak["reasons"] = {2: "stale, 999 is outside --range"}
        for message in (
            result(5, age_s=3 * 86_400, size=5),
            result(20, age_s=72_000, size=5),
            result(31.25, **peak),
            result(21, age_s=60, size=5),
        ):
            await coordinator.publish(RESULTS, message)
        # The ring grows, and two agents report too late for the next result.
        status |= {"size": 6, "joined": "1-6", "stale": ""}
        await until(lambda: sample(url, "ring_size") == 6, "the sixth")
        late = {"size": 4, "absent": [5, 6], "reasons": {5: "absent", 6: "late"}, "turn": [42, 0]}
        await coordinator.publish(RESULTS, result(22, **late))
        browser.open(url, width=360, theme="dark")
        await shows(browser, "#banner", "The latest average is partial")
        assert browser.text(".field h2") == "Average (only 4 of 6 agents)"
        await shows(browser, "#notes", "agent 5 (absent); agent 6 (late)")
        assert "of turn (42, 0)" in browser.text("#notes") and sample(url, "healthy") == 0

        def has_points(count):
            found = "document.querySelector('.field .plot').ariaValueMax"
            return until(lambda: browser.value(found) == str(count), f"{count} points")

        await has_points(2)
        for name, count in (("week", 5), ("day", 4), ("all", 5), ("day", 4)):
            browser.click(f"[value={name}]")
            await has_points(count)
        shade = browser.value("document.querySelector('.field .partial').getAttribute('d')")
        assert shade.count("M") == 2

        def readout():
            return browser.texts(".field .readout:not([hidden]) p")

        clock = "new Date(arguments[0]).toLocaleTimeString()"
        (curve,) = browser.boxes(".field .curve:not(.ends)")
        top = (curve["left"] + curve["width"] / 2, curve["top"])
        browser.hover(*top)
        value, when, who, without = by_pointer = readout()
        assert (value, who) == ("31.25 °C", "Turn 41, 4 of 5 agents")
        assert without == "Without Hall (stale, 999 is outside --range)"
        assert when.split()[-2] == browser.value(clock, night * 1000).split()[-2]
        (box,) = browser.boxes(".field .readout")
        assert 0 <= box["left"] < box["right"] <= 360
        browser.hover(0, 0)
        assert readout() == []

        browser.press(*[Keys.TAB] * 5)
        assert readout()[0] == "22 °C"
        browser.press(Keys.HOME, Keys.RIGHT)
        assert readout() == by_pointer
        await coordinator.publish(RESULTS, result(23, size=6))
        await shows(browser, "#banner", "The ring is whole")
        assert "31.25 °C" in browser.value("document.activeElement.ariaValueText")
        browser.press(Keys.ESCAPE)
        assert readout() == [] and browser.text(".field h2") == "Average"

        (curve,) = browser.boxes(".field .curve:not(.ends)")
        browser.tap(curve["left"] + curve["width"] / 2, curve["top"])
        await until(lambda: readout() == by_pointer, "the touched point")
        assert browser.value("document.documentElement.scrollWidth") <= 360
        assert browser.complaints() == []


@pytest.mark.slow
async def test_each_call_has_a_panel_and_a_finished_job_is_no_alarm(ringavg, mosquitto, browser):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--unit", f"{TAG}=kW")
    status = {"size": 3, "joined": "1-3", "loop": {"version": 41, "steps_per_s": 10}}
    async with heartbeats(mosquitto, status) as coordinator:
        await hears(url)
        for message in (
            result(7, turn=[1, 0], operation="median", age_s=600, number=1),
            result(20, turn=[4, 0], tag=TAG, number=2),
            result({"t": 3}, turn=[4, 1], operation="max", number=3),
        ):
            await coordinator.publish(RESULTS, message)
        browser.open(url)
        await until(lambda: len(browser.boxes(".field .curve:not(.ends)")) == 3, "three charts")
        titles = [f"Average · {TAG}", "Max · call 2 · t", "Median (not current)"]
        await until(lambda: browser.texts(".field h2") == titles, "their titles")
        assert browser.value("document.images.length") == 0
        assert browser.texts(".field .heading > span") == ["20 kW", "3", "7"]
        assert browser.text(".loop .heading > span") == "41 · 10 steps a second"

        status |= {
            "left_out": "2",
            "notes": [{"id": 2, "reason": "skipped, it is cold"}],
            "noted": 1,
        }
        await shows(browser, "#banner", "Agent 2: skipped, it is cold")
        assert browser.texts("#agents .state") == ["skipped", "up", "up"]
        status["failure"] = {"what": "step", "message": "too few", "number": 4}
        await shows(browser, "#banner.silent", "The latest step failed")
        status |= {"failure": None, "finished": True, "joined": "", "left_out": ""}
        await shows(browser, "#banner.finished", "The job has finished")
        assert len(browser.texts(".outdated")) == 3 and "(!)" not in browser.value("document.title")
        assert browser.complaints() == []


@pytest.mark.slow
async def test_in_a_week_any_absence_is_named_and_can_be_zoomed_into(
    ringavg, mosquitto, browser, tmp_path
):
    """The attic missed one result and the hall the next. Later the dashboard was off for a day."""
    plain = SeenResult(0, 0, None, "average", False, False, 0.02, 5, 0, "", (), {})
    first = time.time() - 6.9 * 86_400
    week = [
        plain._replace(time=first + 200 * n, number=n, fields={"": 20 + n % 7}) for n in range(2900)
    ]
    for n, id, name in ((1000, 2, "Attic"), (1001, 3, "Hall")):
        left_out = (LeftOut(id, name, "late"),)
        week[n] = week[n]._replace(size=4, missing=1, absent=str(id), left_out=left_out)
    week[2000:2433] = [week[2432]._replace(listened_s=10.0)]
    with contextlib.closing(HistoryFile(path := tmp_path / "history.db", "default")) as file:
        assert file.write(lambda table: table.add(week))
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--history", path)
    browser.open(url + "#week")
    await shows(browser, "#notes", "Grey: the dashboard was not listening")
    (chart,), (grey,) = browser.boxes(".field .chart"), browser.boxes(".field .unheard")
    assert 0.11 < grey["width"] / chart["width"] < 0.15
    assert all(box["height"] >= 44 for box in browser.boxes("#controls button"))

    (shade,) = browser.boxes(".field .partial")
    x = shade["left"] + shade["width"] / 2
    for share in (0.02, 0.5, 0.98):
        browser.hover(x, shade["top"] + share * shade["height"])
        assert {"Attic (late)", "Hall (late)"} <= set(browser.texts(".field .readout bdi"))

    def zoomed_hours():
        start, end = map(float, browser.value("location.hash").split("/")[1].split("-"))
        assert start < week[1000].time < end
        return (end - start) / 3600

    browser.drag(x - 10, shade["top"] + 9, x + 10)
    assert 5 < (hours := zoomed_hours()) < 8
    await until(lambda: browser.boxes(".field .partial")[0]["width"] > 6, "the finer chart")
    link = browser.value("document.getElementById('export').search")
    assert len(exported(url, link)) == pytest.approx(hours * 18, abs=1)
    browser.click("#zoom-in")
    assert zoomed_hours() == pytest.approx(hours / 4, rel=0.01)
    await until(lambda: browser.boxes(".field .partial")[0]["width"] > 24, "the finest chart")
    browser.click("#zoom-out")
    assert zoomed_hours() == pytest.approx(hours, rel=0.01) and browser.complaints() == []


@pytest.mark.slow
async def test_a_private_ring_of_200_on_a_phone(ringavg, mosquitto, browser):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    notes = [{"id": id, "name": f"{id}" + "W" * 60} for id in range(1, 201)]
    links = {"direct": 1, "relayed": 1, "direct_pairs": [[1, 2]], "relayed_pairs": [[1, 100]]}
    status = {"size": 200, "joined": "1-199", "stale": "50", "waiting_for": "50", "phase": "input"}
    status |= {"private": True, "links": links, "notes": notes, "noted": 200}
    async with heartbeats(mosquitto, status) as coordinator:
        browser.open(url, width=360)
        await shows(browser, "#banner", "Average 7 is waiting for agent 50 (50WW")
        await coordinator.publish(RESULTS, result(None, withheld=True))
        await shows(browser, "#results", "Only the agents know the result")
        assert browser.texts(".minor .value") == ["25"]
        assert browser.texts("#agents .state") == ["stale", "absent", *["up"] * 198]
        assert [
            len(browser.texts(f"#ring .{kind}")) for kind in ("node", "link", "halo", "remark")
        ] == [200, 2, 1, 2]
        assert all(0 <= box["left"] < box["right"] <= 360 for box in browser.boxes("#ring text"))
        assert browser.value("document.documentElement.scrollWidth") <= 360
        assert "ringavg_average{" not in fetch(url + "metrics")

        status |= {"size": 40, "joined": "1-40", "stale": "1-4,12-13,40", "waiting_for": ""}
        status |= {"needed": 34, "links": None, "noted": 40}
        status["notes"] = [{"id": id, "name": f"Room {id}"} for id in range(1, 41)]
        status["notes"][2]["reason"] = HOSTILE
        await shows(browser, "#banner", "33 agents are up and an average needs 34, so 1 more would")
        assert browser.texts("#agents .reason") == [HOSTILE] and HOSTILE in browser.text("#banner")
        labels = {text.split()[0] for text in browser.texts("#ring .label")}
        assert labels == {"1", "2", "3", "4", "12", "13", "40"}
        for a, b in itertools.combinations(browser.boxes("#ring .label"), 2):
            is_apart = a["right"] <= b["left"] or b["right"] <= a["left"]
            assert is_apart or abs(a["top"] - b["top"]) >= 14
        assert all(0 <= box["left"] < box["right"] <= 360 for box in browser.boxes("#ring text"))


@pytest.mark.slow
async def test_a_private_rings_groups_and_whom_an_absence_strands(ringavg, mosquitto, browser):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    status = {"size": 10, "joined": "1-10", "stale": "6", "needed": 6, "private": True}
    status |= {"group_size": 3, "stranded": "5,7", "notes": [{"id": 6, "name": "Hall"}], "noted": 1}
    async with heartbeats(mosquitto, status):
        browser.open(url)
        await shows(browser, "#banner", "Agents 5, 7 are left out")
        assert "its group lacks agent 6 (Hall)" in browser.text("#agents .left-out .reason")
        assert browser.texts("#agents .state") == ["stranded", "stale", "stranded", *["up"] * 7]
        assert "group 8\N{EN DASH}10" in browser.text('#agents [data-id="9"]')
        assert len(browser.boxes("#ring .band")) == 3
        assert browser.complaints() == []


@pytest.mark.slow
async def test_a_kiosk_logs_in_by_its_address(ringavg, mosquitto, browser, tmp_path):
    (login := tmp_path / "login").write_text("kiosk:s3cret\n")
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--login", login)
    async with heartbeats(mosquitto, {"size": 3, "joined": "1-3"}) as coordinator:
        browser.open(url.replace("//", "//kiosk:s3cret@"))
        await until(lambda: browser.texts("#agents .state") == ["up"] * 3, "the agents")
        await coordinator.publish(RESULTS, result(22))
        await until(lambda: browser.texts(".field .value") == ["22"], "the average")


@pytest.mark.slow
async def test_prometheus_scrapes_it_and_gets_no_outdated_average(ringavg, mosquitto, tmp_path):
    port, config = free_port(), tmp_path / "prometheus.yml"
    (login := tmp_path / "login").write_text("prometheus:s3cret\n")
    dashboard, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--login", login)
    targets = [{"targets": [url.split("/")[2]]}]
    job = {"job_name": "ringavg", "scrape_interval": "200ms", "static_configs": targets}
    job["basic_auth"] = {"username": "prometheus", "password": "s3cret"}
    # The manual's alert, without its wait.
    manual = (ROOT / "docs" / "dashboard.md").read_text()
    (tmp_path / "alerts.yml").write_text(
        re.search(r"^groups:.*?(?= +for:)", manual, re.M | re.S)[0]
    )
    rules = {"global": {"evaluation_interval": "200ms"}, "rule_files": ["alerts.yml"]}
    config.write_text(json.dumps(rules | {"scrape_configs": [job]}))
    ringavg.start(
        program("prometheus"),
        f"--config.file={config}",
        f"--web.listen-address=127.0.0.1:{port}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
    )
    ring = ProcessRing(ringavg, mosquitto.url)
    ring.coordinator(2)
    repeating(ring, 1, '{"kw": 1, "volts": [230]}', "--name", HOSTILE)
    second = repeating(ring, 2, '{"kw": 4, "volts": [234]}')

    def query(expression, label):
        with contextlib.suppress(OSError):
            words = urllib.parse.urlencode({"query": expression})
            found = json.loads(fetch(f"http://127.0.0.1:{port}/api/v1/query?{words}"))
            return {r["metric"].get(label): float(r["value"][1]) for r in found["data"]["result"]}
        return None

    def without_average(metric, label):
        """Both from one scrape, since a scrape that times out withdraws every metric."""
        return query(f"ringavg_{metric} unless on (ring) ringavg_average", label)

    averages = ('ringavg_average{ring="default"}', "field")
    await until(lambda: query(*averages) == {"kw": 2.5, "volts.0": 232}, "the averages")
    await until(lambda: query("ringavg_agent_up", "name") == {HOSTILE: 1, None: 1}, "the agents")
    lint = [program("promtool"), "check", "metrics"]
    metrics = fetch(url + "metrics", Authorization=basic("prometheus:s3cret"))
    checked = subprocess.run(lint, input=metrics, text=True, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    alerts = ('ALERTS{alertstate="firing"}', "alertname")
    await until(lambda: query("ringavg_healthy", "ring") == {"default": 1}, "a healthy ring")
    await until(lambda: query(*alerts) == {}, "no alert")

    second.feed('{"kw": 4, "volts": [234, 1]}')
    await until(lambda: without_average("ring_whole", "ring") == {"default": 1}, "a failure")
    await until(lambda: query(*alerts), "failing averages to alert")
    check = ringavg("status", "--check", *ring.flags)
    await check.fails(1, "is not healthy: the latest average failed")
    second.feed('{"kw": 6, "volts": [234]}')
    await until(lambda: query(*averages).get("kw") == 3.5 and not query(*alerts), "the recovery")

    second.kill()
    await until(lambda: without_average("agent_up", "id") == {"1": 1, "2": 0}, "the withdrawal")
    await until(lambda: without_average("agent_holding_up", "id") == {"1": 0, "2": 1}, "the holder")
    dashboard.kill()
    await until(lambda: query("ringavg_healthy", "ring") == {} and query(*alerts), "an alert")


async def test_it_listens_on_loopback_and_outlasts_bad_messages(ringavg, mosquitto):
    dashboard, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    assert [host for host, _ in dashboard.listening()] == ["127.0.0.1"]
    for path, headers, code in (
        ("", {"Host": "elsewhere.example"}, 403),
        ("__init__.py", {}, 404),
        ("history.csv", {"Host": "elsewhere.example"}, 403),
        ("history.csv?range=year", {}, 400),
    ):
        with pytest.raises(urllib.error.HTTPError, match=str(code)):
            fetch(url + path, **headers)
    taken = ringavg("dashboard", "--broker", mosquitto.url, "--port", url.split(":")[2][:-1])
    await taken.fails(1, "in use", "--port")

    async with heartbeats(mosquitto, {"size": 3, "joined": "1-3"}) as coordinator:
        await until(lambda: 'ring_whole{ring="default"} 1' in fetch(url + "metrics"), "a beat")
        bad = [b"\xff", "[" * 9999, "{}", result(float("nan")), result(10**400), result("text")]
        for payload in [*bad, result(9, operation="sum")]:
            for topic in ("from/coordinator/to/all", "result"):
                await coordinator.publish(f"ringavg/default/{topic}", payload)
        await until(lambda: '"operation": "sum"' in fetch(url + "chart.json"), "the sum")
        numbers = [(row["field"], row["value"]) for row in exported(url) if row["value"]]
        assert numbers == [("", "9.0")]
        assert "ringavg_average{" not in fetch(url + "metrics")
    assert "Traceback" not in dashboard.err
