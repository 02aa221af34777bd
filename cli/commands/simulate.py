"""`ringavg simulate`: the same arithmetic as a real ring, with no network."""

import contextlib
import functools
import logging

from ...algorithm.schedules import Schedule
from ...local.simulating import MAX_SIMULATED, contribution, share_of_limit, simulated
from ...protocol.errors import InputError
from ...settings.coordinator import ScheduleSettings
from ...settings.inputs import ArithmeticSettings, RecordSettings, RingInputSettings
from ...settings.model import Keywords
from ...tables import Input, ring_inputs
from ...values.contribution import Contribution
from ..display import records
from ..display.progress import progress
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
    keywords, cure = arithmetic.keywords(), _VALUES_CURE if source.values else _FILE_CURE
    if arithmetic.median:
        cure = "use fewer rows"

    def simulate() -> None:
        inputs = ring_inputs(source, MAX_SIMULATED, cure, arithmetic.median)
        schedule = plan.schedule_for(len(inputs))
        contributions = _contributions(inputs, keywords, schedule, cure)
        history = records.history_if_wanted(record, source, schedule, contributions)
        with progress() as update:
            on_round = functools.partial(update, "round")
            if history:
                history.simulated(on_round)
            result = simulated(schedule, contributions, on_round)
        records.report(result, json, history, record)

    # The error is raised outside the handler, which holds on to the whole ring.
    with contextlib.suppress(MemoryError):
        return simulate()
    raise InputError(f"there is too little memory to simulate this ring; {cure}")


def _contributions(
    inputs: list[Input], keywords: Keywords, schedule: Schedule, cure: str
) -> list[Contribution]:
    """In floats the work grows with the square of the ring, so say first if it will be long."""
    made = (contribution(*own, schedule.size, is_text=True, **keywords) for own in inputs)
    first = next(made)
    if share_of_limit(schedule, first, cure) > _SLOW_SHARE and len(inputs) > 10:
        size, rounds = f"{len(inputs):,}", f"{schedule.plan(*first.extent).rounds:,}"
        logger.info("%s agents need %s rounds, which may take minutes; %s", size, rounds, cure)
    return [first, *made]
