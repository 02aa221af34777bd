"""Weights, missing cells, dealing, and a file as one agent's value."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_files import read_own, read_ring

from ringavg.protocol.errors import InputError
from ringavg.settings.deploy import HostsSettings
from ringavg.settings.inputs import AgentInputSettings
from ringavg.tables import Input, own_input

GAPS = "s,a,b,w\nA,1,10,2\nB,,20,3\nC,,,4\nD,5,60,\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("inputs") / "in.csv"


def ring(path, text, **options):
    path.write_text(text)
    return read_ring(path, limit=4, **options)


def agent(path, text, **options):
    path.write_text(text)
    return read_own(path, **options)


def test_a_row_with_nothing_left_is_no_agent(path):
    inputs, notes = ring(path, GAPS, column=("a",), skip_missing=True)
    assert inputs == [Input(1), Input(5)]
    assert "2 missing cells" in notes[0]


def test_each_column_leaves_out_only_its_own_missing_cells(path):
    inputs, _ = ring(path, GAPS, weight_column="W", skip_missing=True)
    assert inputs == [
        Input({"a": 1, "b": 10}, {"a": 2, "b": 2}),
        Input({"a": 0, "b": 20}, {"a": 0, "b": 3}),
    ]


def test_dealing_keeps_a_weight_for_each_column(path):
    inputs, _ = ring(path, GAPS, column=("a", "b"), skip_missing=True, agents=2)
    assert inputs == [
        Input({"a": 3, "b": 35}, {"a": 2, "b": 2}),
        Input({"a": 0, "b": 20}, {"a": 0, "b": 1}),
    ]


@settings(max_examples=50, deadline=None)
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.floats(1e-300, 1e300)),
        min_size=3,
    ),
    st.integers(1, 3),
)
def test_dealing_keeps_the_mean_exactly(path, rows, agents):
    text = "x,w\n" + "".join(f"{x:.17e},{w:.17e}\n" for x, w in rows)
    inputs, _ = ring(path, text, weight_column="w", agents=agents, as_is=True)
    assert len(inputs) == agents
    assert sum(each.weight for each in inputs) == sum(Fraction(w) for _, w in rows)
    assert sum(each.value * each.weight for each in inputs) == sum(
        Fraction(x) * Fraction(w) for x, w in rows
    )


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("1 2 3 4 5", {}, "5 rows, over the limit of 4 agents; use simulate$"),
        ("1 2 3 4 5", {"agents": 5}, "5 is over the limit of 4; use simulate$"),
        ("1 2", {"agents": 3}, "2 rows, too few for --agents 3"),
        ("1 2", {"encoding": "klingon"}, "--encoding"),
        ("1 2", {"encoding": "hex"}, "--encoding"),
        ("a,w\n1,1", {"column": ("b",)}, 'choose from "a", "w"'),
        ("a,w\n1,-1", {"weight_column": "w"}, "line 2.*weight is negative"),
        ("a,w\n1,0\n2,0", {"weight_column": "w"}, "weight 0"),
        ("a,b\n1,NA\n2,NA", {"column": ("a", "b"), "skip_missing": True}, '"b": every value'),
        ("1\nx\n2", {"skip_missing": True}, "not a number"),
    ],
)
def test_options_that_cannot_be_met(path, text, options, complaint):
    with pytest.raises(InputError, match=complaint):
        ring(path, text, **options)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("7", 7),
        ("kw\n7", 7),
        ("1\n2", [1, 2]),
        ("1 2", [1, 2]),
        ("1 2\n3 4", [[1, 2], [3, 4]]),
        ("a,b\n1,2", {"a": 1, "b": 2}),
        ("a,b\n1,2\n3,4", {"a": [1, 3], "b": [2, 4]}),
        ("[7]", [7]),
        ("[[[1], [2]]]", [[[1], [2]]]),
        ('{"w": [[1, 2]], "b": {"c": 3}}', {"w": [[1, 2]], "b": {"c": 3}}),
        ('{"id": 3, "a": 1, "b": 2}', {"a": 1, "b": 2}),
        ('[{"a": 1, "b": 2}, {"a": 3, "b": 4}]', {"a": [1, 3], "b": [2, 4]}),
    ],
)
def test_a_file_is_one_agents_value(path, text, value):
    assert agent(path, text) == Input(value)


@pytest.mark.parametrize("shape", [(), (1,), (2, 1), (2, 1, 3)])
def test_an_array_keeps_its_shape(tmp_path, shape):
    np.save(tmp_path / "x.npy", np.zeros(shape))
    assert np.shape(read_own(tmp_path / "x.npy").value) == shape


@pytest.mark.parametrize(
    ("model", "needed"), [(AgentInputSettings, {}), (HostsSettings, {"out": "ring"})]
)
def test_where_picks_rows_in_commands_that_also_take_sensors(path, model, needed):
    path.write_text("what,x\nT,1\nRH,50\nT,3")
    assert own_input(model.of(file=str(path), where=["what=T"], **needed)) == Input([1, 3])


def test_a_gap_in_an_agents_list_keeps_its_place(path):
    assert agent(path, "1\nNA\n3", skip_missing=True) == Input([1, 0, 3], [1, 0, 1])


def test_an_agent_weighs_one_row_or_the_tables_mean(path):
    assert agent(path, "x,w\n1,2", weight_column="w") == Input(1, 2)
    table = "x,w\n1,2\n2,1"
    assert agent(path, table, weight_column="w", agents=1) == Input(Fraction(4, 3), 3)
    for options in ({"weight_column": "w"}, {"agents": 2}):
        with pytest.raises(InputError, match="--agents 1"):
            agent(path, table, **options)
