"""Which coordinator the agent follows, how often it speaks to it, and when it gives up on it."""

from typing import NamedTuple

from ...protocol.addresses import COORDINATOR
from ...protocol.errors import (
    AgentLostError,
    CoordinatorLostError,
    JoinTimeoutError,
    RefusedError,
    RingError,
    StalledError,
)
from ...protocol.machine import Context
from ...protocol.messages import State, Welcome
from ...protocol.pacing import (
    MAX_TICK_S,
    MIN_BEATS_IN_TIMEOUT,
    WaitLog,
    beat_interval,
    first_retry,
    tick_interval,
)
from ...protocol.status import Status
from ...protocol.takeover import GRACE_S, Decision, Takeover
from ...protocol.text import name_agents, unpack_ids
from ...protocol.wire import other_version

# A wait is logged once it has lasted this long, which is no less than any heartbeat.
_PATIENCE_S = 3.0


class RingSize(NamedTuple):
    """An event: how many agents the coordinator says that the whole ring has."""

    size: int


class Pace:
    """The agent's timers: for its heartbeat, and for retries, whose waits double."""

    def __init__(self, timeout_s: float, now: float, tick_at: float) -> None:
        self._timeout_s = timeout_s
        self.reported_at, self.tick_at = now, tick_at
        self.suit(1, timeout_s, now)

    def suit(self, size: int, beat_s: float, now: float) -> None:
        """Take the pace of a ring of this size, whose coordinator beats this often."""
        self.beat_s = min(beat_s, beat_interval(self._timeout_s, size))
        self._first_s = first_retry(size, self.beat_s)
        self.tick_s = tick_interval(size, self.beat_s)
        self.restart(now)

    def restart(self, now: float) -> None:
        """Something has moved, so the next retry comes after the shortest wait again."""
        self._wait_s = self._first_s
        self.retry_at = now + self._wait_s

    def catch_up(self, moved_at: float) -> None:
        """As `restart`, for a move in the past. It does nothing if a wait has begun since."""
        if moved_at > self.retry_at - self._wait_s:
            self.restart(moved_at)

    def is_beat_due(self, now: float) -> bool:
        return now - self.reported_at >= self.beat_s - self.tick_s / 2

    def plan_tick(self, now: float) -> None:
        """Skip a tick at which nothing would be due, since waking costs more CPU than a round."""
        due_in_s = min(self.retry_at, self.reported_at + self.beat_s) - now
        self.tick_at = now + max(self.tick_s, min(due_in_s, 2 * self.tick_s, MAX_TICK_S))

    def back_off(self, now: float) -> bool:
        """Double the wait. False if it was as long as a beat, so that heartbeats are enough."""
        is_early = self._wait_s < self.beat_s
        self._wait_s = min(2 * self._wait_s, self.beat_s)
        self.retry_at = now + self._wait_s
        return is_early


class FollowedCoordinator:
    """An agent follows only a coordinator that has answered it, so a replay cannot mislead it."""

    def __init__(self, context: Context, timeout_s: float, join_timeout_s: float) -> None:
        self._context = context
        self._timeout_s, self._join_timeout_s = timeout_s, join_timeout_s
        self.pace = Pace(timeout_s, context.now, context.tick_at)
        self.incarnation: str | None = None
        # Counts changes of coordinator. A welcome must quote it, so a late one is not obeyed.
        self.joins = 0
        self.echo = 0
        # Set if a coordinator of another version has been heard since its own was.
        self._other_version = ""
        self._heard_at = context.now
        # When an agent that is no member gives up.
        self._join_by = context.now + join_timeout_s
        # When this process last woke from a pause in which the ring may have gone on without it.
        self._woke_at: float | None = None
        self._status: Status | None = None
        self._status_number = self._status_stamp = 0
        self._takeover = Takeover()
        self._has_heard_another = False
        # The partner whose chunk came last, the echo at that time, and the age of that echo.
        self._sign: tuple[int, int, float] | None = None
        self._wait_log = WaitLog(context, timeout_s)

    def should_follow(self, state: State) -> bool:
        """Whether to follow the other coordinator that sent `state`."""
        self._has_heard_another = True
        if state.to is None or state.closed:
            return False
        if self.incarnation is None:
            return True
        # One that has already missed a heartbeat gets less time to answer.
        wait_s = GRACE_S / 4 if self.is_answer_due else GRACE_S
        stamp = self._context.stamp()
        decision = self._takeover.decide(state.coordinator, state.echo, stamp, wait_s)
        return decision is Decision.REPLACE

    def follow(self, incarnation: str | None, status: Status | None = None) -> None:
        self.incarnation, self.echo, self._takeover = incarnation, 0, Takeover()
        self.joins, self._sign, self._status_stamp = self.joins + 1, None, 0
        if status:
            self.pace.suit(status.size, status.beat_s, self._context.now)

    def hear(self, state: State, is_member: bool) -> None:
        """A broadcast proves that the coordinator hears this agent only if it names its epoch."""
        now = self._context.now
        self._takeover.hear_holder(state.echo)
        # In a busy ring, verdicts on a shortcut may overtake every heartbeat.
        if state.status and state.stamp > self._status_stamp:
            self._status, self._status_number = state.status, state.number
            self._status_stamp = state.stamp
            self._context.tell(RingSize(state.status.size))
        if state.stamp <= self.echo:
            return
        self.echo = state.stamp
        if state.to or is_member:
            self._heard_at, self._other_version = now, ""
        if is_member and self._woke_at is not None and now - self._woke_at > self._timeout_s:
            self._woke_at = None

    def hear_welcome(self, welcome: Welcome) -> None:
        self._heard_at, self._status, self._woke_at = self._context.now, None, None
        self.pace.suit(welcome.place.size, welcome.rules.beat_s, self._context.now)

    def note_partner(self, partner: int) -> None:
        """A chunk of this partner has come, whose heartbeats may be waiting behind the next."""
        self._sign = (partner, self.echo, self._context.now - self._heard_at)

    def last_sign_of(self, partner: int | None) -> int:
        """When its latest chunk left the broker, by the coordinator's clock, or else 0.

        This agent's own link may be the slow one. Chunks and states then wait there in one queue,
        so a chunk is dated by the state before it, and a dead partner's last ones seem no newer.
        """
        if self._sign is None or self._sign[0] != partner:
            return 0
        _, echo, age_s = self._sign
        return echo + int(1e6 * min(age_s, self.pace.beat_s))

    def note_other_version(self, version: int) -> RefusedError:
        self._other_version = other_version("the coordinator", version, "this agent")
        if self.incarnation is None or self.is_quiet:
            self._context.warn_once(self._other_version)
        return RefusedError(self._other_version)

    def note_pause(self, paused_s: float) -> None:
        if paused_s > MIN_BEATS_IN_TIMEOUT * self.pace.beat_s:
            self._woke_at = self._context.now

    def wait_to_rejoin(self) -> None:
        """Allow one timeout more than at first, as the coordinator may wait for a silent agent."""
        self._join_by = self._context.now + self._timeout_s + self._join_timeout_s

    @property
    def has_slept(self) -> bool:
        return self._woke_at is not None

    @property
    def is_quiet(self) -> bool:
        return self._context.now - self._heard_at > 2 * self.pace.beat_s

    @property
    def is_answer_due(self) -> bool:
        return self._context.now - self._heard_at > 1.2 * self.pace.beat_s

    @property
    def has_rival(self) -> bool:
        return bool(self._takeover.undecided(self._context.now))

    @property
    def yet_to_join(self) -> tuple[int, ...]:
        status = self._status
        awaited = unpack_ids(status.waiting_for) if status and status.phase == "joining" else ()
        return tuple(agent for agent in awaited if agent != self._context.address)

    def log_wait(self, is_calling: bool) -> None:
        line = None
        if self.is_quiet:
            line = f"waiting for the coordinator of ring {self._context.routes.ring!r}"
        elif self._status and is_calling:
            agent = self._context.address
            why = self._status.why_stranded(agent)
            line = why and f"agent {agent} is left out, since {why}"
            line = line or self._status.holdup(self._status_number)
        self._wait_log.update(line, _PATIENCE_S)

    def overdue(self, is_member: bool, number: int, round: int | None) -> RingError | None:
        """The error for a wait that has lasted too long. `number` is 0 before any welcome."""
        if number and self._context.now - self._heard_at > self._timeout_s:
            return self._lost(number, round)
        return None if is_member or self._context.now <= self._join_by else self._never_formed()

    def _lost(self, number: int, round: int | None) -> RingError:
        topic = self._context.routes.between(COORDINATOR, self._context.address)
        where = f"average {number}" + (f", round {round}" if round else "")
        return CoordinatorLostError(
            f"{where}: the coordinator has not answered for {self._timeout_s:g} s "
            f"({self._other_version or f'nothing on {topic}'})",
            number=number,
            round=round,
            topic=topic,
        )

    def _never_formed(self) -> RingError:
        routes, agent = self._context.routes, self._context.address
        opening = f"ring {routes.ring!r} did not form within {self._join_timeout_s:g} s"
        if self.incarnation and self._status:
            absent = self.yet_to_join
            cause = f"{name_agents(absent)} never joined" if absent else "it had no place free"
            return JoinTimeoutError(f"{opening}: {cause}", agents=absent)
        if self._has_heard_another:
            there, back = routes.between(agent, COORDINATOR), routes.between(COORDINATOR, agent)
            return JoinTimeoutError(
                f"{opening}: a coordinator was heard but does not answer; check that the broker "
                f"carries {there} and {back}",
                topic=there,
            )
        if self._other_version:
            return JoinTimeoutError(f"{opening}: {self._other_version}")
        return JoinTimeoutError(
            f"{opening}: no coordinator answered; start `ringavg coordinator` with the same "
            "--ring, on the same --broker or mesh"
        )


def is_passing(error: RingError) -> bool:
    """Whether this error ends only the job, so that the agent could join another."""
    is_of_ring = isinstance(error, AgentLostError | JoinTimeoutError | StalledError)
    return is_of_ring or has_job_ended(error)


def has_job_ended(error: RingError) -> bool:
    """Whether the coordinator has given up this agent's job for a new one."""
    return isinstance(error, RefusedError) and error.field in ("size", "job")
