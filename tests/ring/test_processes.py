"""A healthy ring of separate processes, on both brokers."""

import asyncio
import json
import re
import signal
import struct
from collections import Counter, defaultdict

import aiomqtt
import pytest

from support import brokers, until
from support.rings import ProcessRing, all_print


@pytest.mark.slow
async def test_everything_may_start_in_any_order(ringavg):
    broker = brokers.embedded(ringavg)
    ring = ProcessRing(ringavg, broker.url)
    first = ring.agent(1, -1)
    await first.says("waiting for the broker")
    coordinator = ring.coordinator(3)
    await broker.start()
    await coordinator.says("waiting for agents 2, 3 to join")
    others = [ring.agent(3, 9), ring.agent(2, 4)]
    await all_print([first, *others, coordinator], 4)
    assert first.lines == [{"id": 1, "number": 1, "average": pytest.approx(4), "size": 3}]
    (result,) = coordinator.lines
    assert list(result) == [
        "number",
        "average",
        "size",
        "rounds",
        "spread",
        "seconds",
        "agents",
        "time",
        "absent",
    ]
    assert [agent["id"] for agent in result["agents"]] == [1, 2, 3]


@pytest.mark.parametrize(("size", "rounds"), [(6, 3), (5, 6)])
async def test_only_neighbours_exchange_one_partner_a_round(ringavg, each_broker, size, rounds):
    values = [1000.5 + 17**i for i in range(size)]
    heard = []
    async with aiomqtt.Client("127.0.0.1", each_broker.port) as listener:
        await listener.subscribe("ringavg/#")
        ring = ProcessRing(ringavg, each_broker.url, "--timeout", 60)
        processes = [ring.coordinator(size), *ring.agents(*values)]
        async for message in listener.messages:
            if message.topic.value == "ringavg/default/result":
                break
            heard.append((*message.topic.value.split("/")[3::2], message.payload))
    await all_print(processes, sum(values) / size)
    round, partners, steps = 1, defaultdict(set), set()
    for sender, receiver, payload in heard:
        if sender == "coordinator":
            round = max(round, json.loads(payload).get("released", 1))
        elif receiver == "coordinator":
            # Any number that is not a counter or a duration is the finished result.
            report = json.loads(payload)
            position = report.get("position", {})
            assert position.pop("summary", None) is None or position["round"] == rounds
            assert not re.search(r"\d\.\d", json.dumps(report))
        else:
            assert (int(sender) - int(receiver)) % size in (1, size - 1)
            exchange = payload.startswith(b"RA") and (
                sender,
                receiver,
                struct.unpack_from("<I", payload, 20),
            )
            if exchange and exchange not in steps:
                steps.add(exchange)
                partners[round, sender].add(receiver)
    assert round == rounds
    assert Counter(map(len, partners.values())) == {1: size * rounds if size == 6 else 20}


@pytest.mark.slow
async def test_rings_share_a_broker_without_meeting(ringavg, each_broker):
    rings = [ProcessRing(ringavg, each_broker.url, "--ring", name) for name in ("a", "a b$é")]
    first, second = (
        [r.coordinator(2), *r.agents(x, 3)] for r, x in zip(rings, (1, 7), strict=True)
    )
    await all_print(first, 2)
    await all_print(second, 5)


async def test_settings_come_from_the_environment(ringavg, embedded):
    env = {"RINGAVG_BROKER": embedded.url, "RINGAVG_SIZE": "1", "RINGAVG_RING": "lab"}
    coordinator = ringavg("coordinator", env=env)
    agent = await ringavg("agent", env=env | {"RINGAVG_ID": "1", "RINGAVG_VALUE": "-2.5"}).exits()
    assert agent.out == "-2.5\n"
    assert (await coordinator.exits()).out == "average 1: -2.5  (1 agent, 0 rounds)\n"


async def test_an_agents_file_and_weight(ringavg, embedded, tmp_path):
    (tmp_path / "own.csv").write_text("kw,volts\n4,230\n")
    ring = ProcessRing(ringavg, embedded.url)
    ring.coordinator(2)
    ring.agent(1, '{"volts": 234, "kw": 0}', "--weight", 3, "--exact")
    agent = ringavg("agent", "--id", 2, "--file", tmp_path / "own.csv", "--exact", *ring.flags)
    assert (await agent.exits()).lines[0]["average"] == {"kw": 1, "volts": 233}


async def test_a_mismatch_is_every_commands_error(ringavg, embedded):
    ring = ProcessRing(ringavg, embedded.url)
    for process in (ring.coordinator(2), ring.agent(1, 1), ring.agent(2, 1, "--no-exact")):
        await process.fails(1, "agent 1 has exact=True, but agent 2 has exact=False")


async def test_stdin_prints_each_result_at_once_and_a_bad_line_keeps_its_turn(ringavg, embedded):
    ring = ProcessRing(ringavg, embedded.url)
    coordinator, (first, second) = ring.coordinator(2), ring.agents(None, None)
    first.feed(1, "", "oops", "[5, 6]")
    second.feed(3)
    await until(lambda: first.lines and second.lines, "the first result")
    second.feed(100, "7 8")
    first.end_input()
    second.end_input()
    await first.exits(2)
    await second.exits(1)
    assert [(r["number"], r["average"]) for r in second.lines] == [(1, 2), (3, [6, 7])]
    assert "line 3" in first.err and "oops" in first.err
    assert "agent 1 withdrew" in second.err and "oops" not in second.err
    await coordinator.exits()


async def test_every_contributes_the_latest_line(ringavg, embedded):
    ring = ProcessRing(ringavg, embedded.url)
    ring.coordinator(2)
    first, second = (ring.agent(id, None, "--every", 0.05) for id in (1, 2))
    first.feed(0, 2)
    second.feed(4)
    await until(lambda: [r["average"] for r in first.lines].count(3) > 2, "repeats of one line")
    second.feed("junk", 10)
    await until(lambda: first.lines[-1]["average"] == 6, "the newer line")
    assert "line 2 gave no reading" in second.err


@pytest.mark.slow
async def test_a_sensor_with_no_reading_yet_does_not_hold_the_ring_up(ringavg, embedded):
    ring = ProcessRing(ringavg, embedded.url)
    silent = ring.agent(2, None, "--every", 0.05)
    await silent.says("waiting for the coordinator")
    working = ring.agent(1, None, "--every", 0.05)
    working.feed(2)
    await working.says("waiting for the coordinator of ring 'default'")
    ring.coordinator(2, "--min-agents", 1, "--timeout", 2)
    await working.says('"members": [1]')
    silent.feed(4)
    await until(lambda: working.lines[-1]["average"] == 3, "both readings")


@pytest.mark.slow
async def test_forever_outlives_its_agents_and_publishes(ringavg, each_broker):
    ring = ProcessRing(ringavg, each_broker.url)
    coordinator = ring.coordinator(2, "--forever")
    async with aiomqtt.Client("127.0.0.1", each_broker.port) as listener:
        await listener.subscribe("ringavg/default/result")
        await all_print(ring.agents(1, 3), 2)
        await all_print(ring.agents(5, 7), 6)
        async with asyncio.timeout(60):
            published = [json.loads((await anext(listener.messages)).payload) for _ in range(2)]
    coordinator.signal(signal.SIGTERM)
    await all_print([coordinator], 2, 6)
    assert published == coordinator.lines
    assert [result["number"] for result in published] == [1, 2]


@pytest.mark.slow
async def test_status_names_who_holds_the_ring_up(ringavg, embedded):
    ring = ProcessRing(ringavg, embedded.url)
    coordinator, agents = ring.coordinator(3), ring.agents(1, 2)
    await coordinator.says("waiting for agent 3 to join")
    status = await ring.status()
    assert (status["phase"], status["joined"], status["waiting_for"]) == ("joining", [1, 2], [3])
    agents.append(ring.agent(3))
    await coordinator.says("average 1: waiting for the input of agent 3")
    shown = (await ringavg("status", "--broker", embedded.url).exits()).out
    assert "3 of 3" in shown and "1, round 1 of 3" in shown and "waiting for  agent 3" in shown
    await ringavg("status", *ring.flags, "--ring", "x", "--timeout", 1).fails(1, "no coordinator")


async def test_a_value_wins_over_a_file_in_the_environment(ringavg, embedded, tmp_path):
    (tmp_path / "own.txt").write_text("7\n")
    ring, env = ProcessRing(ringavg, embedded.url), {"RINGAVG_FILE": str(tmp_path / "own.txt")}
    words = [("--id", 1), ("--id", 2, "--value", 1)]
    await all_print(
        [ring.coordinator(2), *(ringavg("agent", *w, *ring.flags, env=env) for w in words)], 4
    )
