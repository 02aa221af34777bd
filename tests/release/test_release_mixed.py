"""Released processes and today's share a ring, in either role and through restarts.

The release is 0.1, unless a test names its `version`.
"""

import functools
import json
import subprocess
import sys

import pytest

from support import until
from support.installs import RELEASES
from support.processes import RINGAVG
from support.rings import ProcessRing, all_print

pytestmark = pytest.mark.slow

ERAS = ("released", "today")


@pytest.fixture
def version():
    return "0.1"


@pytest.fixture
def released(release, version):
    return release(version)


@pytest.fixture
def rings(ringavg, released, wiretap):
    starters = (functools.partial(ringavg.start, released.command), ringavg)
    return {era: ProcessRing(start, wiretap.url) for era, start in zip(ERAS, starters, strict=True)}


@pytest.fixture(scope="module")
def private(release, tmp_path_factory):
    """`private(id)` gives an agent's flags. Of each era's two agents, one has the other's key."""
    folder, lines = tmp_path_factory.mktemp("keys"), ["# Four owners"]
    for id, command in enumerate([release("0.2").command] * 2 + [RINGAVG] * 2, 1):
        keygen = [command, "keygen", "--id", str(id), "--out", folder / f"{id}.key"]
        lines.append(subprocess.check_output(keygen, text=True).strip() + " a remark")
    (roster := folder / "roster.txt").write_text("\n".join(lines))
    return lambda id: ("--private", "--identity", folder / f"{id}.key", "--roster", roster)


def mixed_agents(rings, *values, flags=(), own_flags=lambda id: ()):
    """Odd ids are today's, and even ids are released."""
    return [
        rings[ERAS[id % 2]].agent(id, value, *flags, *own_flags(id))
        for id, value in enumerate(values, 1)
    ]


def step_of(seen):
    """The step of a chunk, from the header that docs/protocol.md gives; or else None."""
    return int.from_bytes(seen.payload[20:24], "little") if seen.payload[:4] == b"RA\1\0" else None


def has_verdict(seen):
    return seen.sender == "coordinator" and json.loads(seen.payload).get("verdict")


@pytest.mark.parametrize("era", ERAS)
@pytest.mark.parametrize(
    ("version", "size", "rules", "flags"),
    [
        ("0.1", 4, (), ()),
        ("0.1", 3, ("--coloring", "2,1,3"), ("--exact", "--weight", 2)),
        ("0.1", 5, ("--schedule", "fastest", "--barrier", "final"), ()),
        ("0.2", 4, ("--fast",), ("--listen", "127.0.0.1:0")),
    ],
)
async def test_a_mixed_ring_averages_and_fails_as_one(rings, era, size, rules, flags):
    coordinator = rings[era].coordinator(size, *rules)
    agents = mixed_agents(rings, *[None] * size, flags=flags)
    for id, agent in enumerate(agents, 1):
        large = json.dumps({"w": [id] * 40_000, "b": -id})
        agent.feed(id, "oops" if id == 1 else 0, "oops" if id == 2 else 0, [0] * id, large)
        agent.end_input()
    mean = (size + 1) / 2
    for id, agent in enumerate(agents, 1):
        await agent.exits(2 if id < 3 else 1)
        first, last = agent.lines
        assert (first["number"], first["average"]) == (1, pytest.approx(mean))
        assert (last["number"], last["average"]["b"]) == (5, pytest.approx(-mean))
        assert last["average"]["w"] == pytest.approx([mean] * 40_000)
    assert all(text in agents[2].err for text in ("agent 1 withdrew", "agent 2 withdrew", "shape"))
    assert [line["number"] for line in (await coordinator.exits()).lines] == [1, 5]


@pytest.mark.parametrize("era", ERAS)
@pytest.mark.parametrize("version", ["0.2"])
async def test_a_private_mixed_ring_links_directly_and_outlives_its_coordinator(
    rings, wiretap, private, era
):
    coordinator = rings[era].coordinator(4, "--fast")
    flags = ("--listen", "127.0.0.1:0", "--bound", 100)
    agents = mixed_agents(rings, *[None] * 4, flags=flags, own_flags=private)
    for id, agent in enumerate(agents, 1):
        agent.feed(json.dumps([id] * 20_000), "oops" if id == 2 else 0, id)
    await until(lambda: all(len(agent.lines) == 2 for agent in agents), "the first two results")

    other = rings[ERAS[era == "released"]]

    async def is_linked():
        status = await other.status()
        return status["private"] and status["links"] and status["links"]["direct"] == 4

    await until(is_linked, "four direct links")
    wiretap.lose(lambda seen: has_verdict(seen) and seen.receiver != "1")
    for agent, value in zip(agents, (1, 4, 9, 18), strict=True):
        agent.feed(value)
        agent.end_input()
    await until(lambda: len(agents[0].lines) == 3, "agent 1's last result")
    coordinator.kill()
    wiretap.heal_for_next_coordinator()
    successor = other.coordinator(4, "--fast")
    for id, agent in enumerate(agents, 1):
        await agent.exits(2 if id == 2 else 1)
        assert {line["number"]: line["average"] for line in agent.lines} == {
            1: pytest.approx([2.5] * 20_000),
            3: pytest.approx(2.5),
            4: pytest.approx(8),
        }
    lines = [coordinator.lines[0], (await successor.exits()).lines[-1]]
    assert [(r["number"], r["average"], r["withheld"]) for r in lines] == [
        (1, None, True),
        (4, None, True),
    ]


@pytest.mark.parametrize("first", ERAS)
@pytest.mark.parametrize(
    ("version", "witness_dies"), [("0.1", False), ("0.1", True), ("0.2", True)]
)
async def test_the_other_coordinator_finishes_a_half_delivered_commit(
    rings, wiretap, first, witness_dies
):
    wiretap.lose(lambda seen: has_verdict(seen) and seen.receiver != "1")
    coordinator, agents = rings[first].coordinator(4), mixed_agents(rings, 1, 4, 9, 18)
    await until(lambda: agents[0].lines, "agent 1's result")
    coordinator.kill()
    if witness_dies:
        agents.pop(0).kill()
    wiretap.heal_for_next_coordinator()
    successor = rings[ERAS[first == "released"]].coordinator(4, "--timeout", 3)
    await all_print([successor, *agents], 8)


@pytest.mark.parametrize("era", ERAS)
async def test_a_fleet_is_upgraded_in_mid_average(rings, wiretap, era):
    wiretap.lose(lambda seen: step_of(seen) == 2)
    coordinator, agents = rings[era].coordinator(4), mixed_agents(rings, 1, 4, 9, 18)
    await until(lambda: len({seen.sender for seen in wiretap.lost}) == 4, "round 2 everywhere")
    agents[1].kill()
    agents[1] = rings["today"].agent(2, 104)
    await coordinator.says("agent 2 has restarted")
    wiretap.heal()
    await all_print([*agents, coordinator], 33)


@pytest.mark.parametrize("era", ERAS)
@pytest.mark.parametrize("version", RELEASES)
async def test_a_mixed_ring_goes_on_without_an_agent(rings, era):
    coordinator = rings[era].coordinator(4, "--min-agents", 3, "--timeout", 3)
    agents = mixed_agents(rings, *[None] * 4)
    for agent in agents:
        agent.feed(4)
    await until(lambda: all(agent.lines for agent in agents), "the first result")
    agents.pop().kill()
    for agent, value in zip(agents, (1, 2, 6), strict=True):
        agent.feed(value)
        agent.end_input()
    await all_print([*agents, coordinator], 4, 3)


@pytest.mark.parametrize("era", ERAS)
async def test_status_reads_the_other_versions_ring(rings, era):
    coordinator = rings[era].coordinator(2)
    rings[era].agent(2, 1)
    await coordinator.says("waiting for agent 1 to join")
    assert (await rings[ERAS[era == "released"]].status())["waiting_for"] == [1]


@pytest.mark.parametrize("era", ERAS)
async def test_labelled_values_and_negative_integers_still_cross_a_mixed_ring(
    ringavg, released, rings, wiretap, era
):
    source = """
import collections, json, pandas, ringavg.agent
with ringavg.agent.BlockingAgent() as agent:
    pair = collections.namedtuple("Pair", "t h")(agent.id, -4 * agent.id)
    series = pandas.Series(pair._asdict())
    print(json.dumps([agent.sum(pair), agent.sum(series).tolist(), agent.sum(-agent.id)]))
"""
    rings[era].coordinator(2)
    old, new = (
        ringavg.start(python, "-c", source, env={"RINGAVG_BROKER": wiretap.url, "RINGAVG_ID": id})
        for id, python in (("1", released.python), ("2", sys.executable))
    )
    for process in (old, new):
        assert (await process.exits()).lines == [[[3, -12], [3, -12], -3]]
    assert new.err.count("matched by position") == 1


@pytest.mark.parametrize(("version", "era"), [("0.2", "today")])
async def test_values_are_matched_by_label_across_a_mixed_ring(
    ringavg, released, rings, wiretap, era
):
    source = """
import json, pandas, ringavg
with ringavg.BlockingAgent() as agent:
    series = pandas.Series({"t": 1, "h": -40} if agent.id == 1 else {"h": -20, "t": 2})
    sums = dict(zip(series.index, agent.sum(series, exact=True, tag="rooms").tolist()))
    print(json.dumps([sums, agent.max(-agent.id)]))
"""
    rings[era].coordinator(2)
    for process in [
        ringavg.start(python, "-c", source, env={"RINGAVG_BROKER": wiretap.url, "RINGAVG_ID": id})
        for id, python in (("1", released.python), ("2", sys.executable))
    ]:
        assert (await process.exits()).lines == [[{"t": 3, "h": -60}, -1]]


@pytest.mark.parametrize("flag", ["--schedule sliced", "--schedule auto", "--topology grid"])
async def test_a_released_agent_is_refused_by_name_where_it_cannot_follow(rings, flag):
    coordinator = rings["today"].coordinator(2, *flag.split())
    await rings["released"].agent(2, 1).fails(1, "agent 2", flag, "upgrade")
    await all_print([*rings["today"].agents(1, 2), coordinator], 1.5)


@pytest.mark.parametrize("era", ERAS)
async def test_links_are_direct_only_where_all_know_how(rings, wiretap, era):
    coordinator = rings[era].coordinator(4)
    agents = [rings["today"].agent(id, id, "--listen", "127.0.0.1:0") for id in (1, 2, 3)]
    await all_print([*agents, rings["released"].agent(4, 4), coordinator], 2.5)
    relayed = {seen.sender + seen.receiver for seen in wiretap.seen if step_of(seen)}
    direct = {"12", "21", "23", "32"}
    assert relayed == {"34", "43", "41", "14"} | (direct if era == "released" else set())
    assert ("upgrade it for direct links" in agents[0].err) == (era == "released")


@pytest.mark.parametrize("era", ERAS)
async def test_a_private_agent_sends_nothing_to_a_ring_with_a_released_process(rings, wiretap, era):
    rings[era].coordinator(3)
    agents = [rings["today"].agent(id, id, "--private") for id in (1, 2)]
    agents.append(
        rings["released"].agent(3, 3) if era == "today" else rings["today"].agent(3, 3, "--private")
    )
    for agent in agents:
        await agent.fails(1, "private")
    assert not [seen for seen in wiretap.seen if seen.sender.isdigit() and seen.receiver.isdigit()]


async def test_max_age_is_refused_under_a_released_coordinator(rings):
    rings["released"].coordinator(1)
    await rings["today"].agent(1, None, "--every", 1, "--max-age", 5).fails(1, "0.1", "--max-age")
