"""`ringavg schedule`: who talks to whom in each round, and with what weight."""

import itertools
from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...algorithm.plan import Plan
from ...protocol.errors import InputError
from ...settings.coordinator import ScheduleSettings
from ..display.records import check_files, writing
from ..flags import Json, with_flags

# A ring's listing grows with the square of the size: tens of megabytes here.
MAX_LISTED = 2_048
# A grid's grows more slowly.
_MAX_MOVES = 2_000_000


@with_flags
def command(
    size: Annotated[int, Argument(metavar="M", help="The number of agents.")],
    settings: ScheduleSettings,
    plot: Annotated[Path | None, Option(metavar="FILE.png|svg|pdf", help="Draw the ring.")] = None,
    json: Json = False,
) -> None:
    """Show who talks to whom in each round.

    A round's weight is the share that a seat takes from its partner. With --schedule auto these
    are the rounds of a small value; a large one takes those of sliced.

    \b
    Examples:
      ringavg schedule 6
      ringavg schedule 9 --topology grid --plot grid.pdf
      ringavg schedule 7 --coloring 1,2,3,2,1,2,3
    """
    plan = settings.schedule_for(size).small
    if size * plan.rounds > _MAX_MOVES and size > MAX_LISTED:
        raise InputError(
            f"a ring of {size:,} takes {plan.rounds:,} rounds, too many to list; give a size of at "
            f"most {MAX_LISTED:,}"
        )
    check_files(None, plot)
    if plot:
        from ..display.ring_plot import save_ring

        with writing(plot):
            save_ring(plan, plot)
    if json:
        print(dumps(_fields(plan)))
        return
    print(f"agents: {size}, rounds: {plan.rounds}")
    for round in range(1, plan.rounds + 1):
        groups = itertools.groupby(plan.exchanges(round), lambda exchange: exchange[2])
        parts = (
            "".join(f"{one}-{other}  " for one, other, _ in pairs) + f"weight {plan.weight(step)}"
            for step, pairs in groups
        )
        print(f"round {round:>{len(str(plan.rounds))}}:  " + ";  ".join(parts))


def _fields(plan: Plan) -> dict[str, object]:
    rounds = [plan.exchanges(round) for round in range(1, plan.rounds + 1)]
    weights = [0.0] + [float(plan.weight(step)) for step in range(1, plan.rounds + 1)]
    return {
        "size": plan.size,
        "rounds": [[exchange[:2] for exchange in exchanges] for exchanges in rounds],
        "weights": [[weights[step] for *_, step in exchanges] for exchanges in rounds],
    }
