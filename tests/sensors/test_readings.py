"""Payloads in the shapes that devices send, and what counts as a reading."""

import json
import math
import time
from datetime import UTC, datetime, timedelta, timezone

import pytest

from ringavg.cli.sensors.flags import SensorFlags
from ringavg.cli.sensors.latest import Latest
from ringavg.cli.sensors.reader import Reader
from ringavg.protocol.errors import InputError
from ringavg.values.contribution import Contribution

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
    ],
)
def test_a_field_is_found(payload, fields, value):
    assert Reader(SensorFlags(field=fields)).whole(payload) == value


@pytest.mark.parametrize(
    ("payload", "field", "cause"),
    [
        (TASMOTA, "AM2301.Humidity", "AM2301.Humidity is null"),
        (TASMOTA, "Temperature", "it has AM2301.Temperature, ENERGY.Power.0, ENERGY.Power.1"),
        (TASMOTA, "AM2301", "not one number"),
        (TASMOTA, "ENERGY.Power.2", "missing"),
        (TASMOTA, "ENERGY.Power.-1", "missing"),
        ('{"t": "unavailable"}', "t", 't is "unavailable"'),
        ('{"t": "21,5"}', "t", "no number"),
        ('{"t": NaN}', "t", "no number"),
        ('{"t": nan}', "t", "no number"),
        ('{"1.7.0": "500"}', "power", r"it has 1\.7\.0"),
        ('{"a": nan, ' + '"\\' * 300_000, "t", "not valid JSON"),
        ('{"t": 1e999}', "t", "no number"),
        ('{"t": "\\u001b[2J"}', "t", r"\\u001b"),
        ("unavailable", "t", "not a JSON object"),
        ("[" * 100_000, "t", "not valid JSON"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_number_is_never_taken_for_one(payload, field, cause):
    with pytest.raises(InputError, match=cause):
        Reader(SensorFlags(field=[field])).whole(payload)


def latest(*fields, missing=None, **flags):
    return Latest(Reader(SensorFlags(field=list(fields), **flags), missing), Contribution)


def test_partial_updates_make_a_reading_that_is_as_old_as_its_oldest_field():
    sensor = latest("t", "h")
    sensor.offer('{"t": 20}', "it")
    assert sensor.reading is None
    sensor.offer('{"h": 50}', "it")
    first = sensor.reading
    for update in ('{"h": 55}', '{"t": null, "h": 60}', '{"battery": 3}', "unavailable"):
        sensor.offer(update, "it")
    assert sensor.reading == ({"t": 20, "h": 60}, first.read_at)
    sensor.offer('{"t": 21}', "it")
    assert sensor.reading.value == {"t": 21, "h": 60} and sensor.reading.read_at > first.read_at


def test_a_retained_value_has_no_age_and_never_replaces_a_live_one():
    sensor = latest("t", "h")
    sensor.offer('{"t": 1, "h": 2}', "it", is_retained=True)
    sensor.offer('{"t": 20}', "it")
    assert (sensor.reading.value, sensor.reading.age_s) == ({"t": 20, "h": 2}, math.inf)
    sensor.offer('{"h": 50}', "it")
    sensor.offer('{"t": 1, "h": 2}', "it", is_retained=True)
    assert sensor.reading.value == {"t": 20, "h": 50} and sensor.reading.age_s < math.inf


def test_the_log_says_which_fields_there_are_and_stays_short(caplog):
    sensor = latest()
    for _ in range(1000):
        sensor.offer(TASMOTA, "a message")
    assert sensor.reading is None and len(caplog.records) == 10
    assert "for --field, it has AM2301.Temperature" in caplog.messages[0]


def test_a_partial_update_is_logged_only_until_the_field_has_been_seen(caplog):
    sensor = latest("t")
    for payload in ('{"battery": 3}', '{"t": 20}', '{"battery": 2}'):
        sensor.offer(payload, "a message")
    assert caplog.messages == [
        "a message was skipped: a field is missing: t; for --field, it has battery"
    ]


@pytest.mark.parametrize("mark", [999, -127, 85, -327.68, 6553.5])
def test_a_probes_mark_is_warned_of_and_with_a_range_is_no_reading(mark, caplog):
    plain, ranged, named = (
        latest("t"),
        latest("t", range=["-40:60"]),
        latest("t", missing=[f"{mark:f}"]),
    )
    for sensor in (plain, ranged, named):
        for number in (22, mark, mark):
            sensor.offer(json.dumps({"t": number}), "it")
    (warning,) = caplog.messages
    assert plain.reading.value == mark and f"t is {mark}" in warning and "--range" in warning
    assert (ranged.reading, ranged.lack) == (None, f"t is {mark}, outside --range -40:60")
    assert (named.reading, named.lack) == (None, f"t is {mark}, which is --missing")
    ranged.offer('{"t": 60}', "it")
    assert ranged.reading.value == 60


def test_a_reading_that_creeps_up_to_a_mark_is_believed(caplog):
    sensor = latest()
    for humidity in ("83", "84.5", "85"):
        sensor.offer(humidity, "it")
    assert sensor.reading.value == 85 and not caplog.messages


def test_each_field_has_its_range_and_one_bad_field_spoils_the_reading_until_it_mends():
    sensor = latest(
        "t=a.t", "h", "p", range=["a.t=:60", "h=0:100", "900:"], missing=["n/a", "null"]
    )
    sensor.offer('{"a": {"t": -300}, "h": 100, "p": 1e4}', "it")
    assert sensor.reading.value == {"t": -300, "h": 100, "p": 1e4}
    for bad, good in [("101", "50"), ('"n/a"', "51"), ("null", "52")]:
        sensor.offer(f'{{"h": {bad}}}', "it")
        sensor.offer('{"a": {"t": 20}}', "it")
        assert sensor.reading is None and sensor.lack.startswith("h is")
        sensor.offer(f'{{"h": {good}}}', "it")
        assert sensor.reading.value == {"t": 20, "h": int(good), "p": 1e4}
    sensor.offer('{"p": 0}', "it")
    assert sensor.lack == "p is 0, outside --range 900:"


def test_a_range_holds_for_every_number_of_a_whole_value_and_for_single_lines():
    with pytest.raises(InputError, match=r"b\.1 is 999, outside"):
        Reader(SensorFlags(range=["0:60"])).whole('{"a": 1, "b": [2, 999]}')
    with pytest.raises(InputError, match="the reading is 0, outside"):
        Reader(SensorFlags(range=["1:60"])).whole("0")


def test_where_picks_one_device_from_a_shared_topic():
    sensor = latest("t", where=["channel=2", "device.id=01"])
    for channel, id, t in [(2.0, "01", 20), (1, "01", 30), (2, "1", 40), ("2", None, 50)]:
        sensor.offer(json.dumps({"channel": channel, "device": {"id": id}, "t": t}), "it")
    sensor.offer('{"t": 60}', "it")
    sensor.empty()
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
    sensor, now = latest("t", time_field="seen"), time.time()
    sensor.offer(json.dumps({"t": 20, "seen": written(now - 600)}), "it", is_retained=True)
    sensor.offer(json.dumps({"t": 1, "seen": written(now - 9000)}), "it")
    assert sensor.reading.value == 20 and 600 <= sensor.reading.age_s < 660
    sensor.offer(json.dumps({"t": 21, "seen": written(now - 600)}), "it")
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
def test_a_message_with_no_usable_time_is_no_fresh_reading(seen, cause, caplog):
    sensor = latest("t", time_field="seen")
    sensor.offer(json.dumps({"t": 20, "seen": seen}), "it")
    sensor.offer('{"t": 20}', "it")
    assert (
        sensor.reading is None and cause in caplog.messages[0] and "missing" in caplog.messages[1]
    )
