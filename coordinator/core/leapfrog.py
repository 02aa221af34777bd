"""Notices when agents that name their turns after the clock keep passing each other.

Say some wait in turn 7 when the rest call turn 8. Turn 7 fails, its callers sleep until turn 9, and
by calling that they fail turn 8. If neither part is enough alone, that goes on for ever. So the
later turn is then failed along with the earlier, and all are free to call the same next one.
"""

from ...protocol.turns import Turn

_LEAPS = 3


class Leapfrog:
    def __init__(self) -> None:
        # The newest committed turn, and the turns that have made another fail since.
        self._newest: Turn | None = None
        self._leaps: set[Turn] = set()
        self._given_up: tuple[Turn | None, float] = (None, 0.0)

    def note(self, ahead: Turn, newest: Turn | None, now: float) -> None:
        """A turn fails while others wait in the turn `ahead`."""
        if newest != self._newest:
            self._newest, self._leaps = newest, set()
        if ahead != self._given_up[0]:
            self._leaps.add(ahead)
        if len(self._leaps) >= _LEAPS:
            self._given_up, self._leaps = (ahead, now), set()

    def gives_up(self, turn: Turn, called_at: float) -> bool:
        """Whether to fail this call too. A repeat of it may wait as usual."""
        return turn == self._given_up[0] and called_at <= self._given_up[1]
