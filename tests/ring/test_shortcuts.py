"""The links between the coordinator and the agents, on real sockets."""

import asyncio
import contextlib
import itertools
import json
from unittest.mock import Mock

import aiomqtt
import pytest

from ringavg import Agent, Coordinator
from ringavg.protocol.machine import LinksWanted
from ringavg.protocol.messages import Report, State
from ringavg.settings.addresses import Address
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.direct.partner_links import PartnerLinks
from ringavg.transport.direct.ports import Port
from support import until
from support.meddler import Meddler
from support.rings import ProcessRing, agents_of, library_ring, together

ANY_PORT = "127.0.0.1:0"


async def average(agents, **keywords):
    results = await together(*(agent.average(agent.id, **keywords) for agent in agents))
    assert results == [(len(agents) + 1) / 2] * len(agents)


def is_on_broker(wiretap, number):
    """Whether the broker has carried any last report of this average, or its verdict."""
    for message in (seen.message for seen in wiretap.seen):
        if type(message) is Report and message.position.final and message.position.number == number:
            return True
        if type(message) is State and message.verdict and message.verdict.number == number:
            return True
    return False


async def average_until_off_broker(wiretap, agents, turns=None):
    """Only a shortcut can have brought a result whose verdict the broker has not carried."""

    async def is_off_broker():
        await average(agents, turn=turns and next(turns))
        return not is_on_broker(wiretap, agents[0].number)

    await until(is_off_broker, "an average without the broker")


@pytest.mark.parametrize(
    ("rules", "own", "is_named"),
    [({"fast": True}, {}, False), ({}, {}, True), ({"fast": True}, {"private": True}, True)],
    ids=["fast", "named turns with every barrier", "private"],
)
async def test_the_commit_leaves_the_broker_which_still_gets_every_result(
    mosquitto, wiretap, rules, own, is_named
):
    turns = itertools.count() if is_named else None
    async with (
        aiomqtt.Client("127.0.0.1", mosquitto.port) as viewer,
        library_ring(wiretap.url, 4, lambda id: {"listen": ANY_PORT} | own, **rules) as agents,
    ):
        await viewer.subscribe("ringavg/+/result")
        await average_until_off_broker(wiretap, agents, turns)
        numbers = range(agents[0].number + 1, agents[0].number + 61)
        for _ in numbers:
            await average(agents, turn=turns and next(turns))
        assert sum(is_on_broker(wiretap, number) for number in numbers) < len(numbers) / 2
        for number in range(1, numbers.stop):
            assert json.loads((await anext(viewer.messages)).payload)["number"] == number


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["break", "silence"])
async def test_a_shortcut_that_fails_gives_way_to_the_broker_and_comes_back(wiretap, caplog, harm):
    caplog.set_level("INFO")
    async with (
        Meddler() as meddler,
        library_ring(wiretap.url, 1, lambda id: meddler.keywords, timeout=3) as agents,
    ):
        await average_until_off_broker(wiretap, agents)
        meddler.harm = harm
        await average(agents)
        await until(lambda: "no shortcut to agent 1" in caplog.text)
        await average(agents)
        meddler.harm = None
        await average_until_off_broker(wiretap, agents)
    assert "agent 1 has a shortcut again" in caplog.text
    assert {record.levelname for record in caplog.records} == {"INFO"}


async def test_a_goodbye_does_not_overtake_the_last_verdict(wiretap):
    async with Meddler() as meddler, contextlib.AsyncExitStack() as stack:
        agent = Agent(1, broker=wiretap.url, timeout=3, **meddler.keywords)
        async with Coordinator(1, broker=wiretap.url) as coordinator:
            await average_until_off_broker(wiretap, [await stack.enter_async_context(agent)])
            # The coordinator dials, so the agent's reports are the answers.
            meddler.harm, meddler.harms_answers = "silence", False
            last = asyncio.create_task(agent.average(7))
            async for result in coordinator.results():
                if result.average == 7:
                    break
        assert await last == 7


@pytest.mark.slow
async def test_the_shortcuts_pass_to_a_standby_when_the_leader_is_killed(ringavg, wiretap):
    ring = ProcessRing(ringavg, wiretap.url, "--timeout", 6)
    leader = ring.coordinator(3, "--fast")
    async with agents_of(wiretap.url, 1, 2, 3, listen=ANY_PORT) as agents:
        await average_until_off_broker(wiretap, agents)
        standby = ring.coordinator(3, "--fast", "--standby")
        await standby.says("standing by")
        await average_until_off_broker(wiretap, agents)
        leader.kill()
        await average(agents)
        await average_until_off_broker(wiretap, agents)
    assert (await standby.exits()).lines[-1]["number"] == agents[0].number


@contextlib.asynccontextmanager
async def links_of(address, post=lambda messages: None):
    """A member's links with no broker, and the listener that they tell."""
    listener = Mock()
    links = PartnerLinks(Access(ConnectionSettings.of(timeout=1)), address, listener, post)
    try:
        yield links, listener
    finally:
        await links.close()


async def test_a_first_link_runs_out_of_time_however_often_the_epoch_changes():
    async with links_of(1) as (links, listener):

        def has_failed():
            links.keep(LinksWanted(frozenset({2})))
            return listener.on_link.called

        await until(has_failed, "the link to be given up")
        listener.on_link.assert_called_once_with(2, False)
        assert links.send([(2, b"estimate")]) == [(2, b"estimate")]


async def test_an_agent_takes_a_shortcut_only_from_the_coordinator_that_welcomed_it():
    loop, names = asyncio.get_running_loop(), ["a" * 16, "b" * 16]

    def to_agent(messages):
        loop.call_soon(agent.take_card, 0, messages[0][1])

    def to_coordinators(messages):
        for links, _ in coordinators:
            loop.call_soon(links.take_card, 1, messages[0][1])

    async with (
        links_of(1, to_coordinators) as (agent, _),
        links_of(0, to_agent) as first,
        links_of(0, to_agent) as second,
    ):
        coordinators = [first, second]
        await agent.serve(port := Port(Address("127.0.0.1", 0), None).bind())
        agent.advertise(Address(*port.getsockname()))
        for name, (links, _) in zip(names, coordinators, strict=True):
            links.keep(LinksWanted(frozenset({1}), name))

        def are_linked():
            told = [listener.on_link.call_args for _, listener in coordinators]
            return [call and call.args[1] for call in told]

        agent.keep(LinksWanted(frozenset({0}), names[0]))
        await until(lambda: are_linked() == [True, False], "a shortcut to the first alone")
        agent.keep(LinksWanted(frozenset({0}), names[1]))
        await until(lambda: are_linked() == [False, True], "a shortcut to the second alone")
