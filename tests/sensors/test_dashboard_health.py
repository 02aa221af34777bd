"""A partial, old or failing average never passes for whole and current. The clock is the test's."""

import itertools
import json
import re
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
FAILURE = {"what": "average", "message": "the shapes differ", "number": 7}


class Scene:
    """A ring of three, as a dashboard hears it."""

    def __init__(self, monkeypatch):
        self.elapsed_s, self.recorded = 0.0, []
        monkeypatch.setattr(time, "monotonic", lambda: self.elapsed_s)
        monkeypatch.setattr(time, "time", lambda: 2e9 + self.elapsed_s)
        self.monitor = RingMonitor(Topics("default"), Units([]), self.recorded.append)
        self.monitor.is_connected = True
        self.assistant, self.heard, self.retained = HomeAssistant(self.monitor), {}, {}
        self.passes(0)

    def passes(self, seconds, **status):
        for second in range(seconds + 1):
            self.elapsed_s += second > 0
            beat = heartbeat({"size": 3, "joined": "1-3"} | status)
            self.monitor.take(self.monitor.beats.topic, beat.encode())
            self.publish()

    def publish(self):
        for topic, payload, retain in self.assistant.news(self.elapsed_s):
            self.heard[topic] = payload
            self.retained.update({topic: payload} if retain else {})

    def gives(self, *arguments, **fields):
        self.monitor.take("ringavg/default/result", result(*arguments, **fields).encode())

    @property
    def metrics(self):
        found = RingCollector(self.monitor, History(None, 1)).collect()
        return {s.name.removeprefix("ringavg_"): s.value for m in found for s in m.samples}

    def samples(self, name):
        """By their labels' values, without the ring's."""
        found = RingCollector(self.monitor, History(None, 1)).collect()
        samples = [s for m in found for s in m.samples if s.name == f"ringavg_{name}"]
        return {tuple(sample.labels.values())[1:]: sample.value for sample in samples}

    def told(self, topic):
        self.publish()
        return self.heard.get(f"ringavg/default/home-assistant/{topic}")

    def alarms(self):
        """Those of the metrics, the page and Home Assistant."""
        page = self.monitor.snapshot()["problems"]
        return [not self.metrics["healthy"], bool(page), self.told("ring") == b"ON"]


@pytest.fixture
def scene(monkeypatch):
    return Scene(monkeypatch)


def test_a_partial_average_raises_the_alarm_though_all_are_up(scene):
    scene.gives(20, size=2, absent=[3], reasons={3: "late"})
    scene.passes(57)
    assert all(scene.alarms()) and scene.metrics["ring_whole"] == 1
    described = json.loads(scene.told("average/attributes"))
    assert described == {"partial": True, "left_out": "agent 3: late"}
    scene.gives(21)
    assert not any(scene.alarms())


def test_a_failure_raises_the_alarm_and_withdraws_the_average(scene):
    scene.gives(20)
    assert scene.told("average") == b"20.0"
    scene.passes(1, failure=FAILURE, failures=1)
    assert all(scene.alarms()) and "average" not in scene.metrics
    assert scene.told("average/availability") == b"offline" and scene.metrics["failures_total"] == 1


def test_no_state_is_retained_and_one_that_an_earlier_release_retained_is_cleared(scene):
    state = "ringavg/default/home-assistant/average"
    scene.retained[state] = b"19.0"
    scene.assistant.take_retained(f"{state}/availability", b"online")
    scene.gives(20)
    assert scene.told("average") == b"20.0"
    configs = [json.loads(body) for topic, body in scene.retained.items() if "/config" in topic]
    assert len(configs) == 6 and not any(scene.retained.get(c["state_topic"]) for c in configs)
    scene.heard.clear()
    scene.passes(20)
    assert scene.told("average") == b"20.0"


@pytest.mark.parametrize(
    ("tags", "names"),
    [
        (lambda step: ["load", "price"], ["load", "price"]),
        (lambda step: ["L1", "L2"], ["L1", "L2"]),
        (lambda step: [f"load {step}", f"price {step}"], ["load #", "price #"]),
        (lambda step: [str(step)], [""]),
        (lambda step: [f"{7919**step % 16**32:032x}"], [""]),
    ],
    ids=["words", "numbered", "counting", "lines", "random"],
)
def test_a_tag_names_its_call_unless_it_counts(scene, tags, names):
    for step in range(1, 40):
        for place, tag in enumerate(tags(step)):
            scene.gives(10 * step + place, tag=tag, number=2 * step + place)
    assert scene.samples("average") == {(name, ""): 390 + at for at, name in enumerate(names)}
    stored = {result.number: result.call for result in scene.recorded}
    assert list(stored.values()) == names * 39


def test_tags_that_never_repeat_make_only_so_many_series(scene):
    for letters in itertools.product("ghijklmn", repeat=3):
        scene.gives(1, tag="".join(letters))
    assert len(scene.samples("average")) <= 24 and len({r.call for r in scene.recorded}) <= 101


def test_each_call_of_a_step_has_its_own_samples_and_entities(scene):
    tag = 'a/+#"{{ x }}'
    scene.gives(1, turn=[4, 0])
    scene.gives(2, turn=[4, 1])
    scene.gives(3, turn=[4, 2], operation="max", tag=tag)
    scene.gives(4, turn=[4, 3], operation="max", tag=tag)
    assert scene.samples("average") == {("", ""): 1, ("call 2", ""): 2}
    assert scene.samples("result") == {(tag, "max", ""): 3, (f"{tag}, call 4", "max", ""): 4}
    scene.publish()
    configs = {t: json.loads(body) for t, body in scene.retained.items() if t.endswith("/config")}
    assert all(re.fullmatch(r"[\w/-]+", topic, re.A) for topic in configs)
    states = {config["name"]: scene.heard[config["state_topic"]] for config in configs.values()}
    assert [states[name] for name in ("Average", "Average call 2", f"Max {tag}")] == [
        b"1.0",
        b"2.0",
        b"3.0",
    ]


def test_a_call_that_has_failed_is_not_current_although_the_next_succeeds(scene):
    scene.gives(1, turn=[4, 0], number=5)
    scene.gives(2, turn=[4, 1], number=6)
    scene.gives(3, turn=[5, 1], number=7)
    scene.passes(1, failure=FAILURE | {"turn": [[5, 0], True], "is_latest": False}, failures=1)
    assert scene.samples("average") == {("call 2", ""): 3} and all(scene.alarms())


def test_a_call_that_is_no_longer_made_stops_being_current(scene):
    scene.gives(20)
    for _ in range(8):
        scene.passes(5)
        scene.gives(21, operation="median")
    assert "average" not in scene.metrics and scene.metrics["median"] == 21
    assert not any(scene.alarms())


def test_failures_before_a_new_coordinators_first_heartbeat_are_counted(scene):
    scene.passes(1, failures=5)
    scene.passes(1, failures=2, coordinator="c" * 16)
    assert scene.metrics["failures_total"] == 7


def test_no_agent_is_called_absent_while_a_new_coordinator_gathers_them(scene):
    def states():
        return {agent.state for agent in scene.monitor.agents()}

    successor = {"coordinator": "c" * 16, "phase": "joining", "joined": "1"}
    scene.passes(1, **successor)
    assert states() == {"up"}
    scene.passes(4, **successor)
    assert states() == {"up", "absent"}
    verdict = {"epoch": "b" * 16, "number": 7, "members": "1-3"}
    state = {"v": 2, "kind": "state", "coordinator": "c" * 16, "stamp": 2, "verdict": verdict}
    scene.monitor.take(scene.monitor.beats.topic, json.dumps(state).encode())
    assert states() == {"up"}


@pytest.mark.parametrize(("name", "units"), [("humidity", ["°C", "%"]), ("humidty", [None, None])])
def test_a_misspelt_unit_gives_no_field_a_wrong_one(scene, name, units):
    scene.monitor.units = Units(["°C", f"{name}=%"])
    scene.gives({"t": 20, "humidity": 50.2})
    assert [scene.monitor.units.of("", field) for field in ("t", "humidity")] == units
    assert ("humidty" in str(scene.monitor.snapshot()["unit_problem"])) == (name == "humidty")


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


def test_a_result_says_why_an_agent_was_left_out(scene):
    scene.gives(20, size=2, absent=[2], names={2: "Hall"}, reasons={2: "stale, 85 is no\nreading"})
    assert scene.recorded[-1].who_is_missing == "agent 2 (Hall): stale, 85 is no\\nreading"


def test_a_private_agent_keeps_its_reason_to_itself_and_the_page_says_where_it_is(scene):
    scene.passes(1, stale="2", private=True)
    (reason,) = scene.monitor.snapshot()["reasons"]
    assert "only in its own log" in reason


GROUPS = {"size": 6, "joined": "1-6", "needed": 3, "private": True, "group_size": 3}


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
