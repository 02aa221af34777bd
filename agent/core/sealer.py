"""The seam for privacy: everything that enters or leaves an agent passes through its sealer."""

from ...protocol.messages import Profile, Report, Welcome
from .average import CurrentAverage
from .departure import Departure
from .epoch import Epoch


class Sealer:
    """That of a plain agent, which lets all pass. agent/private has the other."""

    def renew(self) -> None:
        """The agent has become a new incarnation."""

    def profile(self, profile: Profile) -> Profile:
        return profile

    def enter(self, welcome: Welcome, number: int) -> Epoch:
        """Raises RefusedError if the agent, now at average `number`, must not take part."""
        return Epoch(welcome)

    def seal(self, peer: int, payload: bytes) -> bytes:
        return payload

    def open(self, peer: int, payload: bytes) -> bytes | None:
        return payload

    def check_partner(self, peer: int, number: int) -> None:
        """Raises RefusedError if this awaited partner's messages keep failing to open."""

    def take_early(self) -> list[tuple[int, bytes]]:
        """The messages that could not be opened before this epoch, with their senders."""
        return []

    def disclose(
        self, report: Report, average: CurrentAverage, departure: Departure | None
    ) -> Report:
        """What the coordinator may see."""
        return report
