"""Who exchanges with whom in each round.

A schedule is the rule in `weights` plus two maps: seats to agents, and steps to rounds. Agents
stand at places 1..m, and link u joins place u to the next. An agent with two seats has one facing
each neighbour; its odd steps pair those two, which is arithmetic and takes no round.

    even m            one seat each        link u carries step k in round k, when u + k is even
    odd m, "paper"    two seats each       each even step takes three rounds, one for each colour
    odd m, "fastest"  a spare at place m   link u runs one round late from step u + 2 onwards

docs/algorithm.md gives the reasons.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, get_args

from .errors import InputError

MAX_AGENTS = 10_000

ScheduleName = Literal["paper", "fastest"]
BarrierMode = Literal["round", "final"]


class Move(NamedTuple):
    """An agent's exchange in one round."""

    with_post: bool
    step: int


class Schedule:
    """Computes any round on demand, so that an agent's memory does not grow with the ring."""

    def __init__(
        self, size: int, name: ScheduleName = "paper", colors: Mapping[int, int] | None = None
    ) -> None:
        self.size = size
        self.name = name
        self._colors = colors or {}
        odd = size % 2 == 1 and size > 1
        self.doubled = odd and name == "paper"
        self.has_spare = odd and name == "fastest"
        half = size // 2
        self.steps = size if self.doubled else half + self.has_spare
        self.rounds = 3 * half if self.doubled else half + 2 * self.has_spare

    def seats_at(self, place: int) -> int:
        return 2 if self.doubled or (self.has_spare and place == self.size) else 1

    def pre(self, place: int) -> int:
        return place - 1 or self.size

    def post(self, place: int) -> int:
        return place % self.size + 1

    def color(self, link: int) -> int:
        return self._colors.get(link) or (3 if link == self.size else 2 - link % 2)

    def step_on(self, link: int, round: int) -> int | None:
        """The step that `link` carries in `round`, if any."""
        if self.doubled:
            block, offset = divmod(round - 1, 3)
            return 2 * block + 2 if self.color(link) == offset + 1 else None
        if not self.has_spare:
            return round if (link + round) % 2 == 0 else None
        link %= self.size
        step = round - (link + round) % 2
        is_late = step >= link + 2
        return step if 1 <= step <= self.steps and round == step + is_late else None

    def move(self, place: int, round: int) -> Move | None:
        if step := self.step_on(place, round):
            return Move(True, step)
        if step := self.step_on(self.pre(place), round):
            return Move(False, step)
        return None

    def exchanges(self, round: int) -> list[tuple[int, int, int]]:
        """Every (place, its Post, step) of one round."""
        steps = ((link, self.step_on(link, round)) for link in range(1, self.size + 1))
        return [(link, self.post(link), step) for link, step in steps if step]


def checked_schedule(size: int, name: str, coloring: Sequence[int] | None) -> Schedule:
    """Build the schedule that a user asked for, or say what is wrong with the request."""
    if not isinstance(size, int) or size < 1:
        raise InputError(f"a ring needs a whole number of agents, at least 1, not {size!r}")
    if name not in get_args(ScheduleName):
        raise InputError(f"there is no schedule {name!r}; use 'paper' or 'fastest'")
    schedule = Schedule(size, "paper" if name == "paper" else "fastest")
    if coloring is None:
        return schedule
    if not schedule.doubled:
        if size % 2 == 0 and list(coloring) == [1, 2] * (size // 2):
            return schedule
        raise InputError(
            "only the paper's schedule on an odd ring of 3 or more has a choice of colouring; "
            "leave out --coloring"
        )
    if len(coloring) != size or any(color not in (1, 2, 3) for color in coloring):
        raise InputError(
            f"--coloring needs {size} colours, each 1, 2 or 3: one for each link, from (1, 2) on"
        )
    for place in range(1, size + 1):
        if coloring[place - 1] == coloring[place - 2]:
            raise InputError(
                f"improper colouring: both links of agent {place} have colour "
                f"{coloring[place - 1]}; give neighbouring links different colours"
            )
    return Schedule(size, "paper", {link: int(c) for link, c in enumerate(coloring, 1)})
