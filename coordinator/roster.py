"""Which process holds each id, and what it last said."""

from dataclasses import dataclass, field

from ..protocol.machine import Contest
from ..protocol.messages import Dismiss, Report, Verdict, Welcome


@dataclass(slots=True)
class Entry:
    report: Report
    heard_at: float
    contest: Contest = field(default_factory=Contest)
    welcome: Welcome | None = None
    left_at: float | None = None


class Roster:
    def __init__(self, size: int) -> None:
        self.size = size
        self.entries: dict[int, Entry] = {}
        self.leavers: set[int] = set()
        # What each id was last told on its way out, to be said again if it did not hear.
        self.dismissals: dict[int, Dismiss] = {}
        # Each id's latest verdict: one that was cut off at the last barrier still gets its result.
        self.verdicts: dict[int, Verdict] = {}
        self._vacated: dict[int, int] = {}

    def live(self) -> dict[int, Entry]:
        return {agent: e for agent, e in self.entries.items() if agent not in self.leavers}

    def reports(self) -> dict[int, Report]:
        return {agent: entry.report for agent, entry in self.entries.items()}

    def absent(self) -> list[int]:
        return [agent for agent in range(1, self.size + 1) if agent not in self.entries]

    def silent(self, since: float) -> list[int]:
        return [agent for agent, entry in self.live().items() if entry.heard_at < since]

    def is_free_for(self, agent: int, report: Report) -> bool:
        """A free id goes only to a process that was alive after it fell free."""
        is_free = agent not in self.entries or agent in self.leavers
        return is_free and report.echo > self._vacated.get(agent, 0)

    def admit(self, agent: int, report: Report, now: float) -> Entry:
        entry = self.entries[agent] = Entry(report, now)
        self.leavers.discard(agent)
        return entry

    def mark_left(self, agent: int, now: float, stamp: int) -> None:
        self.entries[agent].left_at = now
        self.leavers.add(agent)
        self._vacated[agent] = stamp

    def drop(self, agent: int, stamp: int) -> None:
        del self.entries[agent]
        self.leavers.discard(agent)
        self._vacated[agent] = stamp

    def dismissal(self, agent: int, incarnation: str) -> Dismiss | None:
        dismiss = self.dismissals.get(agent)
        return dismiss if dismiss and dismiss.to == incarnation else None

    def wants_average(self, agent: int) -> bool:
        """Whether the agent has entered an average for which there is no verdict yet."""
        report = self.entries[agent].report
        return report.entered and not report.stands_at(self.verdicts.get(agent))

    def awaits_verdict(self) -> bool:
        """Whether some agent has yet to confirm that it got its verdict."""
        return any(e.report.stands_at(self.verdicts.get(a)) for a, e in self.live().items())
