"""Hands each committed average to the coordinator's owner, as a `Result`, and to the ring."""

from collections.abc import Callable, Mapping

from ...protocol.addresses import RESULTS
from ...protocol.cadence import Cadence
from ...protocol.machine import Context
from ...protocol.messages import Report, Summary, Verdict
from ...protocol.text import name_agents, pack_ids, unpack_ids
from ..result import Timing, collect, published
from .attendance import Attendance
from .config import RingConfig


class Publisher:
    def __init__(
        self,
        context: Context,
        config: RingConfig,
        attendance: Attendance,
        time_of_day: Callable[[], float],
    ) -> None:
        self._context, self._config, self._attendance = context, config, attendance
        self._time_of_day = time_of_day
        self._published: Verdict | None = None
        self._cadence = Cadence()

    def recency(self) -> dict[str, float | None]:
        """The fields `result_s` and `pause_s` of a status."""
        spans = {
            "result_s": self._cadence.age_s(self._context.now),
            "pause_s": self._cadence.pause_s,
        }
        return {name: span and round(span, 1) for name, span in spans.items()}

    def publish_own(self, verdict: Verdict, summaries: Mapping[int, Summary]) -> None:
        # On a grid, the agent that calls last may finish at once, long before the others.
        began_at = max(entry.began_at for entry in self._attendance.entries.values())
        self._publish(verdict, summaries, (self._time_of_day(), self._context.now - began_at))

    def publish_learned(self, verdict: Verdict | None) -> None:
        """An earlier coordinator may have died before it published its last verdict."""
        if verdict and verdict != self._published:
            self._publish(verdict, _summaries_for(verdict, self._attendance.reports()), None)

    def _publish(
        self, verdict: Verdict, summaries: Mapping[int, Summary], timing: Timing | None
    ) -> None:
        self._published, config, turn = verdict, self._config, verdict.turn
        if verdict.fault:
            self._context.log(verdict.fault.message)
        elif summaries and (turn is None or turn.is_average):
            if timing:
                self._cadence.note(self._context.now)
            late = self._note_late(verdict) if turn else ()
            result = collect(verdict, summaries, config.ids, self._attendance.names, timing, late)
            self._context.tell(result)
            self._context.messages.append((RESULTS, published(result, config.budget.message_bytes)))

    def _note_late(self, verdict: Verdict) -> tuple[int, ...]:
        attendance = self._attendance
        is_whole = verdict.members == self._config.packed_ids
        late = () if is_whole else sorted(attendance.live().keys() - unpack_ids(verdict.members))
        if (packed := pack_ids(late)) != attendance.late:
            attendance.late = packed
            who = f"goes on without {name_agents(late)}" if late else "has all that are present"
            self._context.log(f"{verdict.turn} {who}")
        return tuple(late)


def _summaries_for(verdict: Verdict, reports: Mapping[int, Report]) -> dict[int, Summary]:
    """The results that the agents still hold for a verdict, delivered or not."""
    found: dict[int, Summary] = {}
    for agent, report in reports.items():
        if report.stands_at(verdict) and report.summary:
            found[agent] = report.summary
        elif report.past and report.past.verdict == verdict and report.past.summary:
            found[agent] = report.past.summary
    return found
