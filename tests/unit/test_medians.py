"""`median` and `gather` on the production machines, against numpy and the inputs' own bits."""

import json
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from ringavg import InputError, MismatchError, WithdrawnError
from ringavg.protocol.addresses import RESULTS
from ringavg.values.contribution import Contribution
from ringavg.values.gathering import Gathering, medians
from support.inmemory import MemoryRing

HUGE, TINY = sys.float_info.max, 5e-324
EDGES = [0.0, -0.0, TINY, -TINY, 3 * TINY, HUGE, -HUGE, 0.1, 2.0**53, 999.0, -127.0]
WAYS = [
    {"schedule": "paper"},
    {"schedule": "fastest", "barrier": "final"},
    {"schedule": "sliced"},
    {"schedule": "auto", "topology": "grid"},
    {"schedule": "sliced", "topology": "grid"},
]


def results(ring, operation, values):
    outcomes = ring.outcomes([Gathering(value, operation) for value in values])
    assert len({(repr(outcome.error), repr(outcome.verdict)) for outcome in outcomes}) == 1
    if outcomes[0].error:
        raise outcomes[0].error
    return [outcome.result for outcome in outcomes]


def bits(value):
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


@pytest.mark.parametrize("rules", WAYS, ids=str)
@pytest.mark.parametrize("size", [1, 2, 3, 5, 6, 8])
def test_every_schedule_keeps_every_bit_and_matches_numpy(size, rules):
    ring, random = MemoryRing(size, **rules), np.random.default_rng(size)
    for shape in [(), (2, 7)]:
        values = random.choice(EDGES, (size, *shape))
        for got in results(ring, "gather", values):
            assert list(got) == list(ring.ids)
            assert list(map(bits, got.values())) == list(map(bits, values))
        values = random.normal(size=(size, *shape))
        got = results(ring, "median", values)
        assert set(map(bits, got)) == {bits(np.median(values, axis=0))}
    assert [result.number for result in ring.results] == [1, 2, 3, 4]


@pytest.mark.parametrize("rules", WAYS, ids=str)
def test_a_value_of_many_chunks(rules):
    ring, values = MemoryRing(5, **rules), np.random.default_rng(0).normal(size=(5, 9000))
    for got in results(ring, "gather", values):
        assert bits(list(got.values())) == bits(values)
    want = np.median(values, axis=0)
    assert set(map(bits, results(ring, "median", values))) == {bits(want)}
    gathered, median = ring.results
    assert gathered.summarised and gathered.average["count"] == 45_000
    assert median.summarised and median.average["max"] == want.max()


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_short_floats_keep_their_type(dtype):
    ring, info = MemoryRing(4), np.finfo(dtype)
    values = np.random.default_rng(1).normal(size=(4, 200)).astype(dtype)
    values[:, 0] = np.array([1, 2, 5, 9], dtype) * info.smallest_subnormal
    assert bits(results(ring, "median", values)[0]) == bits(np.median(values, axis=0))
    assert bits(list(results(ring, "gather", values)[2].values())) == bits(values)
    assert bits(results(ring, "median", [info.max] * 4)[0]) == bits(info.max)


@pytest.mark.parametrize("low", EDGES)
def test_a_midpoint_is_rounded_once_and_never_overflows(low):
    want = [float((Fraction(low) + Fraction(high)) / 2) for high in EDGES]
    assert medians(np.array([[low] * len(EDGES), EDGES])).tolist() == want


def test_an_odd_ring_gives_the_middle_input_itself():
    assert bits(medians(np.array([[-HUGE] * len(EDGES), EDGES, [HUGE] * len(EDGES)]))) == bits(
        EDGES
    )
    for zeros in ([0.0, -0.0, -0.0], [-0.0, 0.0, -0.0], [-0.0, -0.0, 0.0]):
        assert set(map(bits, results(MemoryRing(3), "median", zeros))) == {bits(-0.0)}


@pytest.mark.parametrize("seed", range(15))
def test_fewer_than_half_cannot_move_it_outside_the_range_of_the_others(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(3, 11))
    scales = random.choice([TINY, 1e-3, 21.0, -1e300, HUGE], 40)
    values = random.uniform(0.5, 1, (size, 40)) * scales
    wild = random.permutation(size)[: (size - 1) // 2]
    values[wild] = random.choice(EDGES, (len(wild), 40))
    values[wild, :10] = random.choice([-HUGE, HUGE], 10)  # All pull one way.
    others = np.delete(values, wild, axis=0)
    for got in results(MemoryRing(size, **WAYS[seed % len(WAYS)]), "median", values):
        assert ((others.min(axis=0) <= got) & (got <= others.max(axis=0))).all()


@pytest.mark.parametrize("operation", ["median", "gather"])
@pytest.mark.parametrize(
    "number",
    [
        2**53 + 1,
        -(2**70) - 1,
        [0.5, 2**53 + 1],
        [0.5, np.int64(2**53 + 1)],
        np.array([2**63 - 1]),
        np.array([2**64 - 1], np.uint64),
        pd.DataFrame({"a": [0.5], "b": [2**53 + 1]}),
        Decimal("0.1"),
        Fraction(1, 3),
    ],
    ids=lambda number: type(number).__name__,
)
def test_a_number_that_would_be_rounded_is_refused_by_name(operation, number):
    with pytest.raises(InputError, match=r"value\['t'\] holds a number that float64 would round"):
        Gathering({"fine": 1, "t": number}, operation)


def test_large_integers_that_float64_holds_come_back():
    values = [2**53, -(2**62), 2**80]
    assert results(MemoryRing(3), "gather", values)[0] == dict(enumerate(values, 1))


def test_gather_never_rounds_to_the_type_of_its_caller():
    ring, values = MemoryRing(2), [np.float32(1), 0.1]
    with pytest.raises(MismatchError, match="type float32, but agent 2 has type float64") as caught:
        results(ring, "gather", values)
    assert caught.value.field == "type"
    assert results(ring, "median", values) == [np.float32(0.55), 0.55]


def test_keys_and_labels_are_matched_and_come_in_the_order_of_the_caller():
    values = [
        {"n": 1, "s": pd.Series({"a": 1.0, "b": 2.0})},
        {"s": pd.Series({"b": 20.0, "a": 10.0}), "n": 2.5},
    ]
    first, second = results(MemoryRing(2), "gather", values)
    assert (first[2]["s"].tolist(), first[2]["n"]) == ([10, 20], 2.5)
    assert (second[1]["s"].tolist(), second[1]["n"]) == ([2, 1], 1)


def test_a_median_does_not_meet_a_mean():
    outcomes = MemoryRing(2).outcomes([Gathering(1.0, "median"), Contribution(2.0)])
    assert [outcome.error.field for outcome in outcomes] == ["operation"] * 2


def test_the_other_zero_is_no_repeat():
    assert not Gathering(0.0, "gather").has_numbers_of(Gathering(-0.0, "gather"))


def test_too_many_numbers_are_refused_before_any_is_sent():
    with pytest.raises(InputError, match="1,000,000 numbers in all"):
        Gathering(np.broadcast_to(0.0, 10**12), "median")
    ring = MemoryRing(4, schedule="sliced")
    with pytest.raises(WithdrawnError, match="not 4 agents with 250,001 each"):
        results(ring, "median", np.zeros((4, 250_001)))
    assert not [payload for _, _, payload in ring.sent if payload.startswith(b"RA")]
    assert (results(ring, "median", [np.full(250_000, id) for id in ring.ids])[0] == 2.5).all()


def test_the_result_topic_names_the_operation():
    ring = MemoryRing(3)
    for operation in ("median", "gather"):
        results(ring, operation, [21, 999, 20])
    told = [json.loads(payload) for _, to, payload in ring.sent if to == RESULTS]
    assert [(r["operation"], r["average"], r["spread"], "withheld" in r) for r in told] == [
        ("median", 21, 0, False),
        ("gather", {"1": 21, "2": 999, "3": 20}, 0, False),
    ]
