"""How many chunks may be on their way from a neighbour.

Heartbeats share a link with chunks and wait behind them, so on a slow link a full window would make
a live process seem silent. An agent therefore asks for only as many chunks as have arrived in the
last `span_s`. That takes the link about `span_s` again, and on a fast link it doubles with each
round trip.
"""

from collections import deque
from collections.abc import Callable

from ..protocol.messages import WINDOW


class Window:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.span_s = 0.0
        self._clock = clock
        # When the latest chunks came from each neighbour, within the last `span_s`.
        self._arrivals: dict[int, deque[float]] = {}

    def after_chunk(self, peer: int) -> int:
        """Count a chunk that has just arrived, and give the window, from 1 to `WINDOW`."""
        now, arrivals = self._clock(), self._arrivals.setdefault(peer, deque(maxlen=WINDOW))
        arrivals.append(now)
        while arrivals[0] < now - self.span_s:
            arrivals.popleft()
        return len(arrivals)
