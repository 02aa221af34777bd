"""Labels and units count, with the real libraries."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pint
import pytest
import unyt
import xarray as xr

from ringavg import InputError, MismatchError
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing, reduce

TH, HT = namedtuple("TH", "t h"), namedtuple("HT", "h t")
UNITS = pint.UnitRegistry()
pytestmark = pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")


def field(x=(10, 20), y=("a", "b", "c"), **attrs):
    values = [[ten + "abc".index(letter) for letter in y] for ten in x]
    return xr.DataArray(values, {"x": list(x), "y": list(y)}, ("x", "y"), attrs=attrs)


@pytest.mark.parametrize("exact", [False, True])
def test_series_are_matched_by_label_and_come_back_as_arrays_in_their_own_order(exact):
    ours, theirs = pd.Series({"a": 3, "b": 1, "c": 9}), pd.Series({"c": 1, "a": 1, "b": 5})
    results = reduce([ours, theirs], "sum", exact=exact)
    assert [(type(r), r.tolist()) for r in results] == [
        (np.ndarray, [4, 6, 10]),
        (np.ndarray, [10, 4, 6]),
    ]


def test_frames_are_matched_by_row_and_column():
    ours = pd.DataFrame({"t": [20, 1], "h": [40, 2]}, index=["now", "then"])
    theirs = pd.DataFrame({"h": [4, 60], "t": [3, 22]}, index=["then", "now"])
    assert [r.tolist() for r in reduce([ours, theirs])] == [[[21, 50], [2, 3]], [[3, 2], [50, 21]]]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(3)),
        pd.Index([0.5, -1.0, 7.25]),
        pd.Index(["b", 2, ("x", 1)], tupleize_cols=False),
        pd.CategoricalIndex(["low", "high", "mid"]),
        pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Rome"),
        pd.date_range("1500-01-01", periods=3, unit="s"),
        pd.period_range("2024-01", periods=3, freq="M"),
        pd.MultiIndex.from_tuples([("a", 2), ("b", 1), ("a", 1)]),
        pd.Index([f"meter {n}" for n in range(5000)]),
        pd.date_range("2024-01-01", periods=5000, freq="s"),
    ],
    ids=lambda index: f"{index.dtype}-{len(index)}",
)
def test_any_index_in_any_order(index):
    series = pd.Series(np.arange(len(index)) + 0.5, index)
    shuffled = series.iloc[np.roll(np.arange(len(index)), 1)]
    ours, theirs = reduce([series, 3 * shuffled])
    assert (ours.tolist(), theirs.tolist()) == ((2 * series).tolist(), (2 * shuffled).tolist())


def test_equal_labels_match_whatever_their_type_zone_or_order_of_levels():
    hours = pd.date_range("2024-01-01", periods=2, freq="h", tz="UTC")
    links = pd.MultiIndex.from_tuples([("a", "b"), ("b", "a")], names=["from", "to"])
    pairs = [
        (pd.Index([5, 6], "int32"), pd.Index([5.0, 6.0])),
        (hours, hours.tz_convert("Asia/Tokyo").as_unit("s")),
        (links, links.swaplevel()),
    ]
    for pair in pairs:
        assert reduce([pd.Series([1, 9], index) for index in pair])[0].tolist() == [1, 9]


def test_a_default_index_still_meets_a_plain_array():
    values = [pd.Series([1, 2]), np.array([3, 4]), xr.DataArray([5, 6]), pd.Series([8, 7], [1, 0])]
    assert [list(result) for result in reduce(values)] == [[4, 5]] * 3 + [[5, 4]]


def test_repeated_labels_match_only_in_the_same_order():
    assert reduce([pd.Series([1, 2, 3], list("aba"))] * 2)[0].tolist() == [1, 2, 3]
    with pytest.raises(MismatchError, match="in the order 'a', 'b', 'a'"):
        reduce([pd.Series([1, 2, 3], list(labels)) for labels in ("aba", "aab")])


def test_namedtuples_at_any_depth_come_back_as_plain_ones():
    assert reduce([TH(20, 40), HT(60, 22)]) == [(21, 50), (50, 21)]
    assert reduce([[TH(20, 40), HT(1, 2)], [HT(60, 22), HT(3, 4)]])[1] == [[50, 21], [2, 3]]
    ours, _ = reduce([{"k": TH(np.float32([2]), 1)}, {"k": HT(3, np.float32([4]))}])
    assert (type(ours["k"]), ours["k"][0].dtype, ours["k"]) == (tuple, np.float32, ([3], 2))


def test_structured_arrays_keep_their_own_fields():
    ours = np.array([(20, (1, 2)), (0, (3, 4))], [("t", "i4"), ("v", "f4", 2)])
    theirs = np.array([((3, 4), 22), ((5, 6), 1)], [("v", "f8", 2), ("t", "f8")])
    ring = MemoryRing(2)
    result, other = ring.reduce([ours, theirs])
    assert (result.dtype, other.dtype) == (np.dtype([("t", "f8"), ("v", "f4", 2)]), theirs.dtype)
    assert result["t"].tolist() == other["t"].tolist() == [21, 0.5]
    assert ring.results[0].average == {"t": [21, 0.5], "v": [[2, 3], [4, 5]]}
    assert reduce([[ours[0]], [theirs[0]]])[1][0]["t"] == 21


def test_fields_are_aligned_by_dimension_and_coordinate_inside_a_dataset():
    turned = field(x=(20, 10), y=("c", "a", "b")).T
    ours, theirs = reduce([xr.Dataset({"f": field()}), xr.Dataset({"f": 3 * turned})])
    xr.testing.assert_equal(ours["f"], 2.0 * field())
    xr.testing.assert_equal(theirs["f"], 2.0 * turned)


def test_the_coordinator_sees_no_spread_in_another_order():
    ring = MemoryRing(2)
    ring.reduce([TH(20, 40), HT(60, 22)])
    (result,) = ring.results
    assert (result.average, result.spread) == ([21, 50], 0)


def test_equal_units_give_plain_numbers_in_that_unit():
    assert reduce([1 * UNITS.kW, 2 * UNITS.kilowatt]) == [1.5, 1.5]
    assert reduce([[1, 2] * unyt.m, [3, 4] * unyt.m])[0].tolist() == [2, 3]


def stations(*names):
    return xr.DataArray([1, 2], {"name": ("station", list(names))}, "station")


@pytest.mark.parametrize(
    ("ours", "theirs", "what", "names"),
    [
        (pd.Series({"temp": 20}), pd.Series({"hum": 60}), "labels", ["'temp'", "'hum'"]),
        (pd.Series({"a": 1, "b": 2}), pd.Series({"a": 1}), "labels", ["labels without 'b'"]),
        (pd.Series({"b": 1, "a": 2}), [1, 2], "labels", ["'a', 'b'", "only positions"]),
        ({"k": [pd.Series([1], [7])]}, {"k": [pd.Series([1], [8])]}, "labels", ["7 at ['k'][0]"]),
        (pd.DataFrame({"t": [1]}), pd.DataFrame({"h": [1]}), "labels", ["columns 't'", "'h'"]),
        (pd.Series(1, range(1, 999)), pd.Series(1, range(2, 1000)), "labels", ["999", "hash"]),
        (pd.Series({"x" * 99: 1}), pd.Series({"x" * 98 + "y": 1}), "labels", ["hash"]),
        (TH(1, 2), namedtuple("Other", "t p")(1, 2), "key", ["['h']", "['p']"]),
        (TH(1, 2), (1, 2), "key", ["['h'], ['t']", "no keys"]),
        (field(), field(x=(10, 30)), "labels", ["coordinate 'x' 20", "coordinate 'x' 30"]),
        (field(), field().rename(y="z"), "labels", ["dimensions y", "dimensions z"]),
        (stations("a", "b"), stations("b", "a"), "labels", ["'name' in the order 'b', 'a'"]),
        (field(units="K"), field(units="degC"), "unit", ["unit K", "unit degC"]),
        (1 * UNITS.kW, 1000 * UNITS.W, "unit", ["unit kilowatt", "unit watt"]),
        ([1 * UNITS.m], [1 * UNITS.s], "unit", ["meter at [0]", "second at [0]"]),
        ([1, 2] * unyt.kW, [1, 2] * unyt.W, "unit", ["unit kW", "unit W"]),
        (1 * unyt.m, 1, "unit", ["unit m", "no unit"]),
        (xr.DataArray([1] * UNITS.m), xr.DataArray([1] * UNITS.km), "unit", ["kilometer"]),
    ],
    ids=range(18),
)
def test_what_cannot_be_matched_is_named(ours, theirs, what, names):
    with pytest.raises(MismatchError) as caught:
        reduce([ours, ours, theirs])
    assert caught.value.field == what
    assert all(name in str(caught.value) for name in names), caught.value


def test_a_weight_with_a_unit_is_refused():
    with pytest.raises(InputError, match="plain number"):
        Contribution(1, weight=2 * UNITS.kg)


def test_labels_named_like_attributes_are_only_labels():
    series = pd.Series({"units": 1, "dtype": 2, "detach": 3, "columns": 4, "dims": 5})
    assert reduce([series, series[::-1]])[0].tolist() == [1, 2, 3, 4, 5]
