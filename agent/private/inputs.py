"""Limits the inputs that a private agent sends, and to whom, whatever the hub says.

Each turn gets one input at most. Whoever learns the totals of that input in two sets of members
learns the share of the agents by which the sets differ. That is harmless if they differ by whole
groups, which `epoch` sees to. With a group size of 1, an input goes to one set only.
"""

import weakref

from ...protocol.text import name_agents
from ...protocol.turns import Turn
from ...values.contribution import Contribution
from ..core.record import PrivateRecord
from .policy import PrivacyPolicy


class InputGuard:
    """Only the latest input matters: turns must rise, and an earlier call cannot come again."""

    def __init__(self, policy: PrivacyPolicy) -> None:
        self._has_roster, self._has_groups = policy.roster is not None, policy.group_size > 1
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
            sent.members, sent.number, sent.turn = members, number, turn or sent.turn
        elif turn is None and self._has_roster and number != sent.number:
            return f"its input was sent for average {sent.number}, and may count only there"
        elif not self._has_groups and members != sent.members:
            return f"its input has gone to {name_agents(sent.members)}, and the members differ"
        return None
