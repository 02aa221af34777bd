"""`ringavg simulate`: the same arithmetic as a real ring, with no network."""

import contextlib
import logging

from ...algorithm.schedules import Schedule
from ...local.history import History
from ...local.simulating import (
    MAX_SIMULATED,
    share_of_limit,
    simulated,
    simulated_median,
    simulated_narrow,
)
from ...protocol.errors import InputError
from ...tables import Input
from ...values.contribution import Contribution
from ...values.narrowing import Narrowing
from ..display import records
from ..display.progress import progress
from ..display.results import print_whole
from ..flags.common import TAKES_VALUES, Json, RecordFlags, Values, with_flags
from ..flags.files import FileFlags
from ..flags.medians import Median, refuse_beside_median
from ..flags.precisions import Exact, PrecisionFlag, chosen_precision
from ..flags.ring import ScheduleFlags
from ..inputs.arguments import ring_inputs

logger = logging.getLogger("ringavg")

CONTEXT = TAKES_VALUES
# This share of the limit is several seconds' work.
_SLOW_SHARE = 1 / 250

_FILE_CURE = "--agents 10 deals the rows among ten agents, and gives the same average sooner"
_VALUES_CURE = f"with the values in a --file, {_FILE_CURE}"


@with_flags
def command(
    values: Values = None,
    median: Median = False,
    exact: Exact = None,
    precision: PrecisionFlag = None,
    json: Json = False,
    *,
    plan: ScheduleFlags,
    files: FileFlags,
    record: RecordFlags,
) -> None:
    """Do a ring's arithmetic with no network.

    Gives the same numbers as `run`, for up to 100,000 agents.

    \b
    Examples:
      ringavg simulate 1 4 9 16 25 36 49 --plot ring.png
      ringavg simulate --file meters.csv --schedule fastest
    """
    if median:
        refuse_beside_median(exact=exact, precision=precision, trace=record.trace, plot=record.plot)
        inputs = ring_inputs(values, files, MAX_SIMULATED, "use fewer rows", median)
        schedule = plan.ways().for_size(len(inputs))
        return print_whole(simulated_median(schedule, [own.value for own in inputs]), json)
    cure = _VALUES_CURE if values else _FILE_CURE
    chosen = chosen_precision(precision, exact, False, record)
    exact = exact if chosen is None else bool(exact)
    if chosen and chosen != "float64":
        inputs = ring_inputs(values, files, MAX_SIMULATED, cure)
        narrowed: list[Contribution] = [
            Narrowing(i.value, "average", i.weight, None, None, chosen, is_text=True)
            for i in inputs
        ]
        return print_whole(simulated_narrow(plan.ways().for_size(len(inputs)), narrowed), json)
    # The error is raised outside the handler, which holds on to the whole ring.
    with contextlib.suppress(MemoryError):
        schedule, contributions = _ring(
            ring_inputs(values, files, MAX_SIMULATED, cure), plan, exact, cure
        )
        return _simulate(schedule, contributions, json, files, record)
    raise InputError(f"there is too little memory to simulate this ring; {cure}")


def _ring(
    inputs: list[Input], plan: ScheduleFlags, exact: bool | None, cure: str
) -> tuple[Schedule, list[Contribution]]:
    """In floats the work grows with the square of the ring, so say first if it will be long."""
    schedule = plan.ways().for_size(len(inputs))
    sample = Contribution(inputs[0].value, weight=inputs[0].weight, exact=exact)
    if share_of_limit(schedule, sample, cure) > _SLOW_SHARE and len(inputs) > 10:
        size, rounds = f"{len(inputs):,}", f"{schedule.plan(*sample.extent).rounds:,}"
        logger.info("%s agents need %s rounds, which may take minutes; %s", size, rounds, cure)
    return schedule, [Contribution(i.value, "average", i.weight, exact) for i in inputs]


def _simulate(
    schedule: Schedule,
    contributions: list[Contribution],
    json: bool,
    files: FileFlags,
    record: RecordFlags,
) -> None:
    history = History(schedule, contributions) if records.are_wanted(record, files) else None
    rounds = schedule.plan(*contributions[0].extent).rounds
    with progress() as update:

        def show(round: int) -> None:
            update("round", round, rounds)

        if history:
            history.simulated(show)
        result = simulated(schedule, contributions, show)
    try:
        print_whole(result, json)
    finally:  # Even if the reader of our output has gone.
        if history:
            records.save(history, record)
