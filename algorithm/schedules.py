"""From the schedule that a user names to a plan."""

from collections.abc import Sequence
from typing import get_args

from ..protocol.errors import InputError
from ..protocol.specs import ScheduleName
from .ring import RingPlan


def checked_schedule(size: int, name: str, coloring: Sequence[int] | None) -> RingPlan:
    """Build the schedule that a user asked for, or say what is wrong with the request."""
    if not isinstance(size, int) or size < 1:
        raise InputError(f"a ring needs a whole number of agents, at least 1, not {size!r}")
    if name not in get_args(ScheduleName):
        raise InputError(f"there is no schedule {name!r}; use 'paper' or 'fastest'")
    schedule = RingPlan(size, "paper" if name == "paper" else "fastest")
    if coloring is None:
        return schedule
    if not schedule.doubled:
        if size % 2 == 0 and list(coloring) == [1, 2] * (size // 2):
            return schedule
        raise InputError(
            "only the paper's schedule on an odd ring of 3 or more has a choice of colouring; "
            "leave out --coloring"
        )
    if len(coloring) != size or any(color not in (1, 2, 3) for color in coloring):
        raise InputError(
            f"--coloring needs {size} colours, each 1, 2 or 3: one for each link, from (1, 2) on"
        )
    for place in range(1, size + 1):
        if coloring[place - 1] == coloring[place - 2]:
            raise InputError(
                f"improper colouring: both links of agent {place} have colour "
                f"{coloring[place - 1]}; give neighbouring links different colours"
            )
    return RingPlan(size, "paper", {link: int(c) for link, c in enumerate(coloring, 1)})
