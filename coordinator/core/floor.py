"""What a coordinator keeps in its state folder: a turn past all that it may have committed.

A job that it begins goes on from there. So a named turn is committed once through a power cut even
where the agents have no folders. A ring whose agents all leave in good order leaves no floor.
"""

from typing import NamedTuple

from ...protocol.turns import Turn


class FloorMoved(NamedTuple):
    """An event: write this turn before any message of the same output is sent."""

    turn: Turn | None


class Floor:
    """With no folder, it is told of no commit, and so stays empty."""

    def __init__(self, has_folder: bool = False, found: Turn | None = None) -> None:
        self.has_folder = has_folder
        self.turn = self._written = found

    def note_committed(self, turn: Turn | None) -> None:
        """It passes the turn's whole step, so that a loop takes one write a step."""
        if turn and turn.parts and not (self.turn and turn <= self.turn):
            self.turn = Turn(turn.parts, True) if len(turn.parts) == 1 else turn.next_sync()

    def clear(self) -> None:
        self.turn = None

    def take_news(self) -> FloorMoved | None:
        has_moved, self._written = self.turn != self._written, self.turn
        return FloorMoved(self.turn) if has_moved else None
