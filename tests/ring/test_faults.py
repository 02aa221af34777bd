"""Faults with real processes and a real Mosquitto. A wiretap holds each average half done."""

import asyncio
import json
import random
import signal

import aiomqtt
import pytest

from ringavg import Agent
from ringavg.protocol.messages import Chunk, State
from ringavg.protocol.wire import decode
from ringavg.transport.mqtt.carrier import BrokerCarrier
from support import until
from support.rings import ProcessRing, all_print

VALUES = (1, 4, 9, 18)


def is_second_step(seen):
    return isinstance(seen.message, Chunk) and seen.message.exchange == 2


async def held_ring(ringavg, wiretap, *coordinator_flags, flags=()):
    """Four agents that have finished round 1 and cannot finish round 2 until the tap heals."""
    wiretap.lose(is_second_step)
    ring = ProcessRing(ringavg, wiretap.url, *flags)
    coordinator, agents = ring.coordinator(4, *coordinator_flags), ring.agents(*VALUES)
    await all_in_round_two(wiretap)
    return ring, coordinator, agents


async def all_in_round_two(wiretap):
    wiretap.lost.clear()
    await until(lambda: len({seen.sender for seen in wiretap.lost}) == 4, "round 2 everywhere")


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--schedule", "fastest", "--barrier", "final")])
async def test_messages_lost_repeated_delayed_and_reordered(ringavg, wiretap, flags):
    def delays(seen):
        """Among so few chunks, chance alone might lose none."""
        if isinstance(seen.message, Chunk) and not has_lost_a_chunk():
            return []
        return chance.choice([[], [0], [0], [0], [0, 0], [0.1], [0, 0.4]])

    def has_lost_a_chunk():
        return any(isinstance(seen.message, Chunk) for seen in wiretap.lost)

    chance, wiretap.rule = random.Random(1), delays
    ring = ProcessRing(ringavg, wiretap.url)
    coordinator, agents = ring.coordinator(5, *flags), ring.agents(*[None] * 5)
    for id, agent in enumerate(agents, 1):
        agent.feed(id, 10 * id, -id)
    await until(lambda: all(len(agent.lines) == 3 for agent in agents), "three averages")
    assert has_lost_a_chunk()
    wiretap.heal()
    for agent in agents:
        agent.end_input()
    await all_print([*agents, coordinator], 3, 30, -3)


@pytest.mark.slow
async def test_the_broker_is_killed_three_times(ringavg, wiretap, mosquitto):
    _, coordinator, agents = await held_ring(ringavg, wiretap)
    for times in (1, 2, 3):
        mosquitto.kill()
        await until(lambda n=times: agents[0].err.count("lost the broker") == n, "the loss")
        await mosquitto.start()
        await all_in_round_two(wiretap)
    wiretap.heal()
    await all_print([*agents, coordinator], 8)


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["round", "final"])
async def test_an_agent_restarts_with_another_value(ringavg, wiretap, barrier):
    ring, coordinator, agents = await held_ring(ringavg, wiretap, "--barrier", barrier)
    agents[2].kill()
    agents[2] = ring.agent(3, 109)
    await coordinator.says("agent 3 has restarted")
    wiretap.heal()
    await all_print([*agents, coordinator], 33)


@pytest.mark.slow
async def test_an_agent_is_frozen_for_less_than_the_timeout(ringavg, wiretap):
    ring, coordinator, agents = await held_ring(ringavg, wiretap)
    agents[1].signal(signal.SIGSTOP)
    wiretap.heal()
    await coordinator.says("no word from agent 2")
    assert (await ring.status())["waiting_for"] == [2]
    agents[1].signal(signal.SIGCONT)
    await all_print([*agents, coordinator], 8)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
async def test_the_coordinator_restarts_in_mid_average(ringavg, wiretap, how):
    ring, coordinator, agents = await held_ring(ringavg, wiretap)
    coordinator.signal(how)
    await coordinator.exits(-9 if how == signal.SIGKILL else 143)
    wiretap.heal()
    await all_print([ring.coordinator(4), *agents], 8)


async def half_commit(ringavg, wiretap, *flags):
    """Agent 1 alone has heard the commit and returned; the coordinator is dead."""
    wiretap.lose(lambda seen: getattr(seen.message, "verdict", None) and seen.receiver != "1")
    ring = ProcessRing(ringavg, wiretap.url, *flags)
    coordinator, agents = ring.coordinator(4), ring.agents(*VALUES)
    await until(lambda: agents[0].lines, "agent 1's result")
    coordinator.kill()
    assert [agent.lines for agent in agents[1:]] == [[]] * 3
    return ring, agents


@pytest.mark.slow
async def test_the_coordinator_dies_with_a_commit_half_delivered(ringavg, wiretap):
    ring, agents = await half_commit(ringavg, wiretap)
    wiretap.heal_for_next_coordinator()
    await all_print([ring.coordinator(4), *agents], 8)


@pytest.mark.slow
async def test_a_half_delivered_commit_stands_though_its_only_witness_dies(ringavg, wiretap):
    ring, agents = await half_commit(ringavg, wiretap)
    agents[0].kill()
    wiretap.heal_for_next_coordinator()
    await all_print([ring.coordinator(4, "--timeout", 2), *agents[1:]], 8)


@pytest.mark.slow
async def test_junk_and_an_earlier_rings_messages_lie_on_the_topics(ringavg, wiretap, mosquitto):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe("ringavg/#")
        earlier = ProcessRing(ringavg, mosquitto.url)
        await all_print([earlier.coordinator(4), *earlier.agents(50, 60, 70, 80)], 65)
        old = [await anext(client.messages) for _ in range(len(client.messages))]
        await client.unsubscribe("ringavg/#")

        async def litter():
            for message in old:
                await client.publish(message.topic.value, message.payload, retain=True)
            for topic in {message.topic.value for message in old}:
                for junk in (b"\xff{", b'{"v":9}', bytes(300_000)):
                    await client.publish(topic, junk, qos=1)

        await litter()
        _, coordinator, agents = await held_ring(ringavg, wiretap)
        await litter()
    assert len(old) > 30
    wiretap.heal()
    await all_print([*agents, coordinator], 8)


@pytest.mark.slow
async def test_an_agent_that_stays_away_is_named_with_the_round(ringavg, wiretap):
    _, coordinator, agents = await held_ring(ringavg, wiretap, "--timeout", 3)
    agents.pop(2).kill()
    for process in (*agents, coordinator):
        await process.fails(1, "agent 3 has been silent for 3 s", "round 2")
        assert process.out == ""


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
async def test_an_interrupted_agent_tells_the_others_at_once(ringavg, wiretap, how):
    _, coordinator, agents = await held_ring(ringavg, wiretap, flags=("--timeout", 1000))
    agents[1].signal(how)
    await agents.pop(1).exits(128 + how)
    for process in (*agents, coordinator):
        await process.fails(1, "agent 2 left", "interrupted")


@pytest.mark.slow
async def test_an_agent_waiting_for_a_line_hears_that_the_ring_failed(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator, agents = ring.coordinator(2, "--timeout", 2), ring.agents(None, None)
    for agent in agents:
        agent.feed(1)
    await until(lambda: all(agent.lines for agent in agents), "a result")
    agents[0].kill()
    for process in (agents[1], coordinator):
        await process.fails(1, "agent 1 has been silent")


@pytest.mark.slow
async def test_a_link_that_carries_nothing_is_named_with_its_topic(ringavg, wiretap):
    wiretap.lose(lambda seen: (seen.sender, seen.receiver) == ("3", "2"))
    ring = ProcessRing(ringavg, wiretap.url)
    for process in (ring.coordinator(4, "--timeout", 2), *ring.agents(*VALUES)):
        await process.fails(1, "ringavg/default/from/3/to/2", "round 2")


@pytest.mark.slow
async def test_a_coordinator_that_stays_away_is_named(ringavg, wiretap):
    _, coordinator, agents = await held_ring(ringavg, wiretap, flags=("--timeout", 3))
    coordinator.kill()
    for agent in agents:
        await agent.fails(1, "the coordinator has not answered", "round 2")


@pytest.mark.slow
async def test_a_broker_that_stays_away_is_named(ringavg, wiretap):
    _, coordinator, agents = await held_ring(ringavg, wiretap, flags=("--timeout", 3))
    await wiretap.__aexit__()
    for process in (*agents, coordinator):
        await process.fails(1, "cannot reach the broker", wiretap.url)


@pytest.mark.slow
async def test_intruders_are_refused_and_the_ring_is_undisturbed(ringavg, wiretap, mosquitto):
    ring, coordinator, agents = await held_ring(ringavg, wiretap)
    await ring.agent(2, 1000).fails(1, "id 2 is taken")
    await ring.coordinator(4).fails(1, "already has a coordinator")
    await ring.agent(5, 1000).fails(2, "agent 5 is outside", "1 to 4")
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe("ringavg/default/from/coordinator/to/1")
        hello = {"v": 1, "kind": "report", "incarnation": "f" * 16}
        await client.publish("ringavg/default/from/1/to/coordinator", json.dumps(hello))
        async for message in client.messages:
            if (reply := json.loads(message.payload))["to"] == hello["incarnation"]:
                break
    assert "protocol version 1 and the coordinator version 2" in reply["fault"]["message"]
    await coordinator.says("agent 1 speaks protocol version 1")
    wiretap.heal()
    await all_print([*agents, coordinator], 8)
    assert len({seen.message.epoch for seen in wiretap.seen if is_second_step(seen)}) == 1
    assert len({s.message.epoch for s in wiretap.seen if isinstance(s.message, State)}) <= 2


async def refuse_as_version_1(client):
    """Answers each report of agent 1 until it leaves."""
    async for message in client.messages:
        if (report := decode(message.payload)).leaving:
            break
        refusal = {"v": 1, "kind": "dismiss", "to": report.incarnation}
        await client.publish("ringavg/default/from/coordinator/to/1", json.dumps(refusal))


async def test_an_agent_is_refused_by_a_coordinator_of_another_version(ringavg, mosquitto):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe("ringavg/default/from/1/to/coordinator")
        agent = ProcessRing(ringavg, mosquitto.url).agent(1, 5)
        await refuse_as_version_1(client)
        await agent.fails(1, "protocol version 1", "version 2")


async def test_an_agent_that_only_overhears_another_version_says_so(ringavg, mosquitto):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe("ringavg/default/from/1/to/coordinator")
        agent = ProcessRing(ringavg, mosquitto.url).agent(1, 5)
        await anext(client.messages)
        await client.publish("ringavg/default/from/coordinator/to/all", '{"v":1,"kind":"state"}')
        await agent.says("the coordinator speaks protocol version 1 and this agent version 2")


@pytest.mark.slow
async def test_min_agents_closes_the_ring_and_takes_an_agent_back(ringavg, wiretap):
    wiretap.lose(is_second_step)
    ring = ProcessRing(ringavg, wiretap.url)
    coordinator = ring.coordinator(4, "--min-agents", 3, "--timeout", 3)
    agents = [ring.agent(id, None, "--no-tag-lines") for id in range(1, 5)]
    for agent, value in zip(agents, VALUES, strict=True):
        agent.feed(value)
    await all_in_round_two(wiretap)
    agents.pop(2).kill()
    await coordinator.says("goes on without agent 3")
    wiretap.heal()
    await until(lambda: all(p.lines for p in (*agents, coordinator)), "the smaller ring's result")
    for agent in agents:
        assert agent.lines[0]["members"] == [1, 2, 4]
        assert agent.lines[0]["average"] == pytest.approx(23 / 3)
    assert [agent["id"] for agent in coordinator.lines[0]["agents"]] == [1, 2, 4]
    returned = ring.agent(3, None, "--no-tag-lines")
    await coordinator.says("average 2 starts afresh with all agents")
    for agent in (*agents, returned):
        agent.feed(40 if agent is returned else 0)
    await until(lambda: returned.lines, "the whole ring's result")
    assert returned.lines == [{"id": 3, "number": 2, "average": 10, "size": 4}]
    returned.kill()
    agents[0].kill()
    await coordinator.fails(1, "fewer than 3 agents remain")


async def test_an_agent_that_is_refused_before_it_has_opened_still_ends(mosquitto, monkeypatch):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:

        async def open_and_be_refused(carrier, really_open=BrokerCarrier.open):
            await really_open(carrier)
            await refuse_as_version_1(client)

        async def take_part():
            async with Agent(1, broker=mosquitto.url) as agent:
                await agent.average(5)

        await client.subscribe("ringavg/default/from/1/to/coordinator")
        monkeypatch.setattr(BrokerCarrier, "open", open_and_be_refused)
        call = asyncio.create_task(take_part())
        await until(call.done, "the agent to end")
        assert "protocol version 1" in str(call.exception())
