"""Any bytes give a message or a clean rejection, and no declared size is believed."""

import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ringavg import MismatchError
from ringavg.algorithm.arithmetic import Exact
from ringavg.protocol.addresses import COORDINATOR, RESULTS
from ringavg.protocol.messages import MAX_MESSAGE_BYTES, Message
from ringavg.protocol.wire import Rejected, decode, encode
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing

EPOCH = "0123456789abcdef"


def traffic():
    ring = MemoryRing(3, life="a", chunk_bytes=8)
    ring.reduce([{"a": [1, 2]}] * 3)
    with pytest.raises(MismatchError, match="shape"):
        ring.reduce([[1], [1, 2], [1]])
    return [(sender, payload) for sender, to, payload in ring.sent if to != RESULTS]


TRAFFIC = traffic()
PAYLOADS = [payload for _, payload in TRAFFIC]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just("1-99999"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@st.composite
def damaged(draw):
    """A real message, with some bytes or one field replaced, and its sender."""
    sender, payload = draw(st.sampled_from(TRAFFIC))
    if payload.startswith(b"{") and draw(st.booleans()):
        fields = json.loads(payload)
        part = draw(
            st.sampled_from([fields, *(p for p in fields.values() if p and type(p) is dict)])
        )
        part[draw(st.sampled_from(sorted(part)))] = draw(JSON)
        return sender, json.dumps(fields).encode()
    at, length = draw(st.integers(0, len(payload))), draw(st.integers(0, 8))
    return sender, payload[:at] + draw(st.binary(max_size=8)) + payload[at + length :]


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.binary() | st.binary().map(b"RA\x02".__add__) | damaged().map(lambda pair: pair[1]))
def test_any_bytes_give_a_message_or_a_rejection(payload):
    try:
        message = decode(payload)
    except Rejected:
        return
    assert isinstance(message, Message)
    assert decode(encode(message)) == message


@settings(max_examples=200)
@given(st.lists(damaged(), max_size=5))
def test_damaged_messages_from_an_earlier_ring_do_no_harm(messages):
    ring = MemoryRing(3)
    for sender, payload in messages:
        for address in (COORDINATOR, *ring.ids):
            ring.act(address, "receive", sender, payload)
    assert ring.reduce([1, 2, 6], exact=True) == [3] * 3


def test_real_messages_survive_the_round_trip_in_any_key_order():
    for payload in PAYLOADS:
        message = decode(payload)
        if payload.startswith(b"{"):
            assert decode(encode(message)) == message
            assert decode(json.dumps(json.loads(payload), sort_keys=True).encode()) == message
        else:
            assert encode(message) == payload


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"[" * 100_000,
        b'{"v":2,"kind":"eval"}',
        b'{"v":2,"kind":"welcome"}',
        PAYLOADS[0] + b" " * MAX_MESSAGE_BYTES,
    ],
)
def test_rejections(payload):
    with pytest.raises(Rejected):
        decode(payload)


def control(kind, **fields):
    return json.dumps({"v": 2, "kind": kind} | fields).encode()


def report(**fields):
    return control("report", incarnation=EPOCH, stamp=1, **fields)


def test_other_peoples_text_is_spelled_out():
    fault = {"code": "withdrawn", "message": "a\x1b[2J", "field": "b\n"}
    parts = {"leaving": {"reason": "c\r"}, "profile": {"name": "d\u202e"}}
    read = decode(report(position={"fault": fault}, **parts))
    assert (read.position.fault.message, read.position.fault.field) == (r"a\x1b[2J", r"b\n")
    assert (read.leaving.reason, read.profile.name) == (r"c\r", r"d\u202e")


def test_text_that_grows_when_it_is_spelled_out_can_be_passed_on():
    read = decode(report(profile={"name": "\0" * 64}, call={"excuse": "\0" * 1500}))
    assert (len(read.profile.name), len(read.call.excuse)) == (64, 1500)
    assert decode(encode(read)) == read


@pytest.mark.parametrize(
    "fields",
    [
        {"position": {"epoch": EPOCH + "\n"}},
        {"position": {"epoch": EPOCH.upper()}},
        {"position": {"number": 2**63}},
        {"position": {"number": 1.0}},
        {"call": {"entered": 1}},
        {"reading": {"age_s": float("nan")}},
        {"links": {"direct": "2,1"}},
        {"links": {"direct": "1-2\n"}},
        {"links": {"direct": [1]}},
        {"leaving": {"reason": "x" * 1501}},
        {"leaving": {"reason": 5}},
        {"call": {"turn": [[-1], True]}},
        {"call": {"turn": [[2**64], True]}},
        {"call": {"turn": [[True], True]}},
        {"call": {"turn": [[1] * 5, True]}},
        {
            "position": {
                "summary": {"value": json.loads("[" * 300 + "]" * 300), "rounds": 1, "seconds": 1}
            }
        },
    ],
    ids=lambda fields: str(fields)[:40],
)
def test_one_bad_field_rejects_a_message(fields):
    assert decode(report(call={"turn": [[1, 2**63], True]})).call.turn.parts == (1, 2**63)
    with pytest.raises(Rejected):
        decode(report(**fields))


def test_another_version_is_recognised():
    with pytest.raises(Rejected) as rejected:
        decode(b'{"v":7,"kind":"unheard-of"}')
    assert rejected.value.envelope.v == 7


@given(*[st.integers(0, 2**32 - 1)] * 2, st.binary(min_size=8, max_size=8))
def test_no_declared_size_is_allocated(total_bytes, position, data):
    ring = MemoryRing(2, chunk_bytes=len(data))
    sent = ring.act(1, "submit", Contribution([1.0] * 100), None)
    own = next(decode(payload) for to, payload in sent if to == 2)
    payload = encode(replace(own, total_bytes=total_bytes, position=position % 3, data=data))
    tracemalloc.start()
    try:
        ring.act(1, "receive", 2, payload)
        with pytest.raises(ValueError, match="wrong length"):
            Exact().decode(bytes(4) + (total_bytes | 256).to_bytes(4, "little") + data, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100_000


@pytest.mark.parametrize(
    ("topic", "sender"),
    [
        ("ringavg/lab/from/2/to/3", 2),
        ("ringavg/lab/from/coordinator/to/all", COORDINATOR),
        ("ringavg/lab/from/2/to/all", None),
        ("ringavg/lab/from/2/to/33", None),
        ("ringavg/lab/from/0/to/3", None),
        ("ringavg/lab/from/02/to/3", None),
        ("ringavg/lab/from/\N{ARABIC-INDIC DIGIT TWO}/to/3", None),
        ("ringavg/lab2/from/2/to/3", None),
    ],
)
def test_the_sender_is_read_from_the_topic(topic, sender):
    assert Topics("lab").sender(topic, 3) == sender
