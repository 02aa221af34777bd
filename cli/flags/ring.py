"""The flags that say how a ring averages."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from typer import Option

from ...agent.options import bound_from_environment
from ...coordinator.options import ScheduleChoice, parse_coloring, schedule_choice
from ...local.members import checked_links, member_keywords
from ...protocol.specs import BarrierMode, ScheduleName, Topology
from ...values.limits import checked_bound
from .common import MaxMessageBytes, text_flag
from .member import Bound, Colluders, Private, ShareResult

MinAgents = Annotated[
    int | None, text_flag("K", "Go on without lost agents while at least K remain.")
]
Grace = Annotated[
    float | None,
    text_flag("S", "With --min-agents: once K have called a named turn, the rest have S seconds."),
]


def choice_flag(help: str, *names: str) -> Any:
    return Option(*names, help=help, show_default=False)


@dataclass(frozen=True)
class ScheduleFlags:
    schedule: Annotated[
        ScheduleName | None,
        choice_flag(
            "fastest takes fewer rounds on an odd ring, sliced sends the fewest bytes, and auto "
            "picks one of those by the value's size. Default: paper."
        ),
    ] = None
    topology: Annotated[
        Topology | None, choice_flag("grid takes the fewest rounds. Default: ring.")
    ] = None
    coloring: Annotated[
        str | None,
        text_flag("1,2,...", "For paper on an odd ring: each link's colour, from (1, 2) on."),
    ] = None
    fast: Annotated[bool | None, choice_flag("Default to auto and grid.", "--fast")] = None

    def ways(self) -> ScheduleChoice:
        coloring = parse_coloring(self.coloring)
        return schedule_choice(self.schedule, self.topology, coloring, fast=self.fast)


@dataclass(frozen=True)
class CoordinatorFlags(ScheduleFlags):
    barrier: Annotated[
        BarrierMode | None,
        choice_flag("Hold everyone after each round, or only at the end. Default: round."),
    ] = None
    fast: Annotated[
        bool | None,
        choice_flag("Default to auto, grid and final; on run and launch also to direct.", "--fast"),
    ] = None
    max_message_bytes: MaxMessageBytes = None

    def ways(self) -> ScheduleChoice:
        coloring = parse_coloring(self.coloring)
        return schedule_choice(self.schedule, self.topology, coloring, self.barrier, self.fast)

    def keywords(self) -> dict[str, Any]:
        """Those of `Coordinator`."""
        return self.ways()._asdict() | {"max_message_bytes": self.max_message_bytes}


@dataclass(frozen=True)
class LocalRingFlags(CoordinatorFlags):
    """For the commands that start the agents too."""

    links: Annotated[
        Literal["broker", "direct", "mesh"] | None,
        choice_flag("How partners reach each other. Default: broker."),
    ] = None

    private: Private = None
    colluders: Colluders = None
    share_result: ShareResult = None
    bound: Bound = None

    @property
    def is_mesh(self) -> bool:
        return checked_links(self.links, self.fast) == "mesh"

    def checked_bound(self) -> float | None:
        return bound_from_environment() if self.bound is None else checked_bound(self.bound)

    def member_keywords(self, size: int) -> dict[str, Any]:
        """Those of each `Agent`, checked before any is started."""
        privacy = (self.private, self.colluders, self.share_result)
        return member_keywords(size, self.fast, self.links, *privacy)
