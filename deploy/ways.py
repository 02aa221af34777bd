"""How the deployed ring averages. Only flags count, not the writing shell's variables."""

from dataclasses import dataclass
from typing import Annotated

from ..agent.options import checked_colluders
from ..agent.private.policy import PrivacyPolicy
from ..cli.flags.ring import LocalRingFlags, choice_flag
from ..coordinator.options import parse_coloring
from ..protocol.errors import InputError
from ..values.limits import checked_bound

# Every agent gets the whole roster, so what is written grows with the square of the size.
_MAX_PRIVATE = 1000


@dataclass(frozen=True)
class WayFlags(LocalRingFlags):
    fast: Annotated[
        bool | None,
        choice_flag("Default to auto, grid and final. For direct links, add --links.", "--fast"),
    ] = None

    @property
    def is_direct(self) -> bool:
        return self.links == "direct"

    def check(self, size: int, min_agents: int | None) -> None:
        """What the coordinator or an agent would refuse is refused now."""
        if min_agents is not None and not 1 <= min_agents <= size:
            raise InputError(f"--min-agents must be from 1 to the size, {size}, not {min_agents}")
        if self.coloring is not None:
            self.ways().for_size(size)
        if self.bound is not None:
            checked_bound(self.bound)
        if self.private:
            self._check_private(size, min_agents)
        elif self.colluders is not None or self.share_result:
            stray = "--share-result" if self.share_result else "--colluders"
            raise InputError(f"{stray} goes with --private; add that")

    def _check_private(self, size: int, min_agents: int | None) -> None:
        colluders = 1 if self.colluders is None else checked_colluders(self.colluders)
        fewest, needed = min_agents or size, PrivacyPolicy(colluders).needed
        if fewest < needed:
            cure = "add agents" if size < needed else "raise --min-agents"
            raise InputError(
                f"this private ring needs {needed} agents, not {fewest}: among fewer, the result "
                f"itself gives an input away; {cure}" + ", or lower --colluders" * (colluders > 1)
            )
        if size > _MAX_PRIVATE:
            raise InputError(
                f"deploy writes private rings of up to {_MAX_PRIVATE:,} agents, not {size:,}; use "
                "several rings, or set up each agent with `ringavg keygen`"
            )

    def coordinator_arguments(self) -> list[str]:
        given = {
            "--max-message-bytes": self.max_message_bytes,
            "--schedule": self.schedule,
            "--topology": self.topology,
            "--coloring": ",".join(map(str, parse_coloring(self.coloring) or ())),
            "--barrier": self.barrier,
        }
        words = [word for flag, value in given.items() if value for word in (flag, str(value))]
        return ["coordinator", *words, *["--fast"] * bool(self.fast)]

    def agent_settings(self, identity: str, roster: str) -> dict[str, str]:
        """By keyword, given where a private agent finds its two files.

        They become variables rather than arguments, so that an agent whose command its owner
        replaces is still private.
        """
        settings = {
            "private": self.private and 1,
            "identity": self.private and identity,
            "roster": self.private and roster,
            "colluders": self.colluders,
            "share_result": self.share_result and 1,
            "bound": self.bound,
        }
        return {keyword: str(value) for keyword, value in settings.items() if value}
