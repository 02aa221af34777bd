"""Tells live readings from the retained ones that a Mosquitto bridge sends whenever it connects.

The hub passes both on with the retained flag cleared (MQTT-3.3.1-9). So the bridge that `deploy`
writes says where its replay begins and ends, on the connection that carries the readings:

    CONNECTED "1", then each retained reading, then REPLAYED, then live readings

If the bridge is lost, its will is CONNECTED "0".
"""

import math

from ..transport.clock import uptime

PREFIX = "ringavg/bridge/"
CONNECTED = f"{PREFIX}connected"
REPLAYED = f"{PREFIX}replayed/connected"

# The bridge sends its whole replay at once, so this allows for a round trip or two.
_REPLAY_S = 2.0


class Replay:
    def __init__(self) -> None:
        self._ends_at = -math.inf

    @property
    def is_under_way(self) -> bool:
        return uptime() < self._ends_at

    def take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic == CONNECTED and payload == b"1":
            # If it is retained, this agent has only just subscribed, perhaps in mid-replay.
            self._ends_at = uptime() + _REPLAY_S if is_retained else math.inf
        elif topic == CONNECTED or (topic == REPLAYED and not is_retained):
            self._ends_at = -math.inf
