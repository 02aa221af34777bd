"""Whether a second process may take the place of an agent, or of the coordinator."""

from enum import Enum, auto

# How long the holder of a place has to answer before a newer process may take it.
GRACE_S = 1.0

_MAX_CHALLENGERS = 4


class Decision(Enum):
    WAIT = auto()
    REFUSE = auto()
    REPLACE = auto()


class Takeover:
    """Tells a restarted process from a second live one, and both from a stale message.

    The holder keeps its place by echoing a stamp from after the challenger appeared. Failing
    that, the challenger gets it by echoing a stamp from `wait_s` later, which no replay can do.
    """

    def __init__(self) -> None:
        self._holder_echo = 0
        self._since: dict[str, int] = {}

    def hear_holder(self, echo: int) -> None:
        if echo > self._holder_echo:
            self._holder_echo = echo

    def decide(self, challenger: str, echo: int, stamp: int, wait_s: float = GRACE_S) -> Decision:
        since = self._since.setdefault(challenger, stamp)
        if len(self._since) > _MAX_CHALLENGERS:
            del self._since[next(iter(self._since))]
        if self._holder_echo >= since:
            self._since.pop(challenger, None)
            return Decision.REFUSE
        return Decision.REPLACE if echo >= since + wait_s * 1e6 else Decision.WAIT

    def undecided(self, now: float) -> list[str]:
        """The recent challengers that the holder has not yet answered."""
        oldest = max(self._holder_echo, (now - 5 * GRACE_S) * 1e6)
        return [challenger for challenger, since in self._since.items() if since > oldest]
