"""A whole ring in one process: the agents' own arithmetic, on all seats at once."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import Arithmetic, Dividing, Estimate, Exact, Floats, answers, copy_of
from ..algorithm.grid import GridPlan
from ..algorithm.pieces import FinishedPieces, copied, cut
from ..algorithm.plan import Move, Plan, Trader
from ..algorithm.ring import RingPlan
from ..algorithm.sliced import SlicedPlan

# Is told how many rounds are done, and of how many.
OnRound = Callable[[int, int], None]

# No two seats are ever further apart than this many steps at the end of a round.
_MAX_LAG = 4


def updates_needed(plan: Plan, arithmetic: Dividing, lanes: int) -> int:
    """How many times `outcomes` changes a lane."""
    if isinstance(plan, RingPlan) and not isinstance(arithmetic, Exact):
        return 2 * plan.steps**2 * lanes
    return plan.size * lanes


def outcomes(
    plan: Plan, starts: list[Estimate], arithmetic: Dividing, on_round: OnRound
) -> Iterator[Estimate]:
    """Each agent's last estimate, by the quickest way to the bits that a real ring gives."""
    if isinstance(arithmetic, Exact):  # Nothing is rounded, so every plan ends at the same ratio.
        return itertools.repeat(_pooled(starts, arithmetic), plan.size)
    if isinstance(plan, GridPlan):
        return map(copied, [_grid_outcome(plan, starts, arithmetic)] * plan.size)
    if isinstance(plan, SlicedPlan):
        return map(copied, [_sliced_outcome(plan, starts, arithmetic)] * plan.size)
    assert isinstance(plan, RingPlan)
    for step, seats in enumerate(by_step(plan, starts, arithmetic)):  # noqa: B007
        on_round(plan.rounds * step // (plan.steps or 1), plan.rounds)
    found = [start.negatives for start in starts if start.negatives is not None]
    negatives = np.max(found, axis=0) if found else None
    return (Estimate(seat, 0, negatives) for seat in seats[:: 1 + plan.doubled][: plan.size])


def _grid_outcome(plan: GridPlan, starts: list[Estimate], arithmetic: Arithmetic) -> Estimate:
    """What the seats arrive at, worked out once for each pair."""
    seats = starts[: plan.inside]
    if plan.has_guests:
        guests = starts[plan.inside :]
        guests += map(arithmetic.spare, seats[len(guests) :])
        seats = [arithmetic.pool(*pair, 2) for pair in zip(seats, guests, strict=True)]
    while len(seats) > 1:
        seats = [arithmetic.pool(*pair, 2) for pair in zip(seats[::2], seats[1::2], strict=True)]
    return seats[0]


def _sliced_outcome(plan: SlicedPlan, starts: list[Estimate], arithmetic: Arithmetic) -> Estimate:
    """What the seats arrive at, worked out slice by slice with no exchanges."""
    if plan.size == 1:
        return starts[0]
    seats = [*starts, arithmetic.spare(starts[-1])][: 2 * plan.slices]
    finished = FinishedPieces(starts[0])
    for first in range(2 - plan.slices % 2, len(seats) + 1, 2):
        if lanes := plan.lanes_sent(first, plan.slices, len(starts[0].lanes)):
            # From the far side of the ring, each way round to the pair.
            line = [cut(seats[(first + at) % len(seats)], lanes) for at in range(len(seats))]
            behind = _pooled(line[plan.slices :], arithmetic)
            ahead = _pooled(line[: plan.slices][::-1], arithmetic)
            finished.put(lanes, arithmetic.pool(behind, ahead, 2))
    return finished.whole()


def _pooled(arc: list[Estimate], arithmetic: Arithmetic) -> Estimate:
    carried = arc[0]
    for parts, own in enumerate(arc[1:], 2):
        carried = arithmetic.pool(own, carried, parts)
    return carried


def answers_by_round(
    plan: Plan, starts: list[Estimate], arithmetic: Dividing, count: int
) -> Iterator[Floats]:
    """What every seat would answer at the start, and after each round."""
    if isinstance(plan, RingPlan):
        yield from (answers(lanes, count) for lanes in by_round(plan, starts, arithmetic))
        return
    seats = [plan.seats(place, start, arithmetic) for place, start in enumerate(starts, 1)]
    for round in range(plan.rounds + 1):
        if round:
            exchange(seats, [plan.move(place, round) for place in range(1, plan.size + 1)])
        yield np.array([answer for own in seats for answer in own.answers(count)])


def exchange(traders: Sequence[Trader], moves: list[Move | None]) -> None:
    """One round, given each place's move in it."""
    pairs = list(zip(traders, moves, strict=True))
    offers = [copy_of(own.offer(move)) if move else b"" for own, move in pairs]
    for own, move in pairs:
        if move:
            own.absorb(move, offers[move.partner - 1])


def by_step(
    schedule: RingPlan, starts: list[Estimate], arithmetic: Dividing
) -> Iterator[NDArray[Any]]:
    """Every seat's lanes at the start, and after each step, in one array that is reused."""
    steps = schedule.steps
    firsts = [start for start in starts for _ in range(1 + schedule.doubled)]
    if schedule.has_spare:
        firsts.append(arithmetic.spare(firsts[-1]))
    exponent = min(first.exponent for first in firsts)
    seats = np.asfortranarray(np.stack([Exact.rescale(first, exponent) for first in firsts]))
    yield seats
    for step in range(1, steps + 1):
        # Odd steps pair seats 1 and 2, 3 and 4, and so on; even steps pair 2 and 3, 4 and 5.
        shift = 1 - step % 2
        odd, even = Estimate(_rolled(seats[0::2], -shift)), Estimate(seats[1::2])
        mixed = arithmetic.mix(odd, even, step, steps), arithmetic.mix(even, odd, step, steps)
        seats[0::2], seats[1::2] = _rolled(mixed[0].lanes, shift), mixed[1].lanes
        yield seats


def _rolled(seats: NDArray[Any], shift: int) -> NDArray[Any]:
    return np.roll(seats, shift, axis=0) if shift else seats


def by_round(
    schedule: RingPlan, starts: list[Estimate], arithmetic: Dividing
) -> Iterator[NDArray[Any]]:
    """Every seat's lanes as the agents hold them at the start, and after each round.

    Seats are not all at the same step after a round. So this counts the steps that each has done,
    and picks its lanes from that step of `by_step`. It is ten times as quick as real exchanges.
    """
    counts = np.array([schedule.seats_at(place) for place in range(1, schedule.size + 1)])
    facing_post = np.cumsum(counts) - 1
    facing_pre = facing_post - counts + 1
    first, second = facing_pre[counts == 2], facing_post[counts == 2]
    done = np.zeros(counts.sum(), int)
    stepper = enumerate(by_step(schedule, starts, arithmetic))
    recent: deque[tuple[int, NDArray[Any]]] = deque(maxlen=_MAX_LAG)
    for round in range(schedule.rounds + 1):
        if round and (exchanges := schedule.exchanges(round)):
            places, posts, steps = np.array(exchanges).T
            done[facing_post[places - 1]] = done[facing_pre[posts - 1]] = steps
        is_due = (done[first] == done[second]) & (done[first] % 2 == 0)
        is_due &= done[first] < schedule.steps
        done[first] += is_due
        done[second] += is_due
        while not recent or recent[-1][0] < done.max():
            step, seats = next(stepper)
            recent.append((step, seats.copy()))
        window = np.stack([seats for _, seats in recent])
        yield window[done - recent[0][0], np.arange(len(done))]


def gossip_by_round(plan: Plan, starts: list[Estimate]) -> Iterator[NDArray[Any]]:
    """Ordinary gossip on the ring, for twice as many rounds: pairs take their midpoint."""
    pairing = plan if isinstance(plan, RingPlan) and plan.doubled else RingPlan(plan.size)
    cycle = [pairing.exchanges(round) for round in range(1, 4 if pairing.doubled else 3)]
    links = [np.array(exchanges, int).reshape(-1, 3).T[:2] - 1 for exchanges in cycle]
    lanes = np.stack([_as_floats(start) for start in starts])
    yield lanes
    for round in range(2 * plan.rounds):
        here, there = links[round % len(links)]
        lanes[here] = lanes[there] = lanes[here] / 2 + lanes[there] / 2
        yield lanes


def _as_floats(estimate: Estimate) -> NDArray[Any]:
    if estimate.lanes.dtype != object:
        return np.asarray(estimate.lanes)
    unit, largest = 1 << -estimate.exponent, int(np.finfo(float).max)
    bounded = np.clip(estimate.lanes, -largest * unit, largest * unit)
    return np.asarray(bounded / unit, dtype=np.float64)
