"""The output of `deploy hosts`, run unchanged."""

import asyncio
import contextlib
import json
import ssl

import aiomqtt
import pytest

from support import brokers, until
from support.dashboards import exported, fetch
from support.deployed import AWKWARD, Host, deploy, in_folder, need_namespaces, start_unit
from support.ports import free_port
from support.processes import RINGAVG


async def start_broker(ringavg, out, *arguments, prefix=()):
    deploy("hosts --out", out, *arguments)
    await start_unit(ringavg, out / "broker", prefix).says(" running")


async def network(ringavg, count):
    """A hub at 10.77.0.100, and `count` hosts from 10.77.0.1 on."""
    need_namespaces()
    hub, *hosts = [await Host(ringavg).ready() for _ in range(count + 1)]
    hub.ip("link add lan type bridge", "address add 10.77.0.100/24 dev lan", "link set lan up")
    for number, host in enumerate(hosts, 1):
        hub.ip(f"link add to{number} up master lan type veth peer name eth0 netns {host.pid}")
        host.ip(f"address add 10.77.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up")
    return hub, hosts


@pytest.mark.slow
async def test_a_ring_of_hosts_outlasts_a_cut_link_and_packet_loss(ringavg, tmp_path):
    hub, hosts = await network(ringavg, 6)
    names = [f"c{column}" for column in range(200)]
    rows = [names, *([id * column for column in range(200)] for id in (1, 2, 3, 4, 15))]
    table, out = tmp_path / "table.csv", tmp_path / "ring"
    table.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    # Agent 3 takes 10 s to notice the cut, and must then log in again through the packet loss.
    arguments = ["--size", 5, "--file", table, "--broker", "mqtts://10.77.0.100", "--timeout", 60]
    await start_broker(ringavg, out, *arguments, prefix=hub.prefix)

    # Only an estimate fills a whole packet, so agent 3 gets as far as its first exchange.
    hub.drop("ip saddr 10.77.0.3 meta length > 1400")
    coordinator = start_unit(ringavg, out / "coordinator", hosts[5].prefix)
    agents = [start_unit(ringavg, out / f"agent-{i}", hosts[i - 1].prefix) for i in range(1, 6)]
    await until(hub.has_dropped, "agent 3's first exchange")
    hub.drop("ip saddr 10.77.0.3")
    hosts[2].drop("")
    await agents[2].says("lost the broker")
    viewer = in_folder(ringavg, out / "viewer", RINGAVG, "status", "--json", prefix=hosts[5].prefix)
    (status,) = (await viewer.exits()).lines
    assert (status["number"], status["joined"]) == (1, [1, 2, 3, 4, 5])
    assert 3 in status["silent"]
    assert [agent.out for agent in agents] == [""] * 5

    for host in (hub, *hosts):
        host.drop("numgen random mod 10 == 0")
    for agent in agents:
        await agent.exits(0)
        assert agent.lines == [pytest.approx({f"c{n}": 5 * n for n in range(200)})]
    await coordinator.says("(5 agents, 6 rounds)")
    assert hub.has_dropped()


@pytest.mark.slow
async def test_a_private_ring_on_direct_links_goes_on_without_a_group(ringavg, tmp_path):
    hub, hosts = await network(ringavg, 4)
    out, ways = tmp_path / "ring", ["--private", "--links", "direct", "--schedule", "sliced"]
    ring = ["--size", 6, "--min-agents", 3, "--bound", 100, "--broker", "mqtts://10.77.0.100"]
    await start_broker(ringavg, out, *ring, *ways, prefix=hub.prefix)
    coordinator = start_unit(ringavg, out / "coordinator", hosts[3].prefix, ["--json"])
    # Some agents share a machine.
    agents = [
        start_unit(ringavg, out / f"agent-{id}", hosts[at].prefix, ["--stdin"])
        for id, at in enumerate((0, 1, 1, 2, 2, 2), 1)
    ]

    async def linked():
        command = RINGAVG, "status", "--json", "--timeout", 60  # The coordinator is starting too.
        viewer = in_folder(ringavg, out / "viewer", *command, prefix=hosts[3].prefix)
        (status,) = (await viewer.exits()).lines
        return status["links"] and status["links"]["direct"] == 6 and status

    status = await until(linked, "six direct links")
    assert status["private"] and not status["links"]["relayed"]
    for agent, lines in zip(agents, ([1, 10], [2, 20], [3, 60], [10], [5], [3]), strict=True):
        agent.feed(*lines)
        agent.end_input()
    results = [(await agent.exits()).lines for agent in agents]
    assert results == [pytest.approx([4, 30])] * 3 + [pytest.approx([4])] * 3
    await until(lambda: len(coordinator.lines) == 2, "the coordinator's lines")
    assert [(line["size"], line["average"]) for line in coordinator.lines] == [(6, None), (3, None)]


@pytest.mark.slow
@pytest.mark.parametrize("host", ["localhost", "[::1]"])
async def test_awkward_names_and_weights_reach_the_agents(ringavg, tmp_path, host):
    rows = [{AWKWARD.strip(): value, "b": 1, "w": weight} for value, weight in ((1, 1), (5, 3))]
    table, out = tmp_path / "table.json", tmp_path / "ring"
    table.write_text(json.dumps(rows))
    inputs = ["--file", table, "--weight-column", "w", "--min-agents", 2]
    url = f"mqtts://{host}:{free_port()}"
    await start_broker(ringavg, out, *inputs, "--ring", AWKWARD, "--broker", url)
    start_unit(ringavg, out / "coordinator")
    for agent in [start_unit(ringavg, out / f"agent-{id}") for id in (1, 2)]:
        assert (await agent.exits()).lines == [{AWKWARD.strip(): 4, "b": 1}]
    status = await in_folder(ringavg, out / "viewer", RINGAVG, "status", "--json").exits()
    assert status.lines[0]["ring"] == AWKWARD


@pytest.mark.slow
async def test_a_private_agents_weight_is_on_no_command_line(ringavg, tmp_path):
    table, out = tmp_path / "table.csv", tmp_path / "ring"
    table.write_text("x,w\n1,123\n5,123\n7,246\n")
    inputs = ["--file", table, "--weight-column", "w", "--private"]
    await start_broker(ringavg, out, *inputs, "--broker", f"mqtts://localhost:{free_port()}")
    start_unit(ringavg, out / "coordinator")
    for agent in [start_unit(ringavg, out / f"agent-{id}") for id in (1, 2, 3)]:
        assert (await agent.exits()).lines == [5]
        assert "--weight" not in agent.popen.args


async def test_each_login_can_do_only_its_own_part(ringavg, tmp_path):
    out, port = tmp_path / "ring", free_port()
    await start_broker(ringavg, out, "--size", 4, "--broker", f"mqtts://127.0.0.1:{port}")
    tls = ssl.create_default_context(cafile=out / "viewer" / "ca.pem")
    tls.verify_flags |= ssl.VERIFY_X509_STRICT
    with pytest.raises(aiomqtt.MqttCodeError, match="Not authorized"):
        async with aiomqtt.Client("127.0.0.1", port, tls_context=tls):
            pass

    users = ["agent-2", "agent-3", "agent-4", "viewer", "coordinator"]
    members = ["2", "3", "4", "coordinator"]
    topics = [f"from/{a}/to/{b}" for a in members for b in (*members, "all")] + ["result"]
    heard = {user: set() for user in users}
    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(60):
        clients = {}
        for user in users:
            login = {"username": user, "password": (out / user / "password").read_text().strip()}
            client = aiomqtt.Client("127.0.0.1", port, tls_context=tls, **login)
            clients[user] = await stack.enter_async_context(client)
            await client.subscribe("#")
        for user, client in clients.items():
            for topic in topics:
                await client.publish(f"ringavg/default/{topic}", user, qos=1)
        for user, client in clients.items():
            # Its answer comes after every message that the broker had for this client.
            await client.unsubscribe("#")
            while len(client.messages):
                message = await anext(client.messages)
                topic = message.topic.value.removeprefix("ringavg/default/")
                heard[user].add((message.payload.decode(), topic))

    def honestly_to(receiver):
        senders = {member: f"agent-{member}" for member in "234"} | {"coordinator": "coordinator"}
        return {(user, f"from/{member}/to/{receiver}") for member, user in senders.items()}

    to_all = ("coordinator", "from/coordinator/to/all")
    assert heard == {f"agent-{id}": {*honestly_to(id), to_all} for id in (2, 3, 4)} | {
        "coordinator": honestly_to("coordinator"),
        "viewer": {to_all, ("coordinator", "result")},
    }


@pytest.mark.slow
async def test_a_sensor_ring_with_home_assistant_runs_under_its_access_list(ringavg, tmp_path):
    out, port, web = tmp_path / "ring", free_port(), free_port()
    rooms = AWKWARD.strip()
    sensors = ["--topic", rooms + "/{id}", "--field", "t", "--every", 0.1, "--max-age", 600]
    labels = ["--name", AWKWARD, "--name", "Hall", "--unit", "%", "--home-assistant"]
    hub = ["--size", 2, "--ring", AWKWARD, "--broker", f"mqtts://127.0.0.1:{port}"]
    await start_broker(ringavg, out, *hub, *sensors, *labels)
    assert "RINGAVG_VALUE" not in (out / "agent-1" / "ringavg.env").read_text()
    _, *agents = [start_unit(ringavg, out / n) for n in ("coordinator", "agent-1", "agent-2")]
    start_unit(ringavg, out / "dashboard", arguments=["--port", web, "--history", tmp_path / "db"])
    viewer = in_folder(
        ringavg, out / "viewer", RINGAVG, "dashboard", "--port", 0, "--home-assistant"
    )
    for agent in agents:
        await agent.says("no reading yet")

    def client(user):
        tls = ssl.create_default_context(cafile=out / user / "ca.pem")
        password = (out / user / "password").read_text().strip()
        return aiomqtt.Client("127.0.0.1", port, tls_context=tls, username=user, password=password)

    values = {"sensor-1": 10, "sensor-2": 30, "dashboard": 99, "agent-1": 99}
    heard, average = {}, f"ringavg/{AWKWARD}/home-assistant/average"
    async with contextlib.AsyncExitStack() as stack:
        senders = {user: await stack.enter_async_context(client(user)) for user in values}
        assistant = await stack.enter_async_context(client("home-assistant"))
        await assistant.subscribe("#")

        async def has_average():
            # Each writes to every topic, and only the sensors' own messages count. They repeat
            # themselves, since an agent may say that it has no reading before it has subscribed.
            for user, sender in senders.items():
                for id in (1, 2):
                    await sender.publish(f"{rooms}/{id}", json.dumps({"t": values[user]}), qos=1)
            while len(assistant.messages):
                message = await anext(assistant.messages)
                heard[message.topic.value] = message.payload
            return average in heard

        await until(has_average, "the average at Home Assistant")
    assert heard[average] == b"20.0"
    assert all(t.startswith("homeassistant/") or "/home-assistant/" in t for t in heard)
    page = f"http://127.0.0.1:{web}/state.json"
    await until(lambda: all(a["name"] for a in json.loads(fetch(page))["agents"]), "the names")
    state = json.loads(fetch(page))
    assert [agent["name"] for agent in state["agents"]] == [AWKWARD, "Hall"]
    assert state["units"] == {"": "%"}
    rows = await until(lambda: exported(f"http://127.0.0.1:{web}/"), "the history")
    assert {row["value"] for row in rows} == {"20.0"}

    async with client("coordinator") as spy, client("dashboard") as sender, asyncio.timeout(60):
        await spy.subscribe("ringavg/+/from/9/to/coordinator")
        await sender.publish(f"ringavg/{AWKWARD}/from/9/to/coordinator", "forged", qos=1)
        await spy.unsubscribe("ringavg/+/from/9/to/coordinator")
        assert not len(spy.messages)
    await viewer.says("Home Assistant may hear nothing")
    assert 'ringavg_ring_whole{ring="' in fetch(viewer.err.split(" at ")[1].split()[0] + "metrics")


@pytest.mark.slow
async def test_a_sites_broker_is_bridged_and_a_gateway_has_one_login(ringavg, tmp_path):
    out, port = tmp_path / "ring", free_port()
    topics = ["z2m/Living room", "z2m/hall", "rtl/1", "rtl/2"]
    sensors = [*(word for topic in topics for word in ("--topic", topic)), "--every", 0.1]
    hub = ["--bridge", "--gateway", "rtl/#", "--home-assistant", "--broker"]
    deploy("hosts", *sensors, *hub, f"mqtts://127.0.0.1:{port}", "--out", out)
    await (broker := start_unit(ringavg, out / "broker")).says(" running")
    written = (out / "bridge" / "ringavg-bridge.conf").read_text()
    bridge = written.replace("/etc/mosquitto/ringavg-ca.pem", str(out / "bridge" / "ca.pem"))
    site = await brokers.mosquitto(ringavg, tmp_path, "user root", bridge).start()
    for name in ("coordinator", *(f"agent-{id}" for id in (1, 2, 3, 4))):
        start_unit(ringavg, out / name)
    start_unit(ringavg, out / "dashboard", arguments=["--port", 0, "--history", tmp_path / "db"])
    tls = ssl.create_default_context(cafile=out / "gateway" / "ca.pem")
    login = {"username": "gateway", "password": (out / "gateway" / "password").read_text().strip()}
    heard, prefix = {}, "ringavg/default/home-assistant/"

    async with aiomqtt.Client("127.0.0.1", site.port) as local:

        async def hears(topic, payload):
            while len(local.messages):
                message = await anext(local.messages)
                heard[message.topic.value] = message.payload
            return heard.get(prefix + topic) == payload

        await local.subscribe("#")
        async with aiomqtt.Client("127.0.0.1", port, tls_context=tls, **login) as gateway:

            async def has_average():
                for topic, value in zip(topics, (10, 20, 30, 60), strict=True):
                    await (local if "z2m" in topic else gateway).publish(topic, value)
                await gateway.publish(topics[0], 999)  # It may not.
                return await hears("average", b"30.0") and await hears("availability", b"online")

            await until(has_average, "the average at the site")
        assert "homeassistant/sensor/ringavg_default/average/config" in heard
        assert not any("/from/" in topic or "rtl" in topic for topic in heard)
        broker.kill()
        await until(lambda: hears("availability", b"0"), "the entities to be unavailable")
