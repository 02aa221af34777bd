"""Exports of loggers and instruments, the flags that settle them, and the cures in messages."""

import io
import json
import logging
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import typer
from typer.testing import CliRunner

from ringavg.cli.commands import simulate
from ringavg.protocol.errors import InputError
from ringavg.settings.inputs import TableSettings
from ringavg.tables import read_value

EXPORTS = Path(__file__).parent / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
WORD = r"""(?:'[^']*'(?:"'"'[^']*')*|[^\s;]+)"""
TOA5_MEANS = {"T1": 15, "T2": 2, "T3": 2, "T4": 2, "RH1": 55, "RH2": 55}
CURE = re.compile(
    rf"--missing {WORD} --skip-missing|--skip-missing"
    r"|--(?:header-line|skip-lines|(?:weight-)?column) \d+"
    r"|--decimal [.,]|--delimiter (?:'.'|space|tab|,)"
)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def workbook():
    book = openpyxl.Workbook()
    book.remove(book.active)
    sheets = {
        "Jan": [["kw"], [1], [3]],
        "Feb 24": [["Station", 7], [], [101, 102], [10, -9999], [30, 5]],
        "old": [["kw"], [100], [300]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book["old"].sheet_state = "hidden"
    book.save(file := io.BytesIO())
    return file.getvalue()


WORKBOOK = workbook()


@pytest.fixture
def average(tmp_path, caplog):
    """Gives the average that `simulate` prints, or None, and what it says on the way."""
    app = typer.Typer()
    app.command(context_settings=simulate.CONTEXT)(simulate.command)
    caplog.set_level(logging.INFO, "ringavg")

    def average(content, flags="", **variables):
        path = tmp_path / "in"
        if isinstance(content, Path):
            content = content.read_bytes()
        words = [*shlex.split(flags), "--exact", "--json"]
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            words += ["--file", str(path)]
        caplog.clear()
        done = CliRunner().invoke(app, words, env=variables)
        if isinstance(done.exception, InputError):
            return None, str(done.exception)
        assert done.exit_code == 0, (done.output, done.exception)
        return json.loads(done.stdout)["average"], "\n".join(caplog.messages)

    return average


@pytest.mark.parametrize("name", EXPECTED)
def test_exports_have_their_stated_average(average, name):
    found, said = average(EXPORTS / name, shlex.join(EXPECTED[name]["arguments"]))
    assert found == pytest.approx(EXPECTED[name]["average"], rel=1e-15), said


SETTINGS = "".join(f"setting {n}, {n}\n" for n in range(900))


@pytest.mark.parametrize(
    ("content", "flags", "mean"),
    [
        pytest.param(SETTINGS + "t;kw\nA;1,5\nB;2,5", "--column kw", 2, id="long preamble"),
        ("Channel,kw\nGain,7\nt,kw,v\n1,1,9\n2,3,9", "--column kw", 2),
        ("# t kw\n# taken by day\n0 1\n1 3", "--column kw", 2),
        ("#YY kw\n#yr kW\n20 1\n22 3", "--column YY", 21),
        ("%t,kw\n4,1\n6,3", "--column t", 5),
        ("% run 5\n% t kw\n4 1\n6 3", "--column kw", 2),
        ("Time (s) Load (kW)\n4 1\n6 3", "--column load", 2),
        ("t,a,b\nclock,turns,bars\n1:00,1,2\n2:00,3,4", "--column b", 3),
        ("t,a,b\nx,1,2\ny,3,4\n\nMade by the office, 2021", "--column a", 2),
        ("t,a,b\nx,1,2\n\ny,3,4\n\nMade by the office, 2021", "--column a", 2),
        ("t,n,a,b\nis,,Avg,Min\n1:00,0,1,2\n2:00,1,3,4", "--column a", 2),
        ("GHI global light\nt;TOA;GHI\n1:00;5;10\n2:00;6;20", "--column GHI", 15),
        ("#YY  MM DD WSPD\n2020 01 02  5.0\n2020 01 03  7.0", "--column WSPD", 6),
        ("day kw\n2020-01-01 1 meter reset\n2020-01-02 3", "--column kw", 2),
        ('{"a": {"b": {"rows": [{"T": 1}, {"T": 3}]}}, "unit": "K"}', "", 2),
        ("Made by the office\n[1, 3]", "--skip-lines 1", 2),
        ("9,9\nkw,v\n1,0\n3,0", "--skip-lines 1 --column 1", 2),
        pytest.param(WORKBOOK, "--sheet 'feb 24' --skip-lines 3 --column 1", 20, id="skipped rows"),
        ("kw\n1\n3\n\nSource: the meter", "", 2),
        ("s,k\nA,1\nB,2\n\nHall of the east,6", "", 3),
        ("1.5d0\n25D-1", "", 2),
        ("s,k\n1D2,1\n3D4,3", "", 2),
        ('an "open quote\n"7,7\n1,2\n3,4\n5,6', "--header-line 3 --delimiter comma --column 2", 5),
        ("# a b\n# more\n1 2\n3 4", "--header-line 1", {"a": 2, "b": 3}),
        ("A,2020,2021\nB,1,2", "--header-line 0", [1010.5, 1011.5]),
        ("s,k\nA,-9999.00\nB,2\nC,-9.999e3", "--missing -9999 --skip-missing", 2),
        ("s;k\nA;-999,90\nB;2,5", "--missing -999.9 --skip-missing", 2.5),
        ("A,err\nB,2\nC,OFF\nD,ERR\nE,4", "--missing ERR --missing off --skip-missing", 3),
        ("ERR\n2\n4", "--missing ERR --skip-missing", 3),
        ("x,w\n1,1\n5,-1\n3,1", "--weight-column w --missing -1 --skip-missing", 2),
        (",0,1\n0,0,4\n1,2,6", "--missing 0 --skip-missing", {"0": 2, "1": 5}),
        ('[{"t": -99}, {"t": 2}]', "--missing -99 --skip-missing", 2),
        pytest.param(
            npy(np.float32([1, -999.9, 3])), "--missing -999.9 --skip-missing", 2, id="npy"
        ),
        pytest.param(WORKBOOK, "", 2, id="first sheet"),
        pytest.param(WORKBOOK, "--sheet old", 200, id="hidden sheet"),
        pytest.param(WORKBOOK, "--sheet 'feb 24' --header-line 3 --column 101", 20, id="sheet"),
    ],
)
def test_tables_are_found_and_flags_obeyed(average, content, flags, mean):
    found, said = average(content, flags)
    assert found == mean, said


@pytest.mark.parametrize(
    ("content", "flags", "complaint"),
    [
        ("1 2", "--agents 0", "1 or more"),
        ("1 2", "--decimal x", "--decimal must be a point or a comma"),
        ("1 2", "--delimiter ab", "--delimiter must be one mark"),
        ("1 2", "--header-line -1", "number from 1"),
        ("a\n\n1", "--header-line 2", "line 2: is blank"),
        ("a\n1", "--header-line 9", "line 9: is blank or past the end"),
        ("[1, 2]", "--header-line 1", "leave out --header-line"),
        ("1 2", "--skip-lines -1", "from 0 to"),
        ("1 2", "--skip-lines 5", "is empty"),
        (
            EXPORTS / "comment-header-shifted.txt",
            "--column monthly",
            "do not stand over.* by position",
        ),
        (
            "     air temp   rh\n1    20.5       40\n2    21.5       50",
            "--column air",
            "stand over",
        ),
        ("room kw state\nRoom 1 5 ok\nHall 2 ok", "--column kw", "line 2: has 4 cells"),
        ("1 2", "--sheet Jan", "leave out --sheet"),
        pytest.param(WORKBOOK, "--sheet Mar", 'from "Jan", "Feb 24", "old"', id="no such sheet"),
        (None, "1 2 --missing 2", "--missing applies to a file"),
        (None, "1 2 --header-line 0", "--header-line applies to a file"),
        ("s,k\nA,1\nB,2", "--column A", 'choose from "s", "k"$'),
        (EXPORTS / "toa5.dat", "--column T1 --column T9", '"T9" matches no .* "TIMESTAMP"'),
        ("s,a,b\nA,off,off\nB,1,2", "", 'line 2, column "a": "off"'),
        ("s,k\nA,1\nB,2\n\nC,NA", "", "line 5.*missing"),
    ],
)
def test_what_cannot_be_met_is_refused(average, content, flags, complaint):
    found, said = average(content, flags)
    assert found is None and re.search(complaint, said)


@pytest.mark.parametrize(
    ("content", "flags", "means"),
    [
        (EXPORTS / "sentinel.csv", "", [15]),
        (EXPORTS / "sentinel.csv", "--missing -9999", [15]),
        (EXPORTS / "labview.lvm", "", [{"Force": 1.5, "Accel": 4}]),
        (EXPORTS / "labview.lvm", "--column 2", [1.5]),
        (EXPORTS / "two-headers.csv", "--column 3", [15]),
        (EXPORTS / "station-line.csv", "--column 5", [15]),
        (EXPORTS / "toa5.dat", "", [15, {**TOA5_MEANS, "RECORD": 0.5, "Batt": 12.5}]),
        (EXPORTS / "toa5-narrow.dat", "--column 3", [15]),
        (EXPORTS / "states.csv", "", [20]),
        (EXPORTS / "numeric-header.tsv", "--column 7001", [20]),
        (EXPORTS / "numeric-header.txt", "--column 3", [15]),
        (EXPORTS / "sentinel-200.csv", "", [15]),
        (EXPORTS / "preamble-no-header.epw", "--column 7", [6]),
        ("s;k\nA;-999,9\nB;2,5\nC;3,5", "", [3]),
        ("5V\n1\n3", "", [2]),
        ("s,k\nA,abc\nB,2", "", [2]),
        ("s,k\nA,1\nB,it's off\nC,3", "", [2]),
        ("s,k\nA,1\nB,#DIV/0!\nC,3", "", [2]),
        ("x,w\n1,1\n5,low\n3,1", "--weight-column w", [2]),
        ("[1, Infinity, 3]", "", [2]),
        ("1,5\n2,5", "", [[1.5, 5], 2]),
        ("1,250\n2,750", "", [[1.5, 500], 2, 2000]),
        ("1 250\n2 750", "", [[1.5, 500], 2000]),
        ("a b\n1 250\n2 750", "", [2000]),
        ("site kw\nA 1,5\nB 2,5", "", [2, 5]),
        ('s,k\nA,"1,250"', "", [1250, 1.25]),
        ("a,a\n1,2.5", "", [1]),
        ("x,w,w\n1,1,0\n5,3,0", "--weight-column w", [{"x": 4, "w": 0}]),
        ("s,id\nA,1\nB,3", "", [2]),
        ("s:k\nA:1\nB:3", "", [2]),
        ("s;k\nA;1\nB;3", "--delimiter ,", [2]),
        ("1,5.5\n2,6\n3,6.5", "", [6]),
        ("s,k\nA,$5", "", []),
        ("id,t\n1,1,5\n2,2,5", "", []),
        ("s,k\nA,B", "", []),
        ("s,k,v\nA,NA,1", "--column k", []),
        ("kw\n7\n2\n5", "--column 2", []),
        (EXPORTS / "two-headers.csv", "--column Wind", []),
        ("s,k\n", "", []),
    ],
)
def test_every_flag_that_a_message_offers_works(average, content, flags, means):
    _, said = average(content, flags)
    said = said.replace("--decimal overrides", "")
    assert "--" not in re.sub(r': --[\w-]+ "', "", CURE.sub("", said))
    assert [average(content, f"{flags} {cure}")[0] for cure in CURE.findall(said)] == means


@pytest.mark.parametrize(
    ("values", "marks"),
    [
        ("10 -9999 20 -999", ["-9999", "-999"]),
        ("0 250 -99", ["-99"]),
        ("12.5 9.9E+37", ["9.9E+37"]),
        ("1010 1020 9999.9", ["9999.9"]),
        ("-32768", ["-32768"]),
        ("500 999 900", []),
        ("3.2 -9.99 4.1", ["-9.99"]),
        ("5 -200 -200 7", ["-200"]),
        ("5 -200 -3", []),
        ("-300 -99 -20", []),
        ("1 2 99", []),
    ],
)
def test_a_mark_gets_a_note_if_it_stands_apart(average, values, marks):
    found, said = average("\n".join(["k", *values.split()]))
    assert found == pytest.approx(np.mean(list(map(float, values.split()))))
    assert re.findall(r"--missing (\S+)", said) == marks


@pytest.mark.parametrize("content", [b"[1, -9999, 3]", npy([1, -9999, 3])], ids=["json", "npy"])
def test_a_mark_in_one_agents_value(tmp_path, content):
    (path := tmp_path / "in").write_bytes(content)
    assert "--missing -9999" in read_value(str(path), TableSettings.of())[1][0]
    own, _ = read_value(str(path), TableSettings.of(missing=("-9999",), skip_missing=True))
    assert (own.value, own.weight) == ([1, 0, 3], [1, 0, 1])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("air temp volts\n20.5 230", "more names than columns"),
        ("s,k\nA,1\nB,2\n\nMade by the office, 2021", "kept line 5"),
        (EXPORTS / "comment-header-shifted.txt", "do not stand over the columns"),
        (EXPORTS / "trailing-remark.txt", "after the last column on line 5"),
        (EXPORTS / "toa5-wide.dat", "--header-line 2"),
    ],
)
def test_a_doubt_that_remains_is_noted(average, content, note):
    assert note in average(content)[1]


def test_variables_stand_in_for_flags(average, tmp_path):
    (path := tmp_path / "t.csv").write_text("7;7;7\nnet load;1;b\n1;10;0\n-999,9;20;0\n3;x;0\n")
    variables = {
        "RINGAVG_FILE": str(path),
        "RINGAVG_HEADER_LINE": "2",
        "RINGAVG_COLUMN": "net load",
        "RINGAVG_MISSING": '["-999,9", "x"]',
        "RINGAVG_SKIP_MISSING": "yes",
    }
    assert average(None, **variables)[0] == 2
    assert average(None, "--column 1", **variables)[0] == 15
    assert average(None, "5 7", **variables)[0] == 6
    assert "already uses" in average(None, f"--trace {path}", **variables)[1]
    for name in ("RINGAVG_HEADER_LINE", "RINGAVG_SKIP_MISSING"):
        assert f"{name} must be" in average(None, **variables | {name: "two"})[1]
