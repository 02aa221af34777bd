"""What the two state machines share. Bytes and ticks go in; bytes and log lines come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Generic, Literal, TypeVar

from .addresses import Routes
from .errors import RingError
from .messages import Message
from .wire import Envelope, Rejected, decode, encode

Level = Literal["DEBUG", "INFO", "WARNING"]
Log = Callable[[str, Level], None]
P = TypeVar("P", bound=Enum)
E = TypeVar("E", bound=Enum)


class Machine(ABC):
    """The driver empties `outbox` and `logged` after each call, and ticks `tick_s` after a tick."""

    tick_s: float

    def __init__(self, address: int, incarnation: str, routes: Routes, now: float) -> None:
        self.address = address
        self.incarnation = incarnation
        self.routes = routes
        self.outbox: list[tuple[int, bytes]] = []
        self.logged: list[tuple[Level, str]] = []
        self.error: RingError | None = None
        # The members to which the carrier should keep direct links.
        self.wanted_links: frozenset[int] = frozenset()
        self.now = now
        self._stamp = 0

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self.now = now
        try:
            message = decode(payload)
        except Rejected as rejected:
            if rejected.foreign:
                self._on_foreign(sender, rejected.foreign)
        else:
            self._on_message(sender, message)

    def send(self, receiver: int, message: Message) -> None:
        self.outbox.append((receiver, encode(message)))

    def log(self, line: str, level: Level = "INFO") -> None:
        self.logged.append((level, line))

    def stamp(self) -> int:
        self._stamp = max(self._stamp + 1, int(self.now * 1e6))
        return self._stamp

    @abstractmethod
    def connected(self, now: float) -> None:
        """The carrier works, for the first time or again."""

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        """One of `wanted_links` has been made, or else has failed. Until then, messages wait."""
        self.now = now

    @abstractmethod
    def tick(self, paused_s: float, now: float) -> None:
        """`paused_s` is the time since the last tick that `now` leaves out."""

    @abstractmethod
    def _on_message(self, sender: int, message: Message) -> None: ...

    @abstractmethod
    def _on_foreign(self, sender: int, envelope: Envelope) -> None:
        """A message of another protocol version has come."""


class Phases(Generic[P, E]):
    """A machine's phase. It starts at the table's first, and changes only as the table says."""

    def __init__(self, table: Mapping[P, Mapping[E, P]], machine: Machine) -> None:
        self._table = table
        self._machine = machine
        self.current = next(iter(table))

    def fire(self, event: E) -> None:
        before, self.current = self.current, self._table[self.current][event]
        who = f"agent {self._machine.address}" if self._machine.address else "coordinator"
        self._machine.log(f"{who}: {before.name} -> {self.current.name} ({event.value})", "DEBUG")
