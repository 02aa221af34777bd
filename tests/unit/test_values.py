"""What can be averaged, how it comes back, and how it is rounded."""

import sys
from collections import OrderedDict, deque
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ringavg.agent import InputError, MismatchError, UndefinedError
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.algorithm.grid import GridPlan
from ringavg.algorithm.masks import WideSeats
from ringavg.values.contribution import Contribution, contribution_of
from support.inmemory import MemoryRing, reduce

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
SCHEDULES = st.sampled_from(["paper", "fastest"])
LARGEST = sys.float_info.max


def true_mean(values, weights=None):
    weights = [Fraction(weight) for weight in weights or [1] * len(values)]
    return sum(w * Fraction(x) for w, x in zip(weights, values, strict=True)) / sum(weights)


@pytest.mark.parametrize("schedule", ["paper", "fastest"])
@pytest.mark.parametrize(
    "values",
    [[1e308, 5e-324], [1e16, 1.0, -1e16], [LARGEST] * 3, [5e-324] * 5, [2**70 + 1, -(2**70), 0]],
)
def test_exact_mode_on_hard_cases(values, schedule):
    expected = [float(true_mean(values))] * len(values)
    assert reduce(values, exact=True, schedule=schedule) == expected


@given(st.lists(st.tuples(FLOATS, st.floats(0, LARGEST)), min_size=1, max_size=9), SCHEDULES)
def test_exact_mode_is_the_true_weighted_mean_rounded_once(pairs, schedule):
    values, weights = map(list, zip(*pairs, strict=True))
    weights[0] = weights[0] or 1.0
    results = reduce(values, weights=weights, exact=True, schedule=schedule, chunk_bytes=200)
    assert results == [float(true_mean(values, weights))] * len(values)


@given(st.lists(FLOATS, min_size=1, max_size=12), SCHEDULES)
def test_float64_is_right_to_rounding_for_any_finite_inputs(values, schedule):
    bound = 4e-15 * max(map(abs, values)) + 1e-322
    try:
        results = reduce(values, schedule=schedule)
    except UndefinedError:
        assert abs(true_mean(values)) > LARGEST * (1 - 1e-14)
    else:
        assert all(abs(Fraction(result) - true_mean(values)) <= bound for result in results)


@given(st.lists(FLOATS, min_size=1, max_size=9), SCHEDULES)
def test_min_and_max(values, schedule):
    assert reduce(values, "min", schedule=schedule) == [min(values)] * len(values)
    assert reduce(values, "max", schedule=schedule) == [max(values)] * len(values)


def test_exact_float32_is_not_rounded_twice():
    # The mean lies a hair above the midpoint of two float32s, and float64 cannot hold the hair.
    values = [np.float32(x) for x in (2, 2 + 2**-22, 2**-100, 0)]
    (result,) = set(reduce(values, exact=True))
    assert type(result) is np.float32
    assert result == np.float32(1 + 2**-23)


def test_exact_mode_keeps_a_long_integer_beside_a_float():
    assert reduce([[2**60 + 1, 0.5], [-(2**60), 0.5]], exact=True) == [[0.5, 0.5]] * 2


@pytest.mark.parametrize("exact", [False, True])
def test_sums_and_weights(exact):
    assert reduce([1, 2, 3, 6], "sum", exact=exact) == [12] * 4
    assert reduce([1, 100, 4], weights=[2, 0, 1], exact=exact) == pytest.approx([2] * 3, rel=1e-15)
    with pytest.raises(UndefinedError, match="every weight is zero"):
        reduce([1, 2], weights=[0, 0], exact=exact)
    with pytest.raises(UndefinedError, match="overflows float64"):
        reduce([LARGEST] * 2, "sum", exact=exact)
    with pytest.raises(UndefinedError, match="overflows float32"):
        reduce([np.float32(3e38)] * 2, "sum", exact=exact)
    for sign in (1, -1):
        with pytest.raises(UndefinedError, match="overflows float64"):
            reduce([[0.0] * 40_000 + [sign * LARGEST]] * 2, "sum", exact=exact)


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"schedule": "sliced"}, {"topology": "grid"}], ids=str)
@given(st.lists(FLOATS, min_size=1, max_size=7), st.sampled_from([None, 7, "step"]))
def test_one_number_takes_a_shortcut_to_the_same_bits(rules, values, tag):
    ring = MemoryRing(len(values), **rules)
    kinds = [
        lambda value: contribution_of(value, tag=tag),
        lambda value: Contribution(value, tag=tag),
    ]
    outcomes = ring.outcomes([kinds[place % 2](value) for place, value in enumerate(values)])
    results = [outcome.result for outcome in outcomes]
    assert results == reduce(values, **rules)
    error = max(abs(Fraction(result) - true_mean(values)) for result in results)
    assert error <= 1e-15 * max(map(abs, values)) + 1e-322
    assert ring.results[-1].tag == (tag and str(tag))


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"schedule": "sliced"}, {"topology": "grid"}], ids=str)
@given(st.lists(FLOATS, min_size=3, max_size=5), st.sampled_from([None, "step"]))
def test_one_private_number_takes_a_shortcut_to_the_true_mean(rules, values, tag):
    ring = MemoryRing(len(values), policy=lambda id: PrivacyPolicy(1), **rules)
    inputs = [contribution_of(value, tag=tag, private=True) for value in values[1:]]
    outcomes = ring.outcomes([*inputs, Contribution(values[0], tag=tag, private=True)])
    assert [outcome.result for outcome in outcomes] == [float(true_mean(values))] * len(values)


@pytest.mark.parametrize("lanes", [(1, 0), (1 << 1100, 1)])
def test_one_private_number_names_a_total_that_has_no_mean(lanes):
    seats = WideSeats(GridPlan(1), 1, list(lanes), lambda purpose: [])
    with pytest.raises(UndefinedError):
        contribution_of(1.0, private=True).finish_seats(seats, 3)


@pytest.mark.parametrize("exact", [False, True])
def test_each_number_may_have_its_own_weight(exact):
    results = reduce([[1, 0], [3, 8]], weights=[[1, 0], [1, 1]], exact=exact)
    assert results == [[2, 8]] * 2


BASE = np.arange(24.0).reshape(2, 3, 4)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "array",
    [BASE, BASE.T, BASE[::-1, :, ::2], BASE.astype(">f8"), BASE.astype(">i2"), np.array(3.0)],
)
def test_arrays_of_any_layout(array, exact):
    before = array.copy()
    for result in reduce([array, np.array(array + 1, float, order="C")], exact=exact):
        assert (result.dtype, result.shape) == (np.float64, array.shape)
        assert np.array_equal(result, before + 0.5)
        assert not np.shares_memory(result, array)
    assert np.array_equal(array, before)


@pytest.mark.parametrize("schedule", ["paper", "fastest"])
@pytest.mark.parametrize("size", [3, 4, 7])
def test_large_arrays_are_mixed_in_place_with_the_same_bits(size, schedule):
    rows = np.random.default_rng(size).normal(size=(size, 70_000))
    results = np.array(reduce(list(rows), schedule=schedule))
    np.testing.assert_allclose(results, [rows.mean(axis=0)] * size, rtol=0, atol=1e-14)
    assert np.array_equal(results[:, -9:], reduce(list(rows[:, -9:]), schedule=schedule))


def test_integers_neither_truncate_nor_wrap():
    assert reduce([np.uint8([255]), np.uint8([254])])[0].tolist() == [254.5]
    assert reduce([np.int64([2**63 - 1])] * 2, "sum")[0].tolist() == [2.0**64]
    assert reduce([True, False, 10**30, -(10**30)], exact=True) == [0.25] * 4


def test_mappings_keep_their_own_order_and_types():
    first = {"w": np.ones((2, 2), ">f4"), "b": [1, 2], "deep": {7: (1, 1), "s": Decimal(1)}}
    second = OrderedDict(deep={"s": 2, 7: [3, 3]}, b=np.array([3, 4]), w=np.zeros((2, 2)))
    ours, theirs = reduce([first, second])
    assert (list(ours), list(theirs)) == (["w", "b", "deep"], ["deep", "b", "w"])
    assert (ours["w"].dtype, theirs["w"].dtype) == (np.float32, np.float64)
    assert ours["w"].tolist() == theirs["w"].tolist() == [[0.5, 0.5]] * 2
    assert ours["b"] == theirs["b"].tolist() == [2, 3]
    assert ours["deep"] == {7: (2, 2), "s": 1.5}


def test_a_list_of_layers_of_different_shapes():
    layers = reduce([[np.full((2, 3), x), np.full(5, -x)] for x in (1, 3)])[0]
    assert [layer.tolist() for layer in layers] == [[[2] * 3] * 2, [-2] * 5]


def test_arrays_deep_inside_lists_keep_their_form():
    ((weights, bias),) = reduce([[(np.float32([[x, x]]), np.float32([x]))] for x in (1, 2)])[0]
    assert (weights.dtype, weights.tolist(), bias.tolist()) == (np.float32, [[1.5, 1.5]], [1.5])
    assert reduce([[[np.array(0.5), 1e17]]] * 2, exact=True)[0] == [[0.5, 1e17]]


def test_anything_with_the_array_protocol():
    class Tensor:
        def __init__(self, data):
            self.data = data

        def __array__(self, dtype=None, copy=None):
            return self.data

    (result, _) = reduce([Tensor(np.float32([1, 2])), Tensor(np.float32([2, 4]))])
    assert (result.dtype, result.tolist()) == (np.float32, [1.5, 3])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"value": float("nan")}, "NaN"),
        ({"value": {"w": [1, float("-inf")]}}, r"\['w'\] holds infinity"),
        ({"value": np.append(np.zeros(300_000), np.nan)}, "NaN"),
        ({"value": np.append(np.zeros(300_000), np.inf)[::-1]}, "infinity"),
        ({"value": 10**400}, "beyond float64"),
        ({"value": "1.5"}, "not made of real numbers"),
        ({"value": [1, None]}, "not made of real numbers"),
        ({"value": 1j}, "not made of real numbers"),
        ({"value": [[1, 2], [3]]}, "not a regular array"),
        ({"value": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"value": {}}, "no numbers"),
        ({"value": {1.5: 1}}, "use text or ints"),
        ({"value": np.broadcast_to(1.0, 2**40)}, "limit is 33,554,432"),
        ({"value": np.zeros(1_000_001), "exact": True}, "exact mode is 1,000,000"),
        ({"value": 1, "weight": Fraction(1, 3**1400), "exact": True}, "too small for float64"),
        ({"value": [np.timedelta64(1, "s"), 1.5]}, "not made of real numbers"),
        ({"value": [[np.ma.array([1, 2], mask=[0, 1])]]}, "masked"),
        ({"value": [1, 1e-200], "weight": 1e-200}, "outside the range"),
        ({"value": 1, "weight": -1}, "zero or more"),
        ({"value": 1, "weight": float("nan")}, "finite"),
        ({"value": 1, "weight": [1, 2]}, "one finite number"),
        ({"value": 1e200, "weight": 1e200}, "outside the range"),
        ({"value": 1e-200, "weight": 1e-200}, "outside the range"),
        ({"value": 1, "tag": "x" * 201}, "at most 200"),
    ],
)
def test_refused_inputs(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Contribution(**arguments)


def test_a_mismatch_among_very_many_keys_is_still_an_error():
    many = {f"layer.{index:06}.weight": 1.0 for index in range(5000)}
    with pytest.raises(MismatchError, match="beyond the first"):
        reduce([many, many | {"z": 1.0}])


def repeated(times, item):
    for _ in range(times):
        item = [item] * 100
    return item


@pytest.mark.parametrize(
    ("build", "count"),
    [
        (lambda: [[0.0] * 10**4] * 10**5, 10**9),
        (lambda: range(10**12), 10**12),
        (lambda: range(10**30, 0, -10), 10**29),
        (lambda: {"w": [range(10**6)] * 10**3}, 10**9),
        (lambda: repeated(6, 0.0), 10**12),
        (lambda: repeated(6, []), 10**12),
        (lambda: repeated(5, {"a": 1, "b": (2, 3)}), 3 * 10**10),
        (lambda: [np.zeros(10**4)] * 10**5, 10**9),
        (lambda: deque([[0.0] * 10**4] * 10**5), 10**9),
        (lambda: np.broadcast_to(np.array(Fraction(1)), 10**12), 10**12),
        (lambda: np.broadcast_to(np.zeros((), [("a", "f8", 10**3)]), 10**6), 10**9),
    ],
)
def test_a_small_object_that_stands_for_too_many_numbers_is_not_expanded(build, count):
    with pytest.raises(InputError, match=f"holds {count:,} numbers, and the limit is 33,554,432"):
        contribution_of(build())
    with pytest.raises(InputError, match="the weight must be one finite number"):
        contribution_of(1.0, weight=build())


@pytest.mark.parametrize("kind", [list, dict])
def test_a_value_that_holds_itself_is_refused(kind):
    value = [0, 0] if kind is list else {}
    value[0] = value[1] = value
    with pytest.raises(InputError, match="nested more than 16 deep"):
        contribution_of(value)
