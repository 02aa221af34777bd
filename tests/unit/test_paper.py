"""The paper's claims and the faster schedule's, through the production state machines."""

import itertools
import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from ringavg.algorithm.arithmetic import Exact, Rounded
from ringavg.algorithm.ring import RingPlan
from ringavg.algorithm.rule import denominator, divisor
from ringavg.algorithm.schedules import checked_schedule
from ringavg.local.stepping import by_round, by_step
from ringavg.protocol.messages import Chunk
from ringavg.protocol.wire import decode
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing, reduce

# Exact rounds and estimates of ten small rings, computed apart from this code.
GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())
golden = pytest.mark.parametrize("case", GOLDEN, ids=lambda c: f"{c['schedule']}-{c['size']}")


def assert_every_seat_holds_the_mean(size, **rules):
    """The rule is linear, so unit vectors prove it for all inputs."""
    ring = MemoryRing(size, barrier="final", **rules)
    ring.reduce(list(np.eye(size)), exact=True)
    rounds = max(ring.seats)
    assert len(ring.seats[rounds]) == size
    for seat in itertools.chain(*ring.seats[rounds].values()):
        assert {Fraction(lane, seat.lanes[-1]) for lane in seat.lanes[:-1]} == {Fraction(1, size)}
    return rounds


@pytest.mark.parametrize("size", range(2, 65, 2))
def test_theorem_1_an_even_ring_is_exact_after_n_rounds(size):
    assert assert_every_seat_holds_the_mean(size) == size // 2


@pytest.mark.parametrize("size", range(1, 65, 2))
def test_algorithm_2_an_odd_ring_is_exact_after_3n_rounds(size):
    assert assert_every_seat_holds_the_mean(size) == 3 * (size // 2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [*range(3, 65, 2), 101])
def test_fastest_is_exact_after_n_plus_2_rounds(size):
    assert assert_every_seat_holds_the_mean(size, schedule="fastest") == size // 2 + 2


@pytest.mark.parametrize("coloring", [(1, 2, 1, 3, 2, 1, 2), (1, 2, 3, 2, 1, 2, 3)])
def test_both_colourings_of_figure_2(coloring):
    assert assert_every_seat_holds_the_mean(7, coloring=coloring) == 9
    schedule = checked_schedule(7, "paper", coloring).ring
    for round in (1, 2, 3):
        links = [link for link, color in enumerate(coloring, 1) if color == round]
        assert [place for place, _, _ in schedule.exchanges(round)] == links


def test_every_proper_colouring_gives_the_same_bits():
    values = [0.1, 7e5, -3.3, 1e-4, 9.9]
    colorings = itertools.product((1, 2, 3), repeat=5)
    proper = [c for c in colorings if all(c[i] != c[i - 1] for i in range(5))]
    assert len(proper) == 30
    assert len({tuple(reduce(values, coloring=coloring)) for coloring in proper}) == 1


@pytest.mark.parametrize("name", ["paper", "fastest"])
def test_the_gossip_constraint_holds(name):
    for schedule in (RingPlan(size, name) for size in range(1, 102)):
        for round in range(1, schedule.rounds + 1):
            busy = [place for exchange in schedule.exchanges(round) for place in exchange[:2]]
            assert len(busy) == len(set(busy)) > 0


@golden
def test_golden_rounds(case):
    schedule = RingPlan(case["size"], case["schedule"])
    rounds = [schedule.exchanges(round) for round in range(1, schedule.rounds + 1)]
    assert json.loads(json.dumps(rounds)) == case["rounds"]


@golden
def test_golden_seats_after_every_step(case):
    schedule = RingPlan(case["size"], case["schedule"])
    starts = [Contribution(value, exact=True).start for value in case["values"]]
    steps = by_step(schedule, starts, Exact())
    next(steps)
    for seats, step in zip(steps, case["steps"], strict=True):
        scale = denominator(step["k"], schedule.steps)
        assert 1 - Fraction(1, divisor(step["k"], schedule.steps)) == Fraction(step["alpha"])
        assert [str(Fraction(seat[0], scale)) for seat in seats] == step["seats"]


@golden
def test_agents_send_the_golden_seats(case):
    size, name = case["size"], case["schedule"]
    ring = MemoryRing(size, schedule=name)
    assert ring.reduce(case["values"], exact=True) == [float(Fraction(case["average"]))] * size
    seats = [case["values"]] + [step["seats"] for step in case["steps"]]
    chunks = [(*link, decode(payload)) for *link, payload in ring.sent if payload[:2] == b"RA"]
    assert len(chunks) == 2 * sum(map(len, case["rounds"]))
    for sender, receiver, chunk in chunks:
        assert isinstance(chunk, Chunk)
        to_post = receiver == sender % size + 1
        if size % 2 and name == "paper":
            seat = 2 * (sender - 1) + to_post
        else:
            seat = sender - 1 + (size % 2 and sender == size and to_post)
        lane = Exact().decode(chunk.data, 2).lanes[0]
        scale = denominator(chunk.exchange - 1, len(case["steps"]))
        assert Fraction(lane, scale) == Fraction(seats[chunk.exchange - 1][seat])


@pytest.mark.parametrize("name", ["paper", "fastest"])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 9, 15, 21])
def test_the_simulation_has_the_agents_bits_after_every_round(size, name):
    values = list(np.random.default_rng(size).normal(size=(size, 3)))
    ring = MemoryRing(size, schedule=name)
    ring.reduce(values)
    starts = [Contribution(value).start for value in values]
    rounds = list(by_round(RingPlan(size, name), starts, Rounded()))
    assert len(rounds) == len(ring.seats)
    for round, seats in enumerate(rounds):
        held = [seat.lanes for _, own in sorted(ring.seats[round].items()) for seat in own]
        assert np.array_equal(seats, held)
