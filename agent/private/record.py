"""To which sets of members a private agent has sent its input. Nothing from the hub clears this.

Whoever learns the totals of one input in two sets learns the share of the agents by which they
differ. So a named turn goes to one set, and a counted call to at most two.
"""

import weakref

from ...protocol.machine import Context
from ...protocol.text import name_agents
from ...protocol.turns import NO_TURN, Turn
from ...values.contribution import Contribution

_MAX_SETS_OF_COUNTED = 2


class SentRecord:
    """Only the latest input matters: turns must rise, and an earlier call cannot come again."""

    def __init__(self, context: Context, has_roster: bool) -> None:
        self._context, self._has_roster = context, has_roster
        self._input: weakref.ref[Contribution] | None = None
        self._sets: list[tuple[int, ...]] = []
        # The average for which it was first sent, and the highest turn of any input.
        self._number = 0
        self._turn = NO_TURN

    def begin_job(self) -> None:
        """A new job numbers its averages from 1 again. Turns must still rise."""
        self._number = 0

    def admit(
        self, given: Contribution, number: int, turn: Turn | None, members: tuple[int, ...]
    ) -> str | None:
        """Record that the input goes to these members now, or else say why it must not."""
        if self._input is None or self._input() is not given:
            if turn and turn <= self._turn:
                return f"it has already sent an input for {self._turn}"
            if turn is None and number <= self._number:
                return f"it has already sent an input for average {self._number}"
            self._input, self._sets = weakref.ref(given), [members]
            self._number, self._turn = number, turn or self._turn
        elif turn is None and self._has_roster and number != self._number:
            return f"its input was sent for average {self._number}, and may count only there"
        elif members not in self._sets:
            if turn or len(self._sets) == _MAX_SETS_OF_COUNTED:
                return (
                    f"its input has gone to {name_agents(self._sets[-1])}, and the members differ"
                )
            self._sets.append(members)
            self._context.log(
                f"average {number} starts over among other members; whoever learns both totals "
                "learns the share of the agents by which they differ",
                "WARNING",
            )
        return None
