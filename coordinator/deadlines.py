"""How long the coordinator waits for agents. These timers choose members, never a verdict."""

from typing import NamedTuple

from ..protocol.pacing import LINGER_S
from .roster import Roster
from .rules import Rules

_MIN_RESTARTS = 3


class Restarts(NamedTuple):
    """How often an agent has restarted while others waited, since its last average."""

    times: int
    first_at: float
    last_at: float


class Deadlines:
    def __init__(self, rules: Rules, roster: Roster, now: float) -> None:
        self._rules = rules
        self._roster = roster
        self._started_at = now
        self.reset()

    def reset(self) -> None:
        # Since when the agents of an earlier epoch have been expected back, if there was one.
        self.regathering_since: float | None = None
        self.restarts: dict[int, Restarts] = {}
        self._enough_since: float | None = None

    def lost(self, now: float) -> list[int]:
        return self._roster.silent(now - self._rules.timeout_s)

    def note_restart(self, agent: int, now: float) -> None:
        times, first_at, _ = self.restarts.get(agent, (0, now, now))
        self.restarts[agent] = Restarts(times + 1, first_at, now)

    def crash_looping(self, now: float) -> list[int]:
        """Agents whose restarts have outlasted the timeout, until one process lives that long."""
        timeout_s = self._rules.timeout_s
        return [
            agent
            for agent, (times, first_at, last_at) in self.restarts.items()
            if times >= _MIN_RESTARTS and now - last_at < timeout_s < last_at - first_at
        ]

    def stale_leavers(self, now: float) -> list[int]:
        """An agent that left before the ring formed fails it only if the rest come soon after."""
        if self.regathering_since is not None:
            return []
        rules, aborted = self._rules, self._roster.aborted()
        return [
            agent
            for agent, left_at in self._roster.leavers.items()
            if now - left_at
            >= (LINGER_S * (agent in aborted) if rules.forever else rules.timeout_s)
        ]

    def is_join_overdue(self, now: float) -> bool:
        return not self._rules.forever and now - self._started_at > self._rules.join_timeout_s

    def is_regathering_overdue(self, now: float) -> bool:
        """Survivors that have just been given their verdict first get a moment to leave with it."""
        since = self.regathering_since
        return since is not None and now > since + self._rules.timeout_s + LINGER_S

    def note_count(self, is_enough: bool, now: float) -> None:
        if not is_enough:
            self._enough_since = None
        elif self._enough_since is None:
            self._enough_since = now

    def waits_for_absent(self, are_members_back: bool, now: float) -> bool:
        rules, absent = self._rules, self._rules.size - len(self._roster.entries)
        if not absent:
            return False
        if self.regathering_since is not None:
            # Absent agents that are too few for a ring cannot have committed anything on their own.
            is_all_known = are_members_back and absent < rules.needed
            return not is_all_known and now - self.regathering_since <= rules.timeout_s
        if self.is_join_overdue(now):
            return False
        return self._enough_since is None or now - self._enough_since <= rules.timeout_s
