"""What the two state machines share. Bytes and ticks go in; bytes and notices come out."""

from abc import ABC, abstractmethod
from enum import Enum, auto

from .errors import RingError
from .messages import Message
from .topics import Topics
from .wire import Envelope, Rejected, decode, encode

# How long the holder of an id has to answer before a newer process may take its place.
GRACE_S = 1.0
# How long a process that is done stays for the sake of the others.
LINGER_S = 2.0

_MAX_CHALLENGERS = 4
_MAX_BEAT_S = 3.0
_MAX_TICK_S = 0.5


def beat_interval(timeout_s: float, size: int) -> float:
    """Ten heartbeats fit in a timeout, so that loss alone does not look like silence.

    They are rarer in a large ring, where they alone could keep a slow broker busy.
    """
    return min(timeout_s / 10, max(1.0, size / 128), _MAX_BEAT_S)


def first_retry(size: int, beat_s: float) -> float:
    """Longer in a larger ring, whose healthy rounds take longer: haste would add to the load."""
    return min(beat_s, 0.1 + 0.004 * size)


def tick_interval(size: int, beat_s: float) -> float:
    return min(first_retry(size, beat_s) / 2, _MAX_TICK_S)


class Machine(ABC):
    """The driver empties `outbox` and `notices` after each call, and ticks every `tick_s`."""

    tick_s: float

    def __init__(self, address: int, incarnation: str, topics: Topics, now: float) -> None:
        self.address = address
        self.incarnation = incarnation
        self.topics = topics
        self.outbox: list[tuple[str, bytes]] = []
        self.notices: list[str] = []
        self.error: RingError | None = None
        self.now = now
        self._stamp = 0

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        sender = self.topics.sender(topic, self.address)
        if sender is None:
            return
        self.now = now
        try:
            message = decode(payload)
        except Rejected as rejected:
            if rejected.foreign:
                self._on_foreign(sender, rejected.foreign)
        else:
            self._on_message(sender, message)

    def send(self, receiver: int, message: Message) -> None:
        self.outbox.append((self.topics.between(self.address, receiver), encode(message)))

    def stamp(self) -> int:
        self._stamp = max(self._stamp + 1, int(self.now * 1e6))
        return self._stamp

    @abstractmethod
    def connected(self, now: float) -> None:
        """The broker can be reached, for the first time or again."""

    @abstractmethod
    def tick(self, now: float) -> None: ...

    @abstractmethod
    def _on_message(self, sender: int, message: Message) -> None: ...

    @abstractmethod
    def _on_foreign(self, sender: int, envelope: Envelope) -> None: ...


class Ruling(Enum):
    WAIT = auto()
    REFUSE = auto()
    REPLACE = auto()


class Contest:
    """Tells a restarted process from a second live one, and both from a stale message.

    The holder keeps its place by echoing a stamp from after the challenger appeared. Failing
    that, the challenger gets it by echoing a stamp from `GRACE_S` later, which no replay can do.
    """

    def __init__(self) -> None:
        self.proof = 0
        self._since: dict[str, int] = {}

    def rule(self, challenger: str, echo: int, stamp: int) -> Ruling:
        since = self._since.setdefault(challenger, stamp)
        if len(self._since) > _MAX_CHALLENGERS:
            del self._since[next(iter(self._since))]
        if self.proof >= since:
            self._since.pop(challenger, None)
            return Ruling.REFUSE
        return Ruling.REPLACE if echo >= since + GRACE_S * 1e6 else Ruling.WAIT

    def undecided(self, now: float) -> list[str]:
        """The challengers for whose sake the holder should be asked to answer."""
        if not self._since:
            return []
        oldest = max(self.proof, (now - 5 * GRACE_S) * 1e6)
        return [challenger for challenger, since in self._since.items() if since > oldest]
