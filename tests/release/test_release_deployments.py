"""Folders that a released `deploy hosts` wrote run on today's code, which still writes as much."""

import functools
import json
import signal
import ssl

import aiomqtt
import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import until
from support.dashboards import fetch
from support.deployed import in_folder, start_unit
from support.installs import RELEASES, losses
from support.ports import free_port
from support.processes import RINGAVG

SETTLED = (
    'ringavg_average{field="",ring="default"} 20',
    'ringavg_agent_reading_age_seconds{id="1",name="Room 1",',
    'ringavg_agent_reading_age_seconds{id="2",name="Room 2",',
    'ringavg_agent_stale{id="3",name="Room 3",ring="default"} 1',
    'ringavg_links{ring="default",via="direct"} 1',
)


def layout(out):
    """Each file but the source, with its mode and any settings in it."""
    found = {}
    for path in out.glob("*/*"):
        if path.parent.name != "source":
            lines = path.read_text().splitlines() if path.suffix == ".env" else []
            settings = dict(line.split("=", 1) for line in lines if line.startswith("RINGAVG_"))
            found[str(path.relative_to(out))] = {"mode": path.stat().st_mode} | settings
    return found


@pytest.fixture
def deploy(ringavg, release, tmp_path):
    """Gives the folder that a release wrote, and the port on which its broker now runs."""

    async def deploy(version, *words):
        out, today, port = tmp_path / "ring", tmp_path / "today", free_port()
        words = ("deploy", "hosts", *words, "--broker", f"mqtts://127.0.0.1:{port}", "--out")
        for process in ringavg.start(release(version).command, *words, out), ringavg(*words, today):
            await process.exits()
        assert layout(out)["agent-1/ringavg.env"]["RINGAVG_ID"]
        assert list(losses(layout(out), layout(today))) == []
        deploy.broker = start_unit(ringavg, out / "broker")
        await deploy.broker.says(" running")
        return out, port

    return deploy


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
async def test_a_plain_deployment(ringavg, deploy, version):
    out, _ = await deploy(version, 1, 2, 9, "--min-agents", 2)
    coordinator = start_unit(ringavg, out / "coordinator")
    for agent in [start_unit(ringavg, out / f"agent-{id}") for id in (1, 2, 3)]:
        assert (await agent.exits()).lines == [pytest.approx(4)]
    await until(lambda: "(3 agents, 3 rounds)" in coordinator.out, "the coordinator's line")
    status = await in_folder(ringavg, out / "viewer", RINGAVG, "status", "--json").exits()
    assert status.lines[0]["number"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
async def test_a_released_fleet_is_changed_while_its_agents_run(ringavg, release, deploy, version):
    out, _ = await deploy(version, "--size", 3, "--min-agents", 2)

    def agent(id):
        command = release(version).command, "agent", "--stdin", "--every", 0.2
        (process := in_folder(ringavg, out / f"agent-{id}", *command)).feed(10 * id)
        return process

    async def applied(*words):
        await ringavg("deploy", *words).exits()
        deploy.broker.signal(signal.SIGHUP)
        coordinator.signal(signal.SIGTERM)
        await coordinator.exits()
        return start_unit(ringavg, out / "coordinator")

    def averages(mean):
        return until(lambda: agents[0].lines[-1:] == [pytest.approx(mean)], str(mean))

    coordinator, agents = start_unit(ringavg, out / "coordinator"), [agent(id) for id in (1, 2, 3)]
    await averages(20)
    source = (out / "source" / "pyproject.toml").read_text()
    coordinator = await applied("add", out)
    assert (out / "source" / "pyproject.toml").read_text() == source
    agents.append(agent(4))
    await averages(25)
    coordinator = await applied("remove", out, "--id", 2)
    await averages(80 / 3)
    assert all(agents[at].is_running for at in (0, 2, 3))
    assert (out / "source" / "ringavg" / "coordinator" / "core" / "standby.py").exists()
    assert not (out / "source" / "ringavg" / "coordinator" / "machine.py").exists()
    await ringavg("deploy", "renew", out).fails(2, "kept no CA's key", "deploy hosts")
    await ringavg("deploy", "renew", out, "--id", 1).exits()


@pytest.mark.slow
async def test_a_private_deployment(ringavg, deploy):
    out, _ = await deploy("0.2", 1, 2, 9, "--private", "--fast", "--bound", 100)
    assert {"agent-1/identity.pem", "agent-1/roster.txt"} <= layout(out).keys()
    coordinator = start_unit(ringavg, out / "coordinator")
    for agent in [start_unit(ringavg, out / f"agent-{id}") for id in (1, 2, 3)]:
        assert (await agent.exits()).lines == [pytest.approx(4)]
    await coordinator.says("average 1: withheld")


def metrics(text):
    """Each metric's type and samples. A time or a count varies, so only its labels are kept."""
    found = {}
    for family in text_string_to_metric_families(text):
        varies = family.type == "counter" or family.name.endswith(("_seconds", "_holding_up"))
        found[family.name] = {"type": family.type} | {
            " ".join([sample.name, *map("=".join, sorted(sample.labels.items()))]): (
                None if varies else sample.value
            )
            for sample in family.samples
        }
    return found


@pytest.mark.slow
async def test_a_sensor_deployment_with_its_metrics_and_status(ringavg, release, deploy):
    sensors = ["--topic", "rooms/{id}", "--name", "Room {id}", "--field", "t", "--every", 0.2]
    ring = ["--size", 3, "--min-agents", 2, "--max-age", 600, "--unit", "C", "--home-assistant"]
    (out, port), web = await deploy("0.2", *sensors, *ring), free_port()
    released = functools.partial(in_folder, ringavg, out / "viewer", release("0.2").command)
    start_unit(ringavg, out / "coordinator")
    listen = ["--listen", "127.0.0.1:0"]
    agents = [start_unit(ringavg, out / f"agent-{id}", arguments=listen) for id in (1, 2)]
    # The third has not been upgraded, and its sensor is silent.
    agents.append(in_folder(ringavg, out / "agent-3", release("0.2").command, "agent"))
    dashboards = [
        released("dashboard", "--port", 0),
        start_unit(ringavg, out / "dashboard", arguments=["--port", web, "--history", out / "db"]),
    ]
    for agent in agents:
        await agent.says("no reading yet")
    for id, value in ((1, 10), (2, 30)):
        login = out / f"sensor-{id}"
        async with aiomqtt.Client(
            "127.0.0.1",
            port,
            tls_context=ssl.create_default_context(cafile=login / "ca.pem"),
            username=login.name,
            password=(login / "password").read_text().strip(),
        ) as sensor:
            await sensor.publish(f"rooms/{id}", json.dumps({"t": value}), qos=1)

    async def settled(dashboard):
        def has_all():
            text = fetch(url + "metrics")
            return all(line in text for line in SETTLED) and metrics(text)

        await dashboard.says("the dashboard is at")
        url = dashboard.err.split("the dashboard is at ")[1].split()[0]
        return await until(has_all, "the metrics of a settled ring")

    old, new = [await settled(dashboard) for dashboard in dashboards]
    assert old["ringavg_averages"]["type"] == "counter"
    assert list(losses(old, new)) == []

    today = in_folder(ringavg, out / "viewer", RINGAVG, "status", "--json")
    (old,), (new,) = (await released("status", "--json").exits()).lines, (await today.exits()).lines
    assert old["stale"] == [3]
    moving = {key: new[key] for key in ("number", "round", "rounds", "phase", "waiting_for")}
    assert list(losses(old | moving, new)) == []
