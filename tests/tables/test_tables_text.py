"""Lists and delimited text, in the forms that people save them."""

import json
from pathlib import Path
from statistics import fmean

import pytest
from table_files import read_ring

from ringavg.protocol.errors import InputError
from support import nist

FORMS = Path(__file__).parent / "forms"
EXPECTED = json.loads((FORMS / "expected.json").read_text())
CLEAN = "site,kw\nZürich,1.5\nBern,-2000.25\n"
KW = [1.5, -2000.25]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "in.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        inputs, notes = read_ring(path, **options)
        return [each.value for each in inputs], "\n".join(notes)

    return read


@pytest.mark.parametrize("name", EXPECTED)
def test_saved_forms_have_their_stated_outcome(name):
    case = EXPECTED[name]
    flags = dict(zip(case["arguments"][::2], case["arguments"][1::2], strict=True))
    options = (
        {"column": (flags["--column"],), "weight_column": flags["--weight-column"]} if flags else {}
    )
    if "exit" in case:
        with pytest.raises(InputError) as caught:
            read_ring(FORMS / name, **options)
        message = str(caught.value).removeprefix(str(FORMS))
        assert all(word in message for word in case["message_names"])
        return
    inputs, _ = read_ring(FORMS / name, **options)
    if isinstance(case["average"], dict):
        average = {key: fmean(each.value[key] for each in inputs) for key in inputs[0].value}
    else:
        average = fmean([each.value for each in inputs], [each.weight or 1 for each in inputs])
    assert average == case["average"]


@pytest.mark.parametrize(
    ("name", "count", "mean"),
    [
        ("Michelso", 100, 299.8524),
        ("Lew", 200, -177.435),
        ("NumAcc1", 3, 10000002),
        ("NumAcc4", 1001, 10000000.2),
    ],
)
def test_nist_lists_give_their_certified_means(name, count, mean):
    (whole,), notes = read_ring(nist(f"{name}.txt"), agents=1)
    assert (whole.weight, notes) == (count, [])
    assert float(whole.value) == pytest.approx(mean, rel=1e-15)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252", "gbk"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings_change_nothing(read, encoding, ending):
    assert read(CLEAN.replace("\n", ending).encode(encoding))[0] == KW


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_other_wide_encodings_must_be_named(read, encoding):
    with pytest.raises(InputError, match="--encoding"):
        read(CLEAN.encode(encoding))
    assert read(CLEAN.encode(encoding), encoding=encoding)[0] == KW


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["é", "T °C", "µ", "Größe"])
def test_names_survive_in_the_shortest_files(read, name, encoding):
    assert read(f"{name},b\n1,2.5\n".encode(encoding))[0] == [{name: 1, "b": 2.5}]


def test_a_named_code_page_restores_names(read):
    table = "ток,сила\n1,2.5\n".encode("cp1251")
    assert read(table, encoding="cp1251") == ([{"ток": 1, "сила": 2.5}], "")


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2000.25",
        "1.5 -2000.25",
        "1.5, -2000.25,",
        "site;kw\nA;1,5\nB;-2.000,25",
        "site;kw\nA;1,5\nB;\u22122\u00a0000,25",
        "site\tkw\nA, north\t1.5\n \n\nB\t-2'000.25",
        'site, kw,\n"A;B", " 1.5",\nC, "-2,000.25",\n,,\n',
        "site   kw\nA     \uff11.\uff15\nB     2000.25-",
        "sep=;\nsite;kw\nA;15e-1\nB;(2000.25)",
        "```\n| site | kw |\n|---|---|\n| A | 1.5 |\n| B | -2000.25 |\n```",
        "Sensor 1\n1.5\n-2000.25",
        "[kW]\n1,5\n-2000,25",
        '"x"\n"1",1.5\n"2",-2000.25',
        "ID,ok,when,date,kw\n7,true,01.02.2024,45323,1.5\n8,false,02.02.2024,45324,-2000.25",
        "Exported,2024-01-05\n" + CLEAN,
        "Report, January\nRows:,2\n\n" + CLEAN,
        "Details,,Values\nsite,day,kw\n,,-\nA,Mon,1.5\nB,Tue,-2000.25",
    ],
)
def test_spellings_of_one_table_agree(read, text):
    assert read(text)[0] == KW


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2,3", [1, 2, 3]),
        ("100 200 300", [100, 200, 300]),
        (" B ,a\n1,2\n3,4", [{"B": 1, "a": 2}, {"B": 3, "a": 4}]),
        ("# x y\n1 2\n3 4", [{"x": 1, "y": 2}, {"x": 3, "y": 4}]),
        ("1.250\n2.500", [1.25, 2.5]),
        ('"1,250"\n2.5', [1250, 2.5]),
        ("1.125\n2", [1.125, 2]),
        ("9007199254740993\n1", [2**53 + 1, 1]),
    ],
)
def test_clean_files_need_no_note(read, text, values):
    assert read(text) == (values, "")


@pytest.mark.parametrize(
    ("text", "values", "note"),
    [
        ("abc\n2\n3", [2, 3], '"abc" on line 1 for the header'),
        ("A,1\nB,2", [1, 2], "no header"),
        ("1 2\n3 4", [[1, 2], [3, 4]], "line 1 as data"),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]], "line 1 as data"),
        ("t,k\n1:00,1\n2:00,2,by hand", [1, 2], "after the last column on line 3"),
        ("s,k\nA,1\nB,2\nTotal,3", [1, 2], "line 4 as a summary"),
        ("id,k\n1,1\n2,2\nMean,1.5\nMax,2", [1, 2], "lines 4, 5 as a summary"),
        ("s,k\nA,1\nB,2\nTotal AB,3\nC,4\nSubtotal,4\nTotal,7", [1, 2, 4], "lines 4, 6, 7"),
        ("s,k\nTotal,9\nB,2\nC,7", [2, 7], "line 2 as a summary"),
        ("s,k\nname,kW\nA,1\nB,2", [1, 2], "line 2 as units"),
        ("s,k\nA,1\ns,k\nB,2", [1, 2], "line 3 as a repeated header"),
        ("s,k\nA,1\nB,2\nSource: the meter", [1, 2], "line 4 below"),
        (",k\n0,5\n1,6", [5, 6], "1 (row labels)"),
        ("c,2020,2021\nA,1,2", [{"2020": 1, "2021": 2}], 'averaging "2020", "2021"'),
        ("s,k\nA,1\n7,2\nC,4", [1, 2, 4], "mostly text"),
    ],
)
def test_what_is_left_out_is_noted(read, text, values, note):
    found, notes = read(text)
    assert found == values
    assert note in notes


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1O\n2\n3", 'line 1: "1O" may be the header, a title or data'),
        ("1O 2 3", 'item 1, column 1: "1O"'),
        ("NA\n2", "line 1.*--skip-missing"),
        ('kw\n1\n""\n3', "line 3.*missing"),
        ("s,k\nA,abc\nB,2", 'line 2: "A, abc" may be'),
        ("s,k\nA,1\nB,x\nC,y", r'"k" \(mostly text\).*--column'),
        ("s,k\nTotal,1\nB,2\nC,7", "line 2.*a total or data"),
        ("1\n1e999", "line 2.*finite"),
        ("1\n-inf", "line 2.*finite"),
        ("1\n1_000", "not a number"),
        ("1\n10\u00b2", "not a number"),
        ("1\n\x1b[2J", r"\\x1b\[2J"),
        ("1,5", "--delimiter.*--decimal"),
        ("1 250\n2 500", "--delimiter space"),
        ("site kw\nA 1,5\nB 2,5", "--delimiter space"),
        ('s,k\nA,"1,250"', "1250 or 1.25.*--decimal"),
        ("s;k\nA;1,250\nB;950", "1250 or 1.25.*--decimal"),
        ("s\tk\nA\t1.250\nB\t950", "1.25 or 1250.*--decimal"),
        ("s;k\nA;1.250", "1.25 or 1250.*--decimal"),
        ("s;k\nA;1,5\nB;2.5", "line 3.*--decimal"),
        ("id,t\n1,1,5\n2,2,5", "line 2: has 3 cells"),
        ('s,k\n"A,1\nB,2', "line 2.*badly quoted"),
        ("a,a\n1,2.5", "columns 1, 2.*--column 1"),
        ("s,k\nA,$5", r'"\$5" is not .* without a unit'),
        ("id\n1\n2", "no number column.*--column"),
        ("s,k\n", "no rows"),
        (" \n", "no rows"),
        ("", "no rows"),
        ("\ufeff", "no rows"),
        ("Station,17,41.0\ntime,temp,rain\n1:00,10,0\n2:00,20,1", "--header-line 2"),
    ],
)
def test_refusals_name_place_and_cause(read, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1,250\n2,500", {"delimiter": ","}, [[1, 250], [2, 500]]),
        ("1,250\n2,500", {"decimal": ","}, [1.25, 2.5]),
        ("1,250\n2,500", {"decimal": "."}, [1250, 2500]),
        ("1 250\n2 500", {"delimiter": " "}, [[1, 250], [2, 500]]),
        ("1 250\n2 500", {"decimal": "."}, [1250, 2500]),
        ("s;k\nA;1.250", {"decimal": ","}, [1250]),
        ("5V\n1\n2", {"column": ("5v",)}, [1, 2]),
        ("Title\nkw\n1\n2", {"column": ("KW",)}, [1, 2]),
        ("a,a\n1,2.5", {"column": ("2",)}, [2.5]),
        ("s,a\nA,\nB,2", {"column": ("a",), "skip_missing": True}, [2]),
        ("t,T\n1,2.5", {"column": ("T",)}, [2.5]),
        ("id\n1\n2", {"column": ("id",)}, [1, 2]),
    ],
)
def test_the_named_flag_settles_it(read, text, options, values):
    assert read(text, **options)[0] == values
