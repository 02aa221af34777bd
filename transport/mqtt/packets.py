"""The one MQTT packet that a ring sends all the time: PUBLISH at QoS 0 (MQTT 3.1.1, section 3.3).

paho takes several locks and a dozen calls for each. A ring of 8 that averages one number takes a
third more CPU time, or worse, if paho either reads or writes them. paho handles every other packet.
"""

PUBLISH = 0x30
_QOS, _RETAINED = 0b110, 0b001
PING = b"\xc0\x00"
_MAX_HEADER_BYTES = 5

# A topic, a payload, and whether the broker had retained it.
Published = tuple[str, bytes, bool]


def publish(topic: str, payload: bytes, retain: bool) -> bytes:
    name = topic.encode()
    head, size = [PUBLISH | retain], 2 + len(name) + len(payload)
    while size > 127:  # Seven bits to a byte, lowest first. The eighth says that more follow.
        head.append(size & 127 | 128)
        size >>= 7
    return bytes((*head, size, len(name) >> 8, len(name) & 255)) + name + payload


def take_whole(unread: bytearray, messages: list[Published]) -> bytes | None:
    """Remove whole packets from the front, up to the first that paho must see, and give that."""
    while len(unread) > 1:
        # Until the next byte replaces it, an eighth bit stands for the least that may follow.
        size, body = unread[1], 2
        while unread[body - 1] > 127 and body < len(unread) and body < _MAX_HEADER_BYTES:
            size, body = size + ((unread[body] - 1) << 7 * (body - 1)), body + 1
        if len(unread) < body + size:
            break
        packet = bytes(unread[: body + size])
        del unread[: body + size]
        kind, qos = packet[0] & 0xF0, packet[0] & _QOS
        if kind == PUBLISH:
            end = body + 2 + (packet[body] << 8 | packet[body + 1])
            topic = packet[body + 2 : end].decode("utf-8", "replace")
            messages.append((topic, packet[end + 2 if qos else end :], bool(packet[0] & _RETAINED)))
        # amqtt sends a retained message at the QoS at which it came, with an id to acknowledge.
        if kind != PUBLISH or qos:
            return packet
    return None
