"""Whether calls meet by `turn=` or by their count. A job's first average decides for all."""

from ...protocol.errors import InputError
from ...protocol.machine import Context
from ...protocol.messages import State
from ...protocol.turns import Turn
from .average import CurrentAverage
from .calls import Outcome
from .counted import CountedStanding
from .epoch import Epoch
from .named import NamedStanding
from .sensor import Sensor
from .standing import Standing
from .steps import Steps

_NAMED_JOB = "this job names its turns, so this call takes none; give it turn="
_COUNTED_JOB = (
    "this job began with calls that name no turn, so this one takes none; leave out turn=, or give "
    "it at every call of every agent"
)


class Pairing:
    """`standing` is of the kind that the program, or else the ring, has last shown."""

    def __init__(
        self, context: Context, average: CurrentAverage, sensor: Sensor, steps: Steps
    ) -> None:
        self.steps = steps
        self._context, self._average, self._sensor = context, average, sensor
        self.standing: Standing = CountedStanding(context, average, sensor, None, steps)

    def admits(self, turn: Turn | None) -> bool:
        """A call of the wrong kind is refused, and takes no turn."""
        is_named = turn is not None
        if self.standing.is_named != is_named:
            if self.standing.is_kind_fixed:
                self._refuse(is_named)
                return False
            self._pair(by_name=is_named)
        return True

    def hear(self, state: State, job: str | None) -> bool:
        """`job` is this agent's own, if it has one. True if anything can now move."""
        if state.verdict and state.verdict.turn and state.job and job in (None, state.job):
            self._pair(by_name=True)
        has_moved = self.standing.hear(state, job)
        if self.standing.is_job_counted:
            self._pair(by_name=False)
        return has_moved

    def enter(self, epoch: Epoch) -> None:
        """Raises RefusedError as `Standing.enter` does."""
        standing = self.standing
        standing.enter(epoch)
        if standing.is_job_counted or standing.history.turn:
            self._pair(by_name=not standing.is_job_counted)

    def _pair(self, by_name: bool) -> None:
        if (before := self.standing).is_named != by_name:
            if before.is_awaited:
                self._refuse(before.is_named)
            parts = (self._context, self._average, self._sensor, before)
            self.standing = (
                NamedStanding(*parts) if by_name else CountedStanding(*parts, self.steps)
            )

    def _refuse(self, is_named: bool) -> None:
        message = _COUNTED_JOB if is_named else _NAMED_JOB
        self._context.tell(Outcome(InputError(message, field="turn")))
