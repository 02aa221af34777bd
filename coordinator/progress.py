"""Where a ring stands, for a program that watches its own coordinator."""

from dataclasses import dataclass

from ..protocol.errors import RingError


@dataclass(frozen=True)
class Progress:
    """A view of the ring at one moment.

    Attributes:
        joined: The ids of the agents that are present.
        is_formed: Whether they have their places, so that averages can run.
        calling: The ids of those that wait in a call.
        number: The number of the average at hand.
        round: The round that it has reached, or 0.
        rounds: The rounds that it takes, or 0 if the ring is not formed.
        failure: The error of the average before, if that one failed.
        error: What ended the ring, or with `forever` its latest set of agents, if that failed.
    """

    joined: tuple[int, ...]
    is_formed: bool
    calling: tuple[int, ...]
    number: int
    round: int
    rounds: int
    failure: RingError | None
    error: RingError | None
