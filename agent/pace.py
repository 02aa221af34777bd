"""When an agent next speaks unasked: its heartbeat, and its ever slower retries."""

from ..protocol.pacing import beat_interval, first_retry, tick_interval, until_tick


class Pace:
    def __init__(self, size: int, beat_s: float, timeout_s: float, now: float) -> None:
        self.beat_s = min(beat_s, beat_interval(timeout_s, size))
        self._first_s = first_retry(size, self.beat_s)
        self.tick_s = tick_interval(size, self.beat_s)
        self.restart(now)

    def restart(self, now: float) -> None:
        """Something has moved, so whatever is awaited next gets a short wait again."""
        self._wait_s = self._first_s
        self.retry_at = now + self._wait_s

    def is_beat_due(self, reported_at: float, now: float) -> bool:
        return now - reported_at >= self.beat_s - self.tick_s / 2

    def until_tick(self, reported_at: float, now: float) -> float:
        return until_tick(self.tick_s, min(self.retry_at, reported_at + self.beat_s) - now)

    def back_off(self, now: float) -> bool:
        """Count a retry. False once the waits are as long as a beat, which then does the asking."""
        is_early = self._wait_s < self.beat_s
        self._wait_s = min(2 * self._wait_s, self.beat_s)
        self.retry_at = now + self._wait_s
        return is_early
