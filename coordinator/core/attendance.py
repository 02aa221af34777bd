"""Which process holds each id, what it last said, and how long the coordinator waits for it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.groups import Groups
from ...protocol.machine import Context
from ...protocol.messages import Dismiss, Profile, Report, Welcome
from ...protocol.pacing import LINGER_S
from ...protocol.takeover import Takeover
from .config import RingConfig

_MIN_RESTARTS = 3
# Long enough for an agent that is alive to ask a new coordinator twice.
_HURRIED_S = 0.4
# If a large average outlasts a call, slow links get no patience for this many times as long.
_IMPATIENCE = 20


@dataclass(slots=True)
class Entry:
    report: Report
    heard_at: float
    # When it made its latest named call.
    called_at: float
    takeover: Takeover = field(default_factory=Takeover)
    profile: Profile = field(default_factory=Profile)
    # The partners to which it last said that it has a direct link.
    direct: str = ""
    # When it began the average for which it last reported a result.
    began_at: float = 0.0
    # Its place in the open epoch, if it has one.
    welcome: Welcome | None = None
    # Whether it has failed to answer in time since its latest report.
    has_lagged: bool = False
    # Its longest silence in its latest call with a large value, and in the one before.
    silences_s: tuple[float, float] = (0.0, 0.0)

    def hear(self, alive_at: float, now: float) -> None:
        if alive_at > self.heard_at:
            if self.report.call.large:
                self.silences_s = (max(self.silences_s[0], now - self.heard_at), self.silences_s[1])
            self.heard_at = alive_at


class Attendance:
    def __init__(self, context: Context, config: RingConfig) -> None:
        self._context, self._config = context, config
        self.entries: dict[int, Entry] = {}
        # When each of the entries that are leaving first said so.
        self.leavers: dict[int, float] = {}
        # What each id was last told on its way out, to be said again if it did not hear.
        self.dismissals: dict[int, Dismiss] = {}
        # When each id that is no longer here was last heard.
        self.departed: dict[int, float] = {}
        # The name that each id has, or had when it was last here.
        self.names: dict[int, str] = {}
        # The protocol version of each id that was refused for speaking another.
        self.other_versions: dict[int, int] = {}
        # The stamp at which each id last fell free.
        self._freed: dict[int, int] = {}
        # How long late agents have. With no --grace, a loop may say what suits its timeout.
        self.grace_s = config.grace_s
        # With no --group-size, `update` takes that of the private agents.
        self.groups = Groups(config.ids, config.group_size or 1)
        # Until then, an agent is silent if its heartbeats are, whatever else it may be sending.
        self._impatient_until = -math.inf

    def live(self) -> Mapping[int, Entry]:
        """The entries that are not leaving. This may be `entries` itself, and change with it."""
        if not self.leavers:
            return self.entries
        return {agent: e for agent, e in self.entries.items() if agent not in self.leavers}

    def reports(self, agents: Iterable[int] | None = None) -> dict[int, Report]:
        return {a: self.entries[a].report for a in (self.entries if agents is None else agents)}

    def needed(self, agents: Iterable[int]) -> int:
        """The fewest members that the ring allows, and that each private one of these does."""
        return max([self._config.needed, *(self.entries[a].profile.needs for a in agents)])

    def absent(self) -> list[int]:
        return sorted(self._config.ids.difference(self.entries))

    def away(self) -> list[int]:
        """Those that are absent or leaving."""
        return sorted(self._config.ids.difference(self.live()))

    def silent(self, since: float) -> list[int]:
        return [agent for agent, entry in self.live().items() if entry.heard_at < since]

    def quiet(self) -> list[int]:
        """Those that have missed a few heartbeats."""
        return self.silent(self._context.now - self._config.suspect_s)

    def lost(self) -> list[int]:
        return self.silent(self._context.now - self._config.timeout_s)

    def is_suspect(self, agent: int) -> bool:
        """Whether this agent has been silent for so long that a turn need not wait for it.

        On a very slow link, one chunk takes longer than the usual limit. So an agent that has come
        back from such a silence while it sent a large value is allowed twice that silence.
        """
        entry, limit_s, now = self.entries[agent], self._config.suspect_s, self._context.now
        if entry.report.call.large and now > self._impatient_until:
            longest_s = max(entry.silences_s)
            limit_s = 2 * longest_s if longest_s > limit_s else limit_s
        return now - entry.heard_at > limit_s

    def note_withdrawal(self) -> None:
        """A call has given an average up. If that was large, stop waiting for slow links a while.

        Otherwise a link that is too slow for the program's timeouts would fail every turn.
        """
        if starts := [e.called_at for e in self.entries.values() if e.report.call.large]:
            until = self._context.now + _IMPATIENCE * (self._context.now - max(starts))
            self._impatient_until = max(self._impatient_until, until)

    def aside(self) -> list[int]:
        """The sensors that have no reading with which they could take part."""
        stale = [agent for agent, entry in self.live().items() if entry.report.reading.aside]
        return stale + self.odd_in_form()

    def odd_in_form(self) -> list[int]:
        """The sensors whose reading has another form than most, if the rest can go on alone."""
        if not any(entry.report.reading.form for entry in self.entries.values()):
            return []
        forms = {
            a: e.report.reading.form for a, e in self.live().items() if not e.report.reading.aside
        }
        if len(counts := Counter(filter(None, forms.values()))) < 2:
            return []
        usual = max(counts, key=lambda form: (counts[form], -form))
        odd = [agent for agent, form in forms.items() if form not in (0, usual)]
        return odd if len(self.groups.whole(forms.keys() - odd)) >= self.needed(forms) else []

    def has_returner(self, epoch: str) -> bool:
        """Whether a member that stood aside in this epoch is ready for another."""
        reports = (entry.report for entry in self.entries.values())
        return any(r.reading.returning and r.position.epoch == epoch for r in reports)

    def aborted(self) -> list[int]:
        """The agents that left for a reason, and not in good order."""
        return sorted(agent for agent in self.leavers if self.entries[agent].report.reason)

    def is_free_for(self, agent: int, report: Report) -> bool:
        """A free id goes only to a process that was alive after it fell free."""
        is_free = agent not in self.entries or agent in self.leavers
        return is_free and report.echo > self._freed.get(agent, 0)

    def admit(self, agent: int, report: Report) -> Entry:
        entry = self.entries[agent] = Entry(report, self._context.now, self._context.now)
        self.leavers.pop(agent, None)
        self.departed.pop(agent, None)
        return entry

    def update(self, agent: int, report: Report) -> None:
        entry, now = self.entries[agent], self._context.now
        entry.hear(now, now)
        if report.call.large and report.call.turn != entry.report.call.turn:
            entry.silences_s = (0.0, entry.silences_s[0])
        entry.report, entry.has_lagged = report, False
        entry.takeover.hear_holder(report.echo)
        if links := report.links:
            if links.direct is not None:
                entry.direct = links.direct
            # Heartbeats wait behind an agent's own chunks, so its partner speaks for it.
            partner = self.entries.get(links.waiting_for or 0)
            if partner and links.alive_at and now > self._impatient_until:
                partner.hear(min(links.alive_at / 1e6, now), now)
        if report.call.loop and self._config.grace_s is None and self._config.has_spares:
            self.grace_s = report.call.loop.grace_s
        if profile := report.profile:
            entry.profile = profile
            size = profile.key.group_size if profile.key else 1
            if self._config.group_size is None and size != self.groups.size:
                self._take_group_size()
            if profile.name:
                self.names[agent] = profile.name
            else:
                self.names.pop(agent, None)

    def _take_group_size(self) -> None:
        """That of the most agents. One that has another is sent away before an epoch opens."""
        keys = (entry.profile.key for entry in self.entries.values())
        ((size, _),) = Counter(key.group_size if key else 1 for key in keys).most_common(1)
        if size != self.groups.size:
            self.groups = Groups(self._config.ids, size)

    def mark_left(self, agent: int) -> None:
        self.leavers[agent], self._freed[agent] = self._context.now, self._context.stamp()

    def drop(self, agent: int) -> None:
        self.departed[agent] = self.entries.pop(agent).heard_at
        self.leavers.pop(agent, None)
        self._freed[agent] = self._context.stamp()

    def dismissal(self, agent: int, incarnation: str) -> Dismiss | None:
        dismiss = self.dismissals.get(agent)
        return dismiss if dismiss and dismiss.to == incarnation else None

    def is_dismissed(self, agent: int) -> bool:
        return self.dismissal(agent, self.entries[agent].report.incarnation) is not None


class Restarts(NamedTuple):
    """How often an agent has restarted while others waited, since its last average."""

    times: int
    first_at: float
    last_at: float


class Deadlines:
    """When to stop waiting for agents that are absent, or keep restarting."""

    def __init__(self, context: Context, config: RingConfig, attendance: Attendance) -> None:
        self._context, self._config, self._attendance = context, config, attendance
        self._started_at = context.now
        self.reset()

    def reset(self) -> None:
        self._gathering_since = self._context.now
        # Since when the members of an earlier epoch are expected back, if they are.
        self.regrouping_since: float | None = None
        self.restarts: dict[int, Restarts] = {}
        self._enough_since: float | None = None

    @property
    def is_regrouping(self) -> bool:
        return self.regrouping_since is not None

    def _has_lasted(self, since: float | None, seconds: float) -> bool:
        return since is not None and self._context.now - since > seconds

    def expected(self) -> list[int]:
        """The absent agents that have not yet had a whole timeout to show themselves."""
        if self._has_lasted(self._started_at, self._config.timeout_s):
            return []
        return [a for a in self._attendance.absent() if a not in self._attendance.departed]

    def note_restart(self, agent: int) -> None:
        now = self._context.now
        times, first_at, _ = self.restarts.get(agent, (0, now, now))
        self.restarts[agent] = Restarts(times + 1, first_at, now)

    def crash_looping(self) -> list[int]:
        """Agents that have kept restarting for a timeout, and have not since lived for one."""
        now, timeout_s = self._context.now, self._config.timeout_s
        return [
            agent
            for agent, (times, first_at, last_at) in self.restarts.items()
            if times >= _MIN_RESTARTS and now - last_at < timeout_s < last_at - first_at
        ]

    def stale_leavers(self) -> list[int]:
        """Agents that left before the ring formed, so long ago that they should not fail it."""
        if self.is_regrouping:
            return []
        now, config, aborted = self._context.now, self._config, self._attendance.aborted()
        return [
            agent
            for agent, left_at in self._attendance.leavers.items()
            if now - left_at
            >= (LINGER_S * (agent in aborted) if config.forever else config.timeout_s)
        ]

    def is_join_overdue(self) -> bool:
        config = self._config
        return not config.forever and self._has_lasted(self._gathering_since, config.join_timeout_s)

    def is_regrouping_overdue(self) -> bool:
        """It adds a moment, so that survivors which have just got their verdict can leave."""
        return self._has_lasted(self.regrouping_since, self._config.timeout_s + LINGER_S)

    def waits_for_absent(self, is_enough: bool, are_members_back: bool, is_named: bool) -> bool:
        if not is_enough:
            self._enough_since = None
        elif self._enough_since is None:
            self._enough_since = self._context.now
        config, absent = self._config, self._config.size - len(self._attendance.entries)
        if not absent:
            return False
        # Where the late are left out anyway, a job that is under way need not wait for the absent.
        is_hurried = is_named and self._attendance.grace_s is not None
        hurried_s = min(config.beat_s, _HURRIED_S * max(1, config.size / 32))
        if is_hurried and self._has_lasted(self._enough_since, hurried_s):
            return False
        if self.is_regrouping:
            # Absent agents that are too few for a ring cannot have committed anything on their own.
            is_all_known = are_members_back and absent < config.needed
            return not (is_all_known or self._has_lasted(self.regrouping_since, config.timeout_s))
        has_waited = self._has_lasted(self._enough_since, config.timeout_s)
        return not (has_waited or self.is_join_overdue())
