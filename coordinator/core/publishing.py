"""What the coordinator publishes for people: each result, and the ring's status in heartbeats."""

from collections.abc import Callable, Mapping

from ...protocol.addresses import RESULTS
from ...protocol.cadence import Cadence
from ...protocol.fields import to_json
from ...protocol.machine import Context
from ...protocol.messages import Summary, Verdict
from ...protocol.status import LAPSES, MAX_CALLS, LinkCensus, Note, Reason, Status, kind_of
from ...protocol.text import name_agents, pack_ids, unpack_ids
from ...protocol.turns import Turn
from ..result import Result, published
from .attendance import Attendance
from .barrier import Barrier, Headway
from .config import RingConfig
from .health import Health

# Every agent receives every heartbeat, so notes must stay a small share of the broker's work.
_MAX_NOTES_BYTES = 24_000
_NOTES_PARTS = 2
_MAX_PAIRS = 100
_PAIR_BYTES = len("[10000,10000],")


class Publisher:
    def __init__(
        self,
        context: Context,
        config: RingConfig,
        attendance: Attendance,
        health: Health,
        time_of_day: Callable[[], float],
    ) -> None:
        self._context, self._config, self._attendance = context, config, attendance
        self._health, self._time_of_day = health, time_of_day
        self._published: Verdict | None = None
        self._cadence = Cadence()
        # When the latest result came, its step, and how many results of that step came before it.
        self._result_at: float | None = None
        self._step, self._earlier_calls = tuple[int, ...](), 0
        # Where turns are named: the agents that were present, but left out of the latest average.
        self._left_out: dict[int, Reason] = {}
        # The last agent whose note fitted in a heartbeat. The next heartbeat goes on from there.
        self._last_noted = 0

    def publish_own(self, verdict: Verdict, summaries: Mapping[int, Summary]) -> None:
        # On a grid, the agent that calls last may finish at once, long before the others.
        began_at = max(entry.began_at for entry in self._attendance.entries.values())
        self._publish(verdict, summaries, self._context.now - began_at)

    def publish_learned(self, verdict: Verdict | None) -> None:
        """An earlier coordinator may have died before it published its last verdict."""
        if verdict is None or verdict == self._published:
            return
        summaries: dict[int, Summary] = {}
        for agent, report in self._attendance.reports().items():
            at, past = report.position, report.past
            if at.final and at.summary and (at.epoch, at.number) == (verdict.epoch, verdict.number):
                summaries[agent] = at.summary
            elif past and past.verdict == verdict and past.summary:
                summaries[agent] = past.summary
        self._publish(verdict, summaries, None)

    def _publish(
        self, verdict: Verdict, summaries: Mapping[int, Summary], seconds: float | None
    ) -> None:
        """`seconds` is how long the average took, or None if an earlier coordinator decided it."""
        self._published, turn = verdict, verdict.turn
        if verdict.fault:
            self._context.log(verdict.fault.message)
            self._health.note_failed_average(verdict, is_own=seconds is not None)
        elif summaries and turn and not turn.is_average:
            self._health.note_sync(verdict, summaries[min(summaries)].version)
        elif summaries:
            result = self._result(verdict, summaries, seconds)
            self._context.tell(result)
            text = published(result, self._config.budget.message_bytes)
            self._context.messages.append((RESULTS, text))

    def _result(
        self, verdict: Verdict, summaries: Mapping[int, Summary], seconds: float | None
    ) -> Result:
        members, first, turn = unpack_ids(verdict.members), summaries[min(summaries)], verdict.turn
        if first.withheld:
            first = next((summary for summary in summaries.values() if not summary.withheld), first)
        if seconds is None:
            # Only the coordinator that committed an average knows when, and why it lacks an agent.
            time, reasons = None, {}
            seconds = min(summary.seconds for summary in summaries.values())
        else:
            time, reasons = round(self._time_of_day(), 3), self._health.note_average(verdict)
            self._note_pace(turn)
            if turn:
                self._log_left_out(reasons, turn)
        return Result(
            number=verdict.number,
            average=first.value,
            members=members,
            agents={a: summaries[a].value if a in summaries else None for a in members},
            rounds=first.rounds,
            seconds=round(seconds, 6),
            operation=first.operation,
            tag=first.tag,
            summarised=first.large,
            time=time,
            absent=tuple(sorted(self._config.ids.difference(members))),
            names=dict(self._attendance.names),
            withheld=first.withheld,
            turn=turn.name if turn else None,
            reasons=reasons,
            version=self._health.steps.version,
        )

    def _note_pace(self, turn: Turn | None) -> None:
        """The calls of one step follow each other at once, which says nothing of the next step."""
        self._result_at, step = self._context.now, turn.parts[:1] if turn else ()
        self._earlier_calls = self._earlier_calls + 1 if step and step == self._step else 0
        self._step = step
        if not 0 < self._earlier_calls < MAX_CALLS:
            self._cadence.note(self._context.now)

    def _log_left_out(self, reasons: Mapping[int, Reason], turn: Turn) -> None:
        left_out = {agent: why for agent, why in reasons.items() if why != "absent"}
        if left_out.keys() != self._left_out.keys():
            who = f"goes on without {name_agents(left_out)}"
            self._context.log(f"{turn} {who if left_out else 'has all that are present'}")
        self._left_out = left_out

    def status(self, barrier: Barrier | None) -> Status:
        """Where the ring stands, and whom it waits for."""
        attendance, config = self._attendance, self._config
        silent = attendance.quiet()
        status = Status(
            size=config.size,
            ids=config.packed_ids if config.has_gaps else "",
            beat_s=config.beat_s,
            phase="idle" if barrier else "joining",
            joined=pack_ids(attendance.live()),
            silent=pack_ids(silent),
            stale=pack_ids(aside := attendance.aside()),
            private=any(entry.profile.key for entry in attendance.entries.values()),
        )
        if (groups := attendance.groups).size > 1:
            able = attendance.live().keys() - {*silent, *aside}
            status.group_size, whole = groups.size, groups.whole(able)
            # If the whole groups are too few, the ring waits, and leaves nobody out.
            if barrier and len(whole) >= attendance.needed(whole):
                latest = {a for a, why in self._left_out.items() if kind_of(why) == "stranded"}
                status.stranded = pack_ids(able.difference(whole) | (able & latest))
        if barrier is None:
            status.waiting_for = pack_ids(attendance.absent())
            return status
        headway = Headway(barrier, attendance)
        status.round, status.rounds = headway.round or 0, headway.rounds
        if stale := set(barrier.members).intersection(aside):
            status.phase, status.waiting_for = "input", pack_ids(stale)
        elif headway.reports:
            have_all_called = len(headway.reports) == len(barrier.members)
            status.phase = "exchanging" if have_all_called else "input"
            status.waiting_for = pack_ids(headway.awaited(silent if have_all_called else []))
        return status

    def add_details(self, status: Status, barrier: Barrier | None) -> None:
        """Add what only heartbeats carry, for `ringavg status` and the dashboard."""
        self._health.describe(status)
        left_out = {a: why for a, why in self._health.left_out.items() if kind_of(why) in LAPSES}
        status.left_out = pack_ids(left_out)
        notes = self._notes({**left_out, **self._health.absences.stale()})
        notes.sort(key=lambda note: (note.id <= self._last_noted, note.id))
        room = _NOTES_PARTS * self._config.budget.part_bytes or _MAX_NOTES_BYTES
        room = min(room, _MAX_NOTES_BYTES)
        page: list[Note] = []
        for note in notes:
            if (room := room - len(to_json(note)) - 1) < 0:
                break
            page.append(note)
        self._last_noted = page[-1].id if 0 < len(page) < len(notes) else 0
        status.notes, status.noted = tuple(page), len(notes)
        age_s = None if self._result_at is None else self._context.now - self._result_at
        pause_s = self._cadence.pause_s
        status.result_s, status.pause_s = age_s and round(age_s, 1), pause_s and round(pause_s, 1)
        status.needed = self._attendance.needed(self._attendance.entries)
        status.links = self._links(barrier) if barrier else None

    def _notes(self, reasons: Mapping[int, str | None]) -> list[Note]:
        """An agent has a note if it has a name, a reading or a reason, or is silent or gone."""
        attendance, now, names = self._attendance, self._context.now, self._attendance.names
        notes = [Note(a, names.get(a), round(now - at, 1)) for a, at in attendance.departed.items()]
        for agent, entry in attendance.entries.items():
            name, heard_s, reading = names.get(agent), now - entry.heard_at, entry.report.reading
            reason = reasons.get(agent)
            if name or reason or reading.age_s is not None or heard_s > self._config.suspect_s:
                age_s = None if reading.age_s is None else round(reading.age_s + heard_s, 1)
                notes.append(Note(agent, name, round(heard_s, 1), age_s, reason))
        return notes

    def _links(self, barrier: Barrier) -> LinkCensus | None:
        """None unless some agent listens. A link is direct if both its ends say so."""
        entries = self._attendance.entries
        if not any(entry.profile.listens for entry in entries.values()):
            return None
        linked = {agent: unpack_ids(entry.direct) for agent, entry in entries.items()}
        direct, relayed = list[tuple[int, int]](), list[tuple[int, int]]()
        for place, agent in enumerate(barrier.members, 1):
            for other in sorted(other for other in barrier.partners(place) if other > agent):
                is_direct = other in linked.get(agent, ()) and agent in linked.get(other, ())
                (direct if is_direct else relayed).append((agent, other))
        most = min(_MAX_PAIRS, self._config.budget.part_bytes // _PAIR_BYTES or _MAX_PAIRS)
        return LinkCensus(len(direct), len(relayed), direct[:most], relayed[:most])
