"""JSON, workbooks and arrays, and the places that bytes come from."""

import datetime
import gzip
import io
import os
import pickle
import random
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_files import npy, read_own, read_ring, xlsx

from ringavg.protocol.errors import InputError

AB = [{"a": 1, "b": 2}, {"a": 3, "b": 4}]


def read_path(path, **options):
    inputs, notes = read_ring(path, **options)
    return [each.value for each in inputs], "\n".join(notes)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "unnamed"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return save


def with_result(workbook, result):
    """Store a result for each formula, which openpyxl never does."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                part = part.replace(empty, b"<v>%d</v>" % result)
            new.writestr(name, part)
    return file.getvalue()


FORMULA = xlsx(one=[["a", "b"], [1, "=A2*2"]])
READABLE = {
    "list": ("[1, 2.5]", [1, 2.5]),
    "lists": ("[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
    "header row": ('[["a", "b"], [1, 2], [3, 4]]', AB),
    "records": ('[{"id": 7, "a": 1, "b": "2", "on": true}, {"b": 4, "a": 3, "id": 8}]', AB),
    "lines": ('// log\n{"a": 1, "b": 2}\r\n\r\n{"a": 3, "b": 4}', AB),
    "columns": ('{"a": [1, 3], "b": [2, 4]}', AB),
    "pandas": ('{"a": {"0": 1, "1": 3}, "b": {"0": 2, "1": 4}}', AB),
    "split": ('{"columns": ["a", "b"], "index": [0, 1], "data": [[1, 2], [3, 4]]}', AB),
    "wrapped": ('{"count": 2, "rows": [{"a": 1, "b": 2}, {"a": 3, "b": 4}]}', AB),
    "by agent": ('{"north": 1, "south": 2}', [1, 2]),
    "nested": ('[{"at": {"x": 1, "y": 2}}]', [{"at.x": 1, "at.y": 2}]),
    "vector": (npy(np.array([1, 2**53 + 1])), [1, 2**53 + 1]),
    "matrix": (npy(np.array([[1, 2], [3, 4]], ">f4", order="F")), [[1, 2], [3, 4]]),
    "fields": (
        npy(np.array([("x", 1, 2), ("y", 3, 4)], [("s", "U1"), ("a", "i4"), ("b", "f8")])),
        AB,
    ),
    "sheet": (
        xlsx(
            one=[
                [None, "Readings"],
                [],
                [None, "day", "on", "a", "b"],
                [None, datetime.date(2024, 1, 2), True, 1, "2,0"],
                [None, datetime.date(2024, 1, 3), False, 3, 4],
                [None, "Total", None, "=SUM(D4:D5)", 6],
            ]
        ),
        AB,
    ),
    "computed": (with_result(FORMULA, 2), AB[:1]),
}
REFUSED = {
    "null": ("[1, null]", "item 2.*--skip-missing"),
    "NaN": ('{"a": 1}\n{"a": NaN}', 'line 2, column "a".*missing'),
    "huge": ("[1, 1e999]", "item 2.*finite"),
    "long": ("[" + "9" * 5000 + "]", "4300 digits"),
    "boolean": ("[true, 1]", '"True" is not a number'),
    "twice": ('[{"a": 1, "a": 2}]', 'key "a" twice'),
    "comma": ("[1,\n2,]", "not valid JSON.*line [12]"),
    "deep": ("[" * 100_000, "nested"),
    "deep object": ('{"a":' * 5000 + "1" + "}" * 5000, "nested"),
    "pickled": (npy(np.array([{}])), "pickled"),
    "complex": (npy(np.array([1j])), "complex128"),
    "infinite": (npy(np.array([1, np.inf])), "row 2.*finite"),
    "cut npy": (npy(np.zeros(9))[:-8], "damaged"),
    "cut xlsx": (FORMULA[:-100], "not a readable xlsx"),
    "formula": (FORMULA, 'row 2, column "b".*no saved result'),
    "placeholder": (with_result(FORMULA, 0), "no saved result"),
    "pickle": (pickle.dumps([1]), "not text"),
    "gzip": (gzip.compress(b"1", mtime=0), "not text.*unpack"),
    "junk": (random.Random(0).randbytes(2000), "not text"),
}


@pytest.mark.parametrize("name", READABLE)
def test_formats_are_told_by_content(save, name):
    content, values = READABLE[name]
    assert read_path(save(content))[0] == values


@pytest.mark.parametrize("name", REFUSED)
def test_bad_content_is_refused_by_both_readers(save, name):
    content, complaint = REFUSED[name]
    with pytest.raises(InputError, match=complaint):
        read_path(save(content))
    with pytest.raises(InputError, match=complaint):
        read_own(save(content))


def test_a_sheet_is_read_if_no_other_could_be_meant(save):
    path = save(xlsx(notes=[["Version", 2]], jan=[["a"], [1], [2]], feb=[["b"], [3], [4]]))
    with pytest.raises(InputError, match='sheets "jan", "feb"; pick one with --sheet'):
        read_path(path)
    assert read_path(path, column=("b",))[0] == [3, 4]


def test_uneven_json_is_no_table(save):
    with pytest.raises(InputError, match="item 2, column 2"):
        read_path(save("[[1, 2], [3]]"))


@pytest.mark.parametrize("content", [b"a,b\n1,2\n3,4", READABLE["sheet"][0]], ids=["csv", "xlsx"])
def test_standard_input(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert read_path("-")[0] == AB


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_named_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[npy([1, 2])], daemon=True).start()
    assert read_path(pipe)[0] == [1, 2]


def test_paths_that_hold_no_table(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_path(tmp_path / "absent")
    with pytest.raises(InputError, match=r"folder|cannot be read"):
        read_path(tmp_path)


def test_limits(save):
    with pytest.raises(InputError, match="2,000,000 rows"):
        read_path(save("1\n" * 2_000_002))
    os.truncate(path := save(""), 100 * 2**20 + 1)
    with pytest.raises(InputError, match="100 MiB"):
        read_path(path)


def test_text_needs_no_format_library(save):
    program = (
        "import sys; from ringavg.settings.inputs import *; from ringavg.tables import *;"
        "own_input(TableSettings.of(file=sys.argv[1]));"
        "assert 'openpyxl' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, save("1 2")], check=True)


PIECES = [*'012,,;\t\n\n\n ."-#[]{}:()e\0', "a", "id", "Total", "NA", "kW", "250", '"a":', "null"]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | st.binary(), st.booleans())
def test_any_file_gives_numbers_or_one_line_of_complaint(save, content, skip):
    try:
        assert read_path(save(content), skip_missing=skip)[0]
    except InputError as error:
        assert str(error).isprintable()
