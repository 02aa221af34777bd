"""The one MQTT packet that a ring sends all the time: PUBLISH at QoS 0 (MQTT 3.1.1, section 3.3).

paho takes several locks and a dozen calls for each. A ring of 8 that averages one number
takes a fifth more CPU time if paho reads them, and a third more if it writes them. paho still reads
every other packet, and any that arrives in pieces.
"""

PUBLISH = 0x30
RETAINED = 0x01
PING = b"\xc0\x00"

# A topic, a payload, and whether the broker had retained it.
Published = tuple[str, bytes, bool]


def publish(topic: str, payload: bytes, retain: bool) -> bytes:
    name = topic.encode()
    head, size = [PUBLISH | retain], 2 + len(name) + len(payload)
    while size > 127:  # Seven bits to a byte, lowest first. The eighth says that more follow.
        head.append(size & 127 | 128)
        size >>= 7
    return bytes((*head, size, len(name) >> 8, len(name) & 255)) + name + payload


def take_small(stream: bytes, taken: list[Published]) -> int:
    """Take the whole packets of under 16 kB that `stream` begins with. Gives the bytes used."""
    at, available = 0, len(stream)
    while at + 4 < available and stream[at] | RETAINED == PUBLISH | RETAINED:
        size, body = stream[at + 1], at + 2
        if size > 127:
            size, body = size - 128 + (stream[body] << 7), body + 1
        payload = body + 2 + (stream[body] << 8 | stream[body + 1])
        if size >= 1 << 14 or not payload <= body + size <= available:
            break
        topic = stream[body + 2 : payload].decode("utf-8", "replace")
        taken.append((topic, stream[payload : body + size], stream[at] != PUBLISH))
        at = body + size
    return at
