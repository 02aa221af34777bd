"""Where turns are named: which callers have a value that differs from a majority's."""

from collections import Counter
from collections.abc import Collection, Mapping

from ...protocol.errors import MismatchError
from ...protocol.faults import Fault
from ...protocol.messages import Notice, Report
from ...protocol.text import name_agents
from ...protocol.turns import Turn


class Oddities:
    def __init__(self) -> None:
        # The latest mismatch that two partners have found, and its turn.
        self._found: tuple[Turn | None, Fault | None] = (None, None)

    def note(self, turn: Turn | None, mismatch: Fault) -> None:
        self._found = (turn, mismatch)

    def among(self, callers: Mapping[int, Report], turn: Turn, is_private: bool) -> list[int]:
        """It names nobody until partners have compared their values, as only they can say how those
        differ. But a private input goes to one set of members only, so it cannot wait for that.
        """
        if not (is_private or turn == self._found[0]):
            return []
        ((usual, count),) = Counter(report.digest for report in callers.values()).most_common(1)
        return [a for a, r in callers.items() if r.digest != usual and 2 * count > len(callers)]

    def notice(self, turn: Turn, odd: Collection[int], rest: Collection[int]) -> Notice:
        found = self._found[1] if turn == self._found[0] else None
        how = found.at(None).message if found else "it has more or fewer numbers"
        error = MismatchError(
            f"its value differs from that of {name_agents(rest)}: {how}",
            agents=tuple(odd),
            field=found.field if found else "shape",
        )
        return Notice(turn, Fault.of(error))
