"""What a state folder carries through a power cut, and what happens when it is wrong or full."""

import asyncio
import contextlib
import hashlib
import json
import shutil
import sys

import pytest

from ringavg import Agent, Coordinator, InputError, MissedError, RefusedError, launch
from support import until
from support.rings import together


class PowerCut(Exception):
    """To a folder, a program that ends with an error is one that was killed."""


@pytest.fixture
def power(embedded, tmp_path):
    """`async with power(1, 2)` starts a new coordinator and those agents, and cuts them off."""

    @contextlib.asynccontextmanager
    async def on(*ids, size=3, ends=False, agents=None, **rules):
        # This grace never runs out. With one, a job that resumes does not wait for the absent.
        rules = {"min_agents": 2, "grace": 1000} | rules
        with contextlib.suppress(PowerCut):
            async with contextlib.AsyncExitStack() as stack:

                async def start(id):
                    own = {"state_dir": tmp_path / str(id)} | (agents or {})
                    return await stack.enter_async_context(Agent(id, broker=embedded.url, **own))

                async with Coordinator(size, broker=embedded.url, **rules) as on.hub:
                    on.start = start
                    yield [await start(id) for id in ids]
                    if ends:
                        await stack.aclose()
                raise PowerCut

    return on


async def cut_off(*agents):
    for agent in agents:
        await agent.__aexit__(PowerCut, PowerCut(), None)


async def add_ids(ring, total):
    return total + await ring.sum(ring.id)


async def next_states(agents, count):
    async def run(agent):
        loop = agent.loop(add_ids, 0.0)
        return [await anext(loop) for _ in range(count)]

    return await together(*map(run, agents))


async def test_a_loop_goes_on_from_the_newest_state_whoever_comes_back(power):
    async with power(1, 2, 3) as agents:
        assert await next_states(agents, 2) == [[6, 12]] * 3
    async with power(1, 2) as agents:
        assert await next_states(agents, 3) == [[12, 15, 18]] * 2
    async with power(3, 2) as agents:
        assert await next_states(agents, 2) == [[18, 23]] * 2


async def test_a_minority_waits_for_a_folder_that_may_be_newer(power, caplog):
    async with power(1, 2, 3, 4, size=4) as agents:
        assert await next_states(agents, 1) == [[10]] * 4
        await cut_off(*agents[2:])
        assert await next_states(agents[:2], 2) == [[10, 13]] * 2
    async with power(3, 4, size=4, grace=None, timeout=0.5) as stale:
        waiting = asyncio.create_task(next_states(stale, 1))
        await until(lambda: power.hub.progress().calling == (3, 4))
        # Long enough for a ring with no folders to go on without the absent.
        assert not (await asyncio.wait([waiting], timeout=1))[0]
        assert await next_states([await power.start(1)], 1) == [[13]]
        assert await waiting == [[13]] * 2


async def test_an_empty_folder_has_no_vote_until_all_are_present(power, tmp_path, caplog):
    async with power(1, 2, 3) as agents:
        await next_states(agents, 1)
        await cut_off(agents[2])
        assert await next_states(agents[:2], 2) == [[6, 9]] * 2
    shutil.rmtree(tmp_path / "2")
    async with power(2, 3) as agents:
        waiting = asyncio.create_task(next_states(agents, 1))
        await until(lambda: "the state folder of agent 1 may hold" in caplog.text)
        assert await next_states([await power.start(1)], 1) == [[9]]
        assert await waiting == [[9]] * 2


async def test_a_folder_is_not_overwritten_by_a_ring_that_has_begun_anew(power, tmp_path):
    async with power(1, 2, 3) as agents:
        await next_states(agents, 9)
    for id in "12":
        shutil.rmtree(tmp_path / id)
    before = (tmp_path / "3" / "state.ringavg").read_bytes()
    async with power(1, 2, grace=0.2, timeout=0.5) as agents:
        loops = [agent.loop(add_ids, 0.0) for agent in agents]
        await together(*map(anext, loops))
        joining = asyncio.create_task(next_states([await power.start(3)], 1))
        await until(lambda: power.hub.progress().calling == (3,))
        assert await together(*map(anext, loops)) == [6, 6]
        (error,) = await joining
    assert type(error) is RefusedError and "holds version 9" in str(error)
    assert (tmp_path / "3" / "state.ringavg").read_bytes() == before


async def test_a_smaller_ring_does_not_begin_anew_over_the_folders_of_a_larger(power):
    async with power(1, 2, 3, 4, 5, size=5, min_agents=3) as agents:
        await next_states(agents, 1)
        await cut_off(*agents[:2])
        assert await next_states(agents[2:], 2) == [[15, 27]] * 3
    async with power(1, 2, size=2) as agents:
        errors = await next_states(agents, 2)
    assert [(type(error), error.agents) for error in errors] == [(RefusedError, (3, 4, 5))] * 2
    async with power(1, 2, 3, size=3) as agents:
        assert await next_states(agents, 2) == [[27, 33]] * 3


async def test_an_error_in_a_resumed_step_says_where_its_state_came_from(power):
    async with power(1, size=1, min_agents=1) as agents:
        await next_states(agents, 2)

    async def step(ring, state):
        return state["total"]

    async with power(1, size=1, min_agents=1) as (agent,):
        with pytest.raises(TypeError, match="given version 2 of the ring's state"):
            [state async for state in agent.loop(step, {"total": 0})]


@pytest.mark.parametrize("private", [False, True])
async def test_a_named_turn_is_committed_once_through_a_power_cut(power, private):
    rules = {"min_agents": 3, "agents": {"private": private}}
    async with power(1, 2, 3, **rules) as agents:
        assert await together(*(agent.sum(4, turn=2) for agent in agents)) == [12] * 3
    async with power(1, 2, 3, **rules) as agents:
        errors = await together(*(agent.sum(24, turn=2) for agent in agents))
        assert all(type(e) is MissedError and e.turn == 2 and "afresh" in str(e) for e in errors)
        assert await together(*(agent.sum(24, turn=3) for agent in agents)) == [72] * 3


async def test_a_coordinators_folder_does_the_same_for_agents_that_have_none(power, tmp_path):
    rules = {"state_dir": tmp_path / "hub", "agents": {"state_dir": None}}
    async with power(1, 2, 3, **rules) as agents:
        assert await together(*(agent.sum(4, turn=2) for agent in agents)) == [12] * 3
    async with power(1, 2, 3, ends=True, **rules) as agents:
        errors = await together(*(agent.sum(24, turn=2) for agent in agents))
        assert [type(error) for error in errors] == [MissedError] * 3
        assert await together(*(agent.sum(24, turn=3) for agent in agents)) == [72] * 3
    async with power(1, 2, 3, **rules) as agents:
        assert await together(*(agent.sum(1, turn=0) for agent in agents)) == [3] * 3


async def test_a_program_that_has_come_to_its_end_can_be_run_again(power):
    for value in (1, 2):
        async with power(1, 2, 3, ends=True) as agents:
            assert await together(*(a.sum(value, turn=0) for a in agents)) == [3 * value] * 3


async def test_counted_calls_leave_nothing_in_a_folder(power):
    for value in (1, 2):
        async with power(1, 2, 3) as agents:
            assert await together(*(agent.sum(value) for agent in agents)) == [3 * value] * 3


async def test_a_full_disk_fails_that_agents_step_and_it_returns_when_there_is_room(
    power, tmp_path
):
    misses = []
    async with power(1, 2, 3) as agents:
        loops = [agent.loop(add_ids, 0.0, on_miss=misses.append) for agent in agents]
        assert await together(*map(anext, loops)) == [6] * 3
        before = (tmp_path / "3" / "state.ringavg").read_bytes()
        (tmp_path / "3" / "new-state.ringavg").symlink_to("/dev/full")
        returning = asyncio.create_task(anext(loops[2]))
        assert await together(*map(anext, loops[:2])) == [12, 12]
        assert (tmp_path / "3" / "state.ringavg").read_bytes() == before
        assert "No space left" in str(misses[0]) and misses[0].field == "state_dir"
        await until(lambda: power.hub.progress().calling == (3,))
        assert await together(*map(anext, loops[:2]), returning) == [15] * 3


def flip_last_byte(path):
    data = path.read_bytes()
    path.write_bytes(data[:-2] + bytes([data[-2] ^ 1]) + data[-1:])


def put_out_of_range(path):
    """The checksum is valid, and this file becomes the newer of the two."""
    first, second, payload = path.read_bytes().split(b"\n", 2)
    header = json.loads(second)
    header["serial"] += 1000
    header["accepted"] = {"job": "a" * 16, "term": 1, "number": -1, "version": 1}
    second = json.dumps(header).encode() + b"\n"
    checksum = hashlib.sha256(second).hexdigest().encode()
    path.write_bytes(b"%s %s\n%s%s" % (first.rpartition(b" ")[0], checksum, second, payload))


@pytest.mark.parametrize("name", ["record.ringavg", "state.ringavg"])
@pytest.mark.parametrize(
    ("damage", "how"),
    [
        (flip_last_byte, "checksum"),
        (put_out_of_range, "out of range"),
        (lambda path: path.write_bytes(b""), "checksum"),
        (lambda path: path.unlink(), "missing"),
    ],
)
async def test_a_damaged_folder_is_named_and_left_as_it_is(
    power, embedded, tmp_path, name, damage, how
):
    async with power(1, size=1, min_agents=1) as agents:
        await next_states(agents, 1)
    damage(tmp_path / "1" / name)
    before = {path: path.read_bytes() for path in (tmp_path / "1").glob("*.ringavg")}
    with pytest.raises(InputError, match=f"{tmp_path / '1'} is damaged.*{name} .*{how}"):
        async with Agent(1, broker=embedded.url, state_dir=tmp_path / "1"):
            pass
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.slow
async def test_a_folder_in_use_or_of_another_owner_or_format_is_refused(embedded, tmp_path):
    async def enter(id=1, **keywords):
        async with Agent(id, **{"broker": embedded.url, "state_dir": tmp_path / "s"} | keywords):
            pass

    async with Agent(1, broker=embedded.url, state_dir=tmp_path / "s"):
        with pytest.raises(InputError, match="in use by another process"):
            await enter()
    await enter()
    with pytest.raises(
        InputError, match="belongs to agent 1 of ring 'default', and this is agent 2"
    ):
        await enter(2)
    with pytest.raises(InputError, match="this is agent 1 of ring 'other'"):
        await enter(ring="other")
    with pytest.raises(InputError, match="this is the coordinator"):
        await Coordinator(1, broker=embedded.url, state_dir=tmp_path / "s").__aenter__()
    with pytest.raises(InputError, match="cannot be used"):
        await enter(state_dir=tmp_path / "s" / "record.ringavg")
    (tmp_path / "s" / "record.ringavg").write_bytes(b"ringavg state 2 x\n")
    with pytest.raises(InputError, match="from a later release"):
        await enter()


def test_launch_gives_each_agent_a_folder_and_with_none_writes_nothing(
    tmp_path, monkeypatch, caplog
):
    def until_version(steps):
        return lambda agent: list(agent.loop(lambda ring, s: s + ring.sum(1), 0, steps=steps))

    monkeypatch.chdir(tmp_path)
    assert launch(until_version(2), 2) == [[2, 4]] * 2 and not list(tmp_path.iterdir())
    assert launch(until_version(2), 2, state_dir="s") == [[2, 4]] * 2
    assert launch(until_version(3), 2, state_dir="s") == [[4, 6]] * 2
    assert "runs no step" not in caplog.text
    assert launch(until_version(3), 2, state_dir="s") == [[6]] * 2
    assert "agent 1 runs no step, since the ring's state is at version 3" in caplog.text


PROGRAM = """
from ringavg import BlockingAgent

with BlockingAgent(forever=True, state_dir="state") as agent:
    print(list(agent.loop(lambda ring, total: total + ring.sum(ring.id), 0, steps=2)))
"""


@pytest.mark.slow
async def test_launched_copies_may_all_name_the_same_folder(ringavg, tmp_path):
    for printed in ("[3.0, 6.0]", "[6.0]"):
        command = ("launch", "-n", 2, "--", sys.executable, "-c", PROGRAM)
        run = await ringavg(*command, cwd=tmp_path).exits()
        assert sorted(run.out.splitlines()) == [f"[1] {printed}", f"[2] {printed}"]
