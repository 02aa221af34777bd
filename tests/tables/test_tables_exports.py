"""Exports of loggers and instruments, the flags that settle them, and the cures in messages."""

import json
import logging
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer
from table_files import npy, read_own, xlsx
from typer.testing import CliRunner

from ringavg.cli.commands import simulate
from ringavg.protocol.errors import InputError

EXPORTS = Path(__file__).parent / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
WORD = r"""(?:'[^']*'(?:"'"'[^']*')*|[^\s;]+)"""
TOA5_MEANS = {"T1": 15, "T2": 2, "T3": 2, "T4": 2, "RH1": 55, "RH2": 55}
CURE = re.compile(
    rf"--missing {WORD} --skip-missing|--skip-missing|--as-is|--where {WORD}"
    r"|--(?:header-line|skip-lines|(?:weight-)?column) \d+"
    r"|--decimal [.,]|--delimiter (?:'.'|space|tab|,)"
)


SHEETS = {
    "Jan": [["kw"], [1], [3]],
    "Feb 24": [["Station", 7], [], [101, 102], [10, -9999], [30, 5]],
    "old": [["kw"], [100], [300]],
}
WORKBOOK = xlsx(hidden=["old"], **SHEETS)
LONG = "site,what,value,unit\nA,T,20,°C\nA,RH,50,%\nB,T,22,°C\nB,RH,60,%"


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


@pytest.mark.parametrize(
    ("content", "flags", "mean"),
    [
        (
            "Mean ppm by month\nyear month ppm sd\n2020 1 410 0.5\n2020 2 412 0.7",
            "--column ppm",
            411,
        ),
        ("Site,temp,logger 7\ntime,rain,temp\n1:00,0,10\n2:00,1,20", "--column temp", 15),
        ("yyyy mm tmax sun\n2024 1 8.0 ---\n2024 2 10.0 50.2# Provisional", "--column tmax", 9),
        (
            "Datum;Zeit;Stand\n01.03.24;08:00;10,5\n02.03.24;08:00;11,5\n;;\n"
            "Made with MeterApp;;\nThanks for using it;;",
            "",
            11,
        ),
        ("site,unit,kw\nN,A,1\nS,B,3", "", 2),
        ("site,phase,kw\nN,A,1\nS,C,3", "", 2),
        ("room,kw\n3A,1\n4A,3", "", 2),
        ("room,kw\n3A,1\nHall,3\nRoof,5", "", 3),
        ('Meter report\n""\nkw\n1\n3', "", 2),
        ("a,b\n1,10\n2,20\n3,30", "", {"a": 2, "b": 20}),
        ('{"north": 1, "south": 3, "total": 4}', "", 2),
        ('[["1", "2"], ["3", "4"]]', "", [2, 3]),
    ],
)
def test_a_file_with_one_reading_is_read(average, content, flags, mean):
    found, said = average(content, flags)
    assert found == mean, said


@pytest.mark.parametrize(
    ("content", "flags", "readings"),
    [
        (
            "# Mean ppm by month\n2020 1 410 0.5\n2020 2 412 0.7",
            "--column ppm",
            {"--skip-lines 1": None, "--header-line 1": 1.5},
        ),
        (
            "Monthly ppm mean values\n2020 1 410 0.5\n2020 2 412 0.7",
            "--column ppm",
            {"--skip-lines 1": None, "--header-line 1": 1.5},
        ),
        (
            "time,T\n1:00,-2\n2:00,-200\n3:00,44",
            "--column T",
            {"--missing -200 --skip-missing": 21, "--as-is": -158 / 3},
        ),
        ("s,k\nA,1\nB,2\n,3", "", {"--as-is": 2}),
        ("k\n1\n2\n3\n6", "", {"--as-is": 3}),
        ("s,k\nBP,1\nShell,2\nTotal,9", "", {"--as-is": 4}),
        ("s,k\nA,1\nB,3\nMean of A and B,2\nC,6", "", {"--as-is": 3}),
        ("day kw\nMon 1\n\nTue 3 the meter was reset", "", {"--as-is": 2}),
        ("s,k\nA,1\nB,3\nMax,5", "", {"--as-is": 3}),
        ("s,k\nA,1\nB,2\n\nHall of the east,6", "", {"--as-is": 3}),
        ("s,k\nA,1\nB,3\nMade by the office, 2021", "", {"--as-is": 675}),
        ("day,k\n2024-01-01,1\n2024-01-02,2\nRows,3", "", {"--as-is": 2}),
        ("time,k\n45000,1\n45002,3", "", {"--as-is": {"time": 45001, "k": 2}}),
        (LONG, "", {"--where 'unit=°C'": 21, "--as-is": 38}),
        ("s,variable,x\nA,t,1\nA,rh,5", "", {"--where variable=t": 1, "--as-is": 3}),
        (
            "t,a,b\nclock,turns,bars\n1:00,1,2\n2:00,3,4",
            "--column 3",
            {"--header-line 2": 3, "--header-line 1": 3},
        ),
        ("land,2020\nA,1\nB,3", "", {"--header-line 1": 2, "--header-line 0": 2024 / 3}),
        ("t,1,2\n8:00,4,6\n9:00,4,7", "--column 3", {"--header-line 1": 6.5, "--header-line 0": 5}),
        ("s,kw\nA,1\nB,3\n\nt,v,kw\nx,1,5\ny,1,6\nz,1,7", "--column kw", {"--header-line 5": 6}),
        ("s,tags,kw\nA,1;2;3,5\nB,4;5;6,7", "--column 3", {"--delimiter ,": 6}),
    ],
)
def test_a_file_with_two_readings_is_refused_with_the_flag_of_each(
    average, content, flags, readings
):
    found, said = average(content, flags)
    assert found is None and "\n" not in said
    for cure, mean in readings.items():
        assert cure in said
        assert average(content, f"{flags} {cure}")[0] == mean


def test_a_first_line_of_numbers_is_said_to_be_data(average):
    found, said = average("77001\t2024\t100\n1\t1\t10\n1\t1200\t20\n1\t2400\t30", "--column 3")
    assert found == 40 and re.search("line 1 as data.*--header-line 1", said)


@pytest.mark.parametrize(
    ("content", "flags", "mean"),
    [
        (LONG, "--where what=rh", 55),
        (LONG, "--where what=T --where SITE=B", 22),
        (LONG, "--where 4=%", 55),
        ("year,kw\n2020,1\n2021,9\n2020.0,3", "--where year=2020", 2),
        ("u,p\nmW,1\nMW,9\nmW,3", "--where u=mW", 2),
        ("k,x\nkw,1\nstate,on\nkw,3", "--where k=kw --column x", 2),
        ('[{"k": "a", "x": 1}, {"k": "b", "x": 9}, {"k": "a", "x": 3}]', "--where k=a", 2),
        ("s,k\nA,1\nB,2\nTotal,3", "--as-is", 2),
        ("k\n-9999\n-999\n1", "--as-is --missing -9999 --skip-missing", -499),
    ],
)
def test_where_and_as_is_choose_the_rows(average, content, flags, mean):
    found, said = average(content, flags)
    assert found == mean, said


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
        ("t,a,b\nclock,turns,bars\n1:00,1,2\n2:00,3,4", "--column b --header-line 1", 3),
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
        pytest.param(WORKBOOK, "--column kw", 2, id="the sheet with the column"),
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
        pytest.param(npy([1, 2]), "--header-line 1", "leave out --header-line", id="npy"),
        ("[1, 2, 3]\n[4, 5, 6]", "--header-line 1", "not a finite number"),
        ("1 2", "--skip-lines -1", "from 0 to"),
        ("1 2", "--skip-lines 5", "no rows"),
        (
            EXPORTS / "comment-header-shifted.txt",
            "--column monthly",
            "title or the header.* by position",
        ),
        (
            "     air temp   rh\n1    20.5       40\n2    21.5       50",
            "--column air",
            "title or the header",
        ),
        ("room kw state\nRoom 1 5 ok\nHall 2 ok", "--column kw", "line 2: has 4 cells"),
        ("A,\nB,2\nC,4", "", "line 1.*missing"),
        ("A,about 1\nB,2\nC,4", "", "line 1.*the header, a title or data"),
        (LONG, "--where unit", "COLUMN=VALUE"),
        (LONG, "--where unit=K", 'no row with "K"; choose from "°C", "%"'),
        (LONG, "--where kind=T", '--where "kind" matches no column'),
        (None, "1 2 --where a=b", "--where applies to a file"),
        (None, "1 2 --as-is", "--as-is applies to a file"),
        ("a b c\n1 2 3\n4   6\n7 8 9", "--column b --skip-missing", "line 3: has 2 cells"),
        ("s,p,v\nA,10 kW,230\nB,20 kW,231", "", '"10 kW" is not .* without a unit'),
        ("Mean,ppm,values\nyear,month,co2\n2020,1,410", "--column ppm", "--header-line 2"),
        pytest.param(WORKBOOK, "", 'sheets "Jan", "Feb 24"; pick one with --sheet', id="sheets"),
        (EXPORTS / "nested-rows.json", "", '"outputs.months", "outputs.hourly".*--column'),
        pytest.param(
            "".join(f'{{"t": 1, "k{n}": 2}}\n' for n in range(3000)),
            "--skip-missing",
            "give all rows the same keys",
            id="a new key in each row",
        ),
        ("1 2", "--sheet Jan", "leave out --sheet"),
        pytest.param(WORKBOOK, "--sheet Mar", 'from "Jan", "Feb 24", "old"', id="no such sheet"),
        (None, "1 2 --missing 2", "--missing applies to a file"),
        (None, "1 2 --header-line 0", "--header-line applies to a file"),
        ("s,k\nA,1\nB,2", "--column A", 'choose from "s", "k"$'),
        (EXPORTS / "toa5.dat", "--column T1 --column T9", '"T9" matches no .* "TIMESTAMP"'),
        ("s,a,b\nA,off,off\nB,1,2", "", 'line 2: "A, off, off" may be the header, or a row'),
        ("s,a,b\nA,off,off\nB,1,2", "--header-line 1", 'line 2, column "a": "off"'),
        ("Time (s) Load (kW)\n4 1\n6 3", "--column load", "no header, so give 1 to 2"),
        ('s,k\n",1\n",2\nC,3', "", "line 2.*rows, or one quoted cell"),
        ("s,k\nA,1\nB,2\n\nC,NA", "", "line 5.*missing"),
    ],
)
def test_what_cannot_be_met_is_refused(average, content, flags, complaint):
    found, said = average(content, flags)
    assert found is None and re.search(complaint, said)


@pytest.mark.parametrize(
    ("content", "flags", "means"),
    [
        (EXPORTS / "sentinel.csv", "", [15, -3323]),
        (EXPORTS / "sentinel.csv", "--missing -9999", [15]),
        (EXPORTS / "labview.lvm", "--column 2", [1.5, None]),
        (EXPORTS / "two-headers.csv", "--column 3", [15, None]),
        (EXPORTS / "states.csv", "", [20]),
        (EXPORTS / "numeric-header.txt", "--column 3", [15]),
        (EXPORTS / "sentinel-200.csv", "", [15, -38.75]),
        ("s;k\nA;-999,9\nB;2,5\nC;3,5", "", [3, -331.3]),
        ("5V\n1\n3", "", [2, 2, None]),
        ("s,k\nA,1\nB,it's off\nC,3", "", [2]),
        ("s,k\nA,1\nB,#DIV/0!\nC,3", "", [2]),
        ("x,w\n1,1\n5,low\n3,1", "--weight-column w", [2]),
        ("[1, Infinity, 3]", "", [2]),
        ("1,5\n2,5", "", [[1.5, 5], 2]),
        ("1,250\n2,750", "", [[1.5, 500], 2, 2000]),
        ("1 250\n2 750", "", [[1.5, 500], 2000]),
        ("a b\n1 250\n2 750", "", [{"a": 1.5, "b": 500}, 2000]),
        ("site kw\nA 1,5\nB 2,5", "", [5, 2]),
        ("1,5 2,5", "", [None, 2]),
        ('s,k\nA,"1,250"', "", [1250, 1.25]),
        ("a,a\n1,2.5", "", [1]),
        ("x,w,w\n1,1,0\n5,3,0", "--weight-column w", [{"x": 4, "w": 0}]),
        ("Report, January\nA,1,5\nB,3,7", "", [[2, 6]]),
        (EXPORTS / "two-headers.csv", "--column Wind", []),
        ("s,k\n", "", []),
    ],
)
def test_every_flag_that_a_message_offers_works(average, content, flags, means):
    _, said = average(content, flags)
    said = said.replace("another --column", "")
    assert "--" not in re.sub(r': --[\w-]+ "', "", CURE.sub("", said))
    assert [average(content, f"{flags} {cure}")[0] for cure in CURE.findall(said)] == means


@pytest.mark.parametrize(
    ("values", "marks"),
    [
        ("10 -9999 20 -999", ["-9999", "-999"]),
        ("0 250 -99", ["-99"]),
        ("12.5 9.9E+37", ["9.9e+37"]),
        ("1010 1020 9999.9", ["9999.9"]),
        ("-32768", ["-32768"]),
        ("500 999 900", []),
        ("3.2 -9.99 4.1", ["-9.99"]),
        ("5 -200 -200 7", ["-200"]),
        ("5 -200 -3", ["-200"]),
        ("-150 -200 -3", []),
        ("998 999", []),
        ("-100", []),
        ("-300 -250 -99 -20", []),
        ("1 2 99", []),
    ],
)
def test_a_mark_that_stands_apart_is_refused_until_a_flag_settles_it(average, values, marks):
    text, numbers = "\n".join(["k", *values.split()]), list(map(float, values.split()))
    found, said = average(text)
    assert re.findall(r"--missing (\S+) .*--as-is", said) == marks[:1]
    assert (found is None) == bool(marks)
    assert average(text, "--as-is")[0] == pytest.approx(np.mean(numbers))


@pytest.mark.parametrize("content", [b"[1, -9999, 3]", npy([1, -9999, 3])], ids=["json", "npy"])
def test_a_mark_in_one_agents_value(tmp_path, content):
    (path := tmp_path / "in").write_bytes(content)
    with pytest.raises(InputError, match=r"--missing -9999.*--as-is"):
        read_own(path)
    assert list(read_own(path, as_is=True).value) == [1, -9999, 3]
    own = read_own(path, missing=("-9999",), skip_missing=True)
    assert (own.value, own.weight) == ([1, 0, 3], [1, 0, 1])


@pytest.mark.parametrize(
    ("name", "flags", "mean"),
    [
        ("station-line.csv", "--column 5", 15),
        ("toa5.dat", "", {**TOA5_MEANS, "RECORD": 0.5, "Batt": 12.5}),
        ("toa5-narrow.dat", "--column 3", 15),
        ("comment-header-shifted.txt", "--column 4", 371),
    ],
)
def test_a_loggers_preamble_is_skipped_with_a_note(average, name, flags, mean):
    found, said = average(EXPORTS / name, flags)
    assert found == mean and "skipped line 1 above" in said


def test_a_preamble_with_no_header_is_refused_with_its_length(average):
    assert "--skip-lines 3" in average(EXPORTS / "preamble-no-header.epw", "--column 7")[1]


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
