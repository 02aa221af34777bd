"""`out=`, and what an agent does with its caller's arrays during a call and after it."""

import asyncio
import contextlib
import gc
import signal
import sys
import threading
import weakref

import ml_dtypes
import numpy as np
import pandas as pd
import pytest

from ringavg import (
    Agent,
    AlreadyCountedError,
    BlockingAgent,
    Coordinator,
    InputError,
    MissedError,
    UndefinedError,
    WithdrawnError,
)
from support import lacking, until
from support.meddler import Meddler
from support.ports import free_port
from support.rings import library_ring, together

DIRECT = {"listen": "127.0.0.1:0"}
NARROW = {"precision": "float32"}
# Large enough to be worked on in place, and to take many segments.
LARGE, SEGMENTED = 260_000, 4_000_000


def numbers(factor, count=SEGMENTED):
    """Whole numbers, so that float32 rounds no mean of two of them."""
    return (np.arange(count, dtype="i4") % 1021 + 1).astype("f4") * np.float32(factor)


@contextlib.asynccontextmanager
async def blocking(ids, each=lambda id: {}, **keywords):
    agents = [BlockingAgent(id, **keywords, **each(id)) for id in ids]
    await in_threads(BlockingAgent.__enter__, agents)
    try:
        yield agents
    finally:
        await in_threads(lambda agent: agent.__exit__(OSError, OSError(), None), agents)


def in_threads(work, agents):
    return asyncio.gather(*(asyncio.to_thread(work, agent) for agent in agents))


@pytest.mark.parametrize(
    ("way", "size", "count", "how", "error"),
    [
        ("broker", 3, 100, {"exact": True}, 0),
        ("broker", 3, LARGE, {"precision": "int8"}, 0.02),
        ("direct", 2, LARGE, {}, 1e-7),
        ("direct", 4, 1_100_000, NARROW, 1e-6),
        ("direct", 5, 1_100_000, {"precision": "bfloat16"}, 0.02),
        ("private", 3, LARGE, {"bound": 1e4}, 1e-7),
        pytest.param("mesh", 3, LARGE, NARROW, 1e-6, marks=pytest.mark.slow),
    ],
)
async def test_out_gets_the_result_on_every_kind_of_ring(mosquitto, way, size, count, how, error):
    def value(factor):
        flat = numbers(factor, count)
        return {"flat": flat, "layers": [flat[:60].reshape(3, 20).astype("f8"), None]}

    def work(agent):
        own, out, turned = value(agent.id), value(0), value(0)
        turned["flat"], turned["layers"][0] = np.zeros(2 * count, "f4")[::-2], np.zeros((20, 3)).T
        assert agent.average(own, out=out, weight=agent.id, **how) is out
        assert agent.sum(own, out=turned, **how) is turned
        assert np.array_equal(own["flat"], numbers(agent.id, count))
        assert agent.average(own, out=own, **how) is own
        return out, turned, own

    hub, ids = {"broker": mosquitto.url}, range(1, size + 1)
    each = {id: {} for id in ids}
    if way in ("direct", "private"):
        each = dict.fromkeys(ids, DIRECT | {"private": way == "private"})
    if way == "mesh":
        each = {id: {"mesh": f"127.0.0.1:{free_port()}"} for id in ids}
        hub = {"peers": [each[1]["mesh"]]}
        each[1]["peers"] = [each[2]["mesh"]]
    async with (
        blocking(ids, lambda id: hub | each[id]) as agents,
        Coordinator(size, **hub, fast=way in ("direct", "private")),
    ):
        found = await in_threads(work, agents)
    factors = (sum(id * id for id in ids) / sum(ids), sum(ids), sum(ids) / size)
    for results in found:
        for result, factor in zip(results, factors, strict=True):
            expected = numbers(1, count).astype("f8") * factor
            slack = 1021 * factor * error or 1e-4
            assert abs(result["flat"] - expected).max() <= slack
            assert abs(result["layers"][0].ravel() - expected[:60]).max() <= slack


async def test_an_out_that_cannot_take_the_result_is_refused_and_takes_its_turn(mosquitto):
    row, frozen = np.zeros(8, "f4"), np.zeros(4, "f4")
    frozen.flags.writeable = False
    four, repeated = np.ones(4, "f4"), np.lib.stride_tricks.as_strided(row, (4,), (0,))
    pair = {"a": four, "b": 2 * four}
    cases = [
        (four, row, r"out has the shape \(8,\); give it \(4,\)"),
        (four, np.zeros(4), "out holds float64; the result there is float32"),
        ({"n": np.arange(4)}, {"n": np.arange(4)}, r"out\['n'\] holds int64; .* is float64"),
        (four, frozen, "read-only"),
        (four, [0.0] * 4, "out is of type list"),
        (four, repeated, "out has numbers that share memory"),
        (pair, {"a": row[:4], "b": row[3:7]}, r"out\['a'\] overlaps out\['b'\]"),
        (pair, {"a": row[:4], "b": row[:4]}, "overlaps"),
        (pair, {"a": row[:4]}, "same keys"),
        (pair, row, "same keys"),
        ([four, None], [row[:4], row[4:]], r"out\[1\] has no result"),
    ]
    async with library_ring(mosquitto.url, 2) as (one, two):
        for value, out, cause in cases:
            theirs = asyncio.create_task(two.average(value))
            with pytest.raises(InputError, match=cause) as refusal:
                await one.average(value, out=out)
            assert refusal.value.field == "out"
            with pytest.raises(WithdrawnError, match="agent 1 withdrew, since out"):
                await theirs
    assert not row.any()


@pytest.mark.parametrize("how", [{}, NARROW], ids=["float64", "float32"])
async def test_out_takes_numbers_labels_and_tied_arrays(mosquitto, how):
    def value(id):
        tied, brain = np.full(2, id, "f4"), np.full(2, id, ml_dtypes.bfloat16)
        series = pd.Series([id, 10.0 * id], index=["b", "a"])
        return {"loss": float(id), "in": tied, "last": tied, "brain": brain, "series": series}

    async with library_ring(mosquitto.url, 2) as (one, two):
        out = value(0) | {"loss": np.zeros(()), "series": np.zeros(2)}
        await asyncio.gather(one.average(value(1), out=out, **how), two.average(value(2), **how))
    assert {key: array.tolist() for key, array in out.items()} == {
        "loss": 1.5,
        **{key: [1.5, 1.5] for key in ("in", "last", "brain")},
        "series": [1.5, 15],
    }


async def test_tied_and_unaligned_arrays_are_right_when_averaged_in_place(mosquitto):
    def value(factor):
        tied, odd = numbers(factor, 550_000), np.empty(4 * 600_000 + 1, "u1")[1:].view("f4")
        odd[:] = numbers(factor, 600_000)
        return {"a": tied, "b": tied, "odd": odd}

    def work(agent):
        return agent.average(value(agent.id), out=value(0), **NARROW)

    async with (
        Coordinator(2, broker=mosquitto.url, schedule="sliced"),
        blocking((1, 2), broker=mosquitto.url, **DIRECT) as agents,
    ):
        for result in await in_threads(work, agents):
            assert all(np.array_equal(result[key], mean) for key, mean in value(1.5).items())


async def test_an_out_that_overlaps_the_input_is_not_written_until_the_commit(mosquitto):
    def work(agent):
        memory = np.append(numbers(agent.id), np.zeros(600_000, "f4"))
        own, shifted = memory[:SEGMENTED], memory[600_000:]
        own[-1], own[5] = 3e38, -np.inf
        before = memory.copy()
        for out in (own, shifted):
            with pytest.raises(UndefinedError, match="overflows"):
                agent.sum(own, out=out, **NARROW)
            assert np.array_equal(memory, before)
        own[:] = numbers(agent.id)
        return agent.average(own, out=shifted, **NARROW)

    async with (
        Coordinator(2, broker=mosquitto.url),
        blocking((1, 2), broker=mosquitto.url, **DIRECT) as agents,
    ):
        for result in await in_threads(work, agents):
            assert np.array_equal(result, numbers(1.5))


DIES_IN_MID_AVERAGE = f"""
import asyncio, os, sys
import numpy as np
from ringavg import Agent

async def main():
    async with Agent(3, broker=sys.argv[1], listen="127.0.0.1:0") as agent:
        out = np.zeros({SEGMENTED}, "f4")
        call = asyncio.create_task(agent.average(out + 999, out=out, precision="float32"))
        while not out[{SEGMENTED} // 2]:
            await asyncio.sleep(0)
        os.kill(os.getpid(), 9)

asyncio.run(main())
"""


@pytest.mark.slow
async def test_a_retry_after_a_kill_is_right_even_if_out_is_the_input(ringavg, mosquitto):
    def work(agent):
        own = numbers(agent.id)
        out = own if agent.id == 1 else np.zeros_like(own)
        return agent.average(own, out=out, **NARROW), agent.members

    async with (
        Coordinator(3, broker=mosquitto.url, min_agents=2, timeout=2, fast=True) as hub,
        blocking((1, 2), broker=mosquitto.url, **DIRECT) as agents,
    ):
        ringavg.start(sys.executable, "-c", DIES_IN_MID_AVERAGE, mosquitto.url)
        await until(lambda: hub.progress().is_formed)
        for result, members in await in_threads(work, agents):
            assert members == (1, 2) and np.array_equal(result, numbers(1.5))


@contextlib.asynccontextmanager
async def stalling_partner(url, turn, on_stall):
    """Agent 2 and the coordinator, on a thread that stands still half-way through an average.

    Gives a function that lets them go on, and a future of the outcome at agent 2.
    """
    released = threading.Event()

    async def main():
        async with Coordinator(2, broker=url), Agent(2, broker=url, **DIRECT) as agent:
            await agent.average(0.0, turn=turn and turn - 1)
            out = np.zeros(SEGMENTED, "f4")
            call = asyncio.create_task(agent.average(numbers(2), out=out, turn=turn, **NARROW))
            while not (out[SEGMENTED // 2] or call.done()):
                await asyncio.sleep(0)
            on_stall()
            released.wait()
            while isinstance(ending := (await together(call))[0], MissedError):
                call = agent.average(numbers(2), turn=turn, **NARROW)
            return ending

    outcome = asyncio.get_running_loop().run_in_executor(None, asyncio.run, main())
    try:
        yield released.set, outcome
    finally:
        released.set()


@pytest.fixture
def press_ctrl_c():
    """asyncio has taken SIGINT for itself, so another signal stands in."""
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, before)


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "turn"), [("timeout", 2), ("Ctrl-C", 2), ("Ctrl-C", None)])
async def test_a_blocking_call_that_has_ended_leaves_the_arrays_alone(
    mosquitto, press_ctrl_c, ending, turn
):
    on_stall, timeout = (press_ctrl_c, None) if ending == "Ctrl-C" else (bool, 1.5)
    async with stalling_partner(mosquitto.url, turn, on_stall) as (release, theirs):
        with BlockingAgent(1, broker=mosquitto.url, **DIRECT) as agent:
            agent.average(0.0, turn=turn and turn - 1)
            own, out = numbers(1), np.zeros(SEGMENTED, "f4")
            with pytest.raises(KeyboardInterrupt if ending == "Ctrl-C" else MissedError):
                agent.average(own, out=out, turn=turn, timeout=timeout, **NARROW)
            assert np.array_equal(own, numbers(1)) and out[0] == 1.5 and out[-1] == 0
            own[:] = out[:] = -7
            release()
            again = np.zeros_like(out)
            while turn and not again[-1]:
                with contextlib.suppress(MissedError):
                    agent.average(numbers(1), out=again, turn=turn, **NARROW)
        assert (out == -7).all()
        if turn:
            assert np.array_equal(again, numbers(1.5)) and np.array_equal(await theirs, again)
        else:
            assert "its call was cancelled" in str(await theirs)


@pytest.mark.slow
async def test_a_lost_offer_is_sent_again_as_it_was_before_its_call_timed_out(mosquitto):
    """Agent 2 finishes and times out, seconds before its link is found dead."""

    def work(agent):
        own = numbers(2, LARGE)
        with contextlib.suppress(MissedError):
            agent.average(own, turn=2, timeout=0.5, **NARROW)
        own[:] = -7
        return agent.average(numbers(2, LARGE), turn=2, **NARROW)

    async with (
        Meddler() as meddler,
        Coordinator(2, broker=mosquitto.url, fast=True),
        Agent(1, broker=mosquitto.url, **meddler.keywords) as one,
        blocking([2], broker=mosquitto.url) as (two,),
    ):
        await asyncio.gather(one.average(0, turn=1), asyncio.to_thread(two.average, 0, turn=1))
        meddler.harm, meddler.harms_answers, meddler.spare = "silence", False, 0
        theirs = asyncio.create_task(asyncio.to_thread(work, two))
        while isinstance(
            ours := (await together(one.average(numbers(1, LARGE), turn=2, **NARROW)))[0],
            MissedError,
        ):
            pass
        for result in (ours, await theirs):
            assert np.array_equal(result, numbers(1.5, LARGE))


@pytest.mark.parametrize("turn", [None, 1])
async def test_a_result_that_was_whole_at_a_cancellation_outlives_its_out(mosquitto, turn):
    async with library_ring(mosquitto.url, 2, lambda id: DIRECT) as (one, two):
        own, out = numbers(1, LARGE), np.zeros(LARGE, "f4")
        theirs = asyncio.create_task(two.average(2 * own, turn=turn, **NARROW))
        call = asyncio.create_task(one.average(own, out=out, turn=turn, **NARROW))
        own += 1  # An async call has copied its input by now.
        while not out[-1]:
            await asyncio.sleep(0)
        call.cancel()
        await together(call)
        out[:] = -7
        assert np.array_equal(await theirs, numbers(1.5, LARGE))
        with pytest.raises(AlreadyCountedError) as told:
            await one.average(own, out=out, turn=turn, **NARROW)
    assert np.array_equal(told.value.result, numbers(1.5, LARGE)) and (out == -7).all()


@pytest.mark.parametrize("how", [{}, NARROW], ids=["float64", "float32"])
async def test_only_a_small_value_is_kept_for_a_repeat(mosquitto, how):
    async with library_ring(mosquitto.url, 1) as (agent,):
        small = numbers(1, 1000)
        for out in (np.zeros_like(small), np.zeros_like(small)):
            assert np.array_equal(await agent.average(small, out=out, turn=1, **how), small)
            out[:] = -7
        large, out = numbers(1, LARGE), np.zeros(LARGE, "f4")
        assert np.array_equal(await agent.average(large, out=out, turn=2, **how), large)
        held = weakref.ref(large), weakref.ref(out)
        del large, out
        gc.collect()
        assert [array() for array in held] == [None, None]
        with pytest.raises(MissedError, match="its result is gone") as missed:
            await agent.average(numbers(1, LARGE), turn=2, **how)
        assert missed.value.counted is True


async def test_a_step_averages_into_its_state(mosquitto):
    async def step(ring, state):
        state["w"] += ring.id
        await ring.average(state, out=state, **NARROW)
        await ring.sum(np.ones(2), out=state["n"])
        return state

    async def run(agent):
        start = {"w": numbers(1, LARGE), "n": np.zeros(2)}
        return [state async for state in agent.loop(step, start, steps=2)][-1]

    async with library_ring(mosquitto.url, 2, lambda id: DIRECT) as agents:
        for state in await asyncio.gather(*map(run, agents)):
            assert np.array_equal(state["w"], numbers(1, LARGE) + 3)
            assert state["n"].tolist() == [2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, NARROW], ids=["float64", "float32"])
async def test_tensors_get_their_results_in_place(mosquitto, how):
    try:
        import torch
    except ImportError:
        lacking("PyTorch")

    class Elsewhere(torch.Tensor):
        """With no accelerator to test on, it stands in for a tensor that numpy cannot read."""

        device = torch.device("cuda")

        def __array__(self, *arguments, **keywords):
            raise TypeError("it is not on the CPU")

    def model(id):
        layers = torch.nn.Sequential(torch.nn.Linear(600, 500), torch.nn.Linear(2, 2).bfloat16())
        for parameter in layers.parameters():
            torch.nn.init.constant_(parameter, id)
        return layers

    async with library_ring(mosquitto.url, 2, lambda id: DIRECT) as (one, two):
        first, second, third = model(1), model(2), model(0)
        loss = (first[0].weight ** 2).sum()
        await asyncio.gather(
            one.average(first.parameters(), out=first.parameters(), **how),
            two.average(second.parameters(), out=third.parameters(), **how),
        )
        for own, factor in ((first, 1.5), (second, 2), (third, 1.5)):
            assert all((parameter == factor).all() for parameter in own.parameters())
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()
        away = torch.zeros(3).as_subclass(Elsewhere)
        await asyncio.gather(*(a.sum(torch.ones(3), out=away, **how) for a in (one, two)))
        assert away.tolist() == [2, 2, 2]
        for out in (torch.zeros(1).expand(3), torch.zeros(3).to_sparse(), torch.zeros(3).half()):
            with pytest.raises(InputError, match="agent 1: out"):
                await one.sum(torch.ones(3), out=out, **how)
