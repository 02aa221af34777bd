"""Where turns are named: which one is averaged next, and among whom.

To leave an agent out is to open an epoch without it. So this file only chooses members, as
`Deadlines` does, and `barrier` and `ledger` decide what is committed, as they do for counted calls.

For each turn that is being called, an agent is a caller, has passed it, or has yet to come. Only
its latest call matters. Those who call `sync` are callers of one turn, whatever its first
number is for each.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...protocol.errors import MismatchError, MissedError
from ...protocol.faults import Fault
from ...protocol.machine import Context
from ...protocol.messages import InLoop, Notice, Report, recency
from ...protocol.pacing import TIMER_SLACK_S
from ...protocol.text import name_agents, unpack_ids
from ...protocol.turns import LAST_TURN, NO_TURN, Turn
from .attendance import Attendance
from .barrier import Barrier
from .config import RingConfig
from .ledger import Ledger

_MAX_OVERTAKES = 3


@dataclass
class Meeting:
    """How the agents stand towards one turn."""

    turn: Turn
    callers: list[int] = field(default_factory=list)
    passed: list[int] = field(default_factory=list)
    yet: list[int] = field(default_factory=list)
    # Callers that have stopped answering. Nobody waits for them, though they may come back.
    silent: list[int] = field(default_factory=list)
    # Those whose values differ from the callers'. They are left out too.
    odd: list[int] = field(default_factory=list)
    # On a private ring: callers that are left out because their group is not whole.
    stranded: list[int] = field(default_factory=list)

    @property
    def all_callers(self) -> list[int]:
        return self.callers + self.stranded


class Overtakes:
    """Notices when agents that name their turns after the clock keep passing each other.

    Say some wait in turn 7 when the rest call turn 8. Turn 7 fails, its callers sleep until turn 9,
    and by calling that they fail turn 8. If neither part is enough alone, that goes on for ever. So
    the later turn is then failed along with the earlier, and all can call the same next one.
    """

    def __init__(self) -> None:
        # The newest committed turn, and the turns that have made an earlier one fail since.
        self._newest: Turn | None = None
        self._turns: set[Turn] = set()
        self._given_up: tuple[Turn | None, float] = (None, 0.0)

    def note(self, ahead: Turn, newest: Turn | None, now: float) -> None:
        """A turn fails while others wait in the turn `ahead`."""
        if newest != self._newest:
            self._newest, self._turns = newest, set()
        if ahead != self._given_up[0]:
            self._turns.add(ahead)
        if len(self._turns) >= _MAX_OVERTAKES:
            self._given_up, self._turns = (ahead, now), set()

    def gives_up(self, turn: Turn, called_at: float) -> bool:
        """Whether to fail this call too. A repeat of it may wait as usual."""
        return turn == self._given_up[0] and called_at <= self._given_up[1]


class Actions(NamedTuple):
    must_regroup: bool = False
    must_broadcast: bool = False
    # For these agents: the turn that they call has failed.
    notices: dict[int, Notice] | None = None
    # All that are present wait in a loop's sync, and none of them holds its newest state.
    lacks_state: bool = False


class Turns:
    def __init__(
        self, context: Context, config: RingConfig, attendance: Attendance, ledger: Ledger
    ) -> None:
        self._context, self._config, self._ledger = context, config, ledger
        self._attendance, self._entries = attendance, attendance.entries
        # No grace runs out before the ring has formed.
        self.formed_at = context.now
        # What enough agents have last done while others had not, and since when.
        self._done_by_enough: tuple[object, float] = (None, 0.0)
        # The latest turn whose failure was logged.
        self._failed = NO_TURN
        self._overtakes = Overtakes()
        # The latest mismatch that two partners have found, and its turn.
        self._mismatch: tuple[Turn | None, Fault | None] = (None, None)
        self._left_out: tuple[Notice, ...] = ()

    @property
    def are_named(self) -> bool:
        if self._ledger.history.turn or self._ledger.is_counted:
            return not self._ledger.is_counted
        return any(entry.report.call.turn for entry in self._entries.values())

    @property
    def left_out(self) -> tuple[Notice, ...]:
        """Why some callers are left out of a turn. Each state tells it until the next turn."""
        newest = self._ledger.history.turn or NO_TURN
        return self._left_out if self._left_out and self._left_out[0].turn >= newest else ()

    def members(self, available: list[int]) -> tuple[list[int], Turn | None]:
        """For a new epoch: the callers of a turn that is ready, or else all that answer."""
        able = self._attendance.groups.whole(available)
        if not self.are_named or len(able) < self._config.needed:
            return able, None
        members, go = self._choose(available)
        if self._mark_laggards(members):
            members, go = self._choose(available)
        return members, go

    def _choose(self, available: list[int]) -> tuple[list[int], Turn | None]:
        if meeting := next(filter(self._is_ready, self._meetings(available)), None):
            self._note_left_out(meeting)
            return meeting.callers, meeting.turn
        heard = [agent for agent in available if not self._is_silent(agent)]
        return heard if self.are_enough(heard) else available, None

    def _mark_laggards(self, members: list[int]) -> bool:
        """Once enough have agreed to a new epoch, the rest have only the grace to do so."""
        ledger, entries = self._ledger, self._entries
        agreed = [agent for agent in members if ledger.agrees(entries[agent].report)]
        if len(agreed) == len(members) or not self.are_enough(agreed):
            return False
        if not self._are_rest_late((ledger.term, ledger.proposal)):
            return False
        for agent in set(members).difference(agreed):
            entries[agent].has_lagged = True
        return True

    def review(self, barrier: Barrier, available: list[int]) -> Actions:
        """What an open epoch needs, as its members and the other agents stand now."""
        entries = self._entries
        reports = {agent: entries[agent].report for agent in available if entries[agent].welcome}
        spent = {agent for agent, r in reports.items() if r.call.spent and barrier.concerns(r)}
        if mismatch := barrier.mismatch:
            if len(available) <= self._attendance.needed(available):
                return Actions(must_broadcast=barrier.fail(mismatch))
            self._mismatch = (barrier.mismatch_turn, mismatch)
        elif self._is_under_way(barrier, reports):
            # It is given up only for a later turn, which those that still work at it may join.
            meetings = self._meetings(available, working=reports.keys() - spent)
            return Actions(
                any(spent.intersection(m.callers) and self._is_ready(m) for m in meetings)
            )
        meetings = self._meetings(available)
        if meeting := next(filter(self._is_ready, meetings), None):
            is_same = meeting.callers == barrier.members == list(reports)
            if is_same and not spent and mismatch and barrier.mismatch_turn == meeting.turn:
                return Actions(must_broadcast=barrier.fail(mismatch))
            if not is_same or spent or barrier.has_begun:
                return Actions(must_regroup=True)
            self._note_left_out(meeting)
            barrier.go = meeting.turn
            return Actions(must_broadcast=True)
        if mismatch := self._mixed_kinds(available, meetings):
            return Actions(must_broadcast=barrier.fail(mismatch.at(barrier.number)))
        live = self._attendance.live()
        if any(len(m.callers) == len(live) and self._lacks_state(m) for m in meetings):
            return Actions(lacks_state=not all(e.report.call.is_closing for e in live.values()))
        return self._fail_hopeless(barrier, meetings)

    def _is_under_way(self, barrier: Barrier, reports: dict[int, Report]) -> bool:
        """Whether the members have begun an average, and each of them may still finish it."""
        if not barrier.has_begun:
            return False
        # One that has finished is still needed, to send again whatever was lost.
        if any(agent not in reports or self._is_silent(agent) for agent in barrier.members):
            return False
        for report in map(reports.__getitem__, barrier.pending):
            has_withdrawn = report.call.spent and barrier.concerns(report)
            if barrier.go and not has_withdrawn:
                has_withdrawn = _called(report) != barrier.go.meeting
            if has_withdrawn and not barrier.is_failing:
                self._attendance.note_withdrawal()
                return False
        return not self._are_disks_late(barrier)

    def _are_disks_late(self, barrier: Barrier) -> bool:
        """Once enough members have finished, those that are still writing have only the grace."""
        whole = self._attendance.groups.whole
        have_finished = barrier.awaits_only_disks and self.are_enough(whole(barrier.summaries))
        return have_finished and self._are_rest_late((barrier.epoch, barrier.number))

    def _are_rest_late(self, task: object) -> bool:
        """Enough agents have done this task. The rest have a grace from the first such call."""
        if self._done_by_enough[0] != task:
            self._done_by_enough = (task, self._context.now)
        return self._is_grace_over(self._done_by_enough[1])

    def _meetings(self, available: list[int], working: Collection[int] = ()) -> list[Meeting]:
        """One for each turn that is being called, the earliest first, and a sync last."""
        reports = self._attendance.reports(available)
        callers: dict[Turn, list[int]] = defaultdict(list)
        for agent, report in reports.items():
            turn = _called(report)
            if turn and agent not in working and self._ledger.is_calling(report):
                callers[turn].append(agent)
        meetings = []
        for turn in sorted(callers, key=lambda turn: (not turn.is_average, turn)):
            # A step goes on only among those that have been in all its earlier calls.
            stated = [unpack_ids(a) for agent in callers[turn] if (a := reports[agent].call.among)]
            outside = reports.keys() - min(stated, key=len, default=reports)
            inside = [agent for agent in callers[turn] if agent not in outside]
            silent = [agent for agent in inside if self._is_silent(agent)]
            if heard := {agent: reports[agent] for agent in inside if agent not in silent}:
                go = turn if turn.is_average else _turn_of_sync(heard, self._ledger.history.turn)
                meetings.append(meeting := Meeting(go, list(heard), silent=silent))
                self._leave_out_odd(meeting, heard)
                if go.is_average and self._attendance.groups.size > 1:
                    whole = self._attendance.groups.whole(meeting.callers)
                    meeting.callers, meeting.stranded = whole, sorted({*meeting.callers} - {*whole})
                for agent in sorted(reports.keys() - inside):
                    has_passed = agent not in working and self._has_passed(reports[agent], go)
                    others = meeting.passed if has_passed or agent in outside else meeting.yet
                    others.append(agent)
                if slow := [agent for agent, report in heard.items() if report.call.sits_out]:
                    meetings[-1] = self._leave_out_slow(meeting, slow)
        return meetings

    def _leave_out_slow(self, meeting: Meeting, slow: list[int]) -> Meeting:
        """A sync leaves out the callers whom its state would not reach in time, if it can.

        A loop's last state no longer changes, so they do get that.
        """
        rest = [agent for agent in meeting.callers if agent not in slow]
        without = replace(meeting, callers=rest, passed=meeting.passed + slow)
        if not rest or self._is_closing(meeting) or self._awaits_next_sync(without):
            return meeting
        # The averages that follow count only whole groups, although the sync itself takes anyone.
        able = self._attendance.groups.whole(rest + self._expected(meeting))
        return without if self.are_enough(able) else meeting

    def _leave_out_odd(self, meeting: Meeting, callers: dict[int, Report]) -> None:
        """Leave out the callers whose value differs from a majority's, if the rest are enough.

        That waits until partners have compared their values, as only they can say how those differ.
        But a private input may go to one set of members only, so it cannot wait for that.
        """
        if self._entries[meeting.callers[0]].profile.key or meeting.turn == self._mismatch[0]:
            ((usual, count),) = Counter(r.call.digest for r in callers.values()).most_common(1)
            rest = [agent for agent, report in callers.items() if report.call.digest == usual]
            is_minority = len(callers) / 2 < count < len(callers)
            if is_minority and self.are_enough(self._attendance.groups.whole(rest)):
                meeting.callers, meeting.odd = rest, sorted(callers.keys() - rest)

    def _note_left_out(self, meeting: Meeting) -> None:
        notices = [self._odd_notice(meeting)] if meeting.odd else []
        # Nobody waits for an agent whose group cannot be whole, so it may not have called yet.
        doomed = set(meeting.yet).difference(self._possible(meeting, meeting.yet))
        if stranded := sorted({*meeting.stranded, *doomed}):
            why = self._attendance.groups.why_left_out(stranded)
            error = MissedError(why, agents=tuple(stranded), field="group")
            notices.append(Notice(meeting.turn, self._config.fault_of(error)))
        self._left_out = tuple(notices) or self._left_out

    def _odd_notice(self, meeting: Meeting) -> Notice:
        found = self._mismatch[1] if meeting.turn == self._mismatch[0] else None
        how = found.at(None).message if found else "it has more or fewer numbers"
        error = MismatchError(
            f"its value differs from that of {name_agents(meeting.callers)}: {how}",
            agents=tuple(meeting.odd),
            field=found.field if found else "shape",
        )
        return Notice(meeting.turn, self._config.fault_of(error))

    def _has_passed(self, report: Report, turn: Turn) -> bool:
        if report.call.turn is None:
            return report.call.entered  # It counts its calls.
        if self._ledger.is_decided(report):  # It has yet to say what it does after its verdict.
            return report.call.turn.is_average and report.call.turn > turn
        return report.call.turn >= turn or (report.call.entered and not report.call.turn.is_average)

    def _is_silent(self, agent: int) -> bool:
        return self._entries[agent].has_lagged or self._is_suspect(agent)

    def _is_suspect(self, agent: int) -> bool:
        """With no grace, an agent is waited for until it is lost."""
        return self._attendance.grace_s is not None and self._attendance.is_suspect(agent)

    def are_enough(self, agents: list[int]) -> bool:
        return len(agents) >= self._attendance.needed(agents) and self._ledger.is_ring(agents)

    def _is_ready(self, meeting: Meeting) -> bool:
        if not self.are_enough(meeting.callers) or self._awaits_next_sync(meeting):
            return False
        if self._is_closing(meeting):
            return not any(map(self._may_come, meeting.yet + meeting.silent + meeting.passed))
        times = sorted(self._entries[agent].called_at for agent in meeting.callers)
        since = max(times[self._attendance.needed(meeting.callers) - 1], self.formed_at)
        # One that is behind may have waited in a sync for long, which must not use up the grace.
        entries, newest = map(self._entries.get, meeting.callers), self._ledger.history.turn
        holders = [e.called_at for e in entries if e and newest and e.report.call.holds == newest]
        since = max(since, min(holders, default=since))
        are_all_in = self._possible(meeting, self._expected(meeting)) == meeting.callers
        return are_all_in or self._is_grace_over(since)

    def _expected(self, meeting: Meeting) -> list[int]:
        return [agent for agent in meeting.yet if not self._is_silent(agent)]

    def _is_closing(self, meeting: Meeting) -> bool:
        return any(loop.closing for loop in self._loops(meeting))

    def _may_come(self, agent: int) -> bool:
        """A loop's closing sync is the last chance to get its state, so it waits for the late."""
        return self._entries[agent].report.call.turn != LAST_TURN and not self._is_suspect(agent)

    def _awaits_next_sync(self, meeting: Meeting) -> bool:
        """If a sync's callers are all behind, they wait for the rest, lest a stale state win."""
        entries, newest = self._entries, self._ledger.history.turn
        if self._loops(meeting):
            return self._lacks_state(meeting)
        if meeting.turn.is_average or newest is None:
            return False
        calls = (entries[agent].report.call for agent in meeting.callers)
        if any(call.holds == newest or (call.seen and call.seen > newest) for call in calls):
            return False
        # One that holds the newest result may be in the sync of another part of the state.
        holders = [agent for agent in meeting.passed if entries[agent].report.call.holds == newest]
        others = (agent for agent in (*meeting.yet, *holders) if entries[agent].report.call.turn)
        return not all(map(self._is_silent, others))

    def _loops(self, meeting: Meeting) -> list[InLoop]:
        calls = (self._entries[agent].report.call for agent in meeting.callers)
        return [call.loop for call in calls if call.loop]

    def _lacks_state(self, meeting: Meeting) -> bool:
        """Whether this is a loop's sync, and a state may be committed that is newer than theirs."""
        job, loops = self._ledger.job, self._loops(meeting)
        newest = recency(self._ledger.history.accepted, job)
        return bool(loops) and all(recency(loop.accepted, job) < newest for loop in loops)

    def _is_grace_over(self, since: float) -> bool:
        """If it is not over yet, this also asks for a tick at its end."""
        context, grace_s = self._context, self._attendance.grace_s
        if grace_s is not None and context.now < since + grace_s:
            context.tick_at = min(context.tick_at, since + grace_s + TIMER_SLACK_S)
        return grace_s is not None and context.now >= since + grace_s

    def _mixed_kinds(self, available: list[int], meetings: list[Meeting]) -> Fault | None:
        """The fault of a job's first average, if too many give no turn= for the rest to go on."""
        reports = self._attendance.reports(available).items()
        counting = [agent for agent, r in reports if r.call.entered and not r.call.turn]
        if self._ledger.history.turn or not (meetings and counting):
            return None
        if len(available) - len(counting) >= self._attendance.needed(meetings[0].all_callers):
            return None
        error = MismatchError(
            f"turn= is given at {name_agents(meetings[0].all_callers)} but not at "
            f"{name_agents(counting)}; every agent must name its turns, or none",
            agents=tuple(counting),
            field="turn",
        )
        return self._config.fault_of(error)

    def _fail_hopeless(self, barrier: Barrier, meetings: list[Meeting]) -> Actions:
        """Fail each turn that too few can still call. A sync waits for the next instead, unless
        others wait in the sync of an earlier part.

        A caller is told that its input did not count. That is sure only in an epoch in which it has
        sent nothing, and which all members have entered, so that no older one can be recovered.
        """
        notices: dict[int, Notice] = {}
        syncs = [meeting for meeting in meetings if not meeting.turn.is_average]
        meetings = [meeting for meeting in meetings if meeting.turn.is_average]
        if meetings[1:] and self._is_hopeless(meetings[0]) and not self._is_hopeless(meetings[-1]):
            self._overtakes.note(meetings[-1].turn, self._ledger.history.turn, self._context.now)
        for meeting in meetings + syncs[1:]:
            called_at = max(self._entries[agent].called_at for agent in meeting.all_callers)
            is_given_up = self._overtakes.gives_up(meeting.turn, called_at)
            if not (is_given_up or self._is_hopeless(meeting)):
                continue
            reports = (self._entries[agent].report for agent in meeting.all_callers)
            if any(barrier.concerns(report) and not report.call.held for report in reports):
                return Actions(must_regroup=True)
            if barrier.is_entered:
                notices |= dict.fromkeys(meeting.all_callers, self._notice(meeting))
            elif not all(map(self._may_enter, barrier.members)):
                return Actions(must_regroup=True)
        return Actions(notices=notices)

    def _may_enter(self, member: int) -> bool:
        """Whether the process that was welcomed to the open epoch is still there, and answers."""
        entry = self._entries.get(member)
        return bool(entry and entry.welcome and not self._is_silent(member))

    def _is_hopeless(self, meeting: Meeting) -> bool:
        possible = self._possible(meeting, meeting.yet + meeting.silent)
        return len(possible) < self._attendance.needed(meeting.all_callers)

    def _possible(self, meeting: Meeting, others: list[int]) -> list[int]:
        """The members that a meeting would have if these others came too."""
        agents = meeting.all_callers + others
        return self._attendance.groups.whole(agents) if meeting.turn.is_average else sorted(agents)

    def _notice(self, meeting: Meeting) -> Notice:
        turn, cause, passed = meeting.turn, "too few are present", meeting.passed
        needed = f"{self._attendance.needed(meeting.all_callers)} agents"
        needed += " in whole groups" * (turn.is_average and self._attendance.groups.size > 1)
        if not self._is_hopeless(meeting):
            cause = "they keep passing each other's turns, so all are to go on with the next"
        elif passed:
            call = self._entries[passed[0]].report.call
            if call.turn in (turn, LAST_TURN):
                how = f"has no input, since {call.excuse}" if call.excuse else "has no input"
            elif call.loop:
                how = "is not in this step"
            else:
                how = f"is at {call.turn}" if call.turn else "counts its calls"
            others = f", and {name_agents(passed[1:])} cannot come" if passed[1:] else ""
            cause = f"agent {passed[0]} {how}{others}"
        error = MissedError(f"{turn} needs {needed}, but {cause}", agents=tuple(passed[:100]))
        if turn != self._failed:
            self._failed = turn
            self._context.log(str(error))
        return Notice(turn, self._config.fault_of(error))


def _called(report: Report) -> Turn | None:
    return report.call.turn.meeting if report.call.turn and report.call.entered else None


def _turn_of_sync(callers: Mapping[int, Report], newest: Turn | None) -> Turn:
    """The turn to which a sync brings its callers. It always comes after the ring's newest.

    It is the median of those that the holders of the newest result ask for, so that one whose clock
    runs ahead cannot move the ring. With no holder, it is that of the caller whose state has seen
    most. A loop's turns follow no clock, so there it is the highest.
    """
    newest = newest or NO_TURN
    calls = {agent: report.call for agent, report in callers.items()}
    turns = {agent: call.turn or NO_TURN for agent, call in calls.items()}
    holders = [agent for agent, call in calls.items() if call.holds == newest]
    # One that has missed a result since its last sync may hold the newest, and yet be stale.
    holders = [agent for agent in holders if calls[agent].gapless] or holders
    if len(holders) == 1:
        others = [turn for agent, turn in turns.items() if agent not in holders and turn > newest]
        turn = min(turns[holders[0]], max(others, default=turns[holders[0]]))
    elif holders:
        turn = sorted(turns[agent] for agent in holders)[(len(holders) - 1) // 2]
    else:
        _, turn = max((calls[agent].seen or NO_TURN, turn) for agent, turn in turns.items())
    return turn if turn > newest else Turn((newest.parts[0] + 1, *turn.parts[1:]), False)
