"""A plan says who trades what in each round, and how it is combined.

It knows nothing of messages or faults. Members stand at places 1..m, whatever their ids. An agent
asks the plan for its move in each round, sends what its seats offer for that move, and has them
absorb what the partner sent. A new way to average is a new subclass of both classes.
"""

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import Any, Protocol

from msgspec import Struct
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate, Floats


class Move(Struct, frozen=True):
    """An agent's exchange in one round, with the member at the place `partner`.

    In algorithm/, a step is the paper's step k, or its like in another plan, and never a pass of a
    user's loop. The partner's move has the same step.
    """

    partner: int
    step: int
    seat: int = 0


class Rounds(Protocol):
    """As much of a plan as an agent needs to go through it."""

    @property
    def rounds(self) -> int: ...

    def move(self, place: int, round: int) -> Move | None: ...

    def __hash__(self) -> int: ...


class Trader(ABC):
    """What one agent gives and takes in its exchanges."""

    # It can make an offer before it has absorbed this many of the rounds just before that one.
    lead = 0

    @abstractmethod
    def offer(self, move: Move) -> Bytes:
        """What the partner needs. It is never empty, and never changes: it may be sent again."""

    @abstractmethod
    def max_bytes(self, move: Move) -> int:
        """The most that the partner can rightly offer."""

    def room(self, move: Move, size: int) -> memoryview | None:
        """Where the partner's `size` bytes are best received, if that saves a copy."""
        return None

    def note_progress(self, move: Move, received: memoryview) -> None:  # noqa: B027
        """`received` is the start of a long offer that is still arriving. Work may begin on it."""

    @abstractmethod
    def absorb(self, move: Move, received: Bytes) -> None:
        """Raises ValueError, and changes nothing, if `received` is not what the move calls for."""

    def copy_seats(self) -> None:  # noqa: B027
        """Go on from copies of whatever it holds in its caller's arrays."""


class Seats(Trader):
    """What one agent holds during one average."""

    @abstractmethod
    def answers(self, count: int) -> list[Floats]:
        """What each seat would answer if asked now, for a value of `count` numbers."""

    @abstractmethod
    def outcome(self) -> Estimate:
        """Once, after the last round: the estimate of all inputs. It is the caller's to keep."""

    def finish_in(self, lanes: NDArray[Any]) -> None:
        """Before the first round: it may work in these lanes, and leave its outcome there."""


class Relay(Trader):
    """Passes each move on to other seats."""

    @abstractmethod
    def _route(self, move: Move) -> tuple[Seats, Move]:
        """The seats that take this move, and the move as they number it."""

    def offer(self, move: Move) -> Bytes:
        seats, own = self._route(move)
        return seats.offer(own)

    def max_bytes(self, move: Move) -> int:
        seats, own = self._route(move)
        return seats.max_bytes(own)

    def room(self, move: Move, size: int) -> memoryview | None:
        seats, own = self._route(move)
        return seats.room(own, size)

    def absorb(self, move: Move, received: Bytes) -> None:
        seats, own = self._route(move)
        seats.absorb(own, received)


class Plan(ABC):
    size: int
    rounds: int
    # Whether its seats cut an estimate into pieces.
    is_sliced = False
    # Whether some agent sends all its lanes in one offer. If not, none sends more than half.
    has_whole_offers = True

    @abstractmethod
    def move(self, place: int, round: int) -> Move | None:
        """None for an agent with no partner in that round. With one partner, steps only rise."""

    @abstractmethod
    def weight(self, step: int) -> Fraction:
        """The share that a seat takes from its partner in that step."""

    def partners(self, place: int) -> set[int]:
        moves = (self.move(place, round) for round in range(1, self.rounds + 1))
        return {move.partner for move in moves if move}

    @abstractmethod
    def seats(self, place: int, start: Estimate, arithmetic: Arithmetic) -> Seats: ...

    def seats_at(self, place: int) -> int:
        """How many answers this place's seats give."""
        return 1

    def exchanges(self, round: int) -> list[tuple[int, int, int]]:
        """Every (place, partner, step) of one round, each pair once."""
        moves = ((place, self.move(place, round)) for place in range(1, self.size + 1))
        return [(place, m.partner, m.step) for place, m in moves if m and place < m.partner]
