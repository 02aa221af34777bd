"""The settings of an agent."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.fields import MAX_COLLUDERS, MAX_NAME_LENGTH
from ..protocol.groups import fewest_private
from ..protocol.specs import Precision
from ..values.limits import MAX_BOUND, MIN_BOUND
from .addresses import checked_address
from .connection import ConnectionSettings
from .model import About, Settings, check_printable

AgentId = Annotated[
    int | None,
    Field(ge=1, le=MAX_AGENTS),
    About("The agent's place on the ring.", "I", f"a whole number from 1 to {MAX_AGENTS:,}"),
]
Name = Annotated[
    str | None,
    Field(min_length=1, max_length=MAX_NAME_LENGTH),
    AfterValidator(check_printable),
    About(
        "A label for status and the dashboard.",
        "TEXT",
        f"1 to {MAX_NAME_LENGTH} printable characters",
    ),
]
GroupSize = Annotated[
    int | None,
    Field(ge=1, le=MAX_AGENTS),
    About(
        "Private agents come and go only in fixed groups of G. Default: colluders + 2. With 1, "
        "anyone may be left out, and the members then learn a late agent's input from two results.",
        "G",
        f"a whole number from 1 to {MAX_AGENTS:,}",
    ),
]
UsualPrecision = Annotated[Precision | None, About("How numbers travel, as floats.")]


class SharedAgentSettings(Settings):
    """What is the same at every agent of a ring. `run`, `launch` and `deploy` pass it on."""

    private: Annotated[bool, About("Hide every input, and hide results from the hub.")] = False
    colluders: Annotated[
        int,
        Field(ge=1, le=MAX_COLLUDERS),
        About(
            "With --private: how many agents may side with the hub.",
            "T",
            f"from 1 to {MAX_COLLUDERS}",
        ),
    ] = 1
    group_size: GroupSize = None
    share_result: Annotated[bool, About("With --private: tell the coordinator the results.")] = (
        False
    )
    bound: Annotated[
        float | None,
        Field(ge=MIN_BOUND, le=MAX_BOUND),
        About(
            "The largest magnitude of any input; large private ones need it.",
            "B",
            f"a number from {MIN_BOUND:g} to {MAX_BOUND:g}",
        ),
    ] = None

    @model_validator(mode="after")
    def _check_privacy(self) -> Self:
        if self.is_set("colluders"):
            self.check_is_private("colluders")
        if self.is_given("share_result") and self.share_result:
            self.check_is_private("share_result")
        if self.is_given("group_size"):
            self.check_is_private("group_size")
        if self.private and 1 < (self.group_size or 1) < (least := fewest_private(self.colluders)):
            raise InputError(
                f"with --colluders {self.colluders}, a group hides its inputs only if it has "
                f"{least} agents; raise {self.source('group_size')}, or give 1 for no groups",
                field="group_size",
            )
        return self

    def check_is_private(self, name: str) -> None:
        """An owner who has set `name` must not be left thinking that the agent is private."""
        if not self.private:
            raise InputError(f"{self.source(name)} goes with --private; add that", field=name)


class AgentSettings(SharedAgentSettings, ConnectionSettings):
    id: AgentId = None
    name: Name = None
    listen: Annotated[
        str | None, About("Trade with partners directly, on this TCP port.", "HOST:PORT")
    ] = None
    advertise: Annotated[
        str | None, About("What partners should dial, if not --listen.", "HOST:PORT")
    ] = None
    identity: Annotated[
        Path | None, About("With --private: its own file from `ringavg keygen`.", "FILE")
    ] = None
    roster: Annotated[
        Path | None, About("With --private: every agent's line from `ringavg keygen`.", "FILE")
    ] = None
    min_agents: Annotated[
        int | None, About("With --private: the fewest members. Default: the roster.", "K")
    ] = None
    forever: Annotated[
        bool, About("Never give up on the hub, and join the next job when one ends.")
    ] = False
    state_dir: Annotated[
        Path | None, About("Keep named turns and a loop's state here, through power cuts.", "DIR")
    ] = None
    launched_as: Annotated[
        str | None, About("Set by launch: the ring's name in its state folders.", has_flag=False)
    ] = None
    precision: UsualPrecision = None
    size: Annotated[
        int | None, About("The ring's size, until the coordinator is heard.", has_flag=False)
    ] = None

    @property
    def own_folder(self) -> tuple[Path, str] | None:
        """Its state folder, and the ring's name there. Launched copies share one `state_dir`."""
        if self.state_dir and self.launched_as:
            return self.state_dir / f"agent-{self.id}", self.launched_as
        return (self.state_dir, self.ring) if self.state_dir else None

    @model_validator(mode="after")
    def _check_port(self) -> Self:
        if self.listen is not None and self.is_mesh:
            message = "on a mesh, partners need no --listen: their links are the mesh; leave it out"
            raise InputError(message, field="listen")
        if self.advertise is None:
            return self
        if (there := checked_address(self.advertise, "--advertise", "advertise")).is_wildcard:
            message = f"nobody can dial {there}; give --advertise a name or address of this machine"
            raise InputError(message, field="advertise")
        if self.listen is None:
            raise InputError("--advertise goes with --listen; give both", field="advertise")
        return self

    @model_validator(mode="after")
    def _check_roster(self) -> Self:
        for name in filter(self.is_set, ("identity", "roster")):
            self.check_is_private(name)
        if self.is_given("min_agents"):  # The variable may be meant for the coordinator.
            self.check_is_private("min_agents")
        if (self.identity is None) != (self.roster is None):
            raise InputError("--identity and --roster go together; give both", field="roster")
        least = fewest_private(self.colluders)
        if self.private and self.min_agents is not None and self.min_agents < least:
            raise InputError(
                f"with --colluders {self.colluders} a private ring needs {least} "
                f"members, so --min-agents {self.min_agents} is too few",
                field="min_agents",
            )
        return self
