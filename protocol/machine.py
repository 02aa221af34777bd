"""What the two state machines share: events go in through methods, and one `Output` comes out.

A machine has no public field. Its parts share a `Context`, which knows who and when it is, and
collects what they send and tell until the driver takes it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum
from typing import Generic, Literal, NamedTuple, TypeVar

from msgspec import Struct

from .addresses import Routes
from .errors import RingError
from .messages import Message
from .wire import Envelope, Rejected, decode, encode

Level = Literal["DEBUG", "INFO", "WARNING"]
P = TypeVar("P", bound=Enum)
E = TypeVar("E", bound=Enum)


class Logged(NamedTuple):
    level: Level
    line: str


class LinksWanted(NamedTuple):
    """The carrier should keep direct links to these members, and to no others."""

    peers: frozenset[int]
    # A link between a coordinator and an agent is made only with this incarnation of the former.
    coordinator: str | None = None


class Shortcut(Struct):
    """Send this on the links between the coordinator and agents, to these ends, or else lose it."""

    receivers: tuple[int, ...]
    payload: bytes


class Failed(NamedTuple):
    error: RingError


class Stopped:
    """Nobody needs this machine any more."""


class Output(Struct):
    # Each with the address of its receiver.
    messages: list[tuple[int, bytes]]
    # For the machine's owner: the events above, and those that the machine's package exports.
    events: list[object]
    # When to call `tick`. Any event may change that.
    tick_at: float


class Context:
    def __init__(self, address: int, incarnation: str, routes: Routes, now: float) -> None:
        self.address = address
        self.incarnation = incarnation
        self.routes = routes
        self.now = self.tick_at = now
        self.messages: list[tuple[int, bytes]] = []
        self.events: list[object] = []
        self._stamp = 0
        self._warned: set[str] = set()

    def send(self, receiver: int, message: Message) -> None:
        self.messages.append((receiver, encode(message)))

    def tell(self, event: object) -> None:
        self.events.append(event)

    def log(self, line: str, level: Level = "INFO") -> None:
        self.tell(Logged(level, line))

    def warn_once(self, line: str, subject: str | None = None) -> None:
        """A repeat is dropped. With a `subject`, later lines on it are logged as information."""
        if (subject or line) not in self._warned:
            self._warned.add(subject or line)
            self.log(line, "WARNING")
        elif subject:
            self.log(line)

    def stamp(self) -> int:
        self._stamp = max(self._stamp + 1, int(self.now * 1e6))
        return self._stamp


class Machine(ABC):
    """Each event is a method whose last argument is the time. Call `take_output` after it."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def take_output(self) -> Output:
        context = self._context
        output = Output(context.messages, context.events, context.tick_at)
        context.messages, context.events = [], []
        return output

    @abstractmethod
    def receive(self, sender: int, payload: bytes, now: float) -> None: ...

    @abstractmethod
    def connected(self, now: float) -> None:
        """The carrier works, for the first time or again."""

    def linked(self, peer: int, is_direct: bool, now: float) -> None:  # noqa: B027
        """A wanted link has been made, or else has failed. Until then, partners' messages wait."""

    @abstractmethod
    def tick(self, paused_s: float, now: float) -> None:
        """`paused_s` is how long the process was frozen since the last tick. `now` skips that."""

    @abstractmethod
    def abort(self, reason: str, now: float) -> None:
        """The process cannot go on. Tell the others not to wait for it."""

    def _read(self, sender: int, payload: bytes) -> None:
        try:
            message = decode(payload)
        except Rejected as rejected:
            if rejected.envelope:
                self._on_other_version(sender, rejected.envelope)
        else:
            self._on_message(sender, message)

    @abstractmethod
    def _on_message(self, sender: int, message: Message) -> None: ...

    @abstractmethod
    def _on_other_version(self, sender: int, envelope: Envelope) -> None: ...


class Phases(Generic[P, E]):
    """A machine's phase. It starts at the table's first, and changes only as the table says."""

    def __init__(self, table: Mapping[P, Mapping[E, P]], context: Context) -> None:
        self._table = table
        self._context = context
        self.current = next(iter(table))

    def fire(self, event: E) -> None:
        before, self.current = self.current, self._table[self.current][event]
        who = f"agent {self._context.address}" if self._context.address else "coordinator"
        self._context.log(f"{who}: {before.name} -> {self.current.name} ({event.value})", "DEBUG")
