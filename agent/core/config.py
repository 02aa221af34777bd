"""How an agent's state machine is to run."""

from typing import NamedTuple

from ...protocol.messages import Profile
from .attempt import Observer


class AgentConfig(NamedTuple):
    timeout_s: float
    join_timeout_s: float
    profile: Profile
    observer: Observer | None = None
    forever: bool = False
    # False for a sensor or a single value, whose calls may meet any step of the others.
    has_steps: bool = True
