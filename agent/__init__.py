"""Take part in a ring. The names in `__all__` are public; the modules are not."""

from ..protocol.errors import (
    AgentLeftError,
    AgentLostError,
    AlreadyCountedError,
    AverageError,
    BrokerError,
    CoordinatorLostError,
    InputError,
    JoinTimeoutError,
    MismatchError,
    MissedError,
    RefusedError,
    RingError,
    StalledError,
    UndefinedError,
    WithdrawnError,
)
from .api import Agent
from .blocking import BlockingAgent

__all__ = [
    "Agent",
    "AgentLeftError",
    "AgentLostError",
    "AlreadyCountedError",
    "AverageError",
    "BlockingAgent",
    "BrokerError",
    "CoordinatorLostError",
    "InputError",
    "JoinTimeoutError",
    "MismatchError",
    "MissedError",
    "RefusedError",
    "RingError",
    "StalledError",
    "UndefinedError",
    "WithdrawnError",
]
