"""The newest results: when each was really made, and why agents were left out of it."""

import math
import time
from collections import deque
from collections.abc import Callable

from ..protocol.cadence import Cadence
from .heartbeats import AgentView, Heartbeats
from .results import LeftOut, Message, SeenResult, read_message, seen_result

_KEPT = 20
_MAX_LEFT_OUT = 100
_MAX_UNEXPLAINED = 1_000
# Until the next heartbeat, which may be the first to tell that the agent has stood aside.
_UNEXPLAINED = "reason unknown"
_STRANDED = "its group was not whole"
# Two results that arrive this equally long after their dates show that the two clocks differ.
_SAME_LAG_S = 2.0


def _why(agent: AgentView | None) -> str | None:
    if agent is None:
        return None
    if agent.state == "up":
        return _STRANDED if agent.reason else None
    return f"{agent.state}, {agent.reason}" if agent.reason else agent.state


class RecentResults:
    """`record` gets each result of known date, and gets it again if more becomes known of it."""

    def __init__(self, beats: Heartbeats, record: Callable[[SeenResult], None]) -> None:
        self._beats, self._record = beats, record
        self.kept: deque[SeenResult] = deque(maxlen=_KEPT)
        self.latest: SeenResult | None = None
        self.count = 0
        self.cadence = Cadence()
        # Whether the latest was seen as it was made, and not in a file or told again later.
        self.is_first_hand = False
        # On the monotonic clock. None if nobody knows.
        self._made_at: float | None = None
        # From the latest one's date to its arrival on the monotonic clock, which nobody sets.
        self._lag_s = math.inf
        self._unexplained: deque[SeenResult] = deque(maxlen=_MAX_UNEXPLAINED)

    @property
    def age_s(self) -> float | None:
        return None if self._made_at is None else time.monotonic() - self._made_at

    def recall(self, stored: SeenResult) -> None:
        """The last result of an earlier run."""
        told = self.latest
        if told is None or (self._made_at is None and _is_same(told, stored)):
            self.latest, self._made_at = stored, time.monotonic() - _since(stored.time)

    def take(self, payload: bytes) -> bool:
        """Whether this is a result that has just been made."""
        if (message := read_message(payload)) is None:
            return False
        result = self._explained(message)
        # A new coordinator publishes its predecessor's last result again, with no date.
        is_retold = message.time is None
        if is_retold and self.latest and _is_same(result, self.latest):
            return False
        self.latest, self.count, self.is_first_hand = result, self.count + 1, not is_retold
        if is_retold:
            self._made_at = None
            return False
        now = time.monotonic()
        lag_s = now - result.time
        is_prompt = abs(lag_s - self._lag_s) < _SAME_LAG_S
        self._made_at, self._lag_s = now if is_prompt else now - _since(result.time), lag_s
        self.cadence.note(now)
        self.kept.append(result)
        self._record(result)
        if any(agent.why == _UNEXPLAINED for agent in result.left_out):
            self._unexplained.append(result)
        return True

    def _explained(self, message: Message) -> SeenResult:
        beats = self._beats
        absent, late = message.absent_ids, message.late_ids
        views = self._views() if absent else {}
        # The next heartbeat may come too late to tell whom a late agent has taken out with it.
        groups = beats.status.groups if late and beats.status else None
        known = dict.fromkeys(groups.lacking(late) if groups else (), _STRANDED)
        known |= dict.fromkeys(late, "late")
        left_out = (
            LeftOut(
                id,
                message.names.get(id) or beats.names.get(id),
                _why(views.get(id)) or known.get(id, _UNEXPLAINED),
            )
            for id in absent[:_MAX_LEFT_OUT]
        )
        date = time.time() if message.time is None else message.time
        return seen_result(message, date, absent, tuple(left_out))

    def _views(self) -> dict[int, AgentView]:
        return {agent.id: agent for agent in self._beats.agents(self._beats.heard_at)}

    def take_heartbeat(self) -> None:
        views = self._views() if self._unexplained else {}

        def explain(agent: LeftOut) -> LeftOut:
            if agent.why != _UNEXPLAINED:
                return agent
            name = agent.name or self._beats.names.get(agent.id)
            return LeftOut(agent.id, name, _why(views.get(agent.id)) or "not ready")

        while self._unexplained:
            result = self._unexplained.popleft()
            explained = result._replace(left_out=tuple(map(explain, result.left_out)))
            self._record(explained)
            if result is self.latest:
                self.latest = explained


def _since(date: float) -> float:
    return max(0.0, time.time() - date)


def _is_same(retold: SeenResult, known: SeenResult) -> bool:
    """Agents' results differ by rounding, and another agent may be the one that tells it now."""
    return (retold.number, retold.size) == (known.number, known.size) and all(
        math.isclose(value, known.fields.get(field, value), rel_tol=1e-9, abs_tol=1e-12)
        for field, value in retold.fields.items()
    )
