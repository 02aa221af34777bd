"""What `ringavg agent` needs beyond the public API: a check of inputs, and readings that age."""

from typing import Any

from ..protocol.errors import RingError
from ..protocol.specs import Operation
from ..values.contribution import Contribution
from .api import Agent
from .calls import Call
from .core import is_passing


class SensorAgent(Agent):
    _takes_text = True

    def __init__(self, id: int | None = None, has_steps: bool = False, **keywords: Any) -> None:
        """With no steps, its calls may meet any step of the others."""
        self._has_steps = has_steps
        super().__init__(id, **keywords)

    @property
    def is_private(self) -> bool:
        return self._settings.private

    def outlives(self, error: RingError) -> bool:
        """Whether this error of a call has ended only a job, and the agent joins the next."""
        return is_passing(error) and not self._connection.driver.error

    def checked(
        self,
        value: Any,
        operation: Operation = "average",
        exact: bool | None = None,
        **keywords: Any,
    ) -> Contribution:
        """Raises InputError if `call` would refuse these arguments. It takes no turn."""
        call = Call(operation, value, exact=exact, **keywords)
        return call.contribution(operation, self._settings, self._connection.size.heard, True)

    def call(self, value: Any, operation: Operation = "average", **keywords: Any) -> Any:
        """The public call of that name, to be awaited. It need not take a keyword that is None."""
        given = {name: keyword for name, keyword in keywords.items() if keyword is not None}
        return getattr(self, operation)(value, **given)

    def note_reading(self, value: Any, age_s: float | None, **keywords: Any) -> None:
        """End any standing aside. A call that waits takes this value if its average starts over.

        Tell it of every reading, during calls too. `age_s` is None for one of unknown age.
        """
        driver = self._connection.driver
        driver.act(driver.machine.note_reading, self.checked(value, **keywords), age_s)

    def stand_aside(self, reason: str = "") -> None:
        """Stay on the ring, but out of its averages, until the next reading. A call waits on."""
        driver = self._connection.driver
        driver.act(driver.machine.stand_aside, reason)
