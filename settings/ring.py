"""The settings of a whole ring, for the commands that start or deploy all its members."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import model_validator

from ..protocol.errors import InputError
from ..protocol.groups import fewest_private
from .agent import SharedAgentSettings
from .connection import ONLY_FOR_BROKERS, TLS_FILES, BrokerSettings
from .coordinator import AbsenceSettings, AveragingSettings
from .model import About, Keywords

_OF_A_BROKER = (*ONLY_FOR_BROKERS, *TLS_FILES)


class RingSettings(AveragingSettings, SharedAgentSettings):
    links: Annotated[
        Literal["broker", "direct", "mesh"] | None,
        About("How partners reach each other. Default: broker."),
    ] = None

    @property
    def is_mesh(self) -> bool:
        return self.links == "mesh"

    @property
    def is_direct(self) -> bool:
        return self.links == "direct"

    def check_enough_for_privacy(self, size: int, min_agents: int | None = None) -> None:
        least = fewest_private(self.colluders)
        if self.private and (fewest := min_agents or size) < least:
            cure = "add agents" if size < least else "raise --min-agents"
            cure += ", or lower --colluders" if self.colluders > 1 else ""
            raise InputError(
                f"this private ring needs {least} agents, not {fewest}: among fewer, "
                f"the result itself gives an input away; {cure}"
            )


class RunSettings(RingSettings, BrokerSettings):
    """A ring on this machine."""

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        """On an embedded broker or a mesh, a login in the variables is for some other ring."""
        ignored, found = super().ignored_variables(given, texts), {**texts, **given}
        if found.get("links") == "mesh":
            return ignored.union(_OF_A_BROKER)
        return ignored if "broker" in found else ignored | {*_OF_A_BROKER} - {"client_id"}

    @property
    def is_direct(self) -> bool:
        return super().is_direct or (self.fast and self.links is None)

    @model_validator(mode="after")
    def _check_own_mesh(self) -> Self:
        for stray in filter(self.is_set, _OF_A_BROKER if self.is_mesh else ()):
            raise InputError(
                "--links mesh makes a mesh of its own on this machine; leave out "
                + self.flag(stray),
                field=stray,
            )
        return self


class LaunchSettings(AbsenceSettings, RunSettings):
    """A ring on this machine that may go on without some of its agents."""

    state_dir: Annotated[
        Path | None, About("Give each copy a state folder inside this one.", "DIR")
    ] = None

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        ignored = super().ignored_variables(given, texts)
        return ignored if "min_agents" in given else ignored | {"min_agents", "grace"}
