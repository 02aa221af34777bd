"""Folders that a release's `deploy` wrote run on today's processes, and can still be changed."""

import json
import re
import ssl
import urllib.parse

import aiomqtt
import pytest
import yaml
from samples import unpack

from ringavg.protocol.errors import InputError
from support import until
from support.dashboards import sample
from support.deployed import deploy, in_folder, need_namespaces, start_unit
from support.ports import free_port
from support.processes import RINGAVG
from support.walks import ALONE, STAND_INS, run

pytestmark = pytest.mark.slow

PROGRAM = """
from ringavg import BlockingAgent

with BlockingAgent() as agent:
    for total in agent.loop(lambda ring, _: ring.sum(ring.id), 0, every=0.5):
        print("total", total)
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def settings(path):
    pairs = (line.partition("=") for line in path.read_text().splitlines())
    return {name: json.loads(value) for name, _, value in pairs}


async def start_hub(ringavg, ring):
    await start_unit(ringavg, ring / "broker").says(" running")
    for name in ("coordinator", "standby"):
        if (ring / name).exists():
            start_unit(ringavg, ring / name)


async def average_at_hub(ringavg, ring, mean):
    await start_hub(ringavg, ring)
    for agent in [start_unit(ringavg, folder) for folder in ring.glob("agent-*")]:
        assert (await agent.exits()).lines == [pytest.approx(mean)]
    status = await in_folder(ringavg, ring / "viewer", RINGAVG, "status", "--json").exits()
    assert status.lines[0]["size"] == 3
    ringavg.close()


@pytest.mark.parametrize("name", ["0.1/hosts.txt", "0.2/private.txt", "0.3/hosts.txt"])
async def test_a_ring_with_a_hub(ringavg, tmp_path, name):
    ring = unpack(name, tmp_path / "ring", free_port)
    await average_at_hub(ringavg, ring, (1 + 2 + 9) / 3)

    before = contents(ring)
    if (ring / "ca").exists():
        deploy("renew", ring)
        assert contents(ring)[ring / "broker/server.pem"] != before[ring / "broker/server.pem"]
    else:
        with pytest.raises(InputError, match=r"CA's key.*deploy hosts"):
            deploy("renew", ring)
        assert contents(ring) == before
    flags = []
    if "private" in name:
        with pytest.raises(InputError, match=r"--id 4-6.*--group-size 1"):
            deploy("add", ring)
        flags = ["--group-size", 1]
    deploy("add", ring, "--value", 50, *flags)
    deploy("remove", ring, "--id", 2)
    deploy("renew", ring, "--id", 1)
    changed = {path for path, text in contents(ring).items() if before.get(path) != text}
    assert ring / "agent-1/password" in changed
    assert not changed & {ring / "agent-3" / n for n in ("password", "ca.pem", "identity.pem")}
    # The first two were updated when an id was removed.
    deploy("update", ring)
    await average_at_hub(ringavg, ring, (1 + 9 + 50) / 3)
    for id in (1, 3, 4):
        assert (ring / f"agent-{id}/state/record.ringavg").exists()
        unit = (ring / f"agent-{id}/ringavg-agent-{id}.service").read_text()
        (directory,) = re.findall("^StateDirectory=(.*)", unit, re.M)
        assert re.findall("^WorkingDirectory=(.*)", unit, re.M) == [f"/var/lib/{directory}"]
        # What a program of 0.3 has put in its StateDirectory is still there.
        assert (directory == f"ringavg-agent-{id}") == (name.startswith("0.3") and id < 4)


async def test_a_ring_of_sensors_and_its_dashboard(ringavg, tmp_path):
    ring, web = unpack("0.2/sensors.txt", tmp_path / "ring", free_port), free_port()
    deploy("add", ring)
    deploy("remove", ring, "--id", 2)
    await start_hub(ringavg, ring)
    dashboard = start_unit(ringavg, ring / "dashboard", arguments=["--port", web])
    for folder in ring.glob("agent-*"):
        start_unit(ringavg, folder)
    await dashboard.says("the dashboard is at")
    broker = urllib.parse.urlsplit(settings(ring / "viewer/ringavg.env")["RINGAVG_BROKER"])

    def client(user):
        return aiomqtt.Client(
            broker.hostname,
            broker.port,
            tls_context=ssl.create_default_context(cafile=ring / user / "ca.pem"),
            username=user,
            password=(ring / user / "password").read_text().strip(),
        )

    async def shows_the_mean():
        for id, reading in ((1, 10), (3, 21), (4, 35)):
            async with client(f"sensor-{id}") as sensor:
                await sensor.publish(f"rooms/{id}", json.dumps({"t": reading}), qos=1)
        return sample(f"http://127.0.0.1:{web}/", "average") == pytest.approx(22)

    await until(shows_the_mean, "the mean of all three")
    async with client("home-assistant") as assistant:
        await assistant.subscribe("ringavg/default/home-assistant/average")
        await assistant.publish("homeassistant/status", "online")
        async for message in assistant.messages:
            if message.payload and float(message.payload) == pytest.approx(22):
                break


async def test_a_mesh(ringavg, tmp_path):
    ring = unpack("0.3/mesh.txt", tmp_path / "ring", free_port)

    def start(unit):
        lines = dict(line.split("=", 1) for line in unit.read_text().splitlines() if "=" in line)
        environment = settings(unit.with_name(lines["EnvironmentFile"].rpartition("/")[2]))
        words = lines["ExecStart"].split()[1:]
        return ringavg(*words, env=environment, cwd=unit.parent)

    async def averages(mean):
        for unit in ring.glob("*/ringavg-coordinator-*.service"):
            start(unit)
        for agent in [start(unit) for unit in ring.glob("*/ringavg-agent-*.service")]:
            assert await until(lambda a=agent: a.lines, "its result") == [pytest.approx(mean)]
        ringavg.close()

    await averages((1 + 2 + 9) / 3)
    with pytest.raises(InputError, match="--id"):
        deploy("renew", ring)
    deploy("add", ring, "--value", 50, "--host", f"127.0.0.1:{free_port()}")
    deploy("remove", ring, "--id", 2)
    deploy("renew", ring, "--id", 1)
    deploy("update", ring)
    await averages((1 + 9 + 50) / 3)


async def test_the_services_of_a_compose_project(ringavg, mosquitto, tmp_path):
    project = unpack("0.1/compose.txt", tmp_path / "project", free_port)
    before = contents(project)
    with pytest.raises(InputError, match="deploy hosts"):
        deploy("add", project)
    assert contents(project) == before
    deploy("update", project)
    assert (project / "docker-compose.yml.old").read_bytes() == before[
        project / "docker-compose.yml"
    ]

    def start(service):
        # Compose gives `${NAME:-default}` its default.
        given = service["environment"].items()
        environment = {name: text.rpartition(":-")[2].removesuffix("}") for name, text in given}
        if "volumes" in service:
            environment["RINGAVG_STATE_DIR"] = str(tmp_path / service["volumes"][0].split(":")[0])
        return ringavg(*service["command"], env=environment | {"RINGAVG_BROKER": mosquitto.url})

    services = yaml.safe_load((project / "docker-compose.yml").read_text())["services"]
    coordinator = start(services["coordinator"])
    for agent in [start(services[f"agent-{id}"]) for id in (1, 2, 3)]:
        assert (await agent.exits()).lines == [pytest.approx(4)]
    await coordinator.exits()
    assert len(list(tmp_path.glob("*/record.ringavg"))) == 3


@pytest.mark.parametrize("name", ["0.1/hosts.txt", "0.2/sensors.txt", "0.3/mesh.txt"])
def test_the_printed_steps_move_running_hosts_to_this_release(tmp_path, name):
    """The hosts are set up by that release's own installers. Its source is not stored."""
    need_namespaces()
    ring = unpack(name, tmp_path / "ring", free_port)
    before = contents(ring)
    (tmp_path / "new.py").write_text(PROGRAM)
    is_sensors = "sensors" in name
    steps = [
        STAND_INS,
        "mkdir ring/source/ringavg; touch ring/source/constraints.txt",
        "for script in ring/*/install.sh; do sh $script; done; mv starts earlier-starts",
        # A loop that meets an open counted call fails until systemd restarts it, which the
        # stand-in does not do.
        *([] if is_sensors else [f"logged ringavg-agent-{id} '^4.0$'" for id in (1, 2, 3)]),
        f"ringavg deploy update ring {'' if is_sensors else '--program new.py'} | follow",
        *([] if is_sensors else [f"logged ringavg-agent-{id} '^total 6'" for id in (1, 2, 3)]),
        "until [ $(ls -d /var/lib/ringavg-agent-*/state | wc -l) = 3 ]; do sleep 0.1; done",
    ]
    run("\n".join(steps), tmp_path, ALONE)
    earlier, later = (set((tmp_path / n).read_text().split()) for n in ("earlier-starts", "starts"))
    assert later == earlier - {"ringavg-broker"}
    after = contents(ring)
    secrets = [
        path for path in before if path.suffix in (".pem", ".key") or "password" in path.name
    ]
    assert secrets and all(after[path] == before[path] for path in secrets)
