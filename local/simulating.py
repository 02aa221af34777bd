"""`ringavg.simulate` and `ringavg.matrices`: a ring's arithmetic, with no network."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algorithm.arithmetic import Floats
from ..algorithm.schedules import Schedule
from ..coordinator import Result
from ..protocol.errors import BadValueError, InputError
from ..protocol.specs import Operation, Precision, Side, mismatch, shortened
from ..settings.coordinator import ScheduleSettings
from ..settings.model import takes
from ..values.contribution import Contribution, Finished
from ..values.forms import plain
from ..values.gathering import Gathering
from ..values.limits import checked_precision
from ..values.narrowing import Narrowing, check_narrow
from .history import History
from .step_matrices import step_matrices
from .stepping import OnRound, exchange, outcomes, updates_needed

MAX_SIMULATED = 100_000
# Seats times steps times lanes: a few minutes' work.
_MAX_UPDATES = 50_000_000_000
_MAX_NARROW_MOVES = 2_000_000


@dataclass(frozen=True)
class Simulation(Result):
    """The `Result` that a real ring would give, and how its agents got there."""

    _new_history: Callable[[], History] = field(kw_only=True, repr=False, compare=False)

    @functools.cached_property
    def _history(self) -> History:
        return self._new_history().simulated()

    @property
    def estimates(self) -> Floats:
        """What each seat would answer after each round: `[round, seat]` is shaped as a value.

        Round 0 holds the inputs. A seat that no weight has reached has NaN, and a mapping's numbers
        lie flat, in the order of its sorted keys.
        """
        estimates, shapes = self._history.estimates, self._history.contributions[0].spec.shapes
        is_one_array = len(shapes) == 1 and not shapes[0][0]
        return estimates.reshape(*estimates.shape[:2], *shapes[0][1]) if is_one_array else estimates

    @property
    def seats(self) -> tuple[int, ...]:
        """The id of the agent that holds each seat of `estimates`."""
        plan = self._history.plan
        return tuple(agent for agent in self.members for _ in range(plan.seats_at(agent)))


@takes(ScheduleSettings)
def simulate(
    values: Iterable[Any],
    *,
    weights: Iterable[float] | None = None,
    exact: bool | None = None,
    precision: Precision | None = None,
    **schedule: Any,
) -> Simulation:
    """Average one value for each agent with a real ring's arithmetic, and so to the same bits.

    The values, weights, `exact` and `precision` are as for `Agent.average`, and the rest as for
    `Coordinator`.
    """
    inputs = _listed(values, "values")
    factors = [None] * len(inputs) if weights is None else _listed(weights, "weights")
    if len(factors) != len(inputs):
        raise InputError(
            f"there are {len(inputs)} values but {len(factors)} weights; give one each"
        )
    chosen = ScheduleSettings.read(**schedule).schedule_for(len(inputs))
    if precision is not None and checked_precision(precision) != "float64":
        check_narrow(precision, exact, private=False)
    contributions = []
    for agent, (value, weight) in enumerate(zip(inputs, factors, strict=True), 1):
        try:
            own = contribution(value, weight, chosen.size, exact=exact, precision=precision)
        except BadValueError as error:
            raise InputError(
                f"agent {agent}: {error}", agents=(agent,), field=error.field
            ) from None
        contributions.append(own)
        if own.digest != (first := contributions[0]).digest:
            raise mismatch({1: Side(shortened(first.spec)), agent: Side(shortened(own.spec))}, 1)
        if agent == 1:
            share_of_limit(chosen, own, "use fewer agents, or topology='grid'")
    return simulated(chosen, contributions)


def _listed(given: Any, name: str) -> list[Any]:
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        raise InputError(f"the {name} must be a list or an array, with one entry for each agent")
    # A table would give its column names.
    entries = (row for _, row in given.iterrows()) if hasattr(given, "iterrows") else given
    listed = list(itertools.islice(entries, MAX_SIMULATED + 1))
    if len(listed) > MAX_SIMULATED:
        raise InputError(f"a simulation takes at most {MAX_SIMULATED:,} agents; use fewer {name}")
    return listed


def contribution(
    value: Any,
    weight: Any,
    size: int,
    *,
    operation: Operation = "average",
    exact: bool | None = None,
    precision: Precision | None = None,
    bound: float | None = None,
    is_private: bool = False,
    is_text: bool = False,
) -> Contribution:
    """What one of `size` agents would make of its call. It refuses what that agent would."""
    if operation == "median":
        return Gathering(value, operation, None, is_private).among(range(1, size + 1))
    if precision and precision != "float64":
        return Narrowing(value, operation, weight, None, bound, precision, is_text)
    exact = bool(exact) if precision else exact
    return Contribution(value, operation, weight, exact, None, bound, is_private)


def share_of_limit(schedule: Schedule, sample: Contribution, cure: str) -> float:
    """How much of the most work that a simulation may take this one needs. Refuses over 1."""
    if isinstance(sample, Gathering | Narrowing):  # They have limits of their own.
        return 0
    plan = schedule.plan(*sample.extent)
    updates = updates_needed(plan, sample.arithmetic, len(sample.start.lanes))
    if updates > _MAX_UPDATES:
        raise InputError(
            f"this ring takes {updates:,} updates, and the limit is {_MAX_UPDATES:,}; {cure}"
        )
    return updates / _MAX_UPDATES


def simulated(
    schedule: Schedule, contributions: list[Contribution], on_round: OnRound = lambda *_: None
) -> Simulation:
    first, began = contributions[0], time.perf_counter()
    if isinstance(first, Narrowing):
        rounds, finished = _every_exchange(schedule, contributions)
    elif isinstance(first, Gathering):
        # Every agent would end with the same table, whatever the plan, so it is made just once.
        table = np.stack([own.start.lanes[: own.count] for own in contributions])
        rounds = schedule.plan(*first.extent).rounds
        finished = itertools.repeat(first.finish_table(table), schedule.size)
    else:
        plan = schedule.plan(*first.extent)
        ends = outcomes(plan, [own.start for own in contributions], first.arithmetic, on_round)
        rounds = plan.rounds
        finished = (own.finish(next(ends), plan.size) for own in contributions)
    results = {agent: plain(own.result) for agent, own in enumerate(finished, 1)}
    return Simulation(
        number=1,
        average=results[1],
        members=tuple(results),
        agents=results,
        rounds=rounds,
        seconds=round(time.perf_counter() - began, 6),
        operation=first.spec.operation,
        _new_history=functools.partial(History, schedule, contributions),
    )


def _every_exchange(
    schedule: Schedule, contributions: list[Contribution]
) -> tuple[int, Iterable[Finished]]:
    """The rounds and the results in a narrow precision, which has no shortcut."""
    plan = contributions[0].begin(schedule, 1)[0]
    if (moves := plan.rounds * schedule.size) > _MAX_NARROW_MOVES:
        raise InputError(
            f"in a narrow precision this ring takes {moves:,} moves, and the limit is "
            f"{_MAX_NARROW_MOVES:,}; use fewer agents, or the topology 'grid'"
        )
    traders = [own.begin(schedule, place)[1] for place, own in enumerate(contributions, 1)]
    for round in range(1, plan.rounds + 1):
        exchange(traders, [plan.move(place, round) for place in range(1, schedule.size + 1)])
    ends = zip(contributions, traders, strict=True)
    return plan.rounds, [own.finish_seats(trader, schedule.size) for own, trader in ends]


@takes(ScheduleSettings)
def matrices(size: int, **schedule: Any) -> list[Floats]:
    """The weight matrices W(1), W(2), ... of each step, such that x(k) = W(k) x(k - 1).

    x has an entry for each seat, and the product of all has 1 / seats in every place. An even ring
    has a seat for each agent. An odd one has two under "paper", 2i - 1 and 2i for agent i, which
    both start at its value. Under "fastest", and on a grid, spare seats that start at 0 come last.
    """
    return step_matrices(ScheduleSettings.read(**schedule).schedule_for(size).small)
