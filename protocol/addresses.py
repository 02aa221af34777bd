"""Whom a message is from or for. An agent's address is its id, which counts from 1."""

from typing import Protocol

from .errors import InputError

MAX_AGENTS = 10_000

COORDINATOR = 0
ALL = -1
# Whoever listens for the ring's results.
RESULTS = -2


def checked_minimum(min_agents: int | None, size: int) -> int:
    """The fewest agents with which a ring of this size goes on."""
    if min_agents is not None and not 1 <= min_agents <= size:
        raise InputError(f"--min-agents must be from 1 to the size, {size}, not {min_agents}")
    return min_agents or size


class Routes(Protocol):
    """The carrier's names for the ring and its routes. Machines use them only in error texts."""

    ring: str

    def between(self, sender: int, receiver: int) -> str: ...
