"""How a ring is to average: from keywords first, then RINGAVG_* variables, then `fast`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..algorithm.schedules import Schedule, checked_schedule
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..transport.settings import from_environment, switch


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
