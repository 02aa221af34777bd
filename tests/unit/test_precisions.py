"""Narrow precisions against exact arithmetic, on every plan."""

from fractions import Fraction

import ml_dtypes
import numpy as np
import pytest

from ringavg import InputError, MismatchError, UndefinedError, simulate
from ringavg.algorithm.narrow import bfloat16_bits
from ringavg.algorithm.schedules import Schedule
from ringavg.local.stepping import exchange
from ringavg.values.narrowing import Narrowing

PRECISIONS = ["float32", "bfloat16", "int8"]
WAYS = [("paper", "ring"), ("fastest", "ring"), ("auto", "grid"), ("sliced", "grid")]
# As docs/precision.md states them.
UNITS = {"float32": 2**-22, "bfloat16": 2**-8 * 1.01, "int8": 1 / 250}
FLOOR = 2.0**-126
MOST = {"float32": float(np.finfo("f4").max), "bfloat16": float(ml_dtypes.finfo("bfloat16").max)}


def results(*arguments, **keywords):
    return [own.result for own in finished(*arguments, **keywords)]


def finished(values, precision, weights=None, ways=WAYS[0], operation="average"):
    schedule, weights = Schedule(len(values), *ways), weights or [None] * len(values)
    pairs = zip(values, weights, strict=True)
    inputs = [Narrowing(value, operation, weight, None, None, precision) for value, weight in pairs]
    assert len({own.digest for own in inputs}) == 1
    plans, traders = zip(
        *(own.begin(schedule, at) for at, own in enumerate(inputs, 1)), strict=True
    )
    for round in range(1, plans[0].rounds + 1):
        exchange(traders, [plans[0].move(place, round) for place in range(1, len(values) + 1)])
    return [own.finish_seats(t, len(values)) for own, t in zip(inputs, traders, strict=True)]


def awkward(random, size, precision):
    """Groups of 64: plain, with outliers, of every magnitude, at the top, and at the bottom."""
    most, shape = MOST.get(precision, MOST["float32"]), (size, 64)
    groups = [
        random.normal(size=shape),
        np.where(random.random(shape) < 0.02, 1e6, random.normal(size=shape)),
        random.normal(size=shape) * 10.0 ** random.uniform(-30, 30, (size, 1)),
        most * random.choice([-1, 1, 1, 1], shape),
        np.full(shape, most),
        random.normal(size=shape) * 1e-41,
    ]
    return np.hstack(groups * 2)[:, :700].astype("f4")


@pytest.mark.parametrize("ways", WAYS, ids="-".join)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_all_get_the_same_bits_within_the_stated_bound(precision, ways):
    random = np.random.default_rng(5)
    for size in (1, 2, 3, 5, 6, 8):
        weights = [[1] * size, random.integers(1, 999, size), 10.0 ** random.uniform(-90, 90, size)]
        weights = [float(w) for w in weights[size % 3]]
        weights[0] *= size < 6
        values = awkward(random, size, precision)
        first, *others = results(list(values), precision, weights, ways)
        assert first.dtype == "f4" and all(own.tobytes() == first.tobytes() for own in others)
        scales = abs(values)
        if precision == "int8":
            padded = np.pad(scales, ((0, 0), (0, 4))).reshape(size, -1, 64)
            scales = np.repeat(padded.max(axis=2), 64, axis=1)[:, :700]
        shares = [Fraction(w) / sum(map(Fraction, weights)) for w in weights]
        roundings = size.bit_length() + 1 if ways[1] == "grid" else size + 1
        for at in range(0, 700, 3):
            mean, scale = (
                sum(
                    share * Fraction(x)
                    for share, x in zip(shares, rows[:, at].tolist(), strict=True)
                )
                for rows in (values, scales)
            )
            assert abs(Fraction(float(first[at])) - mean) <= roundings * (
                UNITS[precision] * scale + FLOOR
            )


def test_bfloat16_is_rounded_as_ml_dtypes_rounds_it():
    bits = np.random.default_rng(1).integers(0, 0x7F7F0000, 20_000, dtype="u4")
    numbers = np.concatenate([bits, bits & 0xFFFF8000, bits | 2**31]).view("f4")
    assert np.array_equal(bfloat16_bits(numbers), numbers.astype(ml_dtypes.bfloat16).view("u2"))


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    "lengths",
    [[0, 1, 63, 64, 65, 511, 512, 1024, 1025, 3000, 0, 2048] * 100, [1024] * 800, [1, 800_001, 5]],
    ids=["odd", "whole rows", "long"],
)
def test_every_leaf_keeps_its_place_and_type_across_blocks_and_segments(precision, lengths):
    """A value of over a million numbers is cut, and here the cuts fall in and between leaves."""
    random, kinds = np.random.default_rng(2), ["f8", "f4", "f2", ml_dtypes.bfloat16, ">f4"]
    base = {
        at: (random.uniform(1, 2, length) * 2 ** (at % 12)).astype(kinds[at % 5])
        for at, length in enumerate(lengths)
    }
    base["turned"] = random.uniform(1, 2, (30, 50)).astype("f4").T
    base["masked"] = np.where(random.random(300_000) < 0.3, -np.inf, 1).astype("f4")
    values = [{key: (leaf * k).astype(leaf.dtype) for key, leaf in base.items()} for k in (1, 2, 4)]
    for result in results(values, precision, [2, 3, 1]):
        for key, leaf in base.items():
            assert result[key].dtype == leaf.dtype.newbyteorder("=")
            assert result[key].shape == leaf.shape
            assert np.allclose(result[key].astype("f8"), 2 * leaf.astype("f8"), rtol=0.03, atol=0)


@pytest.mark.parametrize("size", [4, 6, 8])
def test_a_grid_puts_every_piece_in_its_place_and_all_report_the_same_figures(size):
    """Figures that differed would show as a spread between results which have the same bits."""
    random = np.random.default_rng(3)
    base = [random.uniform(1, 2, length).astype("f4") for length in (700, 1_100_001, 90_000)]
    values = [[leaf * k for leaf in base] for k in range(1, size + 1)]
    everyone = finished(values, "float32", ways=("auto", "grid"))
    for own in everyone:
        assert own.figures == everyone[0].figures
        for result, leaf in zip(own.result, base, strict=True):
            assert np.allclose(result, leaf * (size + 1) / 2, rtol=1e-6, atol=0)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_integers_and_weights_stay_exact_and_equal_numbers_stay_equal(precision):
    big = 2**50 + 1
    values = [
        {"steps": np.array([big, -7, k]), "n": k, "w": np.full(9, 0.75, "f4")} for k in (1, 3, 8)
    ]
    for result in results(values, precision, [1_000_003, 1_000_003, 0.0]):
        assert result["steps"].tolist() == [big, -7, 2] and result["n"] == 2
        assert result["w"] == pytest.approx(
            [0.75] * 9, rel=1e-6 if precision == "int8" else 0, abs=0
        )
    assert results([[1, 2], [3, 5]], precision, operation="sum")[0] == [4, 7]


@pytest.mark.parametrize(
    ("value", "keywords", "cause"),
    [
        ({"w": np.array([1, 1e39])}, {}, r"\['w'\] holds a number beyond this precision"),
        ({"w": [10**400, 0.5]}, {}, "beyond this precision"),
        ({"w": np.array([3.4e38], "f4")}, {"precision": "bfloat16"}, "beyond this precision"),
        ({"w": np.array([1e-60, 0])}, {}, "too small for this precision"),
        ({"w": np.array([np.nan], "f4")}, {}, r"\['w'\] holds NaN"),
        ({"w": np.array([np.nan], ml_dtypes.bfloat16)}, {}, "NaN"),
        (np.float32("inf"), {}, "finite"),
        (ml_dtypes.bfloat16("nan"), {}, "NaN"),
        (np.broadcast_to(1.0, 250_000_001), {}, "limit is 250,000,000"),
        (1.0, {"exact": True}, "exact average is not rounded"),
        (1.0, {"precision": "half"}, "no such precision"),
        (1.0, {"weights": [1e301]}, "scale the weights"),
        ([1.0, 2.0], {"weights": [[1, 2]]}, "one finite number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_is_refused(value, keywords, cause):
    with pytest.raises(InputError, match=cause):
        simulate([value], **{"precision": "float32"} | keywords)


def test_no_result_is_an_infinity_or_rests_on_no_weight():
    for value, precision in [(np.float32(3e38), "float32"), (np.float16(6e4), "int8")]:
        with pytest.raises(UndefinedError, match="overflows"):
            results([value, value], precision, operation="sum")
    with pytest.raises(UndefinedError, match="every weight is zero"):
        results([1.0, 2.0], "int8", [0, 0])
    with pytest.raises(MismatchError, match=r"type integer at \['n'\]"):
        simulate([{"n": 1}, {"n": 1.5}], precision="int8")


def test_a_repeat_with_another_weight_is_another_input():
    one, same, other = (Narrowing([0.5], "average", w, None, None, "int8") for w in (1, 1, 2))
    assert one.has_numbers_of(same) and not one.has_numbers_of(other)
