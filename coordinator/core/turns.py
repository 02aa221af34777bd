"""Where turns are named: which one is averaged next, and among whom.

To leave an agent out is to open an epoch without it. So this file only chooses members, as
`deadlines` does, and `barrier` and `ledger` decide what is committed, as they do for counted calls.

For each turn that is being called, an agent is a caller, has passed it, or has yet to come. Only
its latest call matters. All who call `sync` are callers of one turn, whatever names they gave.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.budget import fitted_fault
from ...protocol.errors import MismatchError, MissedError
from ...protocol.faults import Fault
from ...protocol.machine import Context
from ...protocol.messages import Go, Notice, Report
from ...protocol.pacing import TIMER_SLACK_S
from ...protocol.text import name_agents
from ...protocol.turns import NO_TURN, Turn
from .attendance import Attendance
from .barrier import Barrier
from .config import RingConfig
from .diagnosis import SUSPECT_BEATS
from .leapfrog import Leapfrog
from .ledger import Ledger
from .oddities import Oddities
from .sync import sync_for


@dataclass
class Group:
    go: Go
    callers: list[int] = field(default_factory=list)
    passed: list[int] = field(default_factory=list)
    yet: list[int] = field(default_factory=list)
    # Callers that have stopped answering. Nobody waits for them, though they may come back.
    silent: list[int] = field(default_factory=list)
    # Those whose values differ from the callers'. They are left out too.
    odd: list[int] = field(default_factory=list)


class Orders(NamedTuple):
    must_regroup: bool = False
    must_broadcast: bool = False
    # For these agents: the turn that they call has failed.
    notices: dict[int, Notice] | None = None


class Turns:
    def __init__(
        self, context: Context, config: RingConfig, attendance: Attendance, ledger: Ledger
    ) -> None:
        self._context, self._config, self._ledger = context, config, ledger
        self._entries = attendance.entries
        # No grace runs out before the ring has formed.
        self.formed_at = context.now
        # The term and proposal to which enough agents have agreed, and when they had.
        self._agreed: tuple[object, float] = (None, 0.0)
        self._failed = NO_TURN
        self._leapfrog, self._oddities = Leapfrog(), Oddities()
        self._odd: Notice | None = None

    @property
    def are_named(self) -> bool:
        if self._ledger.history.turn or self._ledger.is_counted:
            return not self._ledger.is_counted
        return any(entry.report.turn for entry in self._entries.values())

    @property
    def odd(self) -> Notice | None:
        """Every state tells it, so that no agent hears that turn's verdict without the reason."""
        odd, newest = self._odd, self._ledger.history.turn
        return odd if odd and not (newest and newest > odd.turn) else None

    def members(self, available: list[int]) -> tuple[list[int], Go | None]:
        """For a new epoch: the callers of a turn that is ready, or else all that answer."""
        if not self.are_named:
            return available, None
        members, go = self._choose(available)
        if self._mark_laggards(members):
            members, go = self._choose(available)
        return members, go

    def _choose(self, available: list[int]) -> tuple[list[int], Go | None]:
        if group := next(filter(self._is_ready, self._groups(available)), None):
            if group.odd:
                turn, fault = self._oddities.notice(group.go.turn, group.odd, group.callers)
                self._odd = Notice(turn, fitted_fault(fault, self._config.budget.part_bytes))
            return group.callers, group.go
        heard = [agent for agent in available if not self._is_silent(agent)]
        return heard if self.are_enough(heard) else available, None

    def _mark_laggards(self, members: list[int]) -> bool:
        """Once enough have agreed to a new epoch, the rest have only the grace to do so."""
        ledger, entries = self._ledger, self._entries
        agreed = [agent for agent in members if ledger.agrees(entries[agent].report)]
        if len(agreed) == len(members) or not self.are_enough(agreed):
            return False
        if self._agreed[0] != (subject := (ledger.term, ledger.proposal)):
            self._agreed = (subject, self._context.now)
        if not self._is_grace_over(self._agreed[1]):
            return False
        for agent in set(members).difference(agreed):
            entries[agent].has_lagged = True
        return True

    def review(self, barrier: Barrier, available: list[int]) -> Orders:
        """What an open epoch needs, as its members and the other agents stand now."""
        entries = self._entries
        reports = {agent: entries[agent].report for agent in available if entries[agent].welcome}
        spent = {agent for agent, r in reports.items() if r.spent and barrier.concerns(r)}
        if mismatch := barrier.mismatch:
            if len(available) <= self._needed(available):
                return Orders(must_broadcast=barrier.fail(mismatch))
            self._oddities.note(barrier.mismatch_turn, mismatch)
        elif self._is_under_way(barrier, reports):
            # It is given up only for a later turn, which those that still work at it may join.
            groups = self._groups(available, working=reports.keys() - spent)
            return Orders(any(spent.intersection(g.callers) and self._is_ready(g) for g in groups))
        groups = self._groups(available)
        if group := next(filter(self._is_ready, groups), None):
            is_same = group.callers == barrier.members == list(reports)
            if is_same and not spent and mismatch and barrier.mismatch_turn == group.go.turn:
                return Orders(must_broadcast=barrier.fail(mismatch))
            if not is_same or spent or barrier.has_begun:
                return Orders(must_regroup=True)
            barrier.go = group.go
            return Orders(must_broadcast=True)
        if mismatch := self._mixed_kinds(available, groups):
            return Orders(must_broadcast=barrier.fail(mismatch.at(barrier.number)))
        return self._fail_hopeless(barrier, groups)

    def _is_under_way(self, barrier: Barrier, reports: dict[int, Report]) -> bool:
        """Whether the members have begun an average, and each of them may still finish it."""
        if not barrier.has_begun:
            return False
        # One that has finished is still needed, to send again whatever was lost.
        if any(agent not in reports or self._is_silent(agent) for agent in barrier.members):
            return False
        for report in map(reports.__getitem__, barrier.pending):
            has_withdrawn = report.spent and barrier.concerns(report)
            if barrier.go and not has_withdrawn:
                has_withdrawn = _called(report) != _called_by(barrier.go.turn)
            if has_withdrawn and not barrier.is_failing:
                return False
        return True

    def _groups(self, available: list[int], working: Collection[int] = ()) -> list[Group]:
        """One for each turn that is being called, the earliest first, and a sync last."""
        reports = {agent: self._entries[agent].report for agent in available}
        callers: dict[Turn, list[int]] = defaultdict(list)
        for agent, report in reports.items():
            if (
                (turn := _called(report))
                and agent not in working
                and self._ledger.is_calling(report)
            ):
                callers[turn].append(agent)
        groups = []
        for turn in sorted(callers, key=lambda turn: (not turn.is_average, turn)):
            silent = [agent for agent in callers[turn] if self._is_silent(agent)]
            if heard := {agent: reports[agent] for agent in callers[turn] if agent not in silent}:
                go = Go(turn) if turn.is_average else sync_for(heard, self._ledger.history.turn)
                groups.append(group := Group(go, list(heard), silent=silent))
                self._leave_out_odd(group, heard)
                for agent in sorted(reports.keys() - callers[turn]):
                    has_passed = agent not in working and self._has_passed(reports[agent], go.turn)
                    (group.passed if has_passed else group.yet).append(agent)
        return groups

    def _leave_out_odd(self, group: Group, callers: dict[int, Report]) -> None:
        is_private = self._entries[group.callers[0]].profile.key is not None
        if odd := self._oddities.among(callers, group.go.turn, is_private):
            rest = [agent for agent in callers if agent not in odd]
            if self.are_enough(rest):
                group.callers, group.odd = rest, odd

    def _has_passed(self, report: Report, turn: Turn) -> bool:
        if report.turn is None:
            return report.entered  # It counts its calls.
        if self._ledger.is_decided(report):  # It has yet to say what it does after its verdict.
            return report.turn.is_average and report.turn > turn
        return report.turn >= turn or (report.entered and not report.turn.is_average)

    def _is_silent(self, agent: int) -> bool:
        """With no grace, an agent is waited for until it is lost."""
        if self._config.grace_s is None:
            return False
        entry, suspect_s = self._entries[agent], SUSPECT_BEATS * self._config.beat_s
        return entry.has_lagged or self._context.now - entry.heard_at > suspect_s

    def _needed(self, agents: list[int]) -> int:
        return max([self._config.needed, *(self._entries[a].profile.needs for a in agents)])

    def are_enough(self, agents: list[int]) -> bool:
        return len(agents) >= self._needed(agents) and self._ledger.is_ring(agents)

    def _is_ready(self, group: Group) -> bool:
        if not self.are_enough(group.callers) or self._awaits_next_sync(group):
            return False
        times = sorted(self._entries[agent].called_at for agent in group.callers)
        since = max(times[self._needed(group.callers) - 1], self.formed_at)
        return not group.yet or self._is_grace_over(since)

    def _awaits_next_sync(self, group: Group) -> bool:
        """Callers that are all behind wait past the grace, or their state would be the ring's."""
        entries, newest = self._entries, self._ledger.history.turn
        if group.go.turn.is_average or newest is None:
            return False
        reports = (entries[agent].report for agent in group.callers)
        if any(r.holds == newest or (r.turn and r.turn > newest) for r in reports):
            return False
        return any(entries[a].report.turn and not self._is_silent(a) for a in group.yet)

    def _is_grace_over(self, since: float) -> bool:
        """If it is not, there will be a tick when it is."""
        context, grace_s = self._context, self._config.grace_s
        if grace_s is not None and context.now < since + grace_s:
            context.tick_at = min(context.tick_at, since + grace_s + TIMER_SLACK_S)
        return grace_s is not None and context.now >= since + grace_s

    def _mixed_kinds(self, available: list[int], groups: list[Group]) -> Fault | None:
        """For a job's first average, if so many count their calls that no turn can be named."""
        reports = ((agent, self._entries[agent].report) for agent in available)
        counting = [agent for agent, report in reports if report.entered and not report.turn]
        if self._ledger.history.turn or not (groups and counting):
            return None
        if len(available) - len(counting) >= self._needed(groups[0].callers):
            return None
        error = MismatchError(
            f"turn= is given at {name_agents(groups[0].callers)} but not at "
            f"{name_agents(counting)}; every agent must name its turns, or none",
            agents=tuple(counting),
            field="turn",
        )
        return fitted_fault(Fault.of(error), self._config.budget.part_bytes)

    def _fail_hopeless(self, barrier: Barrier, groups: list[Group]) -> Orders:
        """Fail each turn that too few can still call. A sync waits for the next instead.

        A caller is told that its input did not count. That is sure only in an epoch in which it has
        sent nothing, and which all members have entered, so that no older one can be recovered.
        """
        notices: dict[int, Notice] = {}
        groups = [group for group in groups if group.go.turn.is_average]
        if groups[1:] and self._is_hopeless(groups[0]) and not self._is_hopeless(groups[-1]):
            self._leapfrog.note(groups[-1].go.turn, self._ledger.history.turn, self._context.now)
        for group in groups:
            called_at = max(self._entries[agent].called_at for agent in group.callers)
            if not (self._is_hopeless(group) or self._leapfrog.gives_up(group.go.turn, called_at)):
                continue
            reports = (self._entries[agent].report for agent in group.callers)
            if any(barrier.concerns(report) and not report.held for report in reports):
                return Orders(must_regroup=True)
            if barrier.is_entered:
                notices |= dict.fromkeys(group.callers, self._notice(group))
            elif any(a not in self._entries or self._is_silent(a) for a in barrier.members):
                return Orders(must_regroup=True)
        return Orders(notices=notices)

    def _is_hopeless(self, group: Group) -> bool:
        possible = len(group.callers) + len(group.yet) + len(group.silent)
        return possible < self._needed(group.callers)

    def _notice(self, group: Group) -> Notice:
        turn, cause, needed = group.go.turn, "too few are present", self._needed(group.callers)
        if not self._is_hopeless(group):
            cause = "they keep passing each other's turns, so all are to go on with the next"
        elif group.passed:
            report = self._entries[group.passed[0]].report
            if report.turn == turn:
                how = f"has no input, since {report.excuse}" if report.excuse else "has no input"
            else:
                how = f"is at {report.turn}" if report.turn else "counts its calls"
            others = (
                f", and {name_agents(group.passed[1:])} cannot come" if group.passed[1:] else ""
            )
            cause = f"agent {group.passed[0]} {how}{others}"
        error = MissedError(
            f"{turn} needs {needed} agents, but {cause}", agents=tuple(group.passed[:100])
        )
        if turn != self._failed:
            self._failed = turn
            self._context.log(str(error))
        return Notice(turn, fitted_fault(Fault.of(error), self._config.budget.part_bytes))


def _called_by(turn: Turn) -> Turn:
    """What all callers of one group have in common."""
    return turn if turn.is_average else Turn((), False)


def _called(report: Report) -> Turn | None:
    return _called_by(report.turn) if report.turn and report.entered else None
