"""The dashboard as Chromium, Prometheus and an MQTT client see it."""

import contextlib
import json
import re
import signal
import subprocess
import urllib.error
import urllib.parse

import aiomqtt
import pytest

from ringavg.cli.dashboard.units import Units
from ringavg.cli.dashboard.watch import Watch
from ringavg.transport.mqtt.topics import Topics
from support import program, until
from support.browser import chromium
from support.dashboards import fetch, heartbeats, start_dashboard
from support.ports import free_port
from support.rings import ProcessRing

HOSTILE = '<img src=x onerror=alert(1)> "a" \\ {{ 7 }} é'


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


def result(average, **more):
    return json.dumps({"number": 6, "average": average, "size": 3, "seconds": 0.025} | more)


@pytest.mark.slow
async def test_the_page_follows_an_agent_that_dies_and_returns(ringavg, mosquitto, browser):
    ring = ProcessRing(ringavg, mosquitto.url, "--timeout", 4)
    dashboard, url = await start_dashboard(ringavg, "--broker", mosquitto.url, "--unit", "°C")
    browser.open(url)
    await shows(browser, "#banner", "No coordinator has been heard")
    coordinator = ring.coordinator(3, "--min-agents", 2)
    repeating(ring, 1, 10, "--name", HOSTILE), repeating(ring, 2, 20)
    attic = repeating(ring, 3, 60, "--name", "Attic")
    await until(lambda: browser.texts(".field .value") == ["30"], "the average")
    await shows(browser, "#banner", "The ring is whole")
    assert "°C" in browser.text(".field") and HOSTILE in browser.texts("#agents bdi")
    assert browser.value("document.images.length") == 0

    attic.kill()
    await shows(browser, "#banner", "Agent 3 (Attic) is absent")
    await until(lambda: browser.texts(".field .value") == ["15"], "the average of the rest")
    assert re.search(r"Attic\s*absent, \d+ s", browser.text("#ring g.absent"))
    repeating(ring, 3, 90, "--name", "Attic")
    await until(lambda: browser.texts(".field .value") == ["40"], "the average of all")
    await shows(browser, "#banner", "The ring is whole")
    assert browser.value("document.querySelector('.field .partial').getAttribute('d')")
    loaded = browser.value("performance.getEntriesByType('resource').map((one) => one.name)")
    assert loaded and all(name.startswith(url) for name in loaded)
    assert browser.complaints() == []

    coordinator.kill()
    await shows(browser, "#banner", "The coordinator is lost")
    assert browser.texts("#agents .state") == ["unknown"] * 3
    assert "not current" in browser.text(".field")
    mosquitto.kill()
    await shows(browser, "#banner", "The broker is lost")
    dashboard.signal(signal.SIGTERM)
    await dashboard.exits(0)
    await shows(browser, "#banner", "lost the dashboard")


async def test_a_private_ring_of_200_on_a_phone(ringavg, mosquitto, browser):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    notes = [{"id": id, "name": f"{id}" + "W" * 60} for id in range(1, 201)]
    links = {"direct": 1, "relayed": 1, "direct_pairs": [[1, 2]], "relayed_pairs": [[1, 100]]}
    status = {"size": 200, "joined": "1-199", "stale": "50", "waiting_for": "50", "phase": "input"}
    status |= {"private": True, "links": links, "notes": notes, "noted": 200}
    async with heartbeats(mosquitto, status) as coordinator:
        browser.open(url, width=360)
        await shows(browser, "#banner", "Average 7 is waiting for agent 50 (50WW")
        await coordinator.publish("ringavg/default/result", result(None, withheld=True))
        await shows(browser, "#results", "Only the agents know the result")
        assert browser.texts(".minor .value") == ["25"]
        assert browser.texts("#agents .state") == ["stale", "absent", *["up"] * 198]
        assert [
            len(browser.texts(f"#ring .{kind}")) for kind in ("node", "link", "halo", "remark")
        ] == [200, 2, 1, 2]
        edges = "[...document.querySelectorAll('#ring text')].map((t) => t.getBoundingClientRect())"
        assert all(0 <= box["left"] < box["right"] <= 360 for box in browser.value(edges))
        assert browser.value("document.documentElement.scrollWidth") <= 360
        assert "ringavg_average{" not in fetch(url + "metrics")


@pytest.mark.slow
async def test_prometheus_scrapes_it_and_gets_no_outdated_average(ringavg, mosquitto, tmp_path):
    port, config = free_port(), tmp_path / "prometheus.yml"
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    targets = [{"targets": [url.split("/")[2]]}]
    job = {"job_name": "ring", "scrape_interval": "200ms", "static_configs": targets}
    config.write_text(json.dumps({"scrape_configs": [job]}))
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

    averages = ('ringavg_average{ring="default"}', "field")
    await until(lambda: query(*averages) == {"kw": 2.5, "volts.0": 232}, "the averages")
    await until(lambda: query("ringavg_agent_up", "name") == {HOSTILE: 1, None: 1}, "the agents")
    lint = [program("promtool"), "check", "metrics"]
    checked = subprocess.run(lint, input=fetch(url + "metrics"), text=True, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    second.kill()
    await until(lambda: query(*averages) == {}, "the average to be withdrawn")
    assert query("ringavg_agent_up", "id") == {"1": 1, "2": 0}
    assert query("ringavg_agent_holding_up", "id") == {"1": 0, "2": 1}


async def test_home_assistant_is_told_and_told_again_after_a_restart(ringavg, mosquitto):
    flags = ("--broker", mosquitto.url, "--home-assistant", "--unit", "°C", "--unit", "R H=%")
    dashboard, _ = await start_dashboard(ringavg, *flags)
    status = {"size": 3, "joined": "1-2", "stale": "2", "notes": [{"id": 1, "name": HOSTILE}]}

    async def entities():
        """Each entity's state and unit by name, from what is retained, as Home Assistant reads."""
        async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
            await client.subscribe([("homeassistant/#", 0), ("ringavg/+/home-assistant/#", 0)])
            await client.unsubscribe("homeassistant/#")
            messages = [await anext(client.messages) for _ in range(len(client.messages))]
        held, found = {m.topic.value: m.payload.decode() for m in messages if m.retain}, {}
        for topic in [topic for topic in held if topic.startswith("homeassistant/")]:
            assert re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", topic, re.A)
            config = json.loads(held[topic])
            is_available = all(held.get(a["topic"]) == "online" for a in config["availability"])
            state = held.get(config["state_topic"]) if is_available else "unavailable"
            found[config["name"]] = state + config.get("unit_of_measurement", "")
        return found

    expected = {
        "Ring": "ON",
        "Agents in the average": "3",
        "Average t": "20.5°C",
        "Average R H": "40.0%",
        f"Agent 1 ({HOSTILE})": "up",
        "Agent 2": "stale",
        "Agent 3": "absent",
    }

    async def is_told(coordinator):
        await coordinator.publish("ringavg/default/result", result({"t": 20.5, "R H": 40}))
        return await entities() == expected

    async def is_unavailable():
        return all(state.startswith("unavailable") for state in (await entities()).values())

    for is_restarted in (False, True):
        if is_restarted:
            mosquitto.kill()
            await mosquitto.start()
        async with heartbeats(mosquitto, status | {"noted": 1}) as coordinator:
            await until(lambda: is_told(coordinator), "every entity")
    dashboard.kill()
    await until(is_unavailable, "the will")


async def test_it_listens_on_loopback_and_outlasts_bad_messages(ringavg, mosquitto):
    dashboard, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    assert [host for host, _ in dashboard.listening()] == ["127.0.0.1"]
    for path, headers, code in (("", {"Host": "elsewhere.example"}, 403), ("watch.py", {}, 404)):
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
        await until(lambda: '"operation": "sum"' in fetch(url + "state.json"), "the sum")
        history = json.loads(fetch(url + "state.json"))["history"]
        assert [one["fields"] for one in history if one["fields"]] == [{"": 9}]
        assert "ringavg_average{" not in fetch(url + "metrics")
    assert "Traceback" not in dashboard.err


async def test_a_released_ring_is_shown_too(ringavg, mosquitto, released):
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    ringavg.start(
        released.command, "coordinator", "--size", 1, "--forever", "--broker", mosquitto.url
    )
    await until(lambda: 'coordinator_up{ring="default"} 1' in fetch(url + "metrics"), "a beat")
    await ProcessRing(ringavg, mosquitto.url).agent(1, 2.5).exits()
    await until(lambda: 'average{field="",ring="default"} 2.5' in fetch(url + "metrics"), "2.5")


def test_a_result_that_a_new_coordinator_publishes_again_counts_once():
    topics = Topics("lab")
    watch, first = Watch(topics, Units([])), {"number": 7, "average": 1.5, "size": 3}
    for fields in ({"time": 1e9, "seconds": 0.2}, {"time": None, "seconds": 0.1}):
        watch.take(topics.result, json.dumps(first | fields).encode())
    assert (watch.committed, watch.latest.time) == (1, 1e9)
    watch.take(topics.result, json.dumps(first | {"time": 2e9, "seconds": 0.3}).encode())
    assert watch.committed == 2
