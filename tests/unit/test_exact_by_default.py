"""With `exact=None`, every agent gets the true mean of a small value, with the same bits."""

import math
from decimal import Decimal
from fractions import Fraction

import ml_dtypes
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ringavg import InputError, MismatchError, UndefinedError, simulate
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.values.contribution import Contribution, contribution_of
from support.inmemory import MemoryRing, reduce

CANCELLING = [1e16, 1.0, -1e16, 1.0]
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
WAYS = [
    {"schedule": schedule, "topology": topology}
    for schedule in ("paper", "fastest", "sliced", "auto")
    for topology in ("ring", "grid")
]


def results(ring, values, **keywords):
    """From the calls that agents would make, of which the first takes no quick path."""
    makers = [Contribution] + [contribution_of] * (len(values) - 1)
    pairs = zip(makers, values, strict=True)
    inputs = [make(value, exact=None, passes_through=True, **keywords) for make, value in pairs]
    return [outcome.error or outcome.result for outcome in ring.outcomes(inputs)]


@given(st.lists(FLOATS, min_size=1, max_size=11), st.sampled_from(WAYS))
def test_one_number_on_every_plan_and_in_a_simulation(values, ways):
    mean = float(sum(map(Fraction, values)) / len(values))
    assert results(MemoryRing(len(values), **ways), values) == [mean] * len(values)
    assert set(simulate(values, **ways).agents.values()) == {mean}


@pytest.mark.parametrize("ways", WAYS, ids=str)
def test_256_numbers_with_gaps_are_exact_in_the_rounds_of_floats(ways):
    values = [np.full(256, x) for x in (*CANCELLING, 7, 7, 7, 7)]
    weights = [np.ones(256)] * 4 + [np.arange(256) % 2] * 4
    ring = MemoryRing(8, **ways)
    ring.reduce(values, weights=weights, exact=False)
    for result in ring.reduce(values, weights=weights, exact=None):
        assert result.tolist() == [0.5, 3.75] * 128
    assert ring.results[0].rounds == ring.results[1].rounds


def test_more_numbers_a_bound_or_a_precision_give_the_rule_in_floats():
    assert reduce([[x] * 257 for x in CANCELLING], exact=None)[0] == [0] * 257
    assert results(MemoryRing(4), CANCELLING, bound=1e17) == [0] * 4
    assert simulate(CANCELLING, precision="float64").average == 0
    assert simulate(CANCELLING, exact=False).average == 0


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize(
    ("values", "mean"),
    [
        ([Fraction(1, 3), Fraction(2, 3), 1e16, -(10**16)], 0.25),
        ([Decimal("1e16") + Decimal("0.1"), Decimal("0.2"), -1e16], 0.1),
        ([Decimal("0.1"), Decimal("0.2"), Decimal("-0.3")], 0.0),
        ([Decimal("-0.1"), Decimal("-0.2"), Decimal("0.3")], 0.0),
        ([Decimal("1e-999999999"), Fraction(1, 2**2300), 3], 1.0),
        ([np.longdouble(1) / 3, np.longdouble("1e-400"), True], 4 / 9),
        ([np.uint64(2**64 - 1), -(2**64), np.int8(4)], 1.0),
    ],
)
def test_every_kind_of_number_meets_the_others(values, mean, private):
    ring = MemoryRing(len(values), policy=(lambda id: PrivacyPolicy(1)) if private else None)
    assert list(map(repr, results(ring, values, private=private))) == [repr(mean)] * len(values)


def test_weights_of_any_kind_and_size():
    weights = [Fraction(1, 3), Decimal("0.5"), np.float32(0), 1e-320]
    assert reduce([6, 1, 9, 3], weights=weights, exact=None) == [3] * 4
    assert reduce([1e200, 3e200], weights=[1e200] * 2, exact=None) == [2e200] * 2
    with pytest.raises(UndefinedError, match="every weight is zero"):
        reduce([1, 2], weights=[0, 0], exact=None)


@pytest.mark.parametrize(
    ("kind", "bits"), [(np.float32, 23), (np.float16, 10), (ml_dtypes.bfloat16, 7)]
)
@pytest.mark.parametrize("hair", [2.0**-100, -(2.0**-100)])
def test_a_narrow_result_is_rounded_once(kind, bits, hair):
    """The mean lies a hair off the midpoint of two of its floats. float64 cannot hold the hair."""
    values = [np.array([x], kind) for x in (2, 2 + 2.0 ** (1 - bits), 0)] + [[hair]]
    *narrow, wide = reduce(values, exact=None)
    assert {(r.dtype, float(r[0])) for r in narrow} == {(np.dtype(kind), 1 + (hair > 0) / 2**bits)}
    assert wide == [1 + 2.0 ** -(bits + 1)]


def test_none_and_infinities_pass_through():
    values = [{"g": None, "m": np.array([-np.inf, x]), "l": [math.inf, int(x)]} for x in CANCELLING]
    for result in results(MemoryRing(4), values):
        assert (result["g"], result["l"]) == (None, [math.inf, 0.5])
        assert result["m"].tolist() == [-math.inf, 0.5]


def test_a_value_past_256_numbers_beside_a_smaller_one_differs_in_shape():
    with pytest.raises(MismatchError, match=r"shape \(256,\), but agent 2 has shape \(257,\)"):
        reduce([np.ones(256), np.ones(257)], exact=None)


def test_a_simulation_shows_true_estimates_and_takes_a_large_ring():
    assert simulate([1e16, 2, -1e16, 4]).estimates[1:].tolist() == [
        [5e15 + 1, 5e15 + 1, 2 - 5e15, 2 - 5e15],
        [1.5] * 4,
    ]
    assert simulate(CANCELLING * 5_000 + [0.5] * 3_001).average == 0.5
    with pytest.raises(InputError, match="the limit is 50,000,000,000"):
        simulate([np.ones(257)] * 30_000)
