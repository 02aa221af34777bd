"""Hold a ring's barrier. The names in `__all__` are public; the modules are not."""

from .api import Coordinator
from .result import Result

__all__ = ["Coordinator", "Result"]
