"""From the schedule and topology that a user names to a plan."""

from collections.abc import Mapping, Sequence
from typing import Literal

from ..protocol.errors import InputError
from ..protocol.specs import ScheduleName, Topology
from .grid import GridPlan
from .plan import Plan
from .ring import RingPlan
from .sliced import SlicedPlan

# From this many lanes "auto" slices: bytes then cost more than the rounds that slicing adds.
# Python's integers, which exact and private averages use, are far slower and wider than floats.
# A value that is exact by default is never sliced, even with a weight for each of its numbers.
SLICED_FROM = 16_384
INTEGERS_SLICED_FROM = 513


class Schedule:
    """One plan for small values and one for large. They differ only under "auto".

    There the large plan begins with all the pairings by which the small one joins up the ring. So
    agents that choose differently, because their values differ, still meet and find that out.
    """

    def __init__(
        self,
        size: int,
        name: ScheduleName = "paper",
        topology: Topology = "ring",
        colors: Mapping[int, int] | None = None,
    ) -> None:
        self.size, self.name, self.topology = size, name, topology
        pairings: Literal["paper", "fastest"] = "paper" if name == "paper" else "fastest"
        self.ring = RingPlan(size, pairings, colors)
        self._sliced_ring = SlicedPlan(size, pairings, colors)
        whole: Plan = self.ring
        sliced: Plan = self._sliced_ring
        # For six agents the ring itself is quicker than a grid of four with two guests.
        if topology == "grid" and GridPlan(size).rounds <= whole.rounds:
            whole, sliced = GridPlan(size), GridPlan(size, is_sliced=True)
        self.small = sliced if name == "sliced" else whole
        self.large = sliced if name in ("sliced", "auto") else whole

    def plan(self, lanes: int, is_in_integers: bool = False) -> Plan:
        least = INTEGERS_SLICED_FROM if is_in_integers else SLICED_FROM
        return self.large if lanes >= least else self.small

    def plan_with_equal_bits(self, lanes: int) -> Plan:
        """Under the paper's rule each agent rounds in its own way, so this slices instead."""
        return self._sliced_ring if (plan := self.plan(lanes)) is self.ring else plan


def checked_schedule(
    size: int,
    name: ScheduleName,
    coloring: Sequence[int] | None = None,
    topology: Topology = "ring",
) -> Schedule:
    """Build the schedule that a user asked for, or say what is wrong with the request."""
    if not isinstance(size, int) or size < 1:
        raise InputError(f"a ring needs a whole number of agents, at least 1, not {size!r}")
    colors = None
    if coloring is not None:
        is_papers = topology == "ring" and name in ("paper", "fastest")
        if is_papers and size % 2 == 1 and size > 1 and name == "paper":
            colors = _checked_colors(size, coloring)
        elif not (is_papers and size % 2 == 0 and list(coloring) == [1, 2] * (size // 2)):
            raise InputError(
                "only the paper's schedule on an odd ring of 3 or more has a choice of colouring; "
                "leave out --coloring"
            )
    return Schedule(size, name, topology, colors)


def _checked_colors(size: int, coloring: Sequence[int]) -> dict[int, int]:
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
    return {link: int(color) for link, color in enumerate(coloring, 1)}
