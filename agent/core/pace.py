"""When an agent next speaks unasked: its heartbeat, and its ever slower retries."""

from ...protocol.pacing import MAX_TICK_S, beat_interval, first_retry, tick_interval


class Pace:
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
        """Something has moved, so whatever is awaited next gets a short wait again."""
        self._wait_s = self._first_s
        self.retry_at = now + self._wait_s

    def is_beat_due(self, now: float) -> bool:
        return now - self.reported_at >= self.beat_s - self.tick_s / 2

    def plan_tick(self, now: float) -> None:
        """It leaves out a tick at which nothing would be due. Waking costs more than a round."""
        due_in_s = min(self.retry_at, self.reported_at + self.beat_s) - now
        self.tick_at = now + max(self.tick_s, min(due_in_s, 2 * self.tick_s, MAX_TICK_S))

    def back_off(self, now: float) -> bool:
        """Count a retry. False once the waits are as long as a beat, which then does the asking."""
        is_early = self._wait_s < self.beat_s
        self._wait_s = min(2 * self._wait_s, self.beat_s)
        self.retry_at = now + self._wait_s
        return is_early
