"""Keeps a program's counted calls from meeting those of another step.

Each welcome says how many averages its members have been in. A call with no tag goes out only if
this process has been in just as many, so all inputs of an average belong to one step. A tag names
the step instead, and once a tagged call is committed the agent is in step again.
"""

from ...protocol.messages import LOST_COUNT


class Steps:
    """This outlasts a job, as the program's loop does."""

    def __init__(self, has_steps: bool) -> None:
        # The averages in which it has had its turn. None for a sensor or a single value.
        self.count = 0 if has_steps else None

    def are_at(self, count: int) -> bool:
        return self.count in (None, count)

    def take_turn(self, count: int, is_committed: bool) -> None:
        """It has a verdict on the average that followed so many."""
        if self.count is not None:
            self.count = count + 1 if is_committed or self.count == count else LOST_COUNT

    def lose_count(self) -> None:
        """A call has failed, maybe for this agent alone. Its program may repeat it or move on."""
        if self.count is not None:
            self.count = LOST_COUNT
