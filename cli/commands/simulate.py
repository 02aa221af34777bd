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
from ...settings.coordinator import ScheduleSettings
from ...settings.inputs import ArithmeticSettings, RecordSettings, RingInputSettings
from ...tables import Input, ring_inputs
from ...values.contribution import Contribution
from ...values.narrowing import Narrowing
from ..display import records
from ..display.progress import progress
from ..display.results import print_whole
from ..flags import TAKES_VALUES, Json, with_flags

logger = logging.getLogger("ringavg")

CONTEXT = TAKES_VALUES
# This share of the limit is several seconds' work.
_SLOW_SHARE = 1 / 250

_FILE_CURE = "--agents 10 deals the rows among ten agents, and gives the same average sooner"
_VALUES_CURE = f"with the values in a --file, {_FILE_CURE}"


@with_flags
def command(
    source: RingInputSettings,
    arithmetic: ArithmeticSettings,
    plan: ScheduleSettings,
    record: RecordSettings,
    json: Json = False,
) -> None:
    """Do a ring's arithmetic with no network.

    Gives the same numbers as `run`, for up to 100,000 agents.

    \b
    Examples:
      ringavg simulate 1 4 9 16 25 36 49 --plot ring.png
      ringavg simulate --file meters.csv --schedule fastest
    """
    arithmetic.check_median(source, record)
    if arithmetic.median:
        inputs = ring_inputs(source, MAX_SIMULATED, "use fewer rows", median=True)
        schedule = plan.schedule_for(len(inputs))
        return print_whole(simulated_median(schedule, [own.value for own in inputs]), json)
    cure = _VALUES_CURE if source.values else _FILE_CURE
    exact, chosen = arithmetic.for_mean(record).values()
    if chosen and chosen != "float64":
        inputs = ring_inputs(source, MAX_SIMULATED, cure)
        narrowed: list[Contribution] = [
            Narrowing(i.value, "average", i.weight, None, None, chosen, is_text=True)
            for i in inputs
        ]
        return print_whole(simulated_narrow(plan.schedule_for(len(inputs)), narrowed), json)
    # The error is raised outside the handler, which holds on to the whole ring.
    with contextlib.suppress(MemoryError):
        schedule, contributions = _ring(ring_inputs(source, MAX_SIMULATED, cure), plan, exact, cure)
        return _simulate(schedule, contributions, json, source, record)
    raise InputError(f"there is too little memory to simulate this ring; {cure}")


def _ring(
    inputs: list[Input], plan: ScheduleSettings, exact: bool | None, cure: str
) -> tuple[Schedule, list[Contribution]]:
    """In floats the work grows with the square of the ring, so say first if it will be long."""
    schedule = plan.schedule_for(len(inputs))
    sample = Contribution(inputs[0].value, weight=inputs[0].weight, exact=exact)
    if share_of_limit(schedule, sample, cure) > _SLOW_SHARE and len(inputs) > 10:
        size, rounds = f"{len(inputs):,}", f"{schedule.plan(*sample.extent).rounds:,}"
        logger.info("%s agents need %s rounds, which may take minutes; %s", size, rounds, cure)
    return schedule, [Contribution(i.value, "average", i.weight, exact) for i in inputs]


def _simulate(
    schedule: Schedule,
    contributions: list[Contribution],
    json: bool,
    source: RingInputSettings,
    record: RecordSettings,
) -> None:
    history = History(schedule, contributions) if records.are_wanted(record, source) else None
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
