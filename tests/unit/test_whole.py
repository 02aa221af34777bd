"""Whole numbers stay whole, and models keep their types."""

from fractions import Fraction

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ringavg import UndefinedError
from support import lacking
from support.inmemory import MemoryRing, reduce

SCHEDULES = st.sampled_from(["paper", "fastest"])
INTEGERS = st.lists(st.integers(-(10**11), 10**11) | st.just(0), min_size=1, max_size=14)


@settings(max_examples=300)
@given(INTEGERS, SCHEDULES)
def test_a_sum_of_integers_is_whole_however_they_cancel(values, schedule):
    values += [3 - sum(values)]
    assert reduce(values, "sum", schedule=schedule) == [3] * len(values)


@pytest.mark.slow
@settings(max_examples=300)
@given(INTEGERS, st.integers(-9, 9), st.sampled_from([1, 0.125, 1e6]), st.randoms(), SCHEDULES)
def test_a_whole_weighted_mean_is_exactly_that(offsets, mean, unit, random, schedule):
    weights = [random.randint(0, 9) for _ in offsets]
    offsets, weights = [*offsets, -int(np.dot(offsets, weights))], [*weights, 1]
    values, weights = [mean + offset for offset in offsets], [unit * w for w in weights]
    assert reduce(values, weights=weights, schedule=schedule) == [mean] * len(values)


@given(st.integers(0, 10**12), st.lists(st.floats(1e-9, 1e9), min_size=1, max_size=20))
def test_equal_integers_survive_any_weights(value, weights):
    assert reduce([value] * len(weights), weights=weights) == [value] * len(weights)


@pytest.mark.parametrize(("size", "low"), [(10, 0), (7, -1000)])
def test_large_arrays_of_votes(size, low):
    votes = np.random.default_rng(size).integers(low, 2, (size, 70_000))
    for result in reduce(list(votes), "sum"):
        assert np.array_equal(result, votes.sum(axis=0))
    is_whole = votes.sum(axis=0) % size == 0
    for result in reduce(list(votes)):
        assert np.array_equal(result[is_whole], votes.sum(axis=0)[is_whole] // size)
        np.testing.assert_allclose(result, votes.mean(axis=0), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "value",
    [np.array([5]), [5, 0.1], pd.DataFrame({"x": [0.1], "n": [5]}), {"n": np.uint8(5)}],
    ids=["array", "list", "frame", "scalar"],
)
def test_integers_beside_floats(value):
    for result in reduce([value] * 3, weights=[100, 200, 50]):
        assert 5 in np.ravel(list(result.values()) if isinstance(result, dict) else result)


@pytest.mark.parametrize(
    ("values", "weights"),
    [
        ([0, 3e-12, 0], None),
        ([0, 1], [1, 1e-12]),
        ([2**50, 2**50 + 1], None),
        ([1, 1 + 1e-13], None),
    ],
)
def test_a_true_fraction_is_not_rounded_away(values, weights):
    shares = [Fraction(weight) for weight in weights or [1] * len(values)]
    mean = sum(share * Fraction(x) for share, x in zip(shares, values, strict=True)) / sum(shares)
    for result in reduce(values, weights=weights):
        assert abs(Fraction(result) - mean) <= mean * 3e-16


@pytest.mark.parametrize("exact", [False, True])
def test_an_empty_array_keeps_its_shape(exact):
    results = reduce([np.zeros((0, 3), np.float32)] * 3, weights=[1, 2, 3], exact=exact)
    assert {(result.shape, result.dtype) for result in results} == {((0, 3), np.dtype("f4"))}


@pytest.mark.parametrize("rules", [{}, {"min_agents": 2}, {"topology": "grid"}], ids=str)
@pytest.mark.parametrize(("operation", "sign"), [("min", 1), ("max", -1)])
def test_an_extreme_of_integers_is_true_or_an_error_for_all(operation, sign, rules):
    ring, nanoseconds = MemoryRing(3, **rules), sign * 1_700_000_000_123_456_789
    assert ring.reduce([sign * 5, nanoseconds, sign * (2**63 - 1)], operation) == [sign * 5] * 3
    assert ring.reduce([sign * 2**60, nanoseconds, nanoseconds], operation) == [sign * 2**60] * 3
    for kind in (int, np.int64, lambda n: [0.5, n], lambda n: pd.DataFrame({"x": 0.5, "n": [n]})):
        values = [{"a": 1, "t": kind(n)} for n in (sign * 2**62, nanoseconds, sign * 2**61)]
        with pytest.raises(UndefinedError, match=rf"{operation}\['t'\] is an integer past 2"):
            ring.reduce(values, operation)


@pytest.mark.parametrize("length", [200, 2000, 40_000])
@pytest.mark.parametrize("size", [1, 4, 5])
@pytest.mark.parametrize(
    "rules",
    [{}, {"schedule": "fastest"}, {"schedule": "sliced"}, {"topology": "grid", "schedule": "auto"}],
    ids=str,
)
def test_by_default_sums_of_integers_are_right(length, size, rules):
    values = np.random.default_rng(length).integers(-(10**15), 10**15, (size, length))
    given = [row.astype(float) if place % 2 else row for place, row in enumerate(values)]
    for result in reduce(given, "sum", exact=None, **rules):
        assert np.array_equal(result, values.sum(axis=0))


def test_a_large_sum_that_overflows_is_named():
    with pytest.raises(UndefinedError, match="overflows float64"):
        reduce([np.full(300, 1e308)] * 3, "sum", exact=None)


def test_bfloat16_arrays_as_jax_gives_them():
    kind = ml_dtypes.bfloat16
    # The mean lies a hair above a midpoint, and float32 cannot hold the hair.
    for result in reduce([np.array([x], kind) for x in (2, 2 + 2**-6, 2**-40, 0)]):
        assert (result.dtype, float(result[0])) == (kind, 1 + 2**-7)
    assert reduce([kind(1), kind(2)]) == [kind(1.5)] * 2
    with pytest.raises(UndefinedError, match="overflows bfloat16"):
        reduce([np.array([3e38], kind)] * 2, "sum")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["float32", "bfloat16"])
def test_a_pytorch_model_with_batch_norm_and_integer_buffers(kind):
    try:
        import torch
    except ImportError:
        lacking("PyTorch, which is too large for the test extra")
    torch.manual_seed(0)
    dtype, weights, models = getattr(torch, kind), [100, 200, 50], []
    for _ in weights:
        model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4)).to(dtype)
        model.register_buffer("positions", torch.arange(-500, 500))
        model.register_buffer("mask", torch.tensor([True, False]))
        for _ in range(5):
            model(torch.randn(8, 3, dtype=dtype))
        models.append(model)
    states = [model.state_dict() for model in models]
    expected = {
        key: sum(n * state[key].double() for n, state in zip(weights, states, strict=True)) / 350
        for key in states[0]
    }
    for model, result in zip(models, reduce(states, weights=weights), strict=True):
        assert result["0.weight"].dtype == dtype
        model.load_state_dict(result)
        assert model[1].num_batches_tracked == 5
        for key, loaded in model.state_dict().items():
            assert torch.equal(loaded, expected[key].to(loaded.dtype)), key
    parameters = reduce([dict(model.named_parameters()) for model in models])[0]
    assert torch.equal(parameters["0.bias"], models[0][0].bias)
