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
