"""How a ring is to average: from keywords first, then RINGAVG_* variables, then `fast`."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..algorithm.schedules import Schedule, checked_schedule
from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..transport.settings import from_environment, switch, whole_number

_RUN = re.compile("([0-9]{1,9})(?:-([0-9]{1,9}))?")


class ScheduleChoice(NamedTuple):
    schedule: str = "paper"
    topology: str = "ring"
    coloring: Sequence[int] | None = None
    barrier: str = "round"

    def for_size(self, size: int) -> Schedule:
        return checked_schedule(size, self.schedule, self.coloring, self.topology)


_FAST = ScheduleChoice("auto", "grid", None, "final")


def schedule_choice(
    schedule: str | None = None,
    topology: str | None = None,
    coloring: Sequence[int] | None = None,
    barrier: str | None = None,
    fast: bool | None = None,
) -> ScheduleChoice:
    usual = _FAST if switch(fast, "fast") else ScheduleChoice()
    return ScheduleChoice(
        (from_environment("schedule") or usual.schedule) if schedule is None else schedule,
        (from_environment("topology") or usual.topology) if topology is None else topology,
        parse_coloring(from_environment("coloring")) if coloring is None else coloring,
        (from_environment("barrier") or usual.barrier) if barrier is None else barrier,
    )


def checked_members(size: object, members: object) -> int | tuple[int, ...]:
    """The ring's ids, or how many there are from 1 on. Either keyword beats both variables."""
    if size is None and members is None:
        size, members = from_environment("size"), from_environment("members")
    count = None if size is None else whole_number(size, "size")
    if members is None:
        if count is None:
            raise InputError("the ring has no size; give one, or set RINGAVG_SIZE", field="size")
        return count
    ids = parse_ids(members)
    if count not in (None, len(ids)):
        raise InputError(
            f"--members names {len(ids)} agents, but --size is {count}; give only one of the two",
            field="members",
        )
    return ids


def parse_ids(given: object) -> tuple[int, ...]:
    """From text such as "1-2,4-6", or from whole numbers, in any order."""
    items = given.split(",") if isinstance(given, str) else given
    ids: set[int] = set()
    for item in items if isinstance(items, Iterable) else ():
        match = _RUN.fullmatch(str(item).strip())
        run = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not run or run[0] < 1 or run[-1] > MAX_AGENTS or not ids.isdisjoint(run):
            ids.clear()
            break
        ids.update(run)
    if not ids:
        raise InputError(
            f"bad members {printable(repr(given), 60)}: write --members like 1-2,4-6, with each id "
            f"once, from 1 to {MAX_AGENTS:,}",
            field="members",
        )
    return tuple(sorted(ids))


def checked_grace(given: Any, min_agents: int | None) -> float | None:
    if (value := from_environment("grace") if given is None else given) is None:
        return None
    try:
        grace_s = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        grace_s = math.nan
    if not 0 <= grace_s < math.inf:
        shown = printable(str(value), 60)
        message = f"--grace must be a finite number of seconds, 0 or more, not {shown}"
        raise InputError(message, field="grace")
    if min_agents is None:
        raise InputError(
            "--grace leaves late agents out, so it needs --min-agents: the fewest with whom a turn "
            "may go on",
            field="grace",
        )
    return grace_s


def parse_coloring(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(color) for color in text.split(",")]
    except ValueError:
        raise InputError(
            f"bad colouring '{printable(text or '', 60)}': write --coloring like 1,2,3"
        ) from None
