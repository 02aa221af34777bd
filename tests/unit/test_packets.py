"""Our own PUBLISH packets, against paho's."""

from unittest.mock import Mock

import paho.mqtt.client as paho
import pytest

from ringavg.transport.mqtt.packets import publish, take_whole


def by_paho(topic, payload, retain=False):
    wire, client = bytearray(), paho.Client(paho.CallbackAPIVersion.VERSION2)
    client._sock = Mock(send=lambda data: wire.extend(data) or len(data))
    client.publish(topic, payload, retain=retain)
    return bytes(wire)


@pytest.mark.parametrize("retain", [False, True])
@pytest.mark.parametrize("topic", ["t", "küche/" * 50])
def test_a_packet_has_pahos_bytes(topic, retain):
    # The length takes one more byte at each power of 128.
    for size in (0, *(128**n + by for n in (1, 2, 3) for by in (-4, -3))):
        payload = b"\x30" * size
        assert publish(topic, payload, retain) == by_paho(topic, payload, retain)


def test_only_whole_packets_are_taken_wherever_the_stream_ends():
    messages = [("é", b"\x30" * size, size % 2 == 0) for size in (0, 1, 123, 124, 125, 700, 0)]
    packets = [by_paho(*message) for message in messages]
    stream = b"".join(packets)
    ends = [len(b"".join(packets[:count])) for count in range(len(packets) + 1)]
    for cut in range(len(stream) + 1):
        assert take_whole(unread := bytearray(stream[:cut]), taken := []) is None
        used = max(end for end in ends if end <= cut)
        assert unread == stream[used:cut]
        assert taken == messages[: ends.index(used)]


@pytest.mark.parametrize("size", [128**n + by for n in (2, 3) for by in (-4, -3)])
def test_a_large_packet_is_taken_only_when_its_last_byte_has_come(size):
    packet = by_paho("t", payload := b"\x30" * size)
    take_whole(unread := bytearray(packet[:-1]), taken := [])
    assert not taken
    unread += packet[-1:]
    take_whole(unread, taken)
    assert taken == [("t", payload, False)] and not unread


@pytest.mark.parametrize(
    ("other", "messages"),
    [
        pytest.param(b"\xd0\x00", [], id="the answer to a ping"),
        pytest.param(b"\x33\x06\x00\x01t\x00\x01y", [("t", b"y", True)], id="QoS 1"),
    ],
)
def test_any_other_packet_is_given_for_paho_and_those_after_it_wait(other, messages):
    plain = by_paho("t", b"x")
    assert take_whole(unread := bytearray(plain + other + plain), taken := []) == other
    assert taken == [("t", b"x", False), *messages] and unread == plain
