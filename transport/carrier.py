"""A carrier gets bytes to a member. It knows nothing of rounds or verdicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..protocol.errors import RingError
from ..protocol.machine import LinksWanted, Shortcut


class Listener(NamedTuple):
    """Whom a carrier tells what happens."""

    # Called with the sender's address and the bytes.
    on_message: Callable[[int, bytes], None]
    # Called whenever the carrier starts to work, so that what it dropped can be sent again.
    on_connect: Callable[[], None]
    # Called if it will never work again.
    on_failure: Callable[[RingError], None]
    # Called with a member's address and True once a direct link is made, or False if it fails.
    on_link: Callable[[int, bool], None]


class Carrier(ABC):
    """It may lose, repeat, delay and reorder messages, but must name their true sender."""

    @abstractmethod
    async def open(self) -> None:
        """Raises a RingError if it cannot be made to work in time."""

    @abstractmethod
    def send(self, messages: list[tuple[int, bytes]]) -> None:
        """Send each to its address, without waiting."""

    def keep_links(self, wanted: LinksWanted) -> None:  # noqa: B027
        """Reach these members directly, and no others, if this carrier can."""

    def send_shortcut(self, shortcut: Shortcut) -> None:  # noqa: B027
        """A machine asks for this only while it has been told that those links are up."""

    @abstractmethod
    def outage(self, waited_s: float) -> RingError | None:
        """The error to give for a silence of `waited_s`, if the carrier is down right now."""

    @abstractmethod
    async def close(self) -> None: ...
