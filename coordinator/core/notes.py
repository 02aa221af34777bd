"""What heartbeats tell of single agents and links, for `ringavg status` and the dashboard."""

from ...protocol.fields import to_json
from ...protocol.status import LinkCensus, Note
from ...protocol.text import unpack_ids
from .attendance import Attendance
from .barrier import Barrier
from .config import RingConfig
from .diagnosis import SUSPECT_BEATS

# Every agent receives every heartbeat, so notes must stay a small share of the broker's work.
_MAX_BYTES = 24_000
_PARTS = 2
_MAX_PAIRS = 100
_PAIR_BYTES = len("[10000,10000],")
_ODD = "its reading has other keys, or more or fewer numbers, than the others'"


class Notes:
    """An agent has a note if it has a name or a reading, or is stale, silent or gone."""

    def __init__(self, attendance: Attendance, config: RingConfig) -> None:
        self._attendance = attendance
        self._silent_s = SUSPECT_BEATS * config.beat_s
        self._max_bytes = min(_MAX_BYTES, _PARTS * config.budget.part_bytes or _MAX_BYTES)
        self._max_pairs = min(_MAX_PAIRS, config.budget.part_bytes // _PAIR_BYTES or _MAX_PAIRS)
        self._last_told = 0

    def next_page(self, now: float) -> dict[str, object]:
        """The fields `notes` and `noted` of a status. Each page goes on where the last stopped."""
        notes = sorted(self._all(now), key=lambda note: (note.id <= self._last_told, note.id))
        page, size = list[Note](), 0
        for note in notes:
            size += len(to_json(note)) + 1
            if size > self._max_bytes:
                break
            page.append(note)
        self._last_told = page[-1].id if 0 < len(page) < len(notes) else 0
        return {"notes": tuple(page), "noted": len(notes)}

    def links(self, barrier: Barrier | None) -> LinkCensus | None:
        """None unless some agent listens. A link is direct if both its ends say so."""
        entries = self._attendance.entries
        if not (barrier and any(entry.profile.listens for entry in entries.values())):
            return None
        linked = {agent: unpack_ids(entry.direct) for agent, entry in entries.items()}
        direct, relayed = list[tuple[int, int]](), list[tuple[int, int]]()
        for place, agent in enumerate(barrier.members, 1):
            for other in sorted(other for other in barrier.partners(place) if other > agent):
                is_direct = other in linked.get(agent, ()) and agent in linked.get(other, ())
                (direct if is_direct else relayed).append((agent, other))
        return LinkCensus(
            direct=len(direct),
            relayed=len(relayed),
            direct_pairs=direct[: self._max_pairs],
            relayed_pairs=relayed[: self._max_pairs],
        )

    def _all(self, now: float) -> list[Note]:
        names, odd = self._attendance.names, set(self._attendance.odd_in_form())
        notes = [
            Note(id=agent, name=names.get(agent), heard_s=round(now - heard_at, 1))
            for agent, heard_at in self._attendance.departed.items()
        ]
        for agent, entry in self._attendance.entries.items():
            name, heard_s, age_s = names.get(agent), now - entry.heard_at, entry.report.age_s
            reason = _ODD if agent in odd else entry.report.excuse if entry.report.aside else None
            if name or reason or age_s is not None or heard_s > self._silent_s:
                age_s = None if age_s is None else round(age_s + heard_s, 1)
                notes.append(
                    Note(id=agent, name=name, heard_s=round(heard_s, 1), age_s=age_s, reason=reason)
                )
        return notes
