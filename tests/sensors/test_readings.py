"""Payloads in the shapes that devices send, and what counts as a reading."""

import json
import math
import time
from datetime import UTC, datetime, timedelta, timezone

import pytest

from ringavg.protocol.errors import InputError
from ringavg.sensors import bridged
from ringavg.sensors.inbox import Inbox
from ringavg.sensors.latest import Latest
from ringavg.sensors.reader import Reader
from ringavg.settings.inputs import SensorSettings
from ringavg.transport.clock import uptime
from ringavg.values.contribution import Contribution
from ringavg.values.typed import parse_value

ZIGBEE = '{"battery": "97.00", "temperature": 21.5, "occupancy": true, "update": {"state": "idle"}}'
TASMOTA = (
    '{"Time": "2026-01-16T11:11:51", "AM2301": {"Temperature": 19.4, "Humidity": null},'
    ' "ENERGY": {"Power": [12, 40]}, "TempUnit": "C"}'
)
SHELLY = (
    '{"src": "shellyplus", "method": "NotifyStatus",'
    ' "params": {"ts": 1631186545.04, "temperature:0": {"id": 0, "tC": 23.1}}}'
)


@pytest.mark.parametrize(
    ("payload", "fields", "value"),
    [
        (ZIGBEE, ["temperature"], 21.5),
        (ZIGBEE, ["battery", "occupancy"], {"battery": 97, "occupancy": 1}),
        (TASMOTA, ["AM2301.Temperature"], 19.4),
        (TASMOTA, ["t=AM2301.Temperature", "w=ENERGY.Power.1"], {"t": 19.4, "w": 40}),
        (SHELLY, ["t=params.temperature:0.tC"], {"t": 23.1}),
        ('{"air": {"pm2.5": 8, "pm2": {"1": 0}}}', ["air.pm2.5"], 8),
        ("22.75", [], 22.75),
        ('{"A":{"T":22.0},"B":{"T":nan},"C":-inf,"nan":"a \\" nan"}', ["A.T"], 22),
        ('{"nan": 3, "b": nan}', ["nan"], 3),
        ('{"t": 22.5}\0', ["t"], 22.5),
        ("22.5\0", [], 22.5),
        ('"22.0"', [], 22),
        ("true", [], 1),
        ('{"t": 22, "id": 1, "id": 2}', ["t"], 22),
    ],
)
def test_a_field_is_found(payload, fields, value):
    assert Reader(SensorSettings.of(stdin=True, field=fields)).whole(payload) == value


@pytest.mark.parametrize(
    ("payload", "field", "cause"),
    [
        (TASMOTA, "AM2301.Humidity", "AM2301.Humidity is null"),
        (TASMOTA, "Temperature", "it has AM2301.Temperature, ENERGY.Power.0, ENERGY.Power.1"),
        (TASMOTA, "AM2301", "not one number"),
        (TASMOTA, "ENERGY.Power.2", "no reading"),
        (TASMOTA, "ENERGY.Power.-1", "no reading"),
        ('{"t": "unavailable"}', "t", 't is "unavailable"'),
        ('{"t": "21,5"}', "t", 't is "21,5"'),
        ('{"t": NaN}', "t", "t is NaN"),
        ('{"t": nan}', "t", "t is NaN"),
        ('{"1.7.0": "500"}', "power", r"it has 1\.7\.0"),
        ('{"a": nan, ' + '"\\' * 300_000, "t", "not valid JSON"),
        ('{"t": 1e999}', "t", "t is Infinity"),
        ('{"P":{"t":22},"P":{"t":60}}', "P.t", "repeats a key: 'P'"),
        ('{"P":{"t":22,"t":60},"x":nan}', "P.t", "repeats a key: 't'"),
        ('{"t": "\\u001b[2J"}', "t", r"\\u001b"),
        ("unavailable", "t", "not a JSON object"),
        ("[" * 100_000, "t", "not valid JSON"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_number_is_never_taken_for_one(payload, field, cause):
    with pytest.raises(InputError, match=cause):
        Reader(SensorSettings.of(stdin=True, field=[field])).whole(payload)


def test_a_whole_value_with_a_repeated_key_is_refused():
    for parse in (parse_value, Reader(SensorSettings.of(stdin=True)).whole):
        with pytest.raises(InputError, match="repeats a key: 't'; give each its own name"):
            parse('[{"t": 22, "h": 1, "t": 60}]')


class Sensor(Latest):
    def __init__(self, *fields, **flags):
        flags = SensorSettings.of(stdin=True, every=1, field=list(fields), **flags)
        super().__init__(Reader(flags), Contribution)

    def says(self, text, is_retained=False):
        """The reading's value after this message, or None."""
        self.offer(text, "a message", -math.inf if is_retained else uptime())
        return self.reading and self.reading.value


@pytest.mark.parametrize(
    ("every", "given", "max_age_s"),
    [(10, None, 3600), (1800, None, 5400), (1800, 5, 5), (10, math.inf, math.inf)],
)
def test_a_reading_lasts_an_hour_or_three_periods(every, given, max_age_s):
    assert SensorSettings.of(stdin=True, every=every, max_age=given).max_age_s == max_age_s


@pytest.mark.parametrize(
    ("payload", "why"),
    [
        ('{"a": {"t": [null]}}', "a.t.0 is null"),
        ('{"a": {"t": ["unavailable"]}}', 'a.t.0 is "unavailable"'),
        ('{"a": {"t": [[]]}}', "a.t.0 is []"),
        ('{"a": {"t": [nan]}}', "a.t.0 is NaN"),
        ('{"a": {"t": []}}', "a.t.0 is null"),
        ('{"a": "unavailable"}', "a.t.0 is null"),
        ('{"a": {"t": [22]}, "a": {"t": [60]}}', "repeats a key"),
        ('{"a": {"t": [2', "not valid JSON"),
        ("[]", "a.t.0 is null"),
        ("unavailable", "'unavailable'"),
        ("", "the device has gone"),
        (None, "too long"),
    ],
)
def test_anything_but_a_number_takes_the_old_one_away_at_once(payload, why):
    sensor = Sensor("a.t.0")
    assert sensor.says('{"a": {"t": [20]}}') == 20
    assert sensor.says(payload) is None and why in sensor.lack
    assert sensor.says('{"battery": 3}') is None and why in sensor.lack
    assert sensor.says('{"a": {"t": [21]}}') == 21


@pytest.mark.parametrize("payload", ["null", "unavailable", '"unknown"', "[]", "nan", "[null]"])
def test_so_it_does_with_no_field(payload):
    sensor = Sensor()
    assert [sensor.says(text) for text in ("20", payload, "21")] == [20, None, 21]


def test_partial_updates_make_a_reading_that_is_as_old_as_its_oldest_field():
    sensor = Sensor("t", "h")
    sensor.says('{"t": 20}')
    assert sensor.reading is None
    sensor.says('{"h": 50}')
    first = sensor.reading
    for update in ('{"h": 55}', '{"h": 60}', '{"battery": 3}'):
        sensor.says(update)
    assert sensor.reading == ({"t": 20, "h": 60}, first.read_at)
    sensor.says('{"t": 21}')
    assert sensor.reading.value == {"t": 21, "h": 60} and sensor.reading.read_at > first.read_at


def test_a_retained_value_has_no_age_and_never_replaces_a_live_one():
    sensor = Sensor("t", "h")
    sensor.says('{"t": 1, "h": 2}', is_retained=True)
    sensor.says('{"t": 20}')
    assert (sensor.reading.value, sensor.reading.age_s) == ({"t": 20, "h": 2}, math.inf)
    sensor.says('{"h": 50}')
    sensor.says('{"t": 1, "h": 2}', is_retained=True)
    assert sensor.reading.value == {"t": 20, "h": 50} and sensor.reading.age_s < math.inf


def test_the_log_says_which_fields_there_are_and_stays_short(caplog):
    sensor = Sensor()
    for _ in range(1000):
        sensor.says(TASMOTA)
    assert sensor.reading is None and len(caplog.records) == 10
    assert "for --field, it has AM2301.Temperature" in caplog.messages[0]


def test_a_partial_update_is_logged_only_until_the_field_has_been_seen(caplog):
    sensor = Sensor("t")
    for payload in ('{"battery": 3}', '{"t": 20}', '{"battery": 2}'):
        sensor.says(payload)
    assert caplog.messages == [
        "a message gave no reading: a field is missing: t; for --field, it has battery"
    ]


@pytest.mark.parametrize("mark", [999, -127, 85, -273.15, -273.149994, 185, -327.68, 6553.5])
def test_a_failure_mark_is_no_reading_however_often_it_comes(mark):
    numbers = [mark, mark, 30, 30.5, mark, mark, 30]
    for fields, form in [(["t"], '{"t": %s}'), ([], "%s")]:
        sensor = Sensor(*fields)
        seen = [sensor.says(form % number) for number in numbers]
        assert seen == [None, None, 30, 30.5, None, None, 30]
    mapping = Sensor()
    assert mapping.says('{"h": 84, "t": 30}')
    assert mapping.says(f'{{"h": 85, "t": {mark}}}') is None
    assert mapping.lack.startswith(f"t is {mark}, which probes send") and "--range" in mapping.lack


@pytest.mark.parametrize(
    ("numbers", "refused"),
    [
        ([79, 83, 85, 85, 88, 85], []),
        ([0, 2000, 40, 999, 999], []),
        ([1003, 999], []),
        ([0, 2000, 0, -999, 9999], [-999, 9999]),
        ([*range(90, 60, -2), 85], [85]),
        ([10**400, 20.5, 999], [10**400, 999]),
    ],
    ids=["boiler", "meter", "barometer", "failed meter", "reset in a cooled boiler", "huge"],
)
def test_a_mark_is_believed_where_it_fits_the_sensors_readings(numbers, refused):
    sensor = Sensor("t")
    assert [n for n in numbers if sensor.says(f'{{"t": {n}}}') != n] == refused


def test_a_range_overrules_the_marks_and_missing_adds_one():
    boiler, named = Sensor(range=["0:120"]), Sensor(missing=["0.0"])
    assert [boiler.says(text) for text in ("85", "20", "85", "999")] == [85, 20, 85, None]
    assert boiler.lack == "the reading is 999, outside --range 0:120"
    assert [named.says(text) for text in ("20", "999", "0")] == [20, None, None]
    assert named.lack == "the reading is 0, which is --missing"
    assert Sensor(range=[":"]).says("999") == 999


def test_a_programs_lines_and_long_arrays_hold_no_marks():
    assert Reader(SensorSettings.of(stdin=True)).whole("999") == 999
    assert Sensor().says(json.dumps([*range(1000)])) == [*range(1000)]
    with pytest.raises(InputError, match="t is 999, which probes send"):
        Reader(SensorSettings.of(stdin=True, field=["t"])).whole('{"t": 999}')


def test_each_field_has_its_range_and_one_bad_field_spoils_the_reading_until_it_mends():
    sensor = Sensor(
        "t=a.t", "h", "p", range=["a.t=:60", "h=0:100", "900:"], missing=["n/a", "null"]
    )
    sensor.says('{"a": {"t": -300}, "h": 100, "p": 1e4}')
    assert sensor.reading.value == {"t": -300, "h": 100, "p": 1e4}
    for bad, good in [("101", "50"), ('"n/a"', "51"), ("null", "52")]:
        sensor.says(f'{{"h": {bad}}}')
        sensor.says('{"a": {"t": 20}}')
        assert sensor.reading is None and sensor.lack.startswith("h is")
        sensor.says(f'{{"h": {good}}}')
        assert sensor.reading.value == {"t": 20, "h": int(good), "p": 1e4}
    sensor.says('{"p": 0}')
    assert sensor.lack == "p is 0, outside --range 900:"


def test_a_range_holds_for_every_number_of_a_whole_value_and_for_single_lines():
    with pytest.raises(InputError, match=r"b\.1 is 999, outside"):
        Reader(SensorSettings.of(stdin=True, range=["0:60"])).whole('{"a": 1, "b": [2, 999]}')
    with pytest.raises(InputError, match="the reading is 0, outside"):
        Reader(SensorSettings.of(stdin=True, range=["1:60"])).whole("0")


def test_where_picks_one_device_from_a_shared_topic():
    sensor = Sensor("t", where=["channel=2", "device.id=01"])
    for channel, id, t in [(2.0, "01", 20), (1, "01", 30), (2, "1", 40), ("2", None, 50)]:
        sensor.says(json.dumps({"channel": channel, "device": {"id": id}, "t": t}))
    sensor.says('{"t": 60}')
    for anyones in ("", "unavailable", "{", None):
        sensor.says(anyones)
    assert sensor.reading.value == 20


@pytest.mark.parametrize(
    "written",
    [
        lambda at: at,
        lambda at: int(at * 1000),
        lambda at: str(int(at)),
        lambda at: datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        lambda at: datetime.fromtimestamp(at, timezone(timedelta(hours=-7))).isoformat(),
        lambda at: datetime.fromtimestamp(at).isoformat(timespec="seconds"),
    ],
)
def test_a_time_field_gives_the_age_even_of_a_retained_or_replayed_message(written):
    sensor, at = Sensor("t", time_field="seen"), time.time()
    sensor.says(json.dumps({"t": 20, "seen": written(at - 600)}), is_retained=True)
    sensor.says(json.dumps({"t": 1, "seen": written(at - 9000)}))
    assert sensor.reading.value == 20 and 600 <= sensor.reading.age_s < 660
    sensor.says(json.dumps({"t": 21, "seen": written(at - 600)}))
    assert sensor.reading.value == 21 and sensor.reading.age_s >= 600


@pytest.mark.parametrize(
    ("seen", "cause"),
    [
        (None, "no time"),
        ("noon", "no time"),
        (True, "no time"),
        (10**400, "no time"),
        (9e9, "future"),
    ],
    ids=lambda value: str(value)[:10],
)
def test_a_message_with_no_usable_time_is_no_fresh_reading(seen, cause):
    sensor = Sensor("t", time_field="seen")
    assert sensor.says(json.dumps({"t": 19, "seen": time.time()})) == 19
    assert sensor.says('{"battery": 3}') == 19
    assert sensor.says(json.dumps({"t": 20, "seen": seen})) is None and cause in sensor.lack
    assert sensor.says('{"t": 20}') is None and "--time-field is missing" in sensor.lack


@pytest.fixture
def passes(monkeypatch):
    """Stops the sensors' clock, and gives a function that moves it on."""
    elapsed_s = [0.0]
    for module in ("bridged", "inbox", "latest"):
        monkeypatch.setattr(f"ringavg.sensors.{module}.uptime", lambda: sum(elapsed_s))
    return elapsed_s.append


@pytest.mark.parametrize(("count", "padding"), [(200_000, 0), (100, 1_000_000)])
def test_a_backlog_is_skipped_and_what_it_may_have_withdrawn_is_forgotten(count, padding):
    inbox = Inbox(sensor := Sensor("t", "h"))
    sensor.says('{"t": 20, "h": 50}')
    inbox.put('{"h": null}', "it")
    for number in range(count):
        inbox.put(f'{{"t": {number}.5{" " * padding}}}', "it")
    parsed = []
    sensor.offer = lambda *message: parsed.append(Latest.offer(sensor, *message))
    inbox.parse()
    assert len(parsed) <= count / 20 and sensor.reading is None
    assert sensor.says('{"h": 51}') == {"t": count - 0.5, "h": 51}


def test_a_message_ages_while_it_waits_to_be_parsed_or_for_a_paused_process(passes):
    inbox = Inbox(sensor := Sensor())

    def age_after(wait_s, parse_after_s=0):
        passes(wait_s)
        inbox.put("20", "it")
        passes(parse_after_s)
        inbox.parse()
        return sensor.reading.age_s

    assert age_after(0, parse_after_s=0.5) == 0.5
    assert [age_after(wait_s) for wait_s in (0.5, 60, 0.5, 1)] == [0, 60, 60.5, 0]


def test_a_bridges_replay_lasts_until_it_says_so_or_is_lost(passes):
    replay = bridged.Replay()
    for end in [(bridged.REPLAYED, b"1"), (bridged.CONNECTED, b"0")]:
        replay.take(bridged.CONNECTED, b"1", is_retained=False)
        passes(60)
        assert replay.is_under_way
        replay.take(*end, is_retained=False)
        assert not replay.is_under_way
    # What the hub retains does not tell a new subscriber whether the replay is over.
    for topic in (bridged.CONNECTED, bridged.REPLAYED):
        replay.take(topic, b"1", is_retained=True)
    assert replay.is_under_way
    passes(3)
    assert not replay.is_under_way
