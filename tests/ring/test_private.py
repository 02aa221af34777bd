"""Private rings on a real broker: what a wiretap sees, and the commands."""

import contextlib
import json
import re
import stat
import struct
import sys

import aiomqtt
import numpy as np
import pytest
from msgspec.structs import replace

from ringavg import Agent, Coordinator, InputError, MismatchError, RefusedError, WithdrawnError
from ringavg.agent.sensor import SensorAgent
from ringavg.cli.app import dispatch
from ringavg.protocol.messages import Chunk, Report, Welcome
from support import until
from support.exact_lanes import holds_lane
from support.ports import free_port
from support.rings import ProcessRing, all_print, library_ring, together

INPUTS = {1: (8123.4567, 3.0), 2: (-77.7123, 1234567.0), 3: (0.000314159, 12.5), 4: (5.5e-9, 7.0)}
MEAN = sum(x * w for x, w in INPUTS.values()) / sum(w for _, w in INPUTS.values())


def recovered(wiretap):
    """Whose input, weight or result shows anywhere: as float64 or a lane, or as text."""
    found = set()
    for seen in wiretap.seen:
        texts = re.findall(rb"-?\d+\.\d+(?:e-?\d+)?", seen.payload)
        numbers = [*map(float, texts)]
        numbers += [struct.unpack_from("<d", seen.payload, at)[0] for at in range(seen.size - 7)]
        for name, (value, weight) in (INPUTS | {"result": (MEAN, 1)}).items():
            if any(abs(n - s) < 1e-9 * abs(s) for n in numbers for s in (value, value * weight)):
                found.add(name)
            if holds_lane(seen.payload, value, weight):
                found.add(name)
    return found


def each_private(id):
    return {"private": True}


async def average_inputs(agents, **call):
    calls = (a.average(INPUTS[a.id][0], weight=INPUTS[a.id][1], **call) for a in agents)
    assert await together(*calls) == pytest.approx([MEAN] * 4, rel=1e-12)


@pytest.mark.parametrize(
    ("keywords", "bound", "shown"),
    [
        ({}, None, {1, 2, 3, 4, "result"}),
        ({"private": True}, None, set()),
        ({"private": True}, 1e4, set()),
        ({"private": True, "share_result": True}, None, {"result"}),
    ],
)
async def test_what_a_wiretap_recovers(wiretap, keywords, bound, shown):
    async with library_ring(wiretap.url, 4, lambda id: keywords) as agents:
        await average_inputs(agents, bound=bound)
        result = await anext(agents.coordinator.results())
    assert recovered(wiretap) == shown
    assert (result.number, result.size, result.withheld) == (1, 4, "result" not in shown)
    assert result.average == (pytest.approx(MEAN) if shown else None)
    assert any(type(seen.message) is Chunk for seen in wiretap.seen) == (not keywords)


@pytest.mark.parametrize("bound", [None, 1e250])
async def test_sizes_do_not_depend_on_the_values(wiretap, bound):
    traffic = []
    for value, weight in (([0, 0], None), ([-3, 10**20], 2**53), ([1e250, 5e-324], 1e-300)):
        wiretap.seen.clear()
        async with library_ring(wiretap.url, 3, each_private) as agents:
            await together(*(a.average(value, weight=weight, bound=bound) for a in agents))
        # A resend is a matter of time. So are the clocks' digits in a report.
        sealed = {(*seen[1:3], seen.size) for seen in wiretap.seen if seen.payload[:2] == b"RS"}
        summaries = {
            repr(replace(seen.message.position.summary, seconds=0))
            for seen in wiretap.seen
            if type(seen.message) is Report and seen.message.position.summary
        }
        traffic.append(({entry for entry in sealed if not 110 < entry[2] < 130}, summaries))
    assert traffic[0] == traffic[1] == traffic[2]
    assert len(traffic[0][0]) >= 6 and len(traffic[0][1]) == 1


async def test_no_error_text_tag_or_key_reaches_the_hub(wiretap, caplog):
    async def leaving(agent):
        await agent.__aexit__(None, type("SecretError", (Exception,), {})("secret"), None)

    async with library_ring(wiretap.url, 3, each_private) as (first, *others):

        def with_others(own, value=1, **call):
            return together(own, *(agent.average(value, **call) for agent in others))

        value = {"secret key": 2}
        assert (
            await with_others(first.average(value, tag="secret"), value, tag="secret")
            == [value] * 3
        )
        errors = await with_others(first.average({"secret name": 1}), value)
        assert {(type(error), error.field) for error in errors} == {(MismatchError, "key")}
        assert "secret name" in caplog.text
        for own in (first.average(424242, bound=1), first.average(np.nan), first.max(1)):
            errors = await with_others(own)
            assert list(map(type, errors)) == [InputError, WithdrawnError, WithdrawnError]
            assert str(errors[1]).endswith(
                "agent 1 withdrew, and in a private ring does not say why"
            )
        first.skip("a secret reason")
        await together(*(agent.average(1) for agent in others))
        await leaving(first)
        assert "agent 1 left" in str((await together(others[0].average(1)))[0])
    traffic = b"".join(seen.payload for seen in wiretap.seen if seen.payload[:1] == b"{")
    assert not re.search(rb"(?i)secret|424242\b|NaN|bound|minimum", traffic)


@pytest.mark.parametrize("private", [{1}, {1, 2}])
async def test_a_mixed_ring_is_refused_before_anything_is_sent(wiretap, private):
    async with library_ring(wiretap.url, 3, lambda id: {"private": id in private}) as agents:
        errors = await together(*(agent.average(1) for agent in agents))
    assert all(type(e) is RefusedError and "every agent of a ring" in str(e) for e in errors)
    assert not [seen for seen in wiretap.seen if seen.sender.isdigit() and seen.receiver.isdigit()]


@pytest.mark.slow
async def test_a_ring_under_way_sends_away_a_newcomer_of_the_other_kind(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    coordinator = ring.coordinator(4, "--min-agents", 3, "--timeout", 2)
    agents = [ring.agent(id, None, "--private", "--group-size", 1) for id in (1, 2, 3)]
    await coordinator.says("goes on without agent 4")
    await ring.agent(4, 100).fails(1, "but not at agent 4")
    for id, agent in enumerate(agents, 1):
        agent.feed(id)
        agent.end_input()
    await all_print(agents, 2)
    (line,) = (await coordinator.exits()).lines
    assert (line["average"], line["withheld"], line["absent"]) == (None, True, [4])


@pytest.mark.slow
async def test_owners_make_their_own_keys_and_outlast_restarts(ringavg, wiretap, tmp_path):
    makers = [ringavg("keygen", "--id", id, "--out", tmp_path / f"{id}.key") for id in (1, 2, 3, 4)]
    lines = [(await maker.exits()).out for maker in makers]
    assert stat.S_IMODE((tmp_path / "1.key").stat().st_mode) == 0o600
    (tmp_path / "roster").write_text("# ours\n\n" + "".join(lines).replace("\n", " a remark\r\n"))
    ring = ProcessRing(ringavg, wiretap.url)

    def agent(id):
        keys = ("--identity", tmp_path / f"{id}.key", "--roster", tmp_path / "roster")
        started = ring.agent(id, None, "--private", "--colluders", 1 + id % 2, *keys)
        started.feed(id**2)
        return started

    wiretap.lose(lambda seen: seen[1:3] == ("2", "3"))
    coordinator, agents = ring.coordinator(4), [agent(id) for id in (1, 2, 3, 4)]
    await until(lambda: wiretap.lost, "the average to be under way")
    assert (await ring.status())["private"] is True
    for victim in (coordinator, agents[0]):
        victim.kill()
    wiretap.seen.clear()
    coordinator, agents[0] = ring.coordinator(4), agent(1)
    await until(lambda: any(type(seen.message) is Welcome for seen in wiretap.seen), "a new epoch")
    wiretap.heal()
    for process in agents:
        process.end_input()
    await all_print(agents, 7.5)
    assert (await coordinator.exits()).lines[0]["withheld"]
    await ringavg("keygen", "--id", 1, "--out", tmp_path / "1.key").fails(2, "exists")


@pytest.mark.slow
async def test_run_and_launch_need_no_other_set_up(ringavg, wiretap, mosquitto, tmp_path):
    program = "import ringavg\nwith ringavg.BlockingAgent() as a: print(a.sum([a.id] * 20000)[-1])"
    flags = ("--private", "--fast", "--colluders", 2, "--bound", 5, "--broker", wiretap.url)
    # The wiretap sees only what the broker delivers, and no member subscribes to the results.
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as viewer:
        await viewer.subscribe("ringavg/+/result")
        run = ringavg("run", "--private", "--json", "--broker", wiretap.url, 1e16, 1, -1e16)
        assert (await run.exits()).lines[0]["average"] == 1 / 3
        launch = ringavg("launch", "-n", 5, *flags, "--", sys.executable, "-c", program)
        assert (await launch.exits()).out.count("] 15.0\n") == 5
        await until(lambda: len(viewer.messages) >= 2, "both results")
        results = [json.loads((await anext(viewer.messages)).payload) for _ in range(2)]
    assert all(result["withheld"] for result in results)
    assert {s.message.rules.colluders for s in wiretap.seen if type(s.message) is Welcome} == {1, 2}
    for words, said in (
        ("--private 1 2", "needs 3 agents"),
        ("--private --colluders 2 1 2 3", "needs 4 agents"),
        ("--colluders 2 1 2 3 4", "goes with --private"),
        ("--private --bound 2 1 2 3", "past its bound"),
        (f"--private --trace {tmp_path}/t.jsonl 1 2 3", "would show the inputs"),
    ):
        await ringavg("run", *words.split()).fails(2, said)


@pytest.mark.parametrize(
    "words",
    [
        "run",
        "run --agents 3",
        "agent --id 1 --broker mqtt://127.0.0.1:{port}",
        "deploy compose --out ring",
        "deploy hosts --out ring",
    ],
)
def test_a_table_with_gaps_is_refused_before_anything_starts(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gaps.csv").write_text("a,b\n1,\n3,4\n5,6\n")
    line = f"{words.format(port=free_port())} --private --file gaps.csv --skip-missing"
    with pytest.raises(InputError, match=r"a weight of 0, or gaps.*fill the gaps"):
        dispatch(line.split())
    assert not (tmp_path / "ring").exists()


async def test_a_ring_waits_for_a_stale_agent_that_it_cannot_do_without(mosquitto):
    async with (
        Coordinator(3, broker=mosquitto.url, min_agents=2) as coordinator,
        contextlib.AsyncExitStack() as stack,
    ):
        agents = [SensorAgent(id, broker=mosquitto.url, private=True) for id in (1, 2, 3)]
        for agent in agents:
            await stack.enter_async_context(agent)
        agents[2].stand_aside()
        calls = together(*(agent.average(agent.id) for agent in agents))
        await until(lambda: coordinator.progress().is_formed)
        agents[2].note_reading(3, 0)
        assert await calls == [2, 2, 2]


def test_bad_terms_are_refused_and_no_secret_is_quoted(tmp_path, keys):
    one, two, roster = keys(1)["identity"], keys(2)["identity"], keys(1)["roster"]
    lines = roster.read_text().splitlines(keepends=True)

    def saved(name, text):
        (tmp_path / name).write_text(text)
        return {"identity": one, "roster": tmp_path / name}

    for keywords, words in (
        ({"identity": one}, "go together"),
        ({"identity": two, "roster": roster}, "has another key for agent 1"),
        ({"identity": roster, "roster": roster}, "is not an identity"),
        ({"identity": one, "roster": one}, "line 1 of the roster"),
        ({"identity": one, "roster": tmp_path / "absent"}, "No such file"),
        (saved("a", "".join(lines[1:])), "has no line for agent 1"),
        (saved("b", "".join(lines[:2])), "its roster has 2"),
        (saved("c", "".join(lines) + "9" + lines[1][1:]), "repeats an id or a key"),
        ({"colluders": 0}, "from 1 to 100"),
        ({"colluders": 2, "min_agents": 3}, "needs 4 members"),
        ({"on_round": print}, "no estimate"),
        ({"private": False, "identity": one, "roster": roster}, "goes with --private"),
    ):
        with pytest.raises(InputError, match=words) as raised:
            Agent(1, **{"private": True} | keywords)
        assert one.read_text().splitlines()[1] not in str(raised.value)
