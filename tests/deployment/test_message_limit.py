"""`--max-message-bytes`, against a Mosquitto that hangs up on any larger packet."""

import asyncio
import json
import re
import sys
from typing import get_type_hints

import aiomqtt
import numpy as np
import pandas
import pytest
from msgspec.structs import replace

from ringavg.agent import Agent, InputError, MismatchError, WithdrawnError
from ringavg.coordinator import Coordinator
from ringavg.coordinator.core.config import RingConfig
from ringavg.protocol import messages as m
from ringavg.protocol.budget import fitted_fault, fitted_text
from ringavg.protocol.fields import to_json
from ringavg.protocol.history import History
from ringavg.protocol.text import pack_ids
from ringavg.protocol.turns import Turn
from ringavg.protocol.wire import encode
from support import brokers
from support.rings import library_ring, together

LIMIT = 4096
WIDE = "😀"


@pytest.fixture
async def capped(ringavg, tmp_path):
    broker = await brokers.mosquitto(ringavg, tmp_path, f"max_packet_size {LIMIT}").start()
    yield broker
    assert "oversize" not in broker.process.err


@pytest.fixture
def table(tmp_path):
    np.save(tmp_path / "table.npy", [[1.0] * 2000, [2.0] * 2000])
    return tmp_path / "table.npy"


async def test_large_values_results_and_errors_all_fit(capped, caplog):
    async with (
        library_ring(capped.url, 6, max_message_bytes=LIMIT) as agents,
        aiomqtt.Client("127.0.0.1", capped.port) as viewer,
    ):
        await viewer.subscribe("ringavg/default/result")
        for count in (1, 4, 256, 20_000):
            arrays = np.random.default_rng(count).random((6, count)) * 1e-100
            calls = (a.average(x, tag=WIDE * 200) for a, x in zip(agents, arrays, strict=True))
            for result in await asyncio.gather(*calls):
                np.testing.assert_allclose(result, arrays.mean(axis=0), rtol=1e-14)
            published = json.loads((await anext(viewer.messages)).payload)
            mean = published["average"]["mean"] if count > 4 else np.mean(published["average"])
            assert published.get("summarised", False) == (count > 4)
            assert mean == pytest.approx(arrays.mean(), rel=1e-12, abs=0)

        keys = {f"{WIDE * 20}{n:04}": 1 for n in range(1000)}
        values = [keys | {"first": [1] * (1 + (agent.id == 2))} for agent in agents]
        errors = await together(*map(Agent.average, agents, values))
        assert all(isinstance(e, MismatchError) and "shape (2,)" in str(e) for e in errors)

        agents[0].skip(WIDE * 2000)
        errors = await together(*(agent.average(1) for agent in agents[1:]))
        assert all(isinstance(e, WithdrawnError) and e.agent == 1 for e in errors)
        assert len(set(map(str, errors))) == 1
        assert await together(*(agent.sum(1) for agent in agents)) == pytest.approx([6] * 6)
    assert "lost the broker" not in caplog.text


async def test_labels_that_do_not_fit_are_still_a_mismatch_of_labels(capped):
    series = [pandas.Series(1.0, [*map(str, range(299)), last]) for last in "ab"]
    async with library_ring(capped.url, 2, max_message_bytes=LIMIT) as agents:
        for error in await together(*map(Agent.sum, agents, series)):
            assert error.field == "labels" and "too many to send" in str(error)


async def test_a_long_history_fits_and_a_new_coordinator_takes_it_over(capped, caplog):
    rules = {"broker": capped.url, "max_message_bytes": LIMIT}
    async with Agent(1, broker=capped.url) as one, Agent(2, broker=capped.url) as two:
        for step in range(1, 13):
            async with Coordinator(2, **rules):
                assert await asyncio.gather(one.sum(step), two.sum(1)) == [step + 1] * 2
                one.skip(WIDE * 2000)
                with pytest.raises(WithdrawnError):
                    await two.sum(1)
        assert one.number == 23
    assert "lost the broker" not in caplog.text


async def test_run_and_launch_take_the_flag_or_the_variable(ringavg, capped, table):
    flags = ("--broker", capped.url, "--max-message-bytes", LIMIT)
    run = await ringavg("run", "--file", table, "--json", *flags).exits()
    assert run.lines[0]["average"] == [1.5] * 2000
    copy = "import ringavg\nwith ringavg.BlockingAgent() as a: print(a.sum([a.id] * 2000)[-1])"
    program = ("-n", 2, "--", sys.executable, "-c", copy)
    assert "[2] 3" in (await ringavg("launch", *flags, *program).exits()).out
    env = {"RINGAVG_MAX_MESSAGE_BYTES": "900"}
    await ringavg("launch", *program, env=env).fails(2, "900 is too small", "at least")


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["message_size_limit", "max_packet_size"])
async def test_without_the_flag_the_cure_is_named(ringavg, tmp_path, table, setting):
    """With the first setting Mosquitto drops the message, and with the second the client."""
    broker = await brokers.mosquitto(ringavg, tmp_path, f"{setting} {LIMIT}").start()
    run = ringavg("run", "--file", table, "--broker", broker.url, "--timeout", 2)
    await run.fails(1, "--max-message-bytes")


@pytest.mark.parametrize("limit", [-1, 0, 1024, "64k", 1.5])
def test_a_limit_that_cannot_be_kept_is_refused(limit):
    with pytest.raises(InputError, match=r"too small|whole number"):
        Coordinator(3, max_message_bytes=limit)


@pytest.mark.parametrize("size", [1, 5, 99, 100, 1000, 5000])
def test_the_largest_messages_fit_in_the_least_limit_that_is_offered(size):
    """Every field is filled as far as it goes, further than any one moment of a ring fills it."""
    times = {"timeout_s": 30, "join_timeout_s": 30}
    with pytest.raises(InputError) as caught:
        RingConfig(size, max_message_bytes=1, **times)
    limit = int(re.search(r"at least (\d+)", str(caught.value))[1])
    part = RingConfig(size, max_message_bytes=limit, **times).budget.part_bytes
    token, big = "f" * 16, 10**15
    ids = pack_ids(agent for agent in range(1, size + 1) if agent % 3)
    facts = {"agents": tuple(range(1, min(size, 100) + 1)), "number": big, "field": "operation"}
    fault = fitted_fault(m.Fault(code="withdrawn", message="x" * 1500, **facts), part)
    verdict = m.Verdict(epoch=token, number=big, members=ids, fault=fault)
    summary = m.Summary(value="", rounds=size, seconds=1234.567891, operation="sum")
    summary.value = "x" * (part - len(to_json(summary)))
    lasts = [m.Verdict(epoch=f"{n:016x}", number=big + n, members="1") for n in range(32)]
    spans = History().merge(m.Span(last.number, last) for last in lasts).spans(0, part)
    assert spans

    def filled(kind, **fields):
        for name, annotation in get_type_hints(kind).items():
            if annotation in (int, bool) and not name.startswith("_"):
                fields.setdefault(name, True if annotation is bool else big)
        return kind(**{name: fields[name] for name in kind.__struct_fields__ if name in fields})

    proposal = m.Proposal(term=big, verdict=verdict)
    # As in the middle of a resize.
    voters = (m.Voters(ids=f"1-{size + 1}", quorum=size),) * 2
    tokens = dict.fromkeys(("incarnation", "coordinator", "epoch", "to", "job"), token)
    lists = dict.fromkeys(("joined", "waiting_for", "silent"), ids)
    status = filled(m.Status, beat_s=0.1 + 0.2, phase="exchanging", **lists)
    report = {
        "past": m.LastEpoch(term=big, members=ids, verdict=verdict, summary=summary, voters=voters),
        "memory": filled(
            m.Memory, job=token, founded=token, proposal=proposal, history=spans, steps=big
        ),
        "call": filled(m.Call),
        "reading": filled(m.Reading),
        "links": filled(m.Links, waiting_for=size),
        "leaving": m.Leaving(fitted_text("x" * 500, part)),
    }
    welcome = {
        "place": filled(m.Place, colors=(1, 2)),
        "rules": filled(
            m.Rules, schedule="fastest", topology="grid", barrier="final", beat_s=0.1 + 0.2
        ),
        "job": filled(m.Job, id=token, voters=voters, history=spans),
    }
    welcome |= {"members": ids, "newcomers": ids, "verdict": verdict}
    # A loop has more to say, and gives up a part of its history for that.
    turn, accepted = Turn((10**9, 999), True), m.Accepted(token, 10**12, 10**10, 10**9)
    of_loop = replace(verdict, turn=turn)
    history = History(turn=turn).merge(spans).spans(0, part)
    memory = {"accepted": accepted, "history": history, "proposal": m.Proposal(big, of_loop)}
    in_loop = report | {
        "past": replace(report["past"], verdict=of_loop),
        "memory": replace(report["memory"], **memory),
        "call": filled(m.Call, turn=turn, loop=m.InLoop(accepted, 0.1 + 0.2, True)),
    }
    for message in (
        filled(m.Report, position=filled(m.Position, fault=fault, **tokens), **in_loop, **tokens),
        filled(
            m.Report, position=filled(m.Position, summary=summary, **tokens), **report, **tokens
        ),
        filled(m.Report, position=filled(m.Position, fault=fault, **tokens), **report, **tokens),
        filled(m.State, fault=fault, proposal=verdict, verdict=verdict, status=status, **tokens),
        filled(m.Welcome, **tokens | welcome),
    ):
        assert len(encode(message)) <= limit
