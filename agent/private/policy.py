"""What a private agent demands of a ring."""

from collections.abc import Mapping
from typing import NamedTuple


class PrivacyPolicy(NamedTuple):
    colluders: int = 1
    # Its own Ed25519 private key, and every agent's public one. It has both or neither.
    identity: bytes | None = None
    roster: Mapping[int, bytes] | None = None
    min_agents: int | None = None
    shares_result: bool = False

    @property
    def minimum(self) -> int:
        """The fewest members that its owner has asked for, or 0. No laxer member is accepted."""
        return self.min_agents or len(self.roster or ())

    @property
    def needed(self) -> int:
        """The fewest members with whom it will average."""
        return max(self.colluders + 2, self.minimum)
