"""The callers of one named turn, and what follows from their calls alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...protocol.messages import Report
from ...protocol.turns import NO_TURN, Turn

_MAX_OVERTAKES = 3


@dataclass
class Meeting:
    """How the agents stand towards one turn."""

    turn: Turn
    callers: list[int] = field(default_factory=list)
    passed: list[int] = field(default_factory=list)
    yet: list[int] = field(default_factory=list)
    # Callers that have stopped answering. Nobody waits for them, though they may come back.
    silent: list[int] = field(default_factory=list)
    # Those whose values differ from the callers'. They are left out too.
    odd: list[int] = field(default_factory=list)
    # On a private ring: callers whose group is not whole. So are they.
    stranded: list[int] = field(default_factory=list)

    @property
    def all_callers(self) -> list[int]:
        return self.callers + self.stranded


class Overtakes:
    """Notices when agents that name their turns after the clock keep passing each other.

    Say some wait in turn 7 when the rest call turn 8. Turn 7 fails, its callers sleep until turn 9,
    and by calling that they fail turn 8. If neither part is enough alone, that goes on for ever. So
    the later turn is then failed along with the earlier, and all can call the same next one.
    """

    def __init__(self) -> None:
        # The newest committed turn, and the turns that have made an earlier one fail since.
        self._newest: Turn | None = None
        self._turns: set[Turn] = set()
        self._given_up: tuple[Turn | None, float] = (None, 0.0)

    def note(self, ahead: Turn, newest: Turn | None, now: float) -> None:
        """A turn fails while others wait in the turn `ahead`."""
        if newest != self._newest:
            self._newest, self._turns = newest, set()
        if ahead != self._given_up[0]:
            self._turns.add(ahead)
        if len(self._turns) >= _MAX_OVERTAKES:
            self._given_up, self._turns = (ahead, now), set()

    def gives_up(self, turn: Turn, called_at: float) -> bool:
        """Whether to fail this call too. A repeat of it may wait as usual."""
        return turn == self._given_up[0] and called_at <= self._given_up[1]


def called(report: Report) -> Turn | None:
    return report.call.turn.meeting if report.call.turn and report.call.entered else None


def turn_of_sync(callers: Mapping[int, Report], newest: Turn | None) -> Turn:
    """The turn to which a sync brings its callers. It always comes after the ring's newest.

    It is the median of those that the holders of the newest result ask for, so that one whose clock
    runs ahead cannot move the ring. With no holder, it is that of the caller whose state has seen
    most. A loop's turns follow no clock, so there it is the highest.
    """
    newest = newest or NO_TURN
    calls = {agent: report.call for agent, report in callers.items()}
    turns = {agent: call.turn or NO_TURN for agent, call in calls.items()}
    holders = [agent for agent, call in calls.items() if call.holds == newest]
    # One that has missed a result since its last sync may hold the newest, and yet be stale.
    holders = [agent for agent in holders if calls[agent].gapless] or holders
    if len(holders) == 1:
        others = [turn for agent, turn in turns.items() if agent not in holders and turn > newest]
        turn = min(turns[holders[0]], max(others, default=turns[holders[0]]))
    elif holders:
        turn = sorted(turns[agent] for agent in holders)[(len(holders) - 1) // 2]
    else:
        _, turn = max((calls[agent].seen or NO_TURN, turn) for agent, turn in turns.items())
    return turn if turn > newest else Turn((newest.parts[0] + 1, *turn.parts[1:]), False)
