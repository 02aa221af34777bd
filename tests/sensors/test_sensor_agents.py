"""`agent --topic`, `--max-age` and `status`, as processes on real brokers."""

import asyncio
import contextlib
import json
import signal

import aiomqtt
import pytest
import typer
from typer.testing import CliRunner

from ringavg.cli.commands import agent as agent_command
from ringavg.cli.display.results import result_line
from ringavg.coordinator import Result
from ringavg.protocol.errors import InputError
from support import brokers, program, until
from support.dashboards import fetch, heartbeats, start_dashboard
from support.deployed import start_unit
from support.ports import free_port
from support.rings import ProcessRing


def sensor(ringavg, ring, id, *flags, **options):
    own = ("--id", id, "--topic", f"room/{id}", "--every", 0.05)
    return ringavg("agent", *own, *ring.flags, *flags, **options)


@contextlib.asynccontextmanager
async def publishing(broker, payloads, retain=False, **login):
    """Repeats the payload of each room, for as long as it is in `payloads`."""

    async def repeat(client):
        while True:
            for room, payload in list(payloads.items()):
                await client.publish(f"room/{room}", payload, retain=retain)
            await asyncio.sleep(0.1)

    async with aiomqtt.Client("127.0.0.1", broker.port, **login) as client:
        repeating = asyncio.create_task(repeat(client))
        try:
            yield client
        finally:
            repeating.cancel()


def run_agent(words):
    app = typer.Typer()
    app.command()(agent_command.command)
    CliRunner().invoke(app, ["--id", "1", *words.split()], catch_exceptions=False)


def prints(process, average):
    return until(lambda: [r["average"] for r in process.lines[-1:]] == [average], str(average))


@pytest.mark.slow
async def test_a_dead_sensor_stands_aside_and_too_few_wait(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator = ring.coordinator(3, "--min-agents", 2)
    fields = {1: "temperature", 2: "AM2301.Temperature", 3: "params.temperature:0.tC"}
    agents = [
        sensor(ringavg, ring, id, "--field", field, "--max-age", 1.5, "--name", f"Room {id}")
        for id, field in fields.items()
    ]
    payloads = {
        1: '{"temperature": 12, "state": "ON"}',
        2: '{"Time": "2026-01-16T11:11:51", "AM2301": {"Temperature": 24}, "TempUnit": "C"}',
        3: '{"method": "NotifyStatus", "params": {"temperature:0": {"id": 0, "tC": 60}}}',
    }
    async with publishing(mosquitto, payloads):
        await prints(coordinator, 32)
        await ringavg("status", "--check", *ring.flags).exits(0)
        del payloads[3]
        await prints(coordinator, 18)
        assert coordinator.lines[-1]["absent"] == [3]
        check = ringavg("status", "--check", "--broker", mosquitto.url)
        await check.fails(1, "not whole: agent 3 (Room 3) is stale", "is over 1.5 s old")
        assert "3 of 3" in check.out and "stale        agent 3 (Room 3)" in check.out

        payloads[2] = '{"Time": "2026-01-16T11:11:52"}'
        await agents[0].says("waiting for a fresh reading at agent")

        async def only_the_first_is_fresh():
            """The age that is shown also counts the time since the agent's last heartbeat."""
            status = await ring.status()
            are_old = [agent["age_s"] > 1.5 for agent in status["agents"]]
            return status["stale"] == [2, 3] and are_old == [False, True, True] and status

        assert (await until(only_the_first_is_fresh, "two stale agents"))["whole"] is False
        before = len(coordinator.lines)
        payloads[3] = '{"params": {"temperature:0": {"tC": 40}}}'
        await prints(coordinator, 26)
    assert {result["average"] for result in coordinator.lines[before:]} == {26}
    assert all(process.is_running for process in (coordinator, *agents))


@pytest.mark.slow
async def test_by_default_the_ring_waits_for_a_failed_sensor_and_all_say_why(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator = ring.coordinator(2)
    _, url = await start_dashboard(ringavg, "--broker", mosquitto.url)
    room, probe = (sensor(ringavg, ring, id, "--field", "t") for id in (1, 2))

    def page():
        return json.loads(fetch(url + "state.json"))

    async with publishing(mosquitto, payloads := {1: '{"t": 30}'}):
        for payload, why in [
            ('{"t": 85}', "t is 85, which probes send when they fail"),
            ('{"t": null}', "t is null"),
        ]:
            payloads[2] = payload
            await until(lambda why=why: f"agent 2: {why}" in str(page()["reasons"]), why)
            await until(lambda: page()["holders"] == [2] and not page()["is_current"], "the wait")
            before = len(coordinator.lines)
            check = await ringavg("status", "--check", *ring.flags).fails(1, f"agent 2: {why}")
            assert check.lines[0]["waiting_for"] == [2] and len(coordinator.lines) == before
            payloads[2] = '{"t": 20}'
            await until(lambda before=before: len(coordinator.lines) > before, "an average")
        assert "waiting for a fresh reading at agent 2" in coordinator.err
        assert {result["average"] for result in coordinator.lines} == {25}

        # A restarted agent has no step to catch up on.
        probe.kill()
        payloads[2] = '{"t": 10}'
        sensor(ringavg, ring, 2, "--field", "t")
        await prints(room, 20)
    assert "error" not in room.err.lower()


@pytest.mark.slow
async def test_after_a_burst_the_newest_line_counts_and_then_expires(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    ring.coordinator(1)
    agent = ring.agent(1, None, "--every", 0.05, "--max-age", 2)
    # Otherwise the burst could expire before the ring has formed.
    await until(lambda: agent.feed(-1) or agent.lines, "a result")
    agent.feed(*range(20_000), 0.5)
    await prints(agent, 0.5)
    await agent.says("standing aside: the reading is over 2 s old")


@pytest.mark.slow
async def test_readings_that_a_bridge_sends_again_are_not_fresh(ringavg, tmp_path):
    out, hub = tmp_path / "ring", f"mqtts://127.0.0.1:{free_port()}"
    flags = ("--topic", "room/{id}", "--every", 0.1, "--max-age", 3, "--bridge", "--broker", hub)
    await ringavg("deploy", "hosts", "--size", 1, *flags, "--out", out).exits()
    await ringavg("deploy", "add", out, "--topic", "room/2").exits()
    written = (out / "bridge" / "ringavg-bridge.conf").read_text()
    bridge = written.replace("/etc/mosquitto/ringavg-ca.pem", str(out / "bridge" / "ca.pem"))
    kept = ("user root", "persistence true", f"persistence_location {tmp_path}/")
    site = await brokers.mosquitto(ringavg, tmp_path, *kept, bridge).start()
    async with publishing(site, {}) as client:
        for room in (1, 2):
            await client.publish(f"room/{room}", -1000, qos=1, retain=True)

    async def stop_site():
        site.process.signal(signal.SIGTERM)
        await site.process.exits()

    await stop_site()
    await start_unit(ringavg, out / "broker").says(" running")
    coordinator = start_unit(ringavg, out / "coordinator", arguments=["--json"])
    agents = [start_unit(ringavg, out / f"agent-{id}") for id in (1, 2)]

    async def all_say(text):
        for agent in agents:
            await agent.says(text)

    await all_say("no reading yet")
    await site.start()
    await all_say("retained one, of unknown age")
    async with publishing(site, {1: 10, 2: 30}, retain=True):
        await prints(coordinator, 20)
    await all_say("over 3 s old")

    # The bridge sends 10 and 30 again, ahead of these, which only show that it is back.
    await stop_site()
    await site.start()
    returns = [agent.err.count("taking part") for agent in agents]
    async with publishing(site, {1: "gone", 2: "gone"}):
        await all_say("'gone'")
    assert [agent.err.count("taking part") for agent in agents] == returns
    assert {result["average"] for result in coordinator.lines} == {20}


@pytest.mark.parametrize("words", ["", "--topic-broker mqtt://localhost:1"])
def test_a_private_agent_refuses_readings_that_the_rings_broker_would_see(words):
    with pytest.raises(InputError, match=r"would see every reading.*--topic-broker"):
        run_agent(f"--private --broker mqtt://127.0.0.1:1 --topic t --every 1 {words}")


@pytest.mark.slow
async def test_no_message_of_one_probe_spoils_or_fails_the_average(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator = ring.coordinator(3, "--min-agents", 2)
    agents = [sensor(ringavg, ring, id, "--range", "-40:60") for id in (1, 2, 3)]
    async with publishing(mosquitto, payloads := {1: 20, 2: 22, 3: "1 2"}):
        for payload, reason in [
            ("1 2", "more or fewer numbers"),
            (999, "the reading is 999, outside --range -40:60"),
            ('{"t": 5}', "other keys"),
            ("", "the device has gone"),
        ]:
            payloads[3] = payload
            await prints(coordinator, 21)

            async def says_why(reason=reason):
                return reason in ((await ring.status())["agents"][2]["reason"] or "")

            await until(says_why, reason)
            payloads[3] = 30
            await prints(coordinator, 24)
        # A form that all take on is the new one.
        payloads.update(dict.fromkeys(payloads, "1 2"))
        await until(
            lambda: (
                coordinator.lines[-1]["average"] == [1, 2] and not coordinator.lines[-1]["absent"]
            )
        )
    assert all(result["average"] in (21, 24, [1, 2], 26, 25) for result in coordinator.lines)
    assert all(agent.is_running and "error" not in agent.err.lower() for agent in agents[:2])


async def test_a_form_that_cannot_be_left_out_raises_the_alarm(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator, first = ring.coordinator(2), sensor(ringavg, ring, 1)
    sensor(ringavg, ring, 2)
    async with publishing(mosquitto, payloads := {1: 20, 2: "1 2"}):
        await first.says("shape")
        await ringavg("status", "--check", *ring.flags).fails(1, "the latest average failed")
        payloads[2] = 30
        await prints(coordinator, 25)


@pytest.mark.slow
async def test_with_forever_sensors_outlive_the_hub_and_may_start_before_it(ringavg, mosquitto):
    mosquitto.kill()
    ring = ProcessRing(ringavg, mosquitto.url, "--timeout", 1, "--join-timeout", 2, "--forever")
    agents = [sensor(ringavg, ring, id, "--median", "--max-age", 5) for id in (1, 2, 3)]
    await agents[0].says("waiting for the broker")
    for median in (21, 31):
        await mosquitto.start()
        coordinator = ring.coordinator(3)
        async with publishing(mosquitto, {1: 20, 2: median, 3: 500}):
            await prints(coordinator, median)
        coordinator.kill()
        mosquitto.kill()
        # An agent without --forever, started now, marks the end of every timeout.
        await ringavg(
            "agent", "--id", 9, "--value", 1, *ring.flags[:-1], "--join-timeout", 3
        ).exits(1)
    assert all(agent.is_running for agent in agents)


@pytest.mark.slow
async def test_a_retained_value_is_used_only_if_any_age_will_do(ringavg, each_broker):
    ring = ProcessRing(ringavg, each_broker.url)
    async with publishing(each_broker, {}) as client:
        for room, value in ((1, 10), (2, -1000)):
            await client.publish(f"room/{room}", value, qos=1, retain=True)
        coordinator = ring.coordinator(2, "--min-agents", 1)
        sensor(ringavg, ring, 1, "--client-id", "one", "--max-age", "inf")
        strict = sensor(ringavg, ring, 2)
        await strict.says("retained one, of unknown age")
        await prints(coordinator, 10)
        seen = [(a["state"], a["age_s"]) for a in (await ring.status())["agents"]]
        assert seen == [("up", None), ("stale", None)]
        await client.publish("room/2", 30, retain=True)
        await prints(coordinator, 20)
    assert {result["average"] for result in coordinator.lines} == {10, 20}


@pytest.mark.slow
async def test_an_input_that_expires_while_its_call_waits_is_replaced(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator, late = ring.coordinator(2), ring.agent(2, None, "--no-tag-lines")
    early = ringavg(
        "agent", "--id", 1, "--topic", "room/1", "--every", 600, "--max-age", 1, *ring.flags
    )
    async with publishing(mosquitto, payloads := {1: -1000}):
        await until(lambda: "starts afresh" in coordinator.err, "a new start")
        payloads[1], starts = 10, coordinator.err.count("starts afresh")
        await until(lambda: coordinator.err.count("starts afresh") > starts + 1, "two more")
        late.feed(30)
        await prints(early, 20)


async def test_the_sites_broker_gets_its_own_login_and_never_the_rings(
    ringavg, mosquitto, tmp_path
):
    users = tmp_path / "users"
    users.touch(0o600)
    for login in (("site", "site-secret"), ("ring", "ring-secret")):
        await ringavg.start(program("mosquitto_passwd"), "-b", users, *login).exits()
    settings = ("allow_anonymous false", f"password_file {users}", "user root")
    site = await brokers.mosquitto(ringavg, tmp_path, *settings).start()
    ring = ProcessRing(ringavg, mosquitto.url)
    env = {"RINGAVG_USERNAME": "ring", "RINGAVG_PASSWORD": "ring-secret"}
    # The site's broker would accept the ring's login, if it were sent.
    refused = sensor(ringavg, ring, 1, "--topic-broker", site.url, env=env)
    await refused.fails(1, site.url, "no user name", "--topic-username")

    env |= {
        "RINGAVG_TOPIC": "room/1",
        "RINGAVG_TOPIC_BROKER": site.url,
        "RINGAVG_TOPIC_USERNAME": "site",
        "RINGAVG_TOPIC_PASSWORD": "site-secret",
        "RINGAVG_FIELD": '["a", "b=c.d"]',
        "RINGAVG_EVERY": "0.05",
        "RINGAVG_MAX_AGE": "600",
    }
    ring.coordinator(1)
    agent = ringavg("agent", "--id", 1, *ring.flags, env=env)
    for a in (1, 2):
        payloads = {1: json.dumps({"a": a, "c": {"d": 5}})}
        async with publishing(site, payloads, username="site", password="site-secret"):
            await prints(agent, {"a": a, "b": 5})
        site.kill()
        await site.start()


@pytest.mark.slow
async def test_fields_of_lines_and_the_end_of_a_stale_input(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    ring.coordinator(2)
    each = ring.agent(1, None, "--field", "a.b", "--no-tag-lines")
    periodic = ring.agent(2, None, "--field", "t", "--every", 0.05, "--max-age", 2)
    each.feed('{"a": {"b": "4"}, "note": "text"}')
    await until(lambda: periodic.feed('{"t": 8}') or each.lines, "a result")
    assert each.lines[0]["average"] == 6
    # Its next call waits for agent 1, and no reading can come any more.
    periodic.end_input()
    await periodic.exits(0)


async def test_status_gathers_every_page_of_notes_and_shows_links(ringavg, mosquitto):
    links = {"direct": 3, "relayed": 1, "direct_pairs": [[1, 2], [2, 3]], "relayed_pairs": [[1, 4]]}
    ring = {"size": 4, "joined": "1-3", "private": True, "links": links, "noted": 2}
    notes = [{"id": 1, "name": "a\x1b[2J", "age_s": 200.0}, {"id": 4, "name": "D", "heard_s": 9e3}]
    async with heartbeats(mosquitto, *(ring | {"notes": [note]} for note in notes)):
        text = ringavg("status", "--broker", mosquitto.url)
        fields = await ProcessRing(ringavg, mosquitto.url).status()
        lines = (await text.exits()).out.splitlines()
    assert (fields["links"], fields["private"]) == (links, True)
    assert {
        "ring         default (private)",
        "absent       agent 4 (D)",
        "direct       3 links: 1-2, 2-3, ...",
        "via broker   1 link: 1-4",
        "    1  up      0 s ago     3 min ago   a\\x1b[2J",
        "    4  absent  2 h ago     -           D",
    } <= set(lines)


async def test_status_shows_the_groups_and_whom_an_absence_strands(ringavg, mosquitto):
    ring = {"size": 7, "joined": "1-5,7", "private": True, "group_size": 3, "stranded": "5,7"}
    async with heartbeats(mosquitto, ring | {"notes": [{"id": 6, "name": "Hall"}], "noted": 1}):
        text = ringavg("status", "--broker", mosquitto.url)
        fields = await ProcessRing(ringavg, mosquitto.url).status()
        lines = (await text.exits()).out.splitlines()
    why = "left out, since a private group counts whole or not at all, and its group lacks agent 6"
    assert (fields["groups"], fields["stranded"]) == ([[1, 2, 3, 4], [5, 6, 7]], [5, 7])
    assert [agent["id"] for agent in fields["agents"] if why in str(agent["reason"])] == [5, 7]
    assert {"groups       1-4 | 5-7", f"stranded     agents 5, 7 are {why} (Hall)"} <= set(lines)


def test_the_coordinators_line_names_the_absent_and_shows_no_withheld_result():
    result = Result(3, None, (1, 3), {}, 1, 0.1, absent=(2,), withheld=True)
    line = "average 3: withheld  (agents 1, 3, 1 round)  without agent 2"
    assert result_line(result, 3, as_json=False) == line


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--topic t", "goes with --every"),
        ("--topic t --stdin --every 1", "only one of"),
        ("--topic a/+ --every 1", "wildcard"),
        ("--topic t --every nan", "positive number"),
        ("--stdin --max-age 5", "goes with --every"),
        ("--stdin --every 1 --max-age 0", "positive number"),
        ("--stdin --every 1 --max-age nan", "positive number"),
        ("--stdin --every 1 --bridged", "--bridged goes with --topic"),
        ("--value 1 --field a", "--field goes with"),
        ("--stdin --field a --field a", "twice"),
        ("--stdin --field a=", "bad --field"),
        ("--value 1 --range 0:9", "--range goes with"),
        ("--value 1 --missing 9", "--missing applies to a file"),
        ("--stdin --range 9:0", "bad --range"),
        ("--stdin --range 9", "bad --range"),
        ("--stdin --range nan:9", "bad --range"),
        ("--stdin --field a --range b=0:9", "names no --field"),
        ("--stdin --range 0:9 --range 1:2", "the second"),
        ("--stdin --field a --where id=1", "--where goes with --every"),
        ("--stdin --every 1 --time-field ts", "--time-field goes with"),
        ("--stdin --every 1 --field a --where id", "bad --where"),
        ("--stdin --every 1 --topic-broker mqtt://site", "goes with --topic"),
        ("--topic t --every 1 --topic-username u", "goes with --topic-broker"),
    ],
)
def test_bad_flags_are_refused_before_any_connection(words, cause):
    with pytest.raises(InputError, match=cause):
        run_agent(words)
