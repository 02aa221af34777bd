"""A state comes back as it was sent, and what cannot be carried or read is refused."""

import array
import copy
import datetime
import enum
import math
import random
import struct
import sys
import tracemalloc
from collections import Counter, OrderedDict, UserDict, defaultdict, deque, namedtuple
from dataclasses import make_dataclass
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType

import ml_dtypes
import numpy as np
import pandas as pd
import pint
import pytest
import unyt
import xarray as xr

from ringavg import InputError
from ringavg.values import states as packing
from ringavg.values.states import unpack
from support import pack

Point = namedtuple("Point", "y x")
UNITS = pint.UnitRegistry()
DTYPES = [
    *("?", "i1", "u2", ">i4", "u8", "f2", "f4", ">f8", "c8", "c16", "M8[ns]", "m8[5s]", "S3"),
    *(ml_dtypes.bfloat16, ml_dtypes.float8_e5m2, ml_dtypes.float8_e4m3fn, ml_dtypes.int4),
]
PLAIN = [
    *(None, True, False, 0, -128, 128, -(10**5000), -0.0, math.inf, "", "é\0\ud800", b"\xff"),
    *(
        complex(-0.0, math.nan),
        Fraction(-1, 3),
        Decimal("1.50"),
        Decimal("-sNaN7"),
        range(9, 0, -2),
    ),
    *(Counter(a=2), defaultdict(list, a=[1]), deque([1.5], 3), array.array("f", [0.1])),
    *(bytearray(b"a"), datetime.date(2024, 2, 29), np.float64(0.1), np.str_(""), np.bool_(True)),
]
RECORDS = np.array([(1, [2, 3], (4,))], [("a", "i1"), ("b", ">f4", 2), ("c", [("d", "f8")])])
ARRAYS = [
    *(RECORDS, RECORDS[0], RECORDS.view(np.recarray), np.ones(2, np.dtype("i1,f8", align=True))),
    *(
        np.array([[Fraction(1, 3), 10**30]]),
        np.array(["a", "bc"]),
        np.ma.array([1, 2], mask=[0, 1]),
    ),
    np.ones((1, 2)).view(np.matrix),
    np.ma.array(np.int8([1, 2]), mask=[1, 0]),
    np.ma.array([1.5], mask=[1], fill_value=-1),
]
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Rome", name="day")
FRAME = pd.DataFrame(
    {
        "z": np.float32([1, -0.0, math.nan]),
        "int": pd.array([1, None, 3], "Int8"),
        "flag": pd.array([True, None, False]),
        "text": ["a", None, "c"],
        "objects": pd.Series([Decimal(1), "b", None], DAYS, object),
        ("a", 1): pd.Categorical(["x", None, "y"], ["y", "x"], ordered=True),
    },
    DAYS,
)
INDEXES = [
    *(None, list("cab"), pd.Index(list("cab"), object), [2.5, 1, 1], range(9, 0, -3), DAYS),
    *(DAYS.tz_convert(None), DAYS.tz_convert("+02:00"), DAYS - DAYS[0], DAYS.date),
    *(pd.period_range("2024-01", periods=3, freq="M"), pd.interval_range(0, 3)),
    pd.CategoricalIndex(list("aba")),
    pd.MultiIndex.from_arrays([list("aab"), DAYS], names=["k", None]),
]
FIELD = xr.DataArray(
    np.arange(6, dtype="f4").reshape(2, 3),
    {
        "y": ["b", "a"],
        "x": DAYS.tz_convert(None).values,
        "h": ("y", [1, 2], {"units": "m"}),
        "run": 7,
    },
    ("y", "x"),
    "heat",
    {"units": "K"},
)
TABLES = [
    *(FRAME, FRAME[[]], FRAME[:0], pd.DataFrame(np.eye(2), columns=["a", "a"])),
    *(FRAME[["z"]].iloc[0], *(pd.Series([1, 2, 3], index, name="n") for index in INDEXES)),
]
FIELDS = [
    *(FIELD, FIELD[0, 0], FIELD.stack(s=("y", "x")), FIELD.drop_indexes("y")),
    *(xr.Dataset({"b": FIELD}, attrs={"n": 1}), xr.DataArray([1, 2, 3], {"day": DAYS}, "day")),
]
QUANTITIES = [
    *(unyt.unyt_array([1, 2], "km/s**0.5", name="v"), unyt.unyt_quantity(20.5, "degC")),
    *(unyt.unyt_array(np.float32([1])), unyt.unyt_quantity(1, "%"), unyt.unyt_array([1.0], "10*m")),
]


def assert_same(got, sent):
    assert type(got) is type(sent)
    if isinstance(sent, np.ndarray | np.generic):
        assert (got.dtype, got.shape) == (sent.dtype, sent.shape)
        if sent.dtype.names or sent.dtype == object:
            assert repr(got) == repr(sent)
        else:
            assert got.tobytes() == sent.tobytes()
    elif isinstance(sent, dict):
        assert_same(list(got.items()), list(sent.items()))
    elif isinstance(sent, list | tuple):
        for pair in zip(got, sent, strict=True):
            assert_same(*pair)
    elif isinstance(sent, float):
        assert struct.pack("d", got) == struct.pack("d", sent)
    else:
        assert got == sent if isinstance(sent, int) else repr(got) == repr(sent)


def random_state(rng, depth=0):
    choice = rng.randrange(8 if depth < 4 else 3)
    if choice == 0:
        return rng.choice(PLAIN)
    if choice == 1:
        return rng.choice([struct.unpack("d", rng.randbytes(8))[0], rng.getrandbits(70) - 2**69])
    if choice == 2:
        dtype, shape = np.dtype(rng.choice(DTYPES)), rng.choices(range(4), k=rng.randrange(4))
        data = rng.randbytes(math.prod(shape) * dtype.itemsize)
        numbers = np.frombuffer(data, dtype).reshape(shape)
        return rng.choice([numbers, numbers.T, numbers[()]])
    items = [random_state(rng, depth + 1) for _ in range(2 if choice == 3 else rng.randrange(4))]
    keys = rng.sample(["b", "a", 7, (1, "x"), None], len(items))
    kind = [Point._make, list, tuple, dict, OrderedDict][choice - 3]
    return kind(zip(keys, items, strict=True) if choice > 5 else items)


def string(letter, data):
    return letter + struct.pack("<I", len(data)) + data


def test_the_bytes_are_as_the_format_says():
    state = {"a": [None, True, -2, 1.0], "w": np.array([1, 2], "<u2"), "q": (Fraction(1, 255),)}
    assert pack(state) == (
        b"d\3\0\0\0s\1\0\0\0al\4\0\0\0NTi\1\0\0\0\xfef\0\0\0\0\0\0\xf0\x3f"
        b"s\1\0\0\0wa\3\0\0\0<u2t\1\0\0\0i\1\0\0\0\2\1\0\2\0"
        b"s\1\0\0\0qt\1\0\0\0k\x12\0\0\0fractions.Fractiont\2\0\0\0i\1\0\0\0\1i\2\0\0\0\xff\0"
    )


def test_random_states_come_back_bit_for_bit():
    for seed in range(500):
        state = random_state(random.Random(seed))
        data = pack(state)
        assert_same(unpack(data, Point(0, 0)), state)
        assert pack(unpack(data, None)) == data, seed


def test_every_plain_type_and_kind_of_array_comes_back():
    for state in [*PLAIN, *ARRAYS, MappingProxyType({"a": 1})]:
        assert_same(unpack(pack(state), None), state)


@pytest.mark.parametrize("table", TABLES)
def test_pandas_comes_back_with_its_labels(table):
    got = unpack(pack(table), None)
    check = pd.testing.assert_frame_equal if table.ndim == 2 else pd.testing.assert_series_equal
    check(got, table, check_exact=True, check_index_type=True)
    assert pack(got) == pack(table)


@pytest.mark.parametrize("field", FIELDS)
def test_xarray_comes_back_with_its_coordinates(field):
    got = unpack(pack(field), None)
    xr.testing.assert_identical(got, field)
    assert set(got.indexes) == set(field.indexes)
    assert all(got[name].dtype == field[name].dtype for name in field.coords)
    assert pack(got) == pack(field)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_unyt_comes_back_in_its_unit(quantity):
    got = unpack(pack(quantity), None)
    assert_same(got, quantity)
    assert (str(got.units), got.name) == (str(quantity.units), quantity.name)


def test_pint_uses_the_receivers_registry_if_its_state_shows_one():
    data, theirs = pack([np.float32([3]) * UNITS.kW / UNITS.m**0.5]), pint.UnitRegistry()
    (got,) = unpack(data, {"other": 1 * theirs.s})
    assert got + 1 * theirs.kW / theirs.m**0.5 == 4 * theirs.kW / theirs.m**0.5
    (got,) = unpack(data, None)
    assert (got.dtype, f"{got.units:~}") == (np.float32, "kW / m ** 0.5")


def test_a_namedtuple_takes_the_receivers_class_only_if_that_fits():
    like = [{"deep": Point(0, 0)}]
    like.append(like)
    assert type(unpack(pack(Point(1, 2)), like)) is Point
    for like in (None, namedtuple("Point", "x y")(0, 0)):
        got = unpack(pack(Point(1, 2)), like)
        assert repr(got._replace(x=3)) == "Point(y=1, x=3)"


@pytest.mark.slow
def test_pytorch_models_optimizers_and_tensors_come_back():
    torch = pytest.importorskip("torch")
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4))
    optimizer = torch.optim.Adam(model.parameters())
    model(torch.rand(5, 3)).sum().backward()
    optimizer.step()
    weights, moments = unpack(pack((model.state_dict(), optimizer.state_dict())), None)
    assert (type(weights), weights._metadata) == (OrderedDict, model.state_dict()._metadata)
    torch.testing.assert_close(weights, model.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(moments["state"], optimizer.state_dict()["state"], rtol=0, atol=0)
    assert moments["param_groups"] == optimizer.state_dict()["param_groups"]
    grid, kinds = torch.rand(2, 3), (torch.bfloat16, torch.float8_e5m2, torch.bool)
    tensors = [*(grid.to(kind).T for kind in kinds), grid[0, 0].bfloat16(), (grid * 1j).conj()]
    for sent in [*tensors, model[0].weight, grid.clone().requires_grad_(), grid[:0]]:
        got = unpack(pack(sent), None)
        assert (type(got), got.dtype, got.shape) == (type(sent), sent.dtype, sent.shape)
        assert (got.tolist(), got.requires_grad) == (sent.tolist(), sent.requires_grad)
    for tensor in (grid.to_sparse(), grid.to("meta")):
        with pytest.raises(InputError, match=r"\['w'\] is not a plain tensor; use"):
            pack({"w": tensor})


def test_the_bytes_do_not_depend_on_how_a_state_lies_in_memory():
    grid, row = np.arange(6.0).reshape(2, 3), [1.0, "a"]
    assert pack(np.asfortranarray(grid)) == pack(grid.repeat(2, 1)[:, ::2]) == pack(grid)
    assert pack([row, row]) == pack([row, copy.deepcopy(row)])
    assert pack(pd.DataFrame(grid)) == pack(pd.concat(map(pd.Series, grid.T), axis=1))
    clean = np.zeros(2, np.dtype("i1,f8", align=True))
    dirty = np.frombuffer(bytearray(b"\xff" * 32), clean.dtype)
    dirty["f0"] = dirty["f1"] = 0
    assert pack(dirty) == pack(clean)


@pytest.mark.skipif(np.finfo(np.longdouble).nmant != 63, reason="only x86 pads its long doubles")
def test_the_padding_of_a_long_double_is_left_out():
    third = np.ones(1, np.longdouble) / 3
    dirty = np.frombuffer(third.tobytes()[:10] + b"\xff" * 6, np.longdouble)
    assert pack(dirty) == pack(third)
    assert unpack(pack(dirty), None) == third
    with pytest.raises(ValueError, match="this machine has no dtype"):
        unpack(pack(third).replace(b"/63", b"/99"), None)


def test_what_comes_back_is_writable_and_shares_nothing():
    numbers = np.broadcast_to(1.0, 3)
    data = pack([numbers, numbers, pd.Series(numbers), pd.DataFrame(numbers), FIELD])
    first, second, series, frame, field = unpack(data, [numbers])
    first[0] = series.iloc[0] = frame.iloc[0, 0] = field[0, 0] = 5
    assert first.flags.owndata
    assert second.tolist() == unpack(data, None)[0].tolist() == [1, 1, 1]


@pytest.mark.parametrize("order", "CF")
def test_a_large_array_is_copied_once_each_way(order):
    state = {"w": np.ones((1000, 1000), order=order)}
    for convert in (pack, unpack):
        tracemalloc.start()
        state = convert(state)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8_500_000


def nested(times, item, width=1):
    for _ in range(times):
        item = [item] * width
    return item


def cycle(width):
    state = [0.0] * width
    state.append(state)
    return state


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: {"a": [0, object()]}, r"state\['a'\]\[1\] is of type object.*; use numbers"),
        (lambda: OrderedDict(a=Point(0, {1})), r"state\['a'\]\[1\] is of type set"),
        (lambda: make_dataclass("Own", ["x"])(1), "type Own"),
        (lambda: [enum.IntEnum("Mode", "ON").ON], r"\[0\] is of type Mode"),
        (lambda: UserDict(), r"convert it with dict\(\)"),
        (lambda: defaultdict(lambda: 1), r"convert it with dict\(\)"),
        (lambda: np.array([print]), r"\[0\] is of type builtin_function"),
        (lambda: np.zeros(1, "V4"), r"dtype \|V4"),
        (lambda: pd.Series([1], DAYS[:1].tz_convert("dateutil/Europe/Rome")), "tz_convert"),
        (lambda: {"a": cycle(0)}, r"state\['a'\]\[0\].* holds itself"),
        (lambda: cycle(10**5), "holds itself"),
        (lambda: nested(5000, 0), "nested more than 48 deep; flatten it"),
        (lambda: [[0.0] * 10**4] * 10**5, "state holds 1,000,000,000 items.*250,000,000; put"),
        (lambda: nested(6, [], 100), "state holds 1,000,000,000,000 items"),
        (lambda: {"r": range(10**12)}, r"state\['r'\] holds 1,000,000,000,000 items"),
        (lambda: [np.broadcast_to(np.array(None), 2**40)], r"state\[0\] holds 1,099"),
        (lambda: np.fromiter([None, nested(6, 0, 100)], object), "holds 1,000,000,000,001 items"),
        (lambda: {"w": np.broadcast_to(1.0, 2**38)}, "more than 1,099,511,627,776 bytes"),
        (lambda: {"w": np.broadcast_to(1.0, 2**37 - 99)}, "does not fit in memory"),
    ],
)
def test_what_cannot_be_carried_is_refused_with_its_path_and_a_cure(build, words):
    with pytest.raises(InputError, match=words):
        pack(build())


@pytest.mark.parametrize(
    "leaf", [0, [], np.ones(1), Fraction(1), FRAME.set_index("z", append=True)]
)
def test_at_any_depth_what_was_packed_can_be_read(leaf):
    for depth in range(60):
        try:
            data = pack(nested(depth, leaf))
        except InputError:
            assert depth > 16
        else:
            assert pack(unpack(data, None)) == data


def test_nans_and_infinities_are_counted_wherever_they_are():
    state = [math.nan, 1.0, np.array([[math.inf, 0], [-math.inf, 2]], "f4"), np.float16("nan"), 7]
    state += [complex(0, math.inf), pd.Series([1, None]), np.array([math.inf], ml_dtypes.bfloat16)]
    assert packing.pack(state).flaws == 7


def kind(name, *parts):
    return string(b"k", name) + pack(parts)


@pytest.mark.parametrize(
    "data",
    [
        *(b"", b"?", b"NN", b"l\xff\xff\xff\xff", b"s\xff\xff\xff\xffa", b"l\1\0\0\0" * 5000),
        b"d\1\0\0\0l\0\0\0\0N",
        *(string(b"a", b"<f8") + pack(shape) for shape in [(10**12,), (-1,), ("a", 10**12), 0]),
        *(string(b"a", name) + pack((1,)) + bytes(8) for name in [b"|O8", b"|O", b"finfo"]),
        string(b"a", b"|S0") + pack((10**12,)),
        kind(b"builtins.eval", "1"),
        kind(b"builtins.bytearray", 10**12),
        kind(b"builtins.range", 0, 10**12, 1),
        kind(b"fractions.Fraction", "1e999999999", None),
        kind(b"fractions.Fraction", 1, 0),
        kind(b"namedtuple", "P", ("a", "b"), (1,)),
        kind(b"records", {"a": np.ones(1)}, (10**12,), False, False),
        kind(b"pandas.Series", 1.0, pd.RangeIndex(2**25), None, {}),
        kind(b"pandas.DatetimeArray", np.zeros(1, "M8[s]"), "dateutil/UTC"),
        kind(b"unyt.unyt_array", np.ones(1), Fraction(1), {"m*s": Fraction(1)}, None, False),
    ],
    ids=lambda data: repr(data[:28]),
)
def test_bytes_that_promise_too_much_or_name_something_else_are_refused(data):
    with pytest.raises(ValueError, match="the state cannot be read"):
        unpack(data, None)


@pytest.mark.filterwarnings("ignore")
def test_damaged_bytes_raise_only_value_errors():
    rng = random.Random(0)
    states = [*ARRAYS, *TABLES, *FIELDS, *QUANTITIES, 3 * UNITS.kW]
    for data in map(pack, states + [random_state(rng) for _ in range(60)]):
        with pytest.raises(ValueError, match="ends too soon"):
            unpack(data[: rng.randrange(len(data))], None)
        for _ in range(30):
            damaged = bytearray(data)
            damaged[rng.randrange(len(data))] = rng.choice(b"\0\1\x7f\xffNfisltdagk")
            try:
                unpack(bytes(damaged), None)
            except ValueError as error:
                assert str(error).startswith("the state cannot be read")


def test_a_missing_library_is_named(monkeypatch):
    data = pack(FIELD)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ValueError, match="it needs xarray; install that at every agent"):
        unpack(data, None)
