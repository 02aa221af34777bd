"""How long the coordinator waits for agents. These timers choose members, never a verdict."""

from enum import Enum, auto
from typing import NamedTuple

from ...protocol.pacing import LINGER_S
from .attendance import Attendance
from .config import RingConfig

_MIN_RESTARTS = 3
# Long enough for an agent that is alive to ask a new coordinator twice.
_HURRIED_S = 0.4


class Regrouping(Enum):
    """Whether the members of an earlier epoch are expected back."""

    NO = auto()
    AFTER_OWN_EPOCH = auto()
    AFTER_ANOTHER_COORDINATOR = auto()


class Restarts(NamedTuple):
    """How often an agent has restarted while others waited, since its last average."""

    times: int
    first_at: float
    last_at: float


class Deadlines:
    def __init__(self, config: RingConfig, attendance: Attendance, now: float) -> None:
        self._config = config
        self._attendance = attendance
        self._started_at = now
        self.reset(now)

    def reset(self, now: float) -> None:
        self._gathering_since = now
        self.regroup(Regrouping.NO, now)
        self.restarts: dict[int, Restarts] = {}
        self._enough_since: float | None = None

    def regroup(self, regrouping: Regrouping, now: float) -> None:
        self.regrouping, self._regrouping_since = regrouping, now

    def lost(self, now: float) -> list[int]:
        return self._attendance.silent(now - self._config.timeout_s)

    def expected(self, now: float) -> list[int]:
        """The absent agents that have not yet had a whole timeout to show themselves."""
        is_early = now - self._started_at <= self._config.timeout_s
        return [
            a for a in self._attendance.absent() if is_early and a not in self._attendance.departed
        ]

    def note_restart(self, agent: int, now: float) -> None:
        times, first_at, _ = self.restarts.get(agent, (0, now, now))
        self.restarts[agent] = Restarts(times + 1, first_at, now)

    def crash_looping(self, now: float) -> list[int]:
        """Agents whose restarts have outlasted the timeout, until one process lives that long."""
        timeout_s = self._config.timeout_s
        return [
            agent
            for agent, (times, first_at, last_at) in self.restarts.items()
            if times >= _MIN_RESTARTS and now - last_at < timeout_s < last_at - first_at
        ]

    def stale_leavers(self, now: float) -> list[int]:
        """An agent that left before the ring formed fails it only if the rest come soon after."""
        if self.regrouping is not Regrouping.NO:
            return []
        config, aborted = self._config, self._attendance.aborted()
        return [
            agent
            for agent, left_at in self._attendance.leavers.items()
            if now - left_at
            >= (LINGER_S * (agent in aborted) if config.forever else config.timeout_s)
        ]

    def is_join_overdue(self, now: float) -> bool:
        return (
            not self._config.forever and now - self._gathering_since > self._config.join_timeout_s
        )

    def is_regrouping_overdue(self, now: float) -> bool:
        """Survivors that have just been given their verdict first get a moment to leave with it."""
        due_at = self._regrouping_since + self._config.timeout_s + LINGER_S
        return self.regrouping is not Regrouping.NO and now > due_at

    def note_count(self, is_enough: bool, now: float) -> None:
        if not is_enough:
            self._enough_since = None
        elif self._enough_since is None:
            self._enough_since = now

    def waits_for_absent(self, are_members_back: bool, is_named: bool, now: float) -> bool:
        config, absent = self._config, self._config.size - len(self._attendance.entries)
        if not absent:
            return False
        # Where the late are left out anyway, a job that is under way need not wait for the absent.
        is_hurried = is_named and config.grace_s is not None and self._enough_since is not None
        if is_hurried and now - (self._enough_since or 0) > min(
            config.beat_s, _HURRIED_S * max(1, config.size / 32)
        ):
            return False
        if self.regrouping is not Regrouping.NO:
            # Absent agents that are too few for a ring cannot have committed anything on their own.
            is_all_known = are_members_back and absent < config.needed
            return not is_all_known and now - self._regrouping_since <= config.timeout_s
        if self.is_join_overdue(now):
            return False
        return self._enough_since is None or now - self._enough_since <= config.timeout_s
