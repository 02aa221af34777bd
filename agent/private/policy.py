"""What a private agent demands of a ring."""

from collections.abc import Mapping
from typing import NamedTuple

from ...protocol.groups import fewest_private


class PrivacyPolicy(NamedTuple):
    colluders: int = 1
    # Its own Ed25519 private key, and every agent's public one. It has both or neither.
    identity: bytes | None = None
    roster: Mapping[int, bytes] | None = None
    min_agents: int | None = None
    shares_result: bool = False
    given_group_size: int | None = None

    @property
    def minimum(self) -> int:
        """The fewest members that its owner has asked for, or 0. No laxer member is accepted."""
        return self.min_agents or len(self.roster or ())

    @property
    def needed(self) -> int:
        """The fewest members with whom it will average."""
        return max(fewest_private(self.colluders), self.minimum)

    @property
    def needs_all(self) -> bool:
        return self.roster is not None and self.needed >= len(self.roster)

    @property
    def group_size(self) -> int:
        return self.given_group_size or fewest_private(self.colluders)
