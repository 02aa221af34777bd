"""Exact averages across devices on a ring, in a fixed number of rounds.

Names are loaded on first use, so that an agent does not import the coordinator, and the command
takes charge of signals before anything slow is imported.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "Agent",
    "AgentLeftError",
    "AgentLostError",
    "AlreadyCountedError",
    "AverageError",
    "BlockingAgent",
    "BrokerError",
    "Coordinator",
    "CoordinatorLostError",
    "InputError",
    "JoinTimeoutError",
    "MismatchError",
    "MissedError",
    "RefusedError",
    "Result",
    "RingError",
    "Simulation",
    "StalledError",
    "UndefinedError",
    "WithdrawnError",
    "launch",
    "matrices",
    "simulate",
]

if TYPE_CHECKING:
    from .agent import *
    from .coordinator import *
    from .local import *

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = ".agent" if name.endswith(("Agent", "Error")) else ".local"
        home = ".coordinator" if name in ("Coordinator", "Result") else home
        return getattr(importlib.import_module(home, __name__), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "__version__"})
