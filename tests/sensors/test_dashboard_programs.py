"""What the dashboard says of real programs: with loops, named turns and counted calls."""

import asyncio
import contextlib
import math
import re
import sys

import pytest

from ringavg import AverageError, Coordinator
from ringavg.agent.sensor import SensorAgent
from ringavg.coordinator.core.config import RingConfig
from ringavg.dashboard.listening import Listener
from ringavg.dashboard.monitor import RingMonitor
from ringavg.dashboard.units import Units
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from support import until
from support.dashboards import sample, start_dashboard
from support.rings import agents_of, library_ring, together


@pytest.fixture(autouse=True)
def _quick_heartbeats(monkeypatch):
    """A short timeout would give these too, but any brief stall would then make agents silent."""
    derive = RingConfig.__post_init__

    def derive_and_hurry(config):
        derive(config)
        config.beat_s = 0.2

    monkeypatch.setattr(RingConfig, "__post_init__", derive_and_hurry)


@contextlib.asynccontextmanager
async def running(*coroutines):
    tasks = list(map(asyncio.create_task, coroutines))
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        ends = await together(*tasks)
    assert not [end for end in ends if isinstance(end, Exception)]


@pytest.fixture
async def monitor(mosquitto):
    access, recorded = Access(ConnectionSettings.read(broker=mosquitto.url)), []
    monitor = RingMonitor(access.topics, Units([]), recorded.append)
    monitor.recorded = recorded
    async with running(Listener(access, monitor, None).run()):
        await until(lambda: monitor.is_connected)
        yield monitor


@contextlib.asynccontextmanager
async def ring_of(broker, monitor, size, each=lambda id: {}, **rules):
    async with library_ring(broker.url, size, each, **rules) as agents:
        await until(lambda: monitor.is_whole and agents.coordinator.progress().is_formed)
        yield agents


def values(monitor):
    return {result.series: result.fields[""] for result in monitor.current}


async def next_heartbeat(monitor):
    for _ in range(2):  # The first may have been on its way.
        await until(lambda at=monitor.beats.heard_at: monitor.beats.heard_at > at)


@pytest.mark.parametrize("skippers", [2, 4])
async def test_turns_that_too_many_skip_are_failures(ringavg, mosquitto, monitor, skippers):
    async with ring_of(mosquitto, monitor, 4, min_agents=3) as agents:
        await together(*(agent.average(1, turn=0) for agent in agents))
        await until(lambda: not monitor.problems())
        for turn in (1, 2, 3):
            for agent in agents[:skippers]:
                agent.skip("it is cold", turn=turn)
            await together(*(agent.average(1, turn=turn) for agent in agents[skippers:]))
        await next_heartbeat(monitor)
        # A skip awaits no answer, so the coordinator may have yet to hear it.
        left_out = ["skipped"] * skippers + [None] * (4 - skippers)
        await until(
            lambda: (
                monitor.beats.failures >= 3 and [a.left_out for a in monitor.agents()] == left_out
            )
        )
        (problem,) = monitor.problems()
        assert "the latest turn failed" in problem and "it is cold" in problem
        assert (monitor.beats.failures, values(monitor)) == (3, {})
        if skippers == 2:
            await ringavg("status", "--check", "--broker", mosquitto.url).fails(1, problem)
        await together(*(agent.average(2, turn=4) for agent in agents))
        await until(lambda: not monitor.problems())


async def test_turns_that_time_out_are_failures(mosquitto, monitor):
    async with ring_of(mosquitto, monitor, 3, min_agents=2) as agents:
        await together(*(agent.average(1, turn=0) for agent in agents))
        for turn in (1, 2):
            await together(agents[0].average(1, turn=turn, timeout=0.05))
        await until(lambda: "turn 2 timed out waiting for agents 2, 3" in str(monitor.problems()))


async def test_a_timeout_is_not_blamed_on_an_agent_that_nobody_waits_for(mosquitto, monitor):
    async with (
        Coordinator(4, broker=mosquitto.url, min_agents=2),
        agents_of(mosquitto.url, 1, 2, 3) as agents,
    ):
        async with agents_of(mosquitto.url, 4) as leaver:
            await together(*(agent.average(1, turn=0) for agent in agents + leaver))
        await together(*(agent.average(1, turn=1) for agent in agents))
        agents[2].skip("it is cold", turn=9)
        for turn in (2, 3):
            await together(agents[0].average(1, turn=turn, timeout=0.05))
        await until(lambda: monitor.beats.failure and "turn 3" in monitor.beats.failure.message)
        assert monitor.beats.failure.message == "turn 3 timed out waiting for agent 2"


@pytest.mark.parametrize("kind", ["named", "counted", "partial"])
async def test_a_first_call_that_always_goes_wrong_is_never_healthy(mosquitto, monitor, kind):
    async def step(k, first):
        # An agent that the first call lacks can be in the second only if that is another step's.
        turns = {"counted": [None, None], "named": [(k, 0), (k, 1)], "partial": [2 * k, 2 * k + 1]}
        await together(*(a.average(first if a.id == 3 else 1, turn=turns[kind][0]) for a in agents))
        assert await together(*(a.max(a.id, turn=turns[kind][1]) for a in agents)) == [3] * 3

    async with ring_of(mosquitto, monitor, 3, min_agents=2 + (kind != "partial")) as agents:
        for k in range(2):
            await step(k, math.nan)
        await next_heartbeat(monitor)
        (problem,) = monitor.problems()
        assert problem.startswith("a recent") and "agent 3" in problem
        assert monitor.beats.failures == 2 * (kind != "partial")
        await step(2, 1)
        await until(lambda: not monitor.problems())
        assert sorted(values(monitor).values()) == [1, 3]


@pytest.mark.parametrize("is_private", [False, True])
async def test_each_agent_that_is_left_out_has_its_own_reason(mosquitto, monitor, is_private):
    own = {"private": True, "group_size": 1, "min_agents": 3} if is_private else {}
    async with (
        Coordinator(8, broker=mosquitto.url, min_agents=3, grace=0.3),
        agents_of(mosquitto.url, *range(1, 8), **own) as agents,
    ):
        async with agents_of(mosquitto.url, 8, **own) as leaver:
            await until(lambda: monitor.is_whole)
            await together(*(agent.average(1, turn=0) for agent in agents + leaver))
        agents[3].skip("it is cold", turn=1)
        agents[3].skip("it is still cold", turn=2)
        inputs = {1: 1, 2: 1, 3: 1, 5: math.nan, 6: [1, 2]}
        await together(*(agents[id - 1].average(value, turn=1) for id, value in inputs.items()))
        await next_heartbeat(monitor)
        shown = {agent.id: agent.left_out or agent.state for agent in monitor.agents()[3:]}
    reasons = {agent.id: agent.why for agent in monitor.recorded[-1].left_out}
    assert shown == {4: "skipped", 5: "input refused", 6: "different", 7: "late", 8: "absent"}
    assert {id: why.split(",")[0] for id, why in reasons.items()} == shown
    assert reasons == shown if is_private else reasons[4] == "skipped, it is cold"


async def run_loop(agent, step, **keywords):
    async for _ in agent.loop(step, 0.0, on_miss=lambda error: None, **keywords):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["refused", "slow"])
async def test_a_loop_shows_its_calls_and_pace_and_fails_while_it_makes_no_step(
    mosquitto, monitor, trouble
):
    troubles = set()

    async def step(ring, state):
        await ring.sum(math.nan if "refused" in troubles else ring.id, tag="load")
        peak = await ring.max(ring.id)
        await asyncio.sleep(9 * ("slow" in troubles))
        return state + peak

    def is_well():
        loop = monitor.snapshot()["loop"]
        return loop and loop["steps_per_s"] and not monitor.problems() and loop

    async with (
        ring_of(mosquitto, monitor, 3) as agents,
        running(*(run_loop(agent, step, every=0.2) for agent in agents)),
    ):
        loop = await until(is_well)
        assert values(monitor) == {("sum", "load"): 6, ("max", "call 2"): 3}
        assert loop["version"] >= 1 and 0 < loop["steps_per_s"] < 100
        troubles.add(trouble)
        await until(lambda at=monitor.beats.failures: monitor.beats.failures >= at + 2)
        for _ in range(2):
            await next_heartbeat(monitor)
            assert "step failed" in str(monitor.problems())
        troubles.clear()
        assert (await until(is_well))["version"] > loop["version"]


async def test_a_step_that_runs_again_without_a_broken_agent_is_no_failure(mosquitto, monitor):
    async def step(ring, state):
        await ring.sum(1)
        return state + await ring.sum(math.nan if ring.id == 3 else 1)

    async with ring_of(mosquitto, monitor, 3, min_agents=2) as agents:
        await together(*(run_loop(agent, step, steps=3) for agent in agents))
        await next_heartbeat(monitor)
        assert (monitor.beats.failures, monitor.snapshot()["loop"]["version"]) == (0, 3)
        results = agents.coordinator.results()
        partial = [result for result in [await anext(results) for _ in range(9)] if result.absent]
    assert [result.version for result in partial] == [0, 0, 1, 1, 2, 2]
    assert all(result.reasons[3].startswith("input refused, ") for result in partial)


@pytest.mark.parametrize("forever", [False, True])
async def test_a_finished_job_is_no_alarm_and_has_no_current_number(
    ringavg, mosquitto, monitor, forever
):
    async with Coordinator(2, broker=mosquitto.url, forever=forever):
        async with agents_of(mosquitto.url, 1, 2) as agents:
            await together(*(agent.average(agent.id) for agent in agents))
            await until(lambda: values(monitor) == {("average", ""): 1.5})
        if forever:
            await until(lambda: monitor.snapshot()["finished"])
            check = await ringavg("status", "--check", "--broker", mosquitto.url).exits(0)
            assert "finished" in check.out and "absent" not in check.out
            async with agents_of(mosquitto.url, 1, 2) as agents:
                await until(lambda: monitor.is_whole and not monitor.snapshot()["finished"])
                assert values(monitor) == {}
                await together(*(agent.average(agent.id) for agent in agents))
    await until(lambda: monitor.contact == "ended")
    assert (monitor.problems(), values(monitor)) == ([], {})
    assert {agent.state for agent in monitor.agents()} == {"finished"}


@pytest.mark.parametrize("has_reading", [True, False])
async def test_a_ring_whose_sensors_are_stopped_is_never_finished(mosquitto, monitor, has_reading):
    async with Coordinator(2, broker=mosquitto.url, forever=True):
        one, two = (SensorAgent(id, broker=mosquitto.url) for id in (1, 2))
        async with one, two:
            for sensor in (one, two):
                sensor.note_reading(sensor.id, 0) if has_reading else sensor.stand_aside()
            await until(lambda: monitor.status and monitor.status.phase != "joining")
            if has_reading:
                assert await together(one.average(1), two.average(2)) == [1.5] * 2
        await until(lambda: monitor.status and monitor.status.phase == "joining")
        assert (monitor.problems()[0], values(monitor)) == ("agents 1, 2 are absent", {})
    await until(lambda: monitor.contact != "live")
    assert monitor.problems() and not monitor.snapshot()["finished"]


@pytest.mark.parametrize("error", [KeyError, AverageError])
async def test_a_job_that_ends_in_an_error_is_an_alarm(mosquitto, monitor, error):
    with contextlib.suppress(error):
        async with ring_of(mosquitto, monitor, 2) as agents:
            await together(*(agent.average(1, tag=agent.id) for agent in agents))
            raise error("the program gives up")
    await until(lambda: monitor.contact == "ended")
    assert "failed" in str(monitor.problems())


@pytest.mark.slow
async def test_launch_names_its_ring_and_the_dashboard_sees_it_finish(ringavg, mosquitto, tmp_path):
    source = f"""
import os, time, ringavg
while not os.path.exists({str(go := tmp_path / "go")!r}):
    time.sleep(0.02)
with ringavg.BlockingAgent() as agent:
    list(agent.loop(lambda ring, total: total + ring.sum(1), 0, steps=2))
"""
    broker = ("--broker", mosquitto.url)
    launch = ringavg("launch", "-n", 2, *broker, "--", sys.executable, "-c", source)
    named = await until(lambda: re.search(r"--ring (run-\w+)\n", launch.err), "the ring's name")
    _, url = await start_dashboard(ringavg, *broker, "--ring", named[1])
    await until(lambda: sample(url, "coordinator_up"))
    go.touch()
    await launch.exits(0)
    await until(lambda: sample(url, "finished") and not sample(url, "coordinator_up"))
    assert [sample(url, name) for name in ("healthy", "loop_version", "result")] == [1, 2, None]
