"""Payloads in the shapes that devices send, and what counts as a reading."""

import math

import pytest

from ringavg.cli.sensors.fields import Fields
from ringavg.cli.sensors.latest import Latest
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
    ],
)
def test_a_field_is_found(payload, fields, value):
    assert Fields(fields).whole(payload) == value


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
        ('{"t": 1e999}', "t", "no number"),
        ('{"t": "\\u001b[2J"}', "t", r"\\u001b"),
        ("unavailable", "t", "not a JSON object"),
        ("[" * 100_000, "t", "not valid JSON"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_number_is_never_taken_for_one(payload, field, cause):
    with pytest.raises(InputError, match=cause):
        Fields([field]).whole(payload)


def latest(*fields):
    return Latest(Fields(fields), Contribution)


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
