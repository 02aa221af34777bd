"""Whom a message is from or for. An agent's address is its id, which counts from 1."""

from typing import Protocol

MAX_AGENTS = 10_000

COORDINATOR = 0
ALL = -1
# Whoever listens for the ring's results.
RESULTS = -2


class Routes(Protocol):
    """The carrier's names for the ring and its routes. Machines use them only in error texts."""

    ring: str

    def between(self, sender: int, receiver: int) -> str: ...
