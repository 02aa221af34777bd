"""Why an agent leaves, and how long it stays to say so."""

from ...protocol.machine import Context
from ...protocol.messages import State
from ...protocol.pacing import LINGER_S
from ...protocol.text import spelled_out


class Departure:
    """With no `reason`, the agent leaves in good order."""

    def __init__(
        self, context: Context, reason: str | None, is_failure: bool, wait_s: float
    ) -> None:
        self.reason = reason and spelled_out(reason, 500)
        self.is_failure = is_failure
        # From just before it said so.
        self._stamp = context.stamp()
        # It goes then even if nobody answers.
        self.go_at = self._latest = context.now + wait_s

    def hear(self, state: State, now: float) -> None:
        """While the coordinator answers, it stays a little longer each time, up to `wait_s`."""
        if state.echo > self._stamp:
            self.go_at = min(self._latest, now + 2 * LINGER_S)
