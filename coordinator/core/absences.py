"""Why each agent that an average lacks was left out. This is for people, and decides nothing.

An agent reports only its latest call, and may be far past a turn when that is committed. So what
it says of a turn is kept until then.
"""

from collections.abc import Collection

from ...protocol.budget import fitted_text
from ...protocol.machine import Context
from ...protocol.messages import Report
from ...protocol.status import Reason, reason_of
from ...protocol.turns import LAST_TURN, Turn
from .attendance import Attendance
from .config import RingConfig
from .turns import Turns

_MAX_TURNS = 64
_ODD = "its reading has other keys, or more or fewer numbers, than the others'"
_STRANDED = reason_of("stranded", "its group was not whole")


class Absences:
    def __init__(
        self, context: Context, config: RingConfig, attendance: Attendance, turns: Turns
    ) -> None:
        self._context, self._config = context, config
        self._attendance, self._turns = attendance, turns
        # For each recent turn: the agents that have no input in it, and why.
        self.known: dict[Turn, dict[int, Reason]] = {}

    def hear(self, agent: int, before: Report, report: Report) -> bool:
        """True if it is news that this agent has no input for the turn that it reports."""
        self._take_notices()
        call = report.call
        if call.turn is None or call.turn == LAST_TURN:
            return False
        if call.entered and not before.call.entered:
            self.known.get(call.turn, {}).pop(agent, None)
        # An input may still count, if its call was given up at the last barrier.
        if not call.lapse or report.position.final or agent in self.known.get(call.turn, ()):
            return False
        excuse = None if call.lapse == "late" else call.excuse
        self._of(call.turn)[agent] = reason_of(call.lapse, excuse)
        return True

    def _of(self, turn: Turn) -> dict[int, Reason]:
        if turn not in self.known and len(self.known) >= _MAX_TURNS:
            del self.known[next(iter(self.known))]
        return self.known.setdefault(turn, {})

    def _take_notices(self) -> None:
        for turn, fault in self._turns.left_out:
            known = self._of(turn)
            for agent in {*fault.agents}.difference(known):
                is_private = (entry := self._attendance.entries.get(agent)) and entry.profile.key
                different = reason_of("different", None if is_private else fault.message)
                known[agent] = _STRANDED if fault.field == "group" else different

    def forget_before(self, turn: Turn) -> None:
        self.known = {t: known for t, known in self.known.items() if t.parts >= turn.parts[:1]}

    def stale(self) -> dict[int, str | None]:
        """The sensors that stand aside, each with the cause, unless it keeps that private."""
        entries = self._attendance.entries
        causes = {agent: entries[agent].report.call.excuse for agent in self._attendance.aside()}
        return causes | dict.fromkeys(self._attendance.odd_in_form(), _ODD)

    def explain(
        self, members: Collection[int], turn: Turn | None, is_loop: bool
    ) -> dict[int, Reason]:
        """The reason for each agent that this average lacks."""
        if len(members) == self._config.size:
            return {}
        attendance, live, stale = self._attendance, self._attendance.live(), self.stale()
        silent = set(attendance.silent(self._context.now - self._config.suspect_s))
        able = live.keys() - silent - stale.keys()
        stranded = able.difference(attendance.groups.whole(able))
        # Whoever is left out of one call of a step is left out of the rest, and of its next run.
        is_step = is_loop or any(live[a].report.call.among for a in members if a in live)
        self._take_notices()
        known: dict[int, Reason] = {}
        for earlier in sorted(self.known) if turn else ():
            if earlier == turn or (is_step and turn and earlier < turn):
                known |= self.known[earlier]

        def reason(agent: int) -> Reason:
            if agent not in live:
                return "absent"
            if agent in silent:
                return "silent"
            if agent in stale:
                return reason_of("stale", stale[agent])
            call = live[agent].report.call
            if turn and call.turn == LAST_TURN:
                return reason_of("skipped", call.excuse)
            if turn and call.turn and call.turn.is_average and call.turn > turn:
                return reason_of("skipped", f"it went on to {call.turn}")
            return _STRANDED if agent in stranded else "late"

        room = self._config.budget.part_bytes // 4
        absent = sorted(self._config.ids.difference(members))
        return {agent: fitted_text(known.get(agent) or reason(agent), room) for agent in absent}
