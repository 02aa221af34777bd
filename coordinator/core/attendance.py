"""Which process holds each id, and what it last said."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from ...protocol.messages import Dismiss, Profile, Report, Welcome
from ...protocol.takeover import Takeover


@dataclass(slots=True)
class Entry:
    report: Report
    heard_at: float
    takeover: Takeover = field(default_factory=Takeover)
    profile: Profile = field(default_factory=Profile)
    # The partners to which it last said that it has a direct link.
    direct: str = ""
    # When it began the average for which it last reported a result.
    began_at: float = 0.0
    # Its place in the open epoch, if it has one.
    welcome: Welcome | None = None
    # When it made its latest named call, and whether it has since failed to answer in time.
    called_at: float = 0.0
    has_lagged: bool = False


class Attendance:
    def __init__(self, ids: frozenset[int], needed: int) -> None:
        self._ids, self._needed = ids, needed
        self.entries: dict[int, Entry] = {}
        # When each of the entries that are leaving first said so.
        self.leavers: dict[int, float] = {}
        # What each id was last told on its way out, to be said again if it did not hear.
        self.dismissals: dict[int, Dismiss] = {}
        # When each id that is no longer here was last heard.
        self.departed: dict[int, float] = {}
        # The name that each id has, or had when it was last here.
        self.names: dict[int, str] = {}
        # Where turns are named: those that were here, but left out of the latest average.
        self.late = ""
        # The stamp at which each id last fell free.
        self._freed: dict[int, int] = {}

    def live(self) -> Mapping[int, Entry]:
        """Do not keep it while agents come or go: with no leavers, it is `entries` itself."""
        if not self.leavers:
            return self.entries
        return {agent: e for agent, e in self.entries.items() if agent not in self.leavers}

    def reports(self) -> dict[int, Report]:
        return {agent: entry.report for agent, entry in self.entries.items()}

    def absent(self) -> list[int]:
        return sorted(self._ids.difference(self.entries))

    def silent(self, since: float) -> list[int]:
        return [agent for agent, entry in self.live().items() if entry.heard_at < since]

    def aside(self) -> list[int]:
        """The sensors that have no reading with which they could take part."""
        return [agent for agent, e in self.live().items() if e.report.aside] + self.odd_in_form()

    def odd_in_form(self) -> list[int]:
        """Those whose reading would fail the average for the rest, if the rest are enough."""
        if not any(entry.report.form for entry in self.entries.values()):
            return []
        forms = {a: e.report.form for a, e in self.live().items() if not e.report.aside}
        if len(counts := Counter(filter(None, forms.values()))) < 2:
            return []
        usual = max(counts, key=lambda form: (counts[form], -form))
        odd = [agent for agent, form in forms.items() if form not in (0, usual)]
        needs = (self.entries[agent].profile.needs for agent in forms)
        return odd if len(forms) - len(odd) >= max(self._needed, *needs) else []

    def has_returner(self, epoch: str) -> bool:
        """Whether a member that stood aside in this epoch is ready for another."""
        return any(e.report.returning and e.report.epoch == epoch for e in self.entries.values())

    def aborted(self) -> list[int]:
        """The agents that left for a reason, and not in good order."""
        return sorted(agent for agent in self.leavers if self.entries[agent].report.reason)

    def is_free_for(self, agent: int, report: Report) -> bool:
        """A free id goes only to a process that was alive after it fell free."""
        is_free = agent not in self.entries or agent in self.leavers
        return is_free and report.echo > self._freed.get(agent, 0)

    def admit(self, agent: int, report: Report, now: float) -> Entry:
        entry = self.entries[agent] = Entry(report, now, called_at=now)
        self.leavers.pop(agent, None)
        self.departed.pop(agent, None)
        return entry

    def note_profile(self, agent: int, profile: Profile) -> None:
        self.entries[agent].profile = profile
        if profile.name:
            self.names[agent] = profile.name
        else:
            self.names.pop(agent, None)

    def mark_left(self, agent: int, now: float, stamp: int) -> None:
        self.leavers[agent], self._freed[agent] = now, stamp

    def drop(self, agent: int, stamp: int) -> None:
        self.departed[agent] = self.entries.pop(agent).heard_at
        self.leavers.pop(agent, None)
        self._freed[agent] = stamp

    def dismissal(self, agent: int, incarnation: str) -> Dismiss | None:
        dismiss = self.dismissals.get(agent)
        return dismiss if dismiss and dismiss.to == incarnation else None
