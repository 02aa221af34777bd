"""The settings of a coordinator, which decides for its whole ring how it averages."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from ..algorithm.schedules import Schedule, checked_schedule
from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.specs import BarrierMode, ScheduleName, Topology
from .agent import GroupSize
from .connection import ConnectionSettings
from .model import About, Keywords, Settings

_RUN_OF_IDS = re.compile("([0-9]{1,9})(?:-([0-9]{1,9}))?")


def _split(given: object) -> object:
    return given.split(",") if isinstance(given, str) else given


def _ids(given: object) -> list[int]:
    """From text such as "1-2,4-6", or from whole numbers, in any order."""
    ids: set[int] = set()
    for item in items if isinstance(items := _split(given), Iterable) else ():
        match = _RUN_OF_IDS.fullmatch(str(item).strip())
        run = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not run or run[0] < 1 or run[-1] > MAX_AGENTS or not ids.isdisjoint(run):
            raise ValueError
        ids.update(run)
    return sorted(ids)


class ScheduleSettings(Settings):
    """Who trades with whom. `simulate` and `schedule` take these too."""

    fast: Annotated[
        bool,
        About(
            "Default to auto, grid and the final barrier; on run and launch also to direct links."
        ),
    ] = False
    schedule: Annotated[
        ScheduleName,
        About(
            "fastest takes fewer rounds on an odd ring, sliced sends the fewest bytes, and auto "
            "picks one of those by the value's size. Default: paper."
        ),
    ] = Field(default_factory=lambda fields: "auto" if fields.get("fast") else "paper")
    topology: Annotated[Topology, About("grid takes the fewest rounds. Default: ring.")] = Field(
        default_factory=lambda fields: "grid" if fields.get("fast") else "ring"
    )
    coloring: Annotated[
        tuple[int, ...] | None,
        BeforeValidator(_split),
        About(
            "For paper on an odd ring: each link's colour, from (1, 2) on.",
            "1,2,...",
            "a colouring, like 1,2,3",
        ),
    ] = None

    def schedule_for(self, size: int) -> Schedule:
        return checked_schedule(size, self.schedule, self.coloring, self.topology)


class AveragingSettings(ScheduleSettings):
    """How any ring averages. `run`, `launch` and `deploy` pass it on to their coordinator."""

    barrier: Annotated[
        BarrierMode, About("Hold everyone after each round, or only at the end. Default: round.")
    ] = Field(default_factory=lambda fields: "final" if fields.get("fast") else "round")
    max_message_bytes: Annotated[
        int | None, About("Keep every MQTT packet of the ring within N bytes.", "N")
    ] = None


class AbsenceSettings(Settings):
    """When a ring goes on without an agent. `launch` and `deploy hosts` pass it on."""

    min_agents: Annotated[
        int | None, About("Go on without lost agents while at least K remain.", "K")
    ] = None
    grace: Annotated[
        float | None,
        Field(ge=0, allow_inf_nan=False),
        About(
            "With --min-agents: once K have reached a step or named turn, the rest have S seconds.",
            "S",
            "a finite number of seconds, 0 or more",
        ),
    ] = None

    @model_validator(mode="after")
    def _check_grace(self) -> Self:
        if self.grace is not None and self.min_agents is None:
            raise InputError(
                f"{self.source('grace')} leaves late agents out, so it needs --min-agents: the "
                "fewest with whom a turn may go on",
                field="grace",
            )
        return self


class CoordinatorSettings(AbsenceSettings, AveragingSettings, ConnectionSettings):
    size: Annotated[int | None, About("The number of agents.", "M")] = None
    members: Annotated[
        tuple[int, ...] | None,
        Field(min_length=1),
        BeforeValidator(_ids),
        About(
            "In place of --size: the agents' ids, such as 1-2,4-6.",
            "IDS",
            f"ids like 1-2,4-6, each given once, from 1 to {MAX_AGENTS:,}",
        ),
    ] = None
    forever: Annotated[bool, About("Outlive the agents, and wait for new ones.")] = False
    standby: Annotated[bool, About("Wait while another coordinator is alive; then take over.")] = (
        False
    )

    # With none, the coordinator takes that of its private agents.
    group_size: GroupSize = None
    state_dir: Annotated[
        Path | None,
        About("Keep the newest named turn here, for agents that have no state folder.", "DIR"),
    ] = None

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        both = {"size", "members"}
        return super().ignored_variables(given, texts) | (both if both & given.keys() else set())

    @property
    def ring_size(self) -> int:
        return len(self.members) if self.members else self.size or 0

    @model_validator(mode="after")
    def _check_members(self) -> Self:
        if self.size is None and self.members is None:
            message = "the ring has no size; give --size M, or set RINGAVG_SIZE"
            raise InputError(message, field="size")
        if self.size not in (None, self.ring_size):
            raise InputError(
                f"--members names {self.ring_size} agents, but --size is {self.size}; give only "
                "one of the two",
                field="members",
            )
        return self
