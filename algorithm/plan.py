"""A plan says who trades what in each round, and how it is combined.

It knows nothing of messages or faults. Members stand at places 1..m, whatever their ids. An agent
asks the plan for its move in each round, sends what its seats offer for that move, and has them
absorb what the partner sent. A new way to average is a new subclass of both classes.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .arithmetic import Arithmetic, Bytes, Estimate


class Move(NamedTuple):
    """An agent's exchange in one round. Its partner's move has the same step."""

    partner: int
    step: int
    seat: int


class Seats(ABC):
    """What one agent holds during one average. After the last round, `estimates[0]` is whole."""

    estimates: list[Estimate]

    @abstractmethod
    def offer(self, move: Move) -> Bytes:
        """The part of the estimates that the partner needs."""

    @abstractmethod
    def max_bytes(self, move: Move) -> int:
        """The most that the partner can rightly offer."""

    @abstractmethod
    def absorb(self, move: Move, received: Bytes) -> None:
        """Raises ValueError, and changes nothing, if `received` is not what the move calls for."""


class Plan(ABC):
    size: int
    rounds: int

    @abstractmethod
    def move(self, place: int, round: int) -> Move | None:
        """None for an agent with no partner in that round. With one partner, steps only rise."""

    @abstractmethod
    def seats(self, place: int, start: Estimate, arithmetic: Arithmetic) -> Seats: ...
