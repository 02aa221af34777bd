"""Coordinators that stand by, on a broker."""

import asyncio
import contextlib
import logging
import signal

import pytest

from ringavg import AgentLeftError, Coordinator
from support import until
from support.rings import ProcessRing, agents_of, together

LEADS = "so this one leads"


def means(agents, step):
    return together(*(agent.average(10.0 * step + agent.id) for agent in agents))


@pytest.mark.slow
async def test_standbys_take_over_one_at_a_time_and_end_with_the_ring(ringavg, mosquitto):
    ring = ProcessRing(ringavg, mosquitto.url)
    waiting = [ring.coordinator(2, "--standby") for _ in range(4)]

    async def printer_of(step):
        assert await means(agents, step) == [10 * step + 1.5] * 2
        return await until(
            lambda: next((c for c in waiting if step in [r["number"] for r in c.lines]), None)
        )

    async with agents_of(mosquitto.url, 1, 2) as agents:
        first = await printer_of(1)
        waiting.remove(first)
        for standby in waiting:
            await standby.says("standing by for the coordinator on")
        shown = (await ring.status())["coordinators"]
        assert f"pid {first.pid}" in shown["leader"] and shown["standing_by"] == 3

        first.kill()
        second = await printer_of(2)
        waiting.remove(second)

        # One that was only frozen finds another in its place, and stands by again.
        before = second.err.count("standing by")
        second.signal(signal.SIGSTOP)
        await printer_of(3)
        second.signal(signal.SIGCONT)
        await until(lambda: second.err.count("standing by") > before, "it to give way")
        await printer_of(4)
    for coordinator in (second, *waiting):
        await coordinator.exits()
    # One that takes over may print the latest result again, but never another.
    printed = {(r["number"], r["average"]) for c in (first, second, *waiting) for r in c.lines}
    assert printed == {(step, 10 * step + 1.5) for step in (1, 2, 3, 4)}


async def test_a_standby_tells_of_other_flags_at_once_and_follows_a_closed_leader(
    mosquitto, caplog
):
    caplog.set_level(logging.INFO, "ringavg")
    url = mosquitto.url
    leader = await Coordinator(2, broker=url).__aenter__()
    async with (
        Coordinator(2, broker=url, standby=True, min_agents=1, barrier="final") as standby,
        agents_of(url, 1, 2) as agents,
    ):
        await until(lambda: "this standby differs" in caplog.text)
        assert (
            "--min-agents is 1 here and 2 there; --barrier is final here and round there."
            in caplog.text
        )
        assert await means(agents, 1) == [11.5] * 2
        assert LEADS not in caplog.text and standby.progress().joined == ()
        await leader.__aexit__()
        assert await means(agents, 2) == [21.5] * 2
        assert standby.progress().joined == (1, 2)


async def test_a_standby_ends_with_the_error_that_ends_the_ring(mosquitto, caplog):
    caplog.set_level(logging.INFO, "ringavg")
    url = mosquitto.url
    async with Coordinator(2, broker=url), Coordinator(2, broker=url, standby=True) as standby:
        await until(lambda: "standing by" in caplog.text)
        async with agents_of(url, 1) as (first,):
            with contextlib.suppress(KeyError):
                async with agents_of(url, 2) as (second,):
                    await means([first, second], 1)
                    raise KeyError
            with pytest.raises(AgentLeftError, match="agent 2 left, since its program raised"):
                await asyncio.wait_for(anext(standby.results()), 60)
