"""`ringavg schedule`: who talks to whom in each round."""

from json import dumps
from typing import Annotated

from typer import Argument

from ...protocol.errors import InputError
from ..options import TAKES_VALUES, Json, with_flags
from ..ring_flags import ScheduleFlags

CONTEXT = TAKES_VALUES
# The listing grows with the square of the size: tens of megabytes here.
MAX_LISTED = 2_048
# A grid's grows more slowly.
_MAX_MOVES = 2_000_000


@with_flags
def command(
    size: Annotated[int, Argument(metavar="M", help="The number of agents.")],
    json: Json = False,
    *,
    flags: ScheduleFlags,
) -> None:
    """Show who talks to whom in each round.

    With --schedule auto it shows the rounds of a small value; a large one takes those of sliced.

    \b
    Examples:
      ringavg schedule 6
      ringavg schedule 9 --topology grid
      ringavg schedule 7 --coloring 1,2,3,2,1,2,3
    """
    schedule = flags.ways().for_size(size).small
    if size * schedule.rounds > _MAX_MOVES and size > MAX_LISTED:
        raise InputError(
            f"a ring of {size:,} takes {schedule.rounds:,} rounds, too many to list; give a size "
            f"of at most {MAX_LISTED:,}"
        )
    rounds = (schedule.exchanges(round) for round in range(1, schedule.rounds + 1))
    if json:
        print(dumps({"size": size, "rounds": [[pair[:2] for pair in pairs] for pairs in rounds]}))
        return
    print(f"agents: {size}, rounds: {schedule.rounds}")
    width = len(str(schedule.rounds))
    for round, exchanges in enumerate(rounds, 1):
        print(f"round {round:>{width}}:  " + "  ".join(f"{a}-{b}" for a, b, _ in exchanges))
