"""How often the state machines speak. No interval here decides what is committed."""

from .machine import Context

# How long a process that is done stays for the sake of the others.
LINGER_S = 2.0
# A timeout spans this many heartbeats, so that losing a few does not look like silence.
MIN_BEATS_IN_TIMEOUT = 10

# A link of a mesh is given up when it has been silent this long.
LINK_LEASE_S = 1.0

# A value or a state of this size may hold a slow link up for as long as a heartbeat, or a grace.
LARGE_BYTES = 8_000

MAX_TICK_S = 0.5
# A timer may fire this much early.
TIMER_SLACK_S = 0.001
_MAX_BEAT_S = 3.0


def beat_interval(timeout_s: float, size: int) -> float:
    """Heartbeats are rarer in a large ring, where they alone could keep a slow broker busy."""
    return min(timeout_s / MIN_BEATS_IN_TIMEOUT, max(1.0, size / 128), _MAX_BEAT_S)


def succession_interval(timeout_s: float, beat_s: float) -> float:
    """How long a standby lets the leader be silent: longer than a mesh takes to go round a cut."""
    return min(1.5 * max(beat_s, LINK_LEASE_S), timeout_s / 3)


def first_retry(size: int, beat_s: float) -> float:
    """Longer in a larger ring, whose rounds take longer: early retries would add to the load."""
    return min(beat_s, 0.1 + 0.004 * size)


def backlog_interval(timeout_s: float, beat_s: float) -> float:
    """How long the chunks on a link may hold up the heartbeats behind them.

    An agent knows the coordinator's timeout only as at least `MIN_BEATS_IN_TIMEOUT` beats.
    """
    return min(timeout_s / 4, MIN_BEATS_IN_TIMEOUT / 2 * beat_s)


def eager_interval(size: int, grace_s: float | None) -> float:
    """How long a named call goes unreported. A small average is over by then, with no report."""
    usual_s = 0.002 + 0.001 * size
    return usual_s if grace_s is None else min(usual_s, max(grace_s / 6, TIMER_SLACK_S))


def tick_interval(size: int, beat_s: float) -> float:
    return min(first_retry(size, beat_s) / 2, MAX_TICK_S)


class WaitLog:
    """Logs a wait once it has lasted `patience_s`, and then warns of it at doubling intervals."""

    def __init__(self, context: Context, timeout_s: float) -> None:
        self._context = context
        self._timeout_s = timeout_s
        self._line: str | None = None
        self._due_at = 0.0
        self._times = 0

    def update(self, line: str | None, patience_s: float) -> None:
        now = self._context.now
        if line != self._line:
            self._line, self._due_at, self._times = line, now + patience_s, 0
        if line and now >= self._due_at:
            self._context.log(line, "WARNING" if self._times else "INFO")
            self._due_at = now + self._timeout_s * 2**self._times
            self._times += 1
