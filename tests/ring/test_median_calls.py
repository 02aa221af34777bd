"""`median` and `gather` on a real broker, from the library and the command line."""

import asyncio
import json

import aiomqtt
import numpy as np
import pytest

from ringavg import Agent, InputError, launch
from ringavg.cli.app import dispatch
from support import until
from support.rings import library_ring, together

READINGS = {1: 21.0, 2: 999.0, 3: 20.0, 4: -0.0, 5: 22.5}


@pytest.mark.parametrize("links", ["broker", "direct"])
def test_blocking_agents_name_their_turns_and_leave_one_out(links):
    def work(agent):
        own = READINGS[agent.id]
        whole = agent.median(own, turn=0, tag="all", timeout=60)
        assert agent.median(own, turn=0, tag="all") == whole
        if agent.id == 2:
            agent.skip("the probe is cold", turn=1)
        else:
            assert repr(agent.gather(own, turn=1)) == "{1: 21.0, 3: 20.0, 4: -0.0, 5: 22.5}"
        return whole, agent.median([own, -own], turn=2), agent.number

    assert launch(work, 5, min_agents=3, links=links) == [(21, [21, -21], 3)] * 5


async def test_the_rest_regroup_when_one_leaves(embedded):
    rounds = []
    own = {"on_round": lambda *seen: rounds.append(seen)}
    async with library_ring(embedded.url, 4, lambda id: own, min_agents=3) as agents:
        assert await together(*(a.median(READINGS[a.id]) for a in agents)) == [20.5] * 4
        calls = together(*(a.gather(READINGS[a.id]) for a in agents[1:]))
        await agents[0].__aexit__(None, None, None)
        assert await calls == [{2: 999, 3: 20, 4: 0}] * 3
    assert not rounds


async def test_the_limit_gives_one_error_at_the_first_call_and_later(embedded):
    async with library_ring(embedded.url, 3) as agents:
        for _ in range(2):
            for error in await together(*(a.gather(np.zeros(400_000)) for a in agents)):
                assert isinstance(error, InputError) and "3 agents with 400,000" in str(error)
        assert await together(*(a.median(a.id) for a in agents)) == [2] * 3


async def test_a_private_ring_refuses_both_and_goes_on(embedded):
    async with library_ring(embedded.url, 3, lambda id: {"private": True}) as agents:
        for call in (Agent.median, Agent.gather):
            for error in await together(*(call(a, a.id) for a in agents)):
                assert isinstance(error, InputError) and error.field == "operation"
        assert await together(*(a.average(a.id) for a in agents)) == [2] * 3


async def test_a_sensor_and_a_stream_share_a_median_with_a_program(ringavg, embedded):
    flags = ("--broker", embedded.url, "--json", "--every", 0.05)
    sensor = ringavg("agent", "--id", 1, "--median", "--topic", "room", "--field", "t", *flags)
    stream = ringavg("agent", "--id", 2, "--stdin", *flags, env={"RINGAVG_MEDIAN": "1"})
    coordinator = ringavg("coordinator", "--size", 3, "--broker", embedded.url)
    stream.feed(500)
    async with (
        aiomqtt.Client("127.0.0.1", embedded.port) as client,
        Agent(3, broker=embedded.url) as agent,
    ):
        await sensor.says("no reading yet")
        await client.publish("room", '{"t": 21}')
        assert await agent.median(20) == 21
        await client.publish("room", '{"t": -100}')
        async with asyncio.timeout(60):
            while (median := await agent.median(20)) != 20:
                assert median == 21
        await coordinator.says("median 1: 21.0  (3 agents, 3 rounds)")
        first = (await until(lambda: sensor.lines))[0]
    assert first == {"id": 1, "number": 1, "average": 21, "size": 3, "operation": "median"}


def command(line):
    dispatch(line.split())


async def test_run_and_simulate_agree_with_numpy(ringavg, tmp_path, capsys):
    rows = np.array([[21.1, 1], [999, 2], [20.2, 4], [-127, 8]])
    np.savetxt(path := tmp_path / "rooms.csv", rows, "%g", ",", header="t,n", comments="")
    flags = f"--file {path} --median --as-is --json --schedule sliced"
    command(f"simulate {flags}")
    simulated = json.loads(capsys.readouterr().out)
    for result in (simulated, *(await ringavg("run", *flags.split()).exits()).lines):
        assert (result["operation"], result["rounds"], result["spread"]) == ("median", 3, 0)
        assert result["average"] == dict(zip("tn", np.median(rows, axis=0), strict=True))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run 1 2 3 --private", "cannot be masked"),
        ("agent --id 1 --value 1 --private", "cannot be masked"),
        ("agent --id 1 --value 1 --weight 2", "--weight, since a median counts each agent once"),
        ("agent --id 1 --stdin --bound 2", "--bound"),
        ("agent --id 1 --file gaps.csv --skip-missing", "single cells"),
        ("run 1 2 --exact", "--exact"),
        ("run 1 2 --trace t.jsonl", "--trace, since a median has no estimates"),
        ("run 1 9007199254740993", "would round"),
        ("simulate 1 2 --plot p.png", "--plot, since a median has no estimates"),
        ("simulate --file gaps.csv --agents 2", "--agents, since each agent would get the mean"),
        ("simulate --file gaps.csv --weight-column b", "--weight-column"),
        ("simulate --file gaps.csv --skip-missing", "single cells"),
    ],
)
def test_what_cannot_go_with_a_median_is_refused(line, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gaps.csv").write_text("a,b\n1,2\n3,\n5,6\n")
    with pytest.raises(InputError, match=cause):
        command(f"{line} --median")
