"""A whole ring in one process. The names in `__all__` are public; the modules are not."""

from .launching import launch
from .simulating import Simulation, matrices, simulate

__all__ = ["Simulation", "launch", "matrices", "simulate"]
