"""The agent of a sensor, whose readings age. Private: `ringavg agent --every` uses it."""

from typing import Any

from ..values.contribution import Contribution
from .api import Agent


class SensorAgent(Agent):
    """Tell it of every reading, whether or not a call is under way. Use it inside `async with`."""

    def note_reading(
        self,
        value: Any,
        *,
        weight: Any = None,
        exact: bool = False,
        bound: float | None = None,
        age_s: float | None = 0.0,
    ) -> None:
        """End any standing aside. A call that waits takes this value if its average starts over.

        `age_s` is None for a reading of unknown age. Raises InputError for an unusable value.
        """
        contribution = Contribution(
            value, "average", weight, exact, None, bound, self._terms is not None
        )
        self._driver.act(self._driver.machine.note_reading, contribution, age_s)

    def stand_aside(self) -> None:
        """Stay on the ring, but out of its averages, until the next reading. A call waits on."""
        self._driver.act(self._driver.machine.stand_aside, True)
