"""Where privacy hooks in: every welcome, report and partner's message passes through a sealer."""

from ...protocol.messages import Profile, Report, Welcome
from .epoch import Epoch
from .record import PrivateRecord


class Sealer:
    """A plain agent's sealer changes nothing. agent/private has the one that does."""

    def renew(self) -> None:
        """The agent has become a new incarnation."""

    def profile(self, profile: Profile) -> Profile:
        return profile

    def enter(self, welcome: Welcome, number: int, sent: PrivateRecord) -> Epoch:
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

    def disclose(self, report: Report, is_own_fault: bool, is_own_reason: bool) -> Report:
        """What the coordinator may see.

        The flags say that the report's fault arose at this agent, and that its reason to leave
        comes from the machine and not from the program.
        """
        return report
