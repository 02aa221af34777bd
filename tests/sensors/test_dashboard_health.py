"""A partial, old or failing average never passes for whole and current. The clock is the test's."""

import json
import time

import pytest

from ringavg.dashboard.history import History
from ringavg.dashboard.home_assistant import HomeAssistant
from ringavg.dashboard.metrics import RingCollector
from ringavg.dashboard.monitor import RingMonitor
from ringavg.dashboard.units import Units
from ringavg.protocol.cadence import Cadence, overdue_after_s
from ringavg.transport.mqtt.topics import Topics
from support import until
from support.dashboards import heartbeat, heartbeats, result
from support.rings import library_ring, together

SENSORS = {"notes": [{"id": 1, "age_s": 1.0}], "noted": 1}
FAULT = {"members": "1-3", "fault": {"code": "mismatch", "message": "the shapes differ"}}


class Scene:
    """A ring of three, as a dashboard hears it."""

    def __init__(self, monkeypatch):
        self.elapsed_s, self.recorded = 0.0, []
        monkeypatch.setattr(time, "monotonic", lambda: self.elapsed_s)
        monkeypatch.setattr(time, "time", lambda: 2e9 + self.elapsed_s)
        self.monitor = RingMonitor(Topics("default"), Units([]), self.recorded.append)
        self.monitor.is_connected = True
        self.assistant, self.retained = HomeAssistant(self.monitor), {}
        self.passes(0)

    def passes(self, seconds, **status):
        for second in range(seconds + 1):
            self.elapsed_s += second > 0
            beat = heartbeat({"size": 3, "joined": "1-3"} | status)
            self.monitor.take(self.monitor.beats.topic, beat.encode())
            self.retained.update(self.assistant.news(self.elapsed_s))

    def gives(self, *arguments, **fields):
        self.monitor.take("ringavg/default/result", result(*arguments, **fields).encode())

    @property
    def metrics(self):
        found = RingCollector(self.monitor, History(None, 1)).collect()
        return {s.name.removeprefix("ringavg_"): s.value for m in found for s in m.samples}

    def told(self, topic):
        self.retained.update(self.assistant.news(self.elapsed_s))
        return self.retained.get(f"ringavg/default/home-assistant/{topic}")

    def alarms(self):
        """Those of the metrics, the page and Home Assistant."""
        page = self.monitor.snapshot()["problems"]
        return [not self.metrics["healthy"], bool(page), self.told("ring") == b"ON"]


@pytest.fixture
def scene(monkeypatch):
    return Scene(monkeypatch)


def test_a_partial_average_raises_the_alarm_though_all_are_up(scene):
    scene.gives(20, size=2, absent=[3])
    scene.passes(57)
    assert all(scene.alarms()) and scene.metrics["ring_whole"] == 1
    described = json.loads(scene.told("average/attributes"))
    assert described == {"partial": True, "left_out": "agent 3: not ready"}
    scene.gives(21)
    assert not any(scene.alarms())


def test_a_failure_raises_the_alarm_and_withdraws_the_average(scene):
    scene.gives(20)
    assert scene.told("average") == b"20.0"
    scene.passes(1, verdict=FAULT)
    assert all(scene.alarms()) and "average" not in scene.metrics
    assert (scene.told("average/availability"), scene.told("average")) == (b"offline", b"")


def test_a_result_that_is_told_again_counts_once_and_keeps_its_date(scene):
    scene.gives(1.5)
    scene.passes(5)
    scene.gives(1.5, time=None, seconds=0.1)
    assert (scene.metrics["averages_total"], scene.metrics["average_timestamp_seconds"]) == (1, 2e9)
    scene.gives(1.5)
    assert scene.metrics["averages_total"] == len(scene.recorded) == 2


def test_a_result_from_before_both_restarted_has_no_date_and_is_not_current(scene):
    told = {"number": 6, "average": 20, "size": 3, "seconds": 0.1, "time": None}
    scene.monitor.take("ringavg/default/result", json.dumps(told).encode())
    scene.passes(1)
    assert all(scene.alarms()) and scene.monitor.snapshot()["age_s"] is None
    assert not {"average", "average_timestamp_seconds"} & scene.metrics.keys()
    assert scene.recorded == [] and scene.told("average") is None


def test_a_delayed_result_is_old_but_a_slow_clock_does_no_lasting_harm(scene):
    scene.gives(20, age_s=95)
    assert all(scene.alarms()) and scene.monitor.snapshot()["age_s"] == 95
    scene.passes(10)
    scene.gives(21, age_s=95)
    assert not any(scene.alarms()) and scene.monitor.snapshot()["age_s"] == 0


def test_agents_that_are_up_hold_the_ring_up_only_once_a_result_is_overdue(scene):
    for _ in range(4):
        scene.passes(55, phase="input", waiting_for="2", **SENSORS)
        assert scene.monitor.holders() == []
        scene.passes(5, **SENSORS)
        scene.gives(20)
    scene.passes(179, phase="input", waiting_for="2", **SENSORS)
    assert not any(scene.alarms()) and scene.monitor.holders() == []
    scene.passes(2, phase="input", waiting_for="2", **SENSORS)
    assert all(scene.alarms()) and scene.monitor.holders() == [2] and "average" not in scene.metrics


@pytest.mark.parametrize(
    ("times", "old_after_s"),
    [
        ([0, 60], float("inf")),
        (range(100), 30),
        ([0, 60, 120, 180, 9000, 9060], 180),
        ([60 * minute + call / 128 for minute in range(5) for call in range(129)], 177),
    ],
    ids=["too few", "quick", "one outage", "bursts"],
)
def test_when_a_result_is_old(times, old_after_s):
    cadence = Cadence()
    for now in times:
        cadence.note(now)
    assert overdue_after_s(cadence.pause_s) == old_after_s


def test_the_next_heartbeat_says_why_an_agent_was_left_out(scene):
    scene.gives(20, size=2, absent=[2], names={"2": "Hall"})
    scene.passes(1, stale="2", notes=[{"id": 2, "reason": "85 is no\nreading"}], noted=1)
    assert scene.recorded[-1].who_is_missing == "agent 2 (Hall): stale, 85 is no\\nreading"
    assert scene.recorded[0].time == scene.recorded[-1].time


def test_a_private_agent_keeps_its_reason_to_itself_and_the_page_says_where_it_is(scene):
    scene.passes(1, stale="2", private=True)
    (reason,) = scene.monitor.snapshot()["reasons"]
    assert "only in its own log" in reason


GROUPS = {"size": 6, "joined": "1-6", "needed": 3, "private": True, "group_size": 3}


def test_an_agent_that_is_left_out_for_its_group_is_not_called_late(scene):
    scene.passes(1, **GROUPS)
    scene.gives(None, withheld=True, absent=[4, 5, 6], late=[5])
    assert scene.recorded[-1].who_is_missing == (
        "agent 4: its group was not whole; agent 5: late; agent 6: its group was not whole"
    )


def test_only_whole_groups_count_towards_the_minimum(scene):
    scene.passes(1, **GROUPS, stale="1,4")
    shortage = scene.monitor.snapshot()["shortage"]
    assert shortage == "0 agents are up in whole groups, and an average needs 3"


def test_a_median_is_shown_as_a_median(scene):
    scene.gives(21, operation="median")
    assert scene.metrics["median"] == 21 and "average" not in scene.metrics
    assert (scene.told("median"), scene.told("average")) == (b"21.0", None)


def test_a_field_is_cleared_once_it_has_gone_but_not_while_calls_alternate(scene):
    config = "homeassistant/sensor/ringavg_default/average_a/config"
    for value in [{"a": 1}, {"b": 2}] * 5:
        scene.gives(value)
        scene.passes(20)
        assert scene.retained[config]
    for _ in range(2):
        scene.gives({"b": 2})
        scene.passes(20)
    assert {body for topic, body in scene.retained.items() if "/average_a" in topic} == {b""}


@pytest.mark.slow
async def test_status_check_fails_unless_the_average_is_whole_and_current(ringavg, mosquitto):
    ring = {"size": 3, "joined": "1-3", "needed": 2, "result_s": 1.0, "pause_s": 60.0}
    ring["verdict"] = {"members": "1-3"}
    notes = [{"id": 2, "name": "Hall", "reason": "999 is outside --range"}]
    for change, cause in (
        ({"verdict": {"members": "1,3"}}, "not healthy: the latest average lacks agent 2"),
        ({"result_s": 200.0}, "not healthy: the latest average is 3 min old"),
        ({"result_s": None}, "from before the coordinator started"),
        ({"stale": "2-3", "notes": notes}, "1 agent is up and an average needs 2, so 1 more would"),
    ):
        async with heartbeats(mosquitto, ring | change):
            check = await ringavg("status", "--check", "--broker", mosquitto.url).fails(1, cause)
    assert "Hall\n       999 is outside --range\n" in check.out


async def test_a_real_coordinator_says_what_it_needs_and_how_old_its_result_is(wiretap):
    def told():
        statuses = (getattr(seen.message, "status", None) for seen in wiretap.seen)
        return next((s for s in statuses if s and s.pause_s is not None), None)

    async with library_ring(wiretap.url, 3, min_agents=2, timeout=10) as agents:
        for _ in range(4):
            await together(*(agent.average(1.0) for agent in agents))
        status = await until(told, "a heartbeat")
    assert status.needed == 2 and 0 <= status.result_s < 30
