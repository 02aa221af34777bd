"""How an agent's state machine is to run."""

from collections.abc import Callable
from typing import NamedTuple

from ...algorithm.plan import Seats
from ...protocol.messages import Profile

# Called with the number of rounds done, from 0, the agent's seats, and the count of numbers.
Observer = Callable[[int, Seats, int], None]


class AgentConfig(NamedTuple):
    timeout_s: float
    join_timeout_s: float
    profile: Profile
    observer: Observer | None = None
    forever: bool = False
    # False for a sensor or a single value, whose calls may meet any step of the others.
    has_steps: bool = True
