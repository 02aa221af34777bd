"""How the program fares: what fails, who is left out, how a loop moves, and how the job ends.

This is for people, and decides nothing. Only a failed average has a verdict. A named turn also
fails when too few agents have an input for it, and a loop's step when it gives no new version.
"""

from collections import deque
from collections.abc import Collection
from typing import Literal

from msgspec.structs import replace

from ...protocol.budget import fitted_text
from ...protocol.errors import RingError
from ...protocol.fields import MAX_TEXT
from ...protocol.machine import Context
from ...protocol.messages import Report, Verdict
from ...protocol.status import MAX_CALLS, Failure, LoopProgress, Reason, Status, reason_of
from ...protocol.text import name_agents, spelled_out, unpack_ids
from ...protocol.turns import LAST_TURN, NO_TURN, Turn
from .attendance import Attendance
from .config import RingConfig
from .ledger import Ledger
from .turns import Turns

_REMEMBERED_FAILURES = 64
_TIMED_STEPS = 20
_MAX_TURNS = 64
_ODD = "its reading has other keys, or more or fewer numbers, than the others'"
_STRANDED = reason_of("stranded", "its group was not whole")


class Absences:
    """Why each agent that an average lacks was left out.

    An agent reports only its latest call, and may be far past a turn when that is committed. So
    what it says of a turn is kept until then.
    """

    def __init__(self, config: RingConfig, attendance: Attendance, turns: Turns) -> None:
        self._config, self._attendance, self._turns = config, attendance, turns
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
        silent = set(attendance.quiet())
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


class Setback:
    """Whether a failure or a partial result still stands, although others have succeeded since.

    One call of a step may go wrong each time, and the next succeed. So a setback stands until the
    same call has succeeded, and until more have succeeded in a row than between the last two.
    """

    def __init__(self) -> None:
        # The successes since the latest setback. At first they are so many that none stands.
        self._successes = MAX_CALLS + 1
        # Those between the last two setbacks, or 0 if they were too many to be of one step.
        self._successes_between = 0
        # The turn that went wrong, until the same call has succeeded.
        self._turn: Turn | None = None

    def note(self, turn: Turn | None) -> None:
        if self._successes:
            self._successes_between = self._successes if self._successes <= MAX_CALLS else 0
        self._successes, self._turn = 0, turn if turn and turn.is_average else None

    def note_success(self, turn: Turn | None) -> None:
        self._successes += 1
        if not (turn and self._turn) or turn.parts[1:] == self._turn.parts[1:]:
            self._turn = None

    @property
    def stands(self) -> bool:
        """A call that has not succeeded within `MAX_CALLS` others is no longer being made."""
        return self._successes <= (MAX_CALLS if self._turn else self._successes_between)


class Steps:
    """A loop's syncs, since its job began or this coordinator did."""

    def __init__(self) -> None:
        # When each of the latest versions was first committed.
        self._versions: deque[tuple[float, int]] = deque(maxlen=_TIMED_STEPS)
        # How many syncs have committed the newest version again.
        self.repeats = 0
        # Since the latest sync: the members of the latest average, and whether anything failed.
        self.members: tuple[int, ...] = ()
        self.has_failed = False

    @property
    def version(self) -> int | None:
        return self._versions[-1][1] if self._versions else None

    def note_sync(self, version: int, now: float) -> None:
        self.repeats = self.repeats + 1 if version == self.version else 0
        self.members, self.has_failed = (), False
        if not self.repeats:
            self._versions.append((now, version))

    def progress(self, now: float) -> LoopProgress | None:
        if len(self._versions) < 2:
            return None if self.version is None else LoopProgress(self.version)
        (first_at, first), (last_at, last) = self._versions[0], self._versions[-1]
        # The rate falls while the next step is overdue.
        seconds = max(last_at - first_at, now - self._versions[1][0], 1e-3)
        return LoopProgress(last, float(f"{max(0, last - first) / seconds:.3g}"))


class Health:
    def __init__(
        self,
        context: Context,
        config: RingConfig,
        attendance: Attendance,
        ledger: Ledger,
        turns: Turns,
    ) -> None:
        self._context, self._config, self._attendance = context, config, attendance
        self._ledger, self._turns = ledger, turns
        self.absences = Absences(config, attendance, turns)
        self._failures = 0
        self._failure: Failure | None = None
        self._failing = Setback()
        self._begin_job()

    def _begin_job(self) -> None:
        self._job, self.steps = self._ledger.job, Steps()
        self.has_ended = self._is_finished = self._has_sensors = False
        self.absences.known.clear()
        # The turns whose failure has been counted.
        self._failed: deque[Turn] = deque(maxlen=_REMEMBERED_FAILURES)
        # The turn in which each agent's call has timed out since the latest commit.
        self._timeouts: dict[int, Turn] = {}
        self._partial, self._left_out = Setback(), dict[int, Reason]()
        # What `absences` knows of the latest failure's turn. More agents may yet be added to it.
        self._without_input: dict[int, Reason] = {}

    @property
    def left_out(self) -> dict[int, Reason]:
        """Those that the latest partial or failed turn lacked, for as long as that stands."""
        partial = self._left_out if self._partial.stands else {}
        failed = self._without_input if self._failing.stands else {}
        return partial | {agent: why for agent, why in failed.items() if why != "late"}

    def hear(self, agent: int, before: Report, report: Report) -> None:
        if report.leaving:
            return
        if self.has_ended or self._job != self._ledger.job:
            self._begin_job()
        self._has_sensors |= bool(report.reading.form or report.reading.aside)
        call, turn = report.call, report.call.turn
        if turn is None:
            return
        is_retry = call.entered and not before.call.entered
        if is_retry and agent in self.absences.known.get(turn, ()):
            self._failed = deque((t for t in self._failed if t != turn), _REMEMBERED_FAILURES)
        has_lapsed = self.absences.hear(agent, before, report)
        if not (has_lapsed and turn > (self._ledger.history.turn or NO_TURN)):
            return
        if call.lapse == "late":
            self._note_timeout(agent, turn, before)
        elif self._has_too_few(turn):
            known = self.absences.known[turn]
            who = name_agents(other for other in known if known[other] == known[agent])
            self.note_failed_turn(turn, f"{turn} has too few inputs without {who}: {known[agent]}")

    def _has_too_few(self, turn: Turn) -> bool:
        attendance = self._attendance
        present = attendance.live().keys() if self._ledger.is_leading else self._config.ids
        possible = attendance.groups.whole(present - self.absences.known[turn].keys())
        return len(possible) < attendance.needed(attendance.entries)

    def _note_timeout(self, agent: int, turn: Turn, before: Report) -> None:
        """One agent may time out while the ring goes on without it, which is no failure.

        So a timeout counts only if it leaves too few, or is the agent's second since a commit.
        """
        live = self._attendance.live()
        has_formed = self._ledger.is_leading and live[agent].called_at >= self._turns.formed_at
        if not has_formed or before.call.is_closing:
            return
        earlier, self._timeouts[agent] = self._timeouts.get(agent), turn
        if (earlier and (earlier != turn or before.call.loop)) or self._has_too_few(turn):
            awaited = self._awaited(turn, before.call.among)
            cause = f" waiting for {name_agents(awaited)}" if awaited else ""
            self.note_failed_turn(turn, f"{turn} timed out{cause}")

    def _awaited(self, turn: Turn, among: str) -> set[int]:
        """Those that have yet to reach this turn. The absent count only if the ring needs them."""
        live = self._attendance.live()
        expected = live.keys() if self._turns.are_enough(list(live)) else self._config.ids
        there = (a for a, entry in live.items() if (entry.report.call.turn or NO_TURN) >= turn)
        return set(unpack_ids(among) or expected).difference(there)

    def note_failed_turn(self, turn: Turn, message: str) -> None:
        if turn not in self._failed:
            self._fail("turn", message, turn)

    def note_failed_average(self, verdict: Verdict, is_own: bool) -> None:
        """It is shown, but not counted again, if an earlier coordinator failed it."""
        if verdict.fault and not verdict.is_gap:
            reports = (entry.report for entry in self._attendance.entries.values() if entry.welcome)
            turn = next((report.call.turn for report in reports), None)
            self._fail("average", verdict.fault.message, turn, verdict.number)
            if not is_own:
                self._failures -= 1

    def _fail(
        self,
        what: Literal["average", "turn", "step", "job"],
        message: str,
        turn: Turn | None = None,
        number: int | None = None,
    ) -> None:
        if what != "job" and self.steps.version is not None:
            what, self.steps.has_failed = "step", True
        text = fitted_text(spelled_out(message, MAX_TEXT), self._config.budget.part_bytes // 2)
        self._failure = Failure(what, text, number or self._ledger.number, turn)
        self._failures += 1
        self._failing.note(turn)
        self._without_input = self.absences.known.get(turn or NO_TURN, {})
        if turn:
            self._failed.append(turn)

    def _succeed(self, turn: Turn | None, ends_step: bool) -> None:
        if self._failure and self._failure.is_latest:
            self._failure = replace(self._failure, is_latest=False)
        if ends_step:
            self._failing.note_success(turn)

    def note_average(self, verdict: Verdict) -> dict[int, Reason]:
        """Take in a committed average. Gives the reason for each agent that it lacks."""
        members, turn = unpack_ids(verdict.members), verdict.turn
        is_loop = self.steps.version is not None
        reasons = self.absences.explain(members, turn, is_loop)
        self._timeouts.clear()
        self._succeed(turn, ends_step=not is_loop)
        self.steps.members = members
        if turn and reasons:
            self._left_out = reasons
            self._partial.note(turn)
        else:
            self._partial.note_success(turn)
        if turn and not is_loop:
            self.absences.forget_before(turn)
        return reasons

    def note_sync(self, verdict: Verdict, version: int | None) -> None:
        """`version` is None outside a loop."""
        self._timeouts.clear()
        if version is None:
            return
        if version != self.steps.version:
            self._succeed(None, ends_step=True)
            self.absences.known.clear()
        elif self._has_step_failed_unseen(verdict):
            self._fail("step", f"the step after version {version} made no new state in its time")
        self.steps.note_sync(version, self._context.now)

    def _has_step_failed_unseen(self, sync: Verdict) -> bool:
        """Whether this sync, which repeats a version, shows a failure that nobody has reported.

        A version is also repeated when a loop resumes or closes, and when a step that has lost a
        member is run again. A step that overruns before its first call looks like a resumption, so
        the first of a series of those is not counted.
        """
        steps, reports = self.steps, self._attendance.reports().values()
        if steps.has_failed or any(report.call.is_closing for report in reports):
            return False
        stayed = set(unpack_ids(sync.members)).difference(*self.absences.known.values())
        if not stayed.issuperset(steps.members):
            return steps.repeats >= 2
        return bool(steps.members or steps.repeats)

    def note_end(self, error: RingError | None) -> None:
        """Sensors have no end to come to, so their leaving is never a finish."""
        self.has_ended, self._is_finished = True, not (error or self._has_sensors)
        self._left_out, self._without_input = {}, {}
        if error:
            self._failing = Setback()
            self._fail("job", str(error))
        elif not (self._failure and self._failure.is_latest):
            self._failing = Setback()

    def describe(self, status: Status) -> None:
        status.failures, status.finished = self._failures, self._is_finished
        status.failure = self._failure if self._failing.stands else None
        status.loop = self.steps.progress(self._context.now)
        if status.loop and self.has_ended:
            status.loop.steps_per_s = None
        if status.finished:
            status.waiting_for = ""
