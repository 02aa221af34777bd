"""Limits the sets of members to which a private agent sends an input, whatever the hub says.

Whoever learns the totals of one input in two sets learns the share of the agents by which they
differ. So a named turn goes to one set, and a counted call to at most two.
"""

import weakref

from ...protocol.machine import Context
from ...protocol.text import name_agents
from ...protocol.turns import Turn
from ...values.contribution import Contribution
from ..core.record import PrivateRecord

_MAX_SETS_OF_COUNTED = 2


class InputGuard:
    """Only the latest input matters: turns must rise, and an earlier call cannot come again."""

    def __init__(self, context: Context, has_roster: bool) -> None:
        self._context, self._has_roster = context, has_roster
        self._input: weakref.ref[Contribution] | None = None

    def admit(
        self,
        sent: PrivateRecord,
        given: Contribution,
        number: int,
        turn: Turn | None,
        members: tuple[int, ...],
    ) -> str | None:
        """Record that the input goes to these members now, or else say why it must not."""
        if self._input is None or self._input() is not given:
            if turn and turn <= sent.turn:
                return f"it has already sent an input for {sent.turn}"
            if turn is None and number <= sent.number:
                return f"it has already sent an input for average {sent.number}"
            self._input = weakref.ref(given)
            sent.sets, sent.number, sent.turn = [members], number, turn or sent.turn
        elif turn is None and self._has_roster and number != sent.number:
            return f"its input was sent for average {sent.number}, and may count only there"
        elif members not in sent.sets:
            if turn or len(sent.sets) == _MAX_SETS_OF_COUNTED:
                return f"its input has gone to {name_agents(sent.sets[-1])}, and the members differ"
            sent.sets.append(members)
            self._context.log(
                f"average {number} starts over among other members; whoever learns both totals "
                "learns the share of the agents by which they differ",
                "WARNING",
            )
        return None
