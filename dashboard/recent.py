"""The newest result of each call, and when it was really made."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..protocol.cadence import Cadence, overdue_after_s
from ..protocol.status import MAX_CALLS
from .naming import CallNames, place_in_step
from .results import SeenResult, read_message, seen_result

_MAX_SERIES = 2 * MAX_CALLS
# Two results that arrive this equally long after their dates show that the two clocks differ.
_SAME_LAG_S = 2.0


@dataclass
class Call:
    """One call of a program, with the latest result that was seen as it was made."""

    result: SeenResult
    made_at: float
    is_outdated: bool = False
    cadence: Cadence = field(default_factory=Cadence)

    def is_fresh(self, now: float, ring_overdue_s: float) -> bool:
        """A call may be rarer than the ring's others."""
        own_s = 0.0 if self.cadence.pause_s is None else overdue_after_s(self.cadence.pause_s)
        return not self.is_outdated and now - self.made_at <= max(own_s, ring_overdue_s)


class RecentResults:
    """`record` gets each result of known date, and gets it again if its call is renamed."""

    def __init__(self, record: Callable[[SeenResult], None]) -> None:
        self._record, self._names = record, CallNames(self._rename)
        self.latest: SeenResult | None = None
        self.count = 0
        self._calls: dict[tuple[str, str], Call] = {}
        # When the dashboard began to listen, until a result has come since.
        self.listening_since: float | None = None
        # When the latest was made, on the monotonic clock. None if nobody knows.
        self._made_at: float | None = None
        # From the latest one's date to its arrival on the monotonic clock, which nobody sets.
        self._lag_s = math.inf

    @property
    def age_s(self) -> float | None:
        return None if self._made_at is None else time.monotonic() - self._made_at

    @property
    def calls(self) -> list[Call]:
        return sorted(self._calls.values(), key=lambda call: call.result.turn_parts[1:])

    @property
    def pause_s(self) -> float | None:
        """The usual pause of the most frequent call."""
        pauses = (call.cadence.pause_s for call in self._calls.values() if not call.is_outdated)
        return min((pause_s for pause_s in pauses if pause_s is not None), default=None)

    def outdate(self, is_outdated: Callable[[SeenResult], bool]) -> None:
        for call in self._calls.values():
            call.is_outdated |= is_outdated(call.result)

    def recall(self, stored: SeenResult) -> None:
        """The last result of an earlier run."""
        told = self.latest
        if told is None or (self._made_at is None and _is_same(told, stored)):
            self.latest, self._made_at = stored, time.monotonic() - _since(stored.time)

    def take(self, payload: bytes, names: Mapping[int, str]) -> SeenResult | None:
        """Gives the result if it has just been made."""
        if (message := read_message(payload)) is None:
            return None
        result = seen_result(message, time.time() if message.time is None else message.time, names)
        # A new coordinator publishes its predecessor's last result again, with no date.
        if message.time is None:
            if not (self.latest and _is_same(result, self.latest)):
                self.latest = result._replace(call=message.tag or place_in_step(result))
                self.count, self._made_at = self.count + 1, None
                self.outdate(lambda _: True)
            return None
        now = time.monotonic()
        if self.listening_since is not None:
            result = result._replace(listened_s=round(float(now - self.listening_since), 3))
        result, self.listening_since = self._names.named(result, message.tag), None
        lag_s = now - result.time
        is_prompt = abs(lag_s - self._lag_s) < _SAME_LAG_S
        self._made_at, self._lag_s = now if is_prompt else now - _since(result.time), lag_s
        self._note_call(result, self._made_at, now)
        self.latest, self.count = result, self.count + 1
        self._record(result)
        return result

    def _note_call(self, result: SeenResult, made_at: float, now: float) -> None:
        if self.latest and result.number < self.latest.number:  # Another job has begun.
            self.outdate(lambda _: True)
        call = self._calls.setdefault(result.series, Call(result, made_at))
        call.result, call.made_at, call.is_outdated = result, made_at, False
        call.cadence.note(now)
        if len(self._calls) > _MAX_SERIES:
            del self._calls[min(self._calls, key=lambda series: self._calls[series].made_at)]

    def _rename(self, result: SeenResult, name: str) -> None:
        self._record(result._replace(call=name))
        if (call := self._calls.get(result.series)) and call.result is result:
            del self._calls[result.series]


def _since(date: float) -> float:
    return max(0.0, time.time() - date)


def _is_same(retold: SeenResult, known: SeenResult) -> bool:
    """Agents' results differ by rounding, and another agent may be the one that tells it now."""
    return (retold.number, retold.size) == (known.number, known.size) and all(
        math.isclose(value, known.fields.get(field, value), rel_tol=1e-9, abs_tol=1e-12)
        for field, value in retold.fields.items()
    )
