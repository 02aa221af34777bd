"""Tables from pandas, Polars and Arrow, and JAX's arrays, with the real libraries."""

import datetime
import importlib
import math
import subprocess
import sys
from collections import deque
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from ringavg import InputError, MismatchError
from ringavg.values.contribution import Contribution
from ringavg.values.gathering import Gathering
from ringavg.values.states import unpack
from support import lacking, pack
from support.inmemory import MemoryRing, reduce

LONG = 2**53 + 1


def library(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        lacking(f"{name}, which is too large for the test extra")


def structs(columns):
    return library("polars").DataFrame(columns).to_struct()


TABLES = {
    "pandas": pd.DataFrame,
    "polars": lambda columns: library("polars").DataFrame(columns),
    "structs": structs,
    "arrow": lambda columns: library("pyarrow").table(columns),
    "batch": lambda columns: library("pyarrow").record_batch(columns),
}
tables = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)


@tables
@pytest.mark.parametrize(
    ("ours", "theirs", "beside"),
    [
        ([LONG], [-(2**53)], [0.25]),
        (np.uint64([LONG]), [-(2**53)], [-1]),
        (np.int32([2**24 + 1]), np.int32([-(2**24)]), np.float32([0.25])),
        ([Decimal(10**20) + Decimal("0.5")], [Decimal("0.5") - 10**20], [0.25]),
    ],
    ids=["int64", "uint64", "int32", "decimal"],
)
def test_a_column_is_not_rounded_to_the_type_of_another(table, ours, theirs, beside):
    one, other = table({"n": ours, "x": beside}), table({"x": beside, "n": theirs})
    results = reduce([one, other], exact=None)
    assert [result.tolist() for result in results] == [[[0.5, beside[0]]], [[beside[0], 0.5]]]


def test_nor_is_an_integer_of_128_bits_or_one_in_any_sequence():
    pl = library("polars")
    wide = [pl.Series("n", [n], pl.Int128) for n in (2**100 + 1, -(2**100))]
    assert reduce(wide, exact=None)[0].tolist() == [0.5]
    frames = [pl.DataFrame({"n": column, "x": [0.25]}) for column in wide]
    assert reduce(frames, exact=None)[0].tolist() == [[0.5, 0.25]]
    assert reduce([deque([LONG, 0.25]), [-(2**53), 0.25]], exact=None)[1] == [0.5, 0.25]


@tables
def test_gather_refuses_only_a_column_that_it_would_round(table):
    with pytest.raises(InputError, match="would round"):
        Gathering(table({"n": [LONG], "x": [0.25]}), "gather")
    (outcome,) = MemoryRing(1).outcomes([Gathering(table({"n": [2**60], "x": [0.25]}), "gather")])
    assert outcome.result[1].tolist() == [[2**60, 0.25]]


@tables
def test_integer_columns_stay_whole_in_floats_and_infinities_pass(table):
    for result in reduce([table({"x": [0.1], "n": [5]})] * 3, weights=[100, 200, 50]):
        assert result[0, 1] == 5
    values = [table({"n": [n], "x": [math.inf]}) for n in (LONG, -(2**53))]
    inputs = [Contribution(value, exact=None, passes_through=True) for value in values]
    assert MemoryRing(2).outcomes(inputs)[0].result.tolist() == [[0.5, math.inf]]


@tables
@pytest.mark.parametrize(
    "cell",
    [
        datetime.datetime(2026, 1, 1),
        datetime.date.min,
        datetime.time(1),
        datetime.timedelta(1),
        "7",
    ],
    ids=lambda cell: type(cell).__name__,
)
def test_a_column_that_holds_no_numbers_is_named(table, cell):
    with pytest.raises(InputError, match="column 'when' holds something else"):
        Contribution(table({"x": [1], "when": [cell]}))


def test_structs_are_matched_by_field():
    ours, theirs = structs({"x": [1, 2], "y": [10, 20]}), structs({"y": [30, 40], "x": [3, 4]})
    assert reduce([ours, theirs])[0].tolist() == [[2, 20], [3, 30]]
    nested = [series.reshape((1, 2)) for series in (ours, theirs)]
    assert reduce(nested)[1].tolist() == [[[20, 2], [30, 3]]]
    with pytest.raises(MismatchError, match=r"columns 'y', .* columns 'z'"):
        reduce([ours, structs({"x": [1, 2], "z": [1, 2]})])


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [np.int64([2**40 + 5]), np.float64([0.1]), np.complex128([1j])])
def test_a_state_that_jax_would_cut_is_refused(numbers):
    jax = library("jax")
    with jax.enable_x64(True):
        got = unpack(data := pack(jax.numpy.asarray(numbers)))
        assert isinstance(got, jax.Array) and np.asarray(got).tobytes() == numbers.tobytes()
    with jax.enable_x64(False), pytest.raises(ValueError, match="JAX_ENABLE_X64"):
        unpack(data)


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_random_key_of_jax_draws_the_same_numbers_after_a_sync(generator):
    random = library("jax").random
    keys = random.split(random.key(7, impl=generator))
    got = unpack(pack({"keys": keys}))["keys"]
    assert random.bits(got[1], (3,)).tolist() == random.bits(keys[1], (3,)).tolist()


_WITHOUT_PYARROW = """
import sys
sys.modules["pyarrow"] = None
from ringavg.values.states import pack, unpack
frame = unpack(sys.stdin.buffer.read())
assert frame["room"].dtype.storage == "python"
sys.stdout.buffer.write(pack(frame).data)
"""


@pytest.mark.slow
def test_a_frame_with_text_has_the_same_bytes_at_an_agent_without_pyarrow():
    library("pyarrow")
    frame = pd.DataFrame({"room": ["hall", None], "t": [1.5, 2]}, ["a", "b"])
    frame["note"] = pd.array(["x", None], "string[pyarrow]")
    command = [sys.executable, "-c", _WITHOUT_PYARROW]
    data = subprocess.check_output(command, input=pack(frame))
    assert data == pack(frame)
    pd.testing.assert_frame_equal(unpack(data), frame)
