"""Slices and grids, through the production state machines. Expected values are fractions."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from ringavg import MismatchError
from ringavg.algorithm.schedules import checked_schedule
from ringavg.local.stepping import answers_by_round, outcomes
from ringavg.protocol.wire import decode
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing, reduce

WAYS = [("sliced", "ring"), ("paper", "grid"), ("sliced", "grid")]
ways = pytest.mark.parametrize(("schedule", "topology"), WAYS)


def plan_of(size, schedule, topology):
    return checked_schedule(size, schedule, None, topology).small


def test_sliced_takes_m_minus_1_rounds_or_m_plus_1():
    rounds = [plan_of(size, "sliced", "ring").rounds for size in range(1, 102)]
    assert rounds == [0] + [size + (1 if size % 2 else -1) for size in range(2, 102)]


def test_a_grid_takes_at_most_two_rounds_over_log_m_and_never_more_than_the_ring():
    for size in [*range(1, 300), 1000, 1024, 10_000]:
        rounds = plan_of(size, "paper", "grid").rounds
        assert math.log2(size) <= rounds <= math.floor(math.log2(size)) + 2
        assert rounds <= plan_of(size, "fastest", "ring").rounds
    assert [plan_of(size, "paper", "grid").rounds for size in (9, 100, 1000)] == [5, 8, 11]


@ways
def test_an_agent_has_one_partner_a_round_and_both_agree_on_it(schedule, topology):
    for size in range(1, 70):
        plan, met = plan_of(size, schedule, topology), {place: set() for place in range(size + 1)}
        for round, place in itertools.product(range(1, plan.rounds + 1), range(1, size + 1)):
            if move := plan.move(place, round):
                answer = plan.move(move.partner, round)
                assert (answer.partner, answer.step) == (place, move.step)
                assert topology == "grid" or (move.partner - place) % size in (1, size - 1)
                met[place].add(move.partner)
        assert all(met[place] == plan.partners(place) for place in range(1, size + 1))


@ways
@pytest.mark.parametrize("size", [*range(1, 20), 31, 32, 33])
def test_unit_vectors_give_the_mean_and_so_all_inputs_do(size, schedule, topology):
    rules = {"schedule": schedule, "topology": topology, "barrier": "final"}
    results = reduce(list(np.eye(size)), exact=True, **rules)
    assert np.array(results).tolist() == [[1 / size] * size] * size


@ways
@pytest.mark.parametrize("size", [2, 3, 5, 8, 11])
@pytest.mark.parametrize("length", [1, 2, 23])
def test_every_operation_with_the_same_bits_everywhere(size, length, schedule, topology):
    random = np.random.default_rng(size * length)
    values = random.normal(size=(size, length)) * 10.0 ** random.integers(-30, 30, (size, length))
    weights = [0, *random.uniform(0, 5, size - 1)]
    columns = [list(map(Fraction, column)) for column in values.T]
    factors = list(map(Fraction, weights))
    weighted = [sum(x * w for x, w in zip(c, factors, strict=True)) / sum(factors) for c in columns]
    ring = MemoryRing(size, schedule=schedule, topology=topology, chunk_bytes=40)
    for operation, given, want in (
        ("average", weights, weighted),
        ("sum", None, map(sum, columns)),
    ):
        want = [float(x) for x in want]
        exact, rounded = (ring.reduce(list(values), operation, given, e) for e in (True, False))
        assert [result.tolist() for result in exact] == [want] * size
        assert len({result.tobytes() for result in rounded}) == 1
        assert (abs(rounded[0] - want) <= 1e-13 * abs(values).max(axis=0)).all()
    for operation in ("min", "max"):
        want = getattr(values, operation)(axis=0).tolist()
        assert [r.tolist() for r in ring.reduce(list(values), operation)] == [want] * size


@ways
@pytest.mark.parametrize("size", [3, 7, 8])
def test_huge_values_do_not_overflow_and_whole_results_stay_whole(size, schedule, topology):
    ring = MemoryRing(size, schedule=schedule, topology=topology)
    assert ring.reduce([1.7e308] * size) == pytest.approx([1.7e308] * size)
    values = [[-(10**9), 5, 0]] + [[7 * i, 5, i] for i in range(size - 2)] + [[10**9, 5, -3]]
    want = [float(sum(column)) for column in zip(*values, strict=True)]
    assert ring.reduce(values, "sum") == [want] * size


@pytest.mark.parametrize("topology", ["ring", "grid"])
@pytest.mark.parametrize("size", [4, 9, 16, 21])
def test_sliced_sends_about_two_arrays_whatever_the_size(size, topology):
    ring = MemoryRing(size, schedule="sliced", topology=topology, barrier="final")
    ring.reduce([np.full(5_000, float(place)) for place in range(size)])
    sent = Counter()
    for sender, _, payload in ring.sent:
        if payload.startswith(b"RA"):
            sent[sender] += len(decode(payload).data) / 40_000
    # On a grid, a host also tells its guest.
    assert max(sent.values()) < (3.01 if topology == "grid" and size in (9, 21) else 2.01)
    assert sum(sent.values()) / size < 2.01


@pytest.mark.parametrize("barrier", ["round", "final"])
@pytest.mark.parametrize(("size", "topology", "rounds"), [(8, "ring", [4, 7]), (9, "grid", [5, 7])])
def test_auto_picks_for_each_call(size, topology, rounds, barrier):
    ring = MemoryRing(size, schedule="auto", topology=topology, barrier=barrier)
    for length in (1, 40_000, 1):
        results = ring.reduce([np.full(length, float(place)) for place in range(size)])
        assert np.allclose(results, (size - 1) / 2, rtol=1e-14, atol=0)
    taken = [result.rounds for result in ring.results]
    assert taken == [*rounds, rounds[0]]


@pytest.mark.parametrize("barrier", ["round", "final"])
@pytest.mark.parametrize("topology", ["ring", "grid"])
@pytest.mark.parametrize("size", range(2, 10))
def test_under_auto_agents_that_choose_differently_get_a_mismatch(size, topology, barrier):
    ring = MemoryRing(size, schedule="auto", topology=topology, barrier=barrier)
    ring.reduce([1] * size)  # With no clock, only this tells the coordinator that all are in.
    small, large = np.ones(1), np.ones(20_000)
    for odd_one, (usual, odd) in itertools.product(range(size), [(small, large), (large, small)]):
        with pytest.raises(MismatchError, match="shape") as raised:
            ring.reduce([odd if place == odd_one else usual for place in range(size)])
        assert odd_one + 1 in raised.value.agents
    assert ring.reduce([2.0] * size) == pytest.approx([2.0] * size)


@ways
@pytest.mark.parametrize("size", [1, 4, 5])
@pytest.mark.parametrize(
    ("operation", "dtype"), [("average", float), ("sum", float), ("average", int)]
)
def test_what_was_offered_never_changes_though_arrays_are_reused(
    size, operation, dtype, schedule, topology
):
    values = [(np.arange(300_000) * place).astype(dtype) for place in range(size)]
    plan, offers = plan_of(size, schedule, topology), []
    inputs = [Contribution(value, operation) for value in values]
    seats = [own.seats(plan, place) for place, own in enumerate(inputs, 1)]
    for round in range(1, plan.rounds + 1):
        moves = {at: move for at in range(size) if (move := plan.move(at + 1, round))}
        offered = {at: seats[at].offer(move) for at, move in moves.items()}
        offers += [(data, bytes(data)) for data in offered.values()]
        for at, move in moves.items():  # Each gets a buffer that it may overwrite, as on a ring.
            data = offered[move.partner - 1]
            room = seats[at].room(move, len(data)) or memoryview(bytearray(len(data)))
            room[:] = data
            seats[at].absorb(move, room)
    results = [own.finish_seats(s, size).result for own, s in zip(inputs, seats, strict=True)]
    assert np.allclose(results, sum(values) / (size if operation == "average" else 1), rtol=1e-14)
    assert len(offers) >= size - 1
    assert all(bytes(now) == then for now, then in offers)


@ways
@pytest.mark.parametrize("size", [1, 2, 5, 8, 12])
@pytest.mark.parametrize("exact", [False, True])
def test_simulation_has_the_bits_of_a_real_ring(size, exact, schedule, topology):
    values = list(np.random.default_rng(size).normal(size=(size, 7)))
    weights = list(range(1, size + 1))
    real = reduce(values, "average", weights, exact, schedule=schedule, topology=topology)
    own = [Contribution(v, "average", w, exact) for v, w in zip(values, weights, strict=True)]
    ring = plan_of(size, schedule, topology), [c.start for c in own], own[0].arithmetic
    ends = [own[0].finish(end, size).result for end in outcomes(*ring, print)]
    history = list(answers_by_round(*ring, 7))
    assert np.array(ends).tolist() == history[-1].tolist() == np.array(real).tolist()
    assert np.allclose(history[0], values, rtol=1e-15, atol=0)
    if schedule == "sliced":  # Each number is an agent's own, or else the mean.
        assert all(((now == history[0]) | (now == history[-1])).all() for now in history)
