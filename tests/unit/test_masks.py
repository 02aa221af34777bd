"""Private averages through the production state machines: their numbers, and what colluders see."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from msgspec.structs import replace

from ringavg import InputError, MismatchError, UndefinedError
from ringavg.agent.exchange.sender import Sender
from ringavg.agent.private.keys import PairKeys
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.algorithm.grid import GridPlan
from ringavg.algorithm.masks import BoundedMean, Mask, TwoPlans
from ringavg.local.stepping import exchange
from ringavg.protocol.addresses import COORDINATOR
from ringavg.protocol.messages import Chunk
from ringavg.protocol.wire import decode, encode
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing

WAYS = [(name, "ring") for name in ("paper", "fastest", "sliced")]
WAYS += [("paper", "grid"), ("sliced", "grid")]
ways = pytest.mark.parametrize(("schedule", "topology"), WAYS)
HUGE, TINY = 1.7976931348623157e308, 5e-324
WIDTH = 536


def private_ring(size, colluders=1, **rules):
    return MemoryRing(size, policy=lambda id: PrivacyPolicy(colluders), **rules)


def true_means(values, weights):
    factors = list(map(Fraction, weights))
    columns = (map(Fraction, column) for column in np.array(values, object).T)
    return [sum(x * w for x, w in zip(c, factors, strict=True)) / sum(factors) for c in columns]


@ways
@pytest.mark.parametrize("size", [3, 4, 5, 8, 11])
def test_with_no_bound_results_are_the_true_ones_rounded_once(size, schedule, topology):
    random = np.random.default_rng(size)
    values = random.normal(size=(size, 9)) * 10.0 ** random.integers(-300, 300, (size, 9))
    values[:, :3] = [HUGE, -HUGE, TINY]
    values[:3, 3] = [1e16, 1, -1e16]
    ring = private_ring(size, schedule=schedule, topology=topology)
    for weights in (
        [HUGE] * size,
        [TINY] * size,
        [1e-300, TINY, *random.uniform(0, 1e6, size - 2)],
    ):
        want = list(map(float, true_means(values, weights)))
        assert np.array(ring.reduce(list(values), weights=weights)).tolist() == [want] * size
    values = [[10**30 + place, 0.1] for place in range(size)]
    want = [float(mean * size) for mean in true_means(values, [1] * size)]
    assert ring.reduce(values, "sum") == [want] * size


@pytest.mark.slow
@ways
@pytest.mark.parametrize("size", [3, 4, 7, 9])
@pytest.mark.parametrize("bound", [1e-250, 0.3, 8, 1e250])
def test_with_a_bound_results_are_close_and_the_same_everywhere(size, bound, schedule, topology):
    random = np.random.default_rng(size)
    values = random.uniform(-bound, bound, (size, 20))
    values[:, :2] = [bound, -bound]
    ring = private_ring(size, schedule=schedule, topology=topology, chunk_bytes=500)
    counts = random.integers(10**6, 10**9, size).tolist()
    for weights in (
        [1] * size,
        counts,
        [HUGE] * size,
        [TINY, 1e-300, *[3e-301] * (size - 2)],
        None,
    ):
        results = ring.reduce(list(values), "average" if weights else "sum", weights, bound=bound)
        want = [m * (1 if weights else size) for m in true_means(values, weights or [1] * size)]
        assert len({result.tobytes() for result in results}) == 1
        assert (
            max(abs(Fraction(g) - w) for g, w in zip(results[0], want, strict=True)) < bound * 1e-14
        )


@pytest.mark.parametrize("barrier", ["round", "final"])
def test_a_large_array_whole_numbers_and_a_weight_for_each_number(barrier):
    ring = private_ring(5, schedule="auto", topology="grid", barrier=barrier)
    values = [np.arange(-50_000, 50_000) * place for place in range(1, 6)]
    for result in ring.reduce(values, weights=[3, 1, 1, 1, 3], bound=250_000):
        assert np.array_equal(result, values[2])
    values, weights = (
        [[4, 9], [8, 9], [2, 1], [9, 2], [1, 9]],
        [[1, 1], [1, 1], [2, 9], [1, 4], [3, 1]],
    )
    assert ring.reduce(values, weights=weights, bound=9) == [[28 / 8, 44 / 16]] * 5


def test_an_overflow_is_a_named_error_and_the_ring_goes_on():
    ring = private_ring(3)
    with pytest.raises(UndefinedError, match="overflows"):
        ring.reduce([HUGE] * 3, "sum")
    assert ring.reduce([1, 2, 3]) == [2, 2, 2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"value": [1, -8.5], "bound": 8}, "reaches 8.5; give every agent a larger bound"),
        ({"value": [1, -8.5], "bound": 8, "private": False, "weight": 1e-9}, "past its bound"),
        ({"value": np.zeros(10_001)}, "bound=B"),
        ({"value": 1, "weight": 0}, "weight of 0"),
        ({"value": [1, 2], "weight": [1, 0], "bound": 8}, "weight of 0, or gaps"),
        ({"value": 1, "operation": "max"}, "cannot be masked"),
        ({"value": 1, "bound": 1, "exact": True}, "not exact"),
        *(({"value": 0, "bound": bad}, "a bound is") for bad in (0, -1, np.nan, np.inf, "8", True)),
    ],
)
def test_refusals_say_what_to_do(arguments, words):
    with pytest.raises(InputError, match=words):
        Contribution(**{"private": True} | arguments)
    assert Contribution(np.zeros(10_000), private=True).count == 10_000


@pytest.mark.parametrize("other", [None, 9])
def test_bounds_that_differ_are_a_mismatch(other):
    ring = private_ring(4, schedule="auto")
    ring.reduce([1, 2, 3, 4])
    outcomes = ring.outcomes([Contribution(1, bound=b, private=True) for b in (8, 8, other, 8)])
    assert {(type(o.error), o.error.field) for o in outcomes} == {(MismatchError, "bound")}
    assert any(f"agent 3 has bound={other and 9.0}" in line for line in ring.log(3))


@pytest.mark.parametrize("bound", [None, 10])
def test_masks_that_do_not_cancel_are_an_error_and_never_a_number(bound, monkeypatch):
    real, calls = PairKeys.mask, itertools.count()
    monkeypatch.setattr(
        PairKeys,
        "mask",
        lambda keys, number, digest: real(keys, number + (next(calls) == 3), digest),
    )
    with pytest.raises(MismatchError, match="masks do not cancel"):
        private_ring(5, schedule="sliced").reduce([[1, 2, 3, 4]] * 5, bound=bound)


@pytest.mark.parametrize("operation", ["average", "sum"])
def test_with_a_bound_what_a_partner_opens_is_noise_that_never_repeats(operation, monkeypatch):
    real, words = PairKeys.open, []

    def opened(keys, sealed):
        chunk = decode(payload := real(keys, sealed))
        if type(chunk) is Chunk and chunk.total_bytes > 10_000 and chunk.exchange in (1, 3):
            words.append(np.frombuffer(chunk.data, "<u8"))
        return payload

    monkeypatch.setattr(PairKeys, "open", opened)
    ring = private_ring(4)
    for _ in range(2):
        assert not np.any(ring.reduce([np.zeros(70_000)] * 4, operation, bound=1))
    # Each agent's first offer is its masked input, which here is the mask alone.
    words = np.concatenate(words)
    assert len(np.unique(words)) == len(words) == 2 * 4 * 70_001
    assert abs(np.unpackbits(words.view(np.uint8)).mean() - 0.5) < 0.001


@pytest.mark.parametrize(("size", "topology", "spared_step"), [(8, "grid", 3), (4, "ring", 2)])
def test_a_member_that_shows_others_a_false_total_weight_learns_nothing(
    size, topology, spared_step, monkeypatch
):
    """It would scale all inputs but one to nothing."""
    ring = private_ring(size, topology=topology)
    offer = Sender.offer

    def inflated(sender, peer, step, data):
        if ring.acting == 1 and len(data) == 2 * WIDTH and step != spared_step:
            data = data[:320] + bytes([data[320] ^ 1]) + data[321:]
        offer(sender, peer, step, data)

    monkeypatch.setattr(Sender, "offer", inflated)
    with pytest.raises(MismatchError, match="a member cheated"):
        ring.reduce(list(range(size)), bound=10)


def raw_total(values, weights, bound):
    """The total in words, as a member that cheats reads it: on the wire, before it is rounded.

    On a grid of three, place 1 sends it to its guest in the last round. Masks are gone by then.
    """
    plans, places = TwoPlans(GridPlan(3), GridPlan(3)), (1, 2, 3)
    starts = (np.append(np.full(20_000, float(v)), w) for v, w in zip(values, weights, strict=True))
    seats = [
        BoundedMean(plans, place, start, 20_000, bound, lambda purpose: [])
        for place, start in enumerate(starts, 1)
    ]
    for round in range(1, plans.rounds):
        exchange(seats, [plans.move(place, round) for place in places])
    return np.frombuffer(seats[0].offer(plans.move(1, plans.rounds)), "<i8")[:-1]


@pytest.mark.parametrize("others", [(1, 1), (2.0**-19, 2.0**-21), (2.0**-40, 0)])
def test_the_noise_in_a_total_tells_nothing_of_the_weights(others):
    total = raw_total([0, 0, 0], [1, *others], bound=1)
    # Three agents each add a normal of 2 units, and round it.
    assert total.std() == pytest.approx((3 * (4 + 1 / 12)) ** 0.5, rel=0.04)


def test_a_member_with_a_huge_weight_does_not_learn_how_the_others_round():
    """Its weight leaves them about one unit: unrounded, 0.6 and 0.6 would differ from 1.2 and 0."""
    spreads = []
    for values in ([0, 0.6, 0.6], [0, 1.2, 0]):
        with np.errstate(all="raise"):
            total = raw_total(values, [1, 2.0**-59, 2.0**-59], bound=2)
        assert total.mean() == pytest.approx(1.2, abs=0.15)
        spreads.append(total.std())
    assert spreads[0] == pytest.approx(spreads[1], rel=0.05)


def messages_as_equations(size, colluders, monkeypatch, **rules):
    """Each chunk as (receiver, coefficients), and each mask's column with the agents that hold it.

    All is linear. So each input, and each mask that the real keys give, is replaced by a 1 in a
    lane of its own, and then a chunk's lanes say how many times it contains each.
    """
    lanes, columns, holders, chunks = size + size * size, {}, {}, []
    real_mask, real_open = PairKeys.mask, PairKeys.open

    def mask(keys, number, digest):
        is_added, read = real_mask(keys, number, digest)
        column = columns.setdefault(read(16), size + len(columns))
        holders.setdefault(column, set()).add(ring.acting)
        one = (1 << 2200).to_bytes(WIDTH, "little")
        return Mask(is_added, lambda count: (bytes(WIDTH * column) + one).ljust(count, b"\0"))

    def opened(keys, sealed):
        chunks.append((ring.acting, decode(payload := real_open(keys, sealed))))
        return payload

    ring = private_ring(size, colluders, barrier="final", **rules)
    with monkeypatch.context() as patch:
        patch.setattr(PairKeys, "mask", mask)
        patch.setattr(PairKeys, "open", opened)
        assert np.allclose(ring.reduce(list(np.eye(size, lanes)), "sum"), np.arange(lanes) < size)

    def coefficients(data):
        parts = (data[at : at + WIDTH] for at in range(0, WIDTH * lanes, WIDTH))
        return [int.from_bytes(part, "little", signed=True) >> 2200 for part in parts]

    rows = [(to, coefficients(c.data)) for to, c in chunks if type(c) is Chunk and len(c.data) > 1]
    return rows, holders


def learnable(rows, holders, size, group):
    """How many independent facts about the others' inputs follow, and which inputs outright."""
    others = [agent - 1 for agent in range(1, size + 1) if agent not in group]
    masks = [column for column, pair in holders.items() if not pair & group]
    known = np.array(rows)[:, others + masks]
    rank = np.linalg.matrix_rank(known)
    units = np.eye(len(others), known.shape[1])
    outright = [
        a + 1
        for a, unit in zip(others, units, strict=True)
        if np.linalg.matrix_rank([*known, unit]) == rank
    ]
    return rank - (np.linalg.matrix_rank(known[:, len(others) :]) if masks else 0), outright


@pytest.mark.parametrize(("schedule", "topology"), [way for way in WAYS if way[0] != "sliced"])
@pytest.mark.parametrize(
    ("size", "colluders"), [(3, 1), (4, 1), (7, 1), (4, 2), (7, 2), (5, 3), (8, 3)]
)
def test_any_t_agents_and_the_hub_learn_only_the_total(
    size, colluders, schedule, topology, monkeypatch
):
    """They are even given every message in the clear, which covers slices of those too."""
    rows, holders = messages_as_equations(
        size, colluders, monkeypatch, schedule=schedule, topology=topology
    )
    assert all(len(pair) == 2 for pair in holders.values())
    # With each agent's masked input, which is all that any plan is given.
    for agent in range(1, size + 1):
        signs = [0] * (size + size * size)
        signs[agent - 1] = 1
        for column, pair in holders.items():
            signs[column] = (agent in pair) * (1 if agent == min(pair) else -1)
        rows.append((0, signs))
    for group in itertools.combinations(range(1, size + 1), colluders):
        assert learnable([row for _, row in rows], holders, size, set(group)) == (1, [])


@pytest.mark.parametrize(("colluders", "group"), [(1, {3, 5}), (3, {2, 3, 5, 6})])
def test_t_plus_1_agents_around_one_do_recover_its_input(colluders, group, monkeypatch):
    rows, holders = messages_as_equations(8, colluders, monkeypatch)
    assert learnable([row for to, row in rows if to in group], holders, 8, group)[1] == [4]


@pytest.mark.parametrize(("is_welcomed_again", "rounds_done"), [(False, 1), (True, 0)])
def test_an_early_estimate_is_dropped_with_the_epoch_whose_masks_it_has(
    is_welcomed_again, rounds_done
):
    """A hub that gave the next epoch the same name could otherwise get it into that one."""
    ring = private_ring(4)
    ring.act(1, "submit", Contribution(1.0, bound=1, private=True), None)
    ring.settle()
    if is_welcomed_again:
        first = next(decode(p) for _, to, p in ring.sent if to == 2 and b'"welcome"' in p)
        again = replace(first, term=first.term + 1)
        ring.act(2, "receive", COORDINATOR, encode(again))
    ring.act(2, "submit", Contribution(1.0, bound=1, private=True), None)
    ((_, report),) = ring.act(2, "connected")
    assert decode(report).call.entered and decode(report).position.round == rounds_done
