"""The coordinator's part in a private ring: it keeps the two kinds apart, and hands out keys."""

from collections.abc import Mapping

from ...algorithm.masks import mask_partners
from ...algorithm.schedules import Schedule
from ...protocol.errors import InputError, RefusedError, RingError
from ...protocol.messages import SignedKey
from ...protocol.text import name_agents
from .attendance import Entry
from .barrier import Barrier
from .config import RingConfig

_KEY_BYTES = 240
# Of a message's seven parts, those that a welcome has free.
_FREE_PARTS = 4


def colluders_among(entries: Mapping[int, Entry]) -> int:
    """The most that any of them guards against, or 0 if none is private."""
    return max(entry.profile.colluders for entry in entries.values())


def privacy_objection(
    entries: Mapping[int, Entry], config: RingConfig
) -> tuple[list[int], RingError] | None:
    """Why these agents cannot form one ring, with those to send away. With none, it must end."""
    private = [agent for agent, entry in entries.items() if entry.profile.key]
    plain = [agent for agent, entry in entries.items() if not entry.profile.key]
    if private and plain:
        kinds = {bool(entry.profile.key) for entry in entries.values() if entry.report.past}
        # A ring that is under way keeps its kind.
        away = [] if len(kinds) != 1 else plain if True in kinds else private
        return away, RefusedError(
            f"--private is set at {name_agents(private)} but not at {name_agents(plain)}; every "
            "agent of a ring must have it, or none",
            agents=tuple(away or plain),
            field="private",
        )
    room = _FREE_PARTS * config.budget.part_bytes // _KEY_BYTES
    schedule, colluders = config.schedule(len(entries)), colluders_among(entries)
    places = range(1, len(entries) + 1) if private and room else ()
    if any(len(_peers(place, schedule, colluders)) > room for place in places):
        return [], InputError(
            "--max-message-bytes leaves too little room for the keys of this private ring; raise "
            "it, or lower --colluders",
            field="max_message_bytes",
        )
    return None


def keys_for(place: int, barrier: Barrier, entries: Mapping[int, Entry]) -> list[SignedKey]:
    """The keys of all with whom the member at this place trades or shares a mask."""
    if not barrier.colluders:
        return []
    places = sorted(_peers(place, barrier.schedule, barrier.colluders))
    return [key for at in places if (key := entries[barrier.members[at - 1]].profile.key)]


def _peers(place: int, schedule: Schedule, colluders: int) -> set[int]:
    return schedule.small.partners(place) | mask_partners(place, schedule.size, colluders)
