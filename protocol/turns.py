"""The names that a program gives its turns, and their order."""

import operator
import reprlib
from typing import Annotated, Any

from msgspec import Meta, Struct

from .errors import InputError
from .fields import TurnPart
from .text import printable

MAX_PARTS = 4
# A program's numbers stay below this. The wire allows more, since a sync may add 1 to a turn.
_LIMIT = 2**63

# A turn as a program sees it.
TurnName = int | tuple[int, ...]


class Turn(Struct, array_like=True, forbid_unknown_fields=True, frozen=True, order=True):
    """Ordered as tuples are, so the sync of a name comes just before its average."""

    parts: Annotated[tuple[TurnPart, ...], Meta(max_length=MAX_PARTS)]
    is_average: bool

    @property
    def name(self) -> TurnName | None:
        return self.parts[0] if len(self.parts) == 1 else self.parts or None

    @property
    def meeting(self) -> "Turn":
        """What all calls that meet this one share. Syncs meet whatever their first numbers are."""
        return self if self.is_average else Turn(self.parts[1:], False)

    def next_sync(self) -> "Turn":
        """The first sync of the next step, which comes after every turn of this one."""
        return Turn((self.parts[0] + 1 if self.parts else 0,), False)

    def __str__(self) -> str:
        return f"turn {self.name}" if self.is_average else f"the sync of turn {self.name}"


# It sorts before every other turn. It says that turns are named, although there is none yet.
NO_TURN = Turn((), True)
# An agent that skips this turn has passed all others, until it calls again.
LAST_TURN = Turn((_LIMIT - 1,), True)


def checked_turn(given: Any, is_average: bool) -> Turn:
    if type(given) is int and 0 <= given < _LIMIT:
        return Turn((given,), is_average)
    parts = given if isinstance(given, tuple) else (given,)
    try:
        if 0 < len(parts) <= MAX_PARTS and bool not in map(type, parts):
            numbers = tuple(map(operator.index, parts))
            if min(numbers) >= 0 and max(numbers) < _LIMIT:
                return Turn(numbers, is_average)
    except TypeError:
        pass
    raise InputError(
        f"a turn is a whole number from 0 and below 2**63, or a tuple of up to {MAX_PARTS} of "
        f"them, not {printable(reprlib.repr(given), 80)}; this call takes no turn",
        field="turn",
    )
