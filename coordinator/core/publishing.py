"""What the coordinator publishes for people: each result, and the ring's status in heartbeats."""

from collections.abc import Callable, Mapping

from ...protocol.addresses import RESULTS
from ...protocol.cadence import Cadence
from ...protocol.fields import to_json
from ...protocol.machine import Context
from ...protocol.messages import Summary, Verdict
from ...protocol.status import LinkCensus, Note, Status
from ...protocol.text import name_agents, pack_ids, unpack_ids
from ...protocol.turns import Turn
from ..result import Timing, collect, published
from .attendance import Attendance
from .barrier import Barrier, Headway
from .config import RingConfig
from .turns import Turns

# Every agent receives every heartbeat, so notes must stay a small share of the broker's work.
_MAX_NOTES_BYTES = 24_000
_NOTES_PARTS = 2
_MAX_PAIRS = 100
_PAIR_BYTES = len("[10000,10000],")
_ODD = "its reading has other keys, or more or fewer numbers, than the others'"


class Publisher:
    def __init__(
        self,
        context: Context,
        config: RingConfig,
        attendance: Attendance,
        turns: Turns,
        time_of_day: Callable[[], float],
    ) -> None:
        self._context, self._config, self._attendance = context, config, attendance
        self._turns, self._time_of_day = turns, time_of_day
        self._published: Verdict | None = None
        self._cadence = Cadence()
        # Where turns are named: the agents that were present, but left out of the latest average.
        # Those whose group was not whole are kept apart from those that were late themselves.
        self._late, self._stranded = "", set[int]()
        # The last agent whose note fitted in a heartbeat. The next heartbeat goes on from there.
        self._last_noted = 0

    def publish_own(self, verdict: Verdict, summaries: Mapping[int, Summary]) -> None:
        # On a grid, the agent that calls last may finish at once, long before the others.
        began_at = max(entry.began_at for entry in self._attendance.entries.values())
        self._publish(verdict, summaries, (self._time_of_day(), self._context.now - began_at))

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
        self, verdict: Verdict, summaries: Mapping[int, Summary], timing: Timing | None
    ) -> None:
        self._published, config, turn = verdict, self._config, verdict.turn
        if verdict.fault:
            self._context.log(verdict.fault.message)
        elif summaries and (turn is None or turn.is_average):
            if timing:
                self._cadence.note(self._context.now)
            late = self._note_late(verdict, turn) if turn else ()
            result = collect(verdict, summaries, config.ids, self._attendance.names, timing, late)
            self._context.tell(result)
            self._context.messages.append((RESULTS, published(result, config.budget.message_bytes)))

    def _note_late(self, verdict: Verdict, turn: Turn) -> tuple[int, ...]:
        is_whole, live = verdict.members == self._config.packed_ids, self._attendance.live()
        left_out = set() if is_whole else live.keys() - unpack_ids(verdict.members)
        stranded = left_out and left_out & self._turns.stranded_in(turn)
        late = sorted(left_out - stranded)
        if (news := (pack_ids(late), stranded)) != (self._late, self._stranded):
            self._late, self._stranded = news
            who = f"goes on without {name_agents(left_out)}"
            self._context.log(f"{turn} {who if left_out else 'has all that are present'}")
        return tuple(late)

    def status(self, barrier: Barrier | None) -> Status:
        """Where the ring stands, and whom it waits for."""
        attendance, config = self._attendance, self._config
        silent = attendance.silent(self._context.now - config.suspect_s)
        status = Status(
            size=config.size,
            ids=config.packed_ids if config.has_gaps else "",
            beat_s=config.beat_s,
            phase="idle" if barrier else "joining",
            joined=pack_ids(attendance.live()),
            silent=pack_ids(silent),
            stale=pack_ids(aside := attendance.aside()),
            late=self._late,
            private=any(entry.profile.key for entry in attendance.entries.values()),
        )
        if (groups := attendance.groups).size > 1:
            able = attendance.live().keys() - {*silent, *aside}
            status.group_size, whole = groups.size, groups.whole(able)
            # If the whole groups are too few, the ring waits, and leaves nobody out.
            if barrier and len(whole) >= attendance.needed(whole):
                status.stranded = pack_ids(able.difference(whole) | (able & self._stranded))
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
        notes = sorted(self._notes(), key=lambda note: (note.id <= self._last_noted, note.id))
        room = min(
            _MAX_NOTES_BYTES, _NOTES_PARTS * self._config.budget.part_bytes or _MAX_NOTES_BYTES
        )
        page: list[Note] = []
        for note in notes:
            if (room := room - len(to_json(note)) - 1) < 0:
                break
            page.append(note)
        self._last_noted = page[-1].id if 0 < len(page) < len(notes) else 0
        status.notes, status.noted = tuple(page), len(notes)
        age_s, pause_s = self._cadence.age_s(self._context.now), self._cadence.pause_s
        status.result_s, status.pause_s = age_s and round(age_s, 1), pause_s and round(pause_s, 1)
        status.needed = self._attendance.needed(self._attendance.entries)
        status.links = self._links(barrier) if barrier else None

    def _notes(self) -> list[Note]:
        """An agent has a note if it has a name or a reading, or is stale, silent or gone."""
        attendance, now = self._attendance, self._context.now
        names, odd = attendance.names, set(attendance.odd_in_form())
        notes = [Note(a, names.get(a), round(now - at, 1)) for a, at in attendance.departed.items()]
        for agent, entry in attendance.entries.items():
            name, heard_s, reading = names.get(agent), now - entry.heard_at, entry.report.reading
            reason = _ODD if agent in odd else entry.report.call.excuse if reading.aside else None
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
