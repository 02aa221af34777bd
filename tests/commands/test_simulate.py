"""`ringavg simulate`, traces and plots."""

import json
from xml.etree import ElementTree

import matplotlib.image
import pytest

from support import nist

VALUES = (0.1, -7e5, 3.3, 1e-4, 9.9, 12, 5)


def read_trace(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "8",
        "8 --no-exact",
        "--coloring 1,2,3,2,1,2,3 --no-exact",
        "--schedule fastest --no-exact",
        "--schedule fastest",
        "--schedule sliced",
        "--topology grid",
        "--topology grid --schedule sliced --no-exact",
    ],
)
async def test_simulate_has_the_same_bits_as_run(ringavg, tmp_path, flags):
    outputs = {}
    for command in ("run", "simulate"):
        trace = tmp_path / f"{command}.jsonl"
        done = await ringavg(command, *VALUES, *flags.split(), "--json", "--trace", trace).exits()
        outputs[command] = done.lines[0], read_trace(trace)
    (real, real_trace), (simulated, simulated_trace) = outputs.values()
    untraced = (await ringavg("simulate", *VALUES, *flags.split(), "--json").exits()).lines[0]
    pids = {agent["id"]: agent.pop("pid") for agent in real["agents"]}
    assert real | {"seconds": 0} == simulated | {"seconds": 0} == untraced | {"seconds": 0}
    assert all(line.pop("pid") == pids[line["agent"]] for line in real_trace[1:])
    assert real_trace[1:] == simulated_trace[1:]


async def test_the_trace_format(ringavg, tmp_path):
    await ringavg("run", 1, 4, 9, 16, "--trace", tmp_path / "t.jsonl").exits()
    header, *lines = read_trace(tmp_path / "t.jsonl")
    assert header == {
        "format": "ringavg-trace",
        "version": 1,
        "source": "run",
        "size": 4,
        "schedule": "paper",
        "rounds": 2,
    }
    rounds = [[1, 4, 9, 16], [2.5, 2.5, 12.5, 12.5], [7.5] * 4]
    expected = [(r, a, [x]) for r, row in enumerate(rounds) for a, x in enumerate(row, 1)]
    assert [(line["round"], line["agent"], line["estimates"]) for line in lines] == expected


@pytest.mark.parametrize(("schedule", "rounds"), [("paper", 1500), ("fastest", 502)])
async def test_nist_numacc4(ringavg, schedule, rounds):
    flags = ("--file", nist("NumAcc4.txt"), "--schedule", schedule, "--json")
    (result,) = (await ringavg("simulate", *flags).exits()).lines
    assert result["rounds"] == rounds
    assert [a["result"] for a in result["agents"]] == [10000000.2] * 1001


async def test_ten_thousand_agents_from_standard_input(ringavg):
    process = ringavg("simulate", "--file", "-", "--json", "--no-exact")
    process.feed(*range(10_000))
    process.end_input()
    (result,) = (await process.exits()).lines
    assert (result["rounds"], result["average"]) == (5000, pytest.approx(4999.5, rel=1e-13))


@pytest.mark.slow
@pytest.mark.parametrize(
    "values", ["5", "1 1", "1 4 9 16 25 36", "1.7e308 -1.7e308 5e-324", "0.1 7 3 --no-exact"]
)
async def test_a_plot_is_drawn_quietly(ringavg, tmp_path, values):
    done = await ringavg("simulate", *values.split(), "--plot", tmp_path / "p.png").exits()
    assert "Warning" not in done.err
    assert matplotlib.image.imread(tmp_path / "p.png")[..., :3].std() > 0.05


async def test_a_column_name_stays_text_in_a_plot(ringavg, tmp_path):
    (tmp_path / "t.csv").write_text("$\\frac{<b>$,z,n\n1,2,0\n3,4,1\n5,6,3\n")
    flags = ("--file", tmp_path / "t.csv", "--weight-column", "n", "--schedule", "fastest")
    await ringavg("run", *flags, "--plot", tmp_path / "p.svg", "--trace", tmp_path / "t").exits()
    assert ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")
    assert "ordinary gossip" in (tmp_path / "p.svg").read_text()
    assert read_trace(tmp_path / "t")[1]["estimates"] == [{"$\\frac{<b>$": None, "z": None}]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "flags", "names"),
    [
        (100_001, [], ["100,000", "--agents"]),
        (5_000, ["--trace", "t.jsonl"], ["10,000,000"]),
        (2, ["--trace", "t.jsonl", "--precision", "int8"], ["int8 has no estimates"]),
        (2, ["--plot", "p.gif"], [".png or .svg"]),
        (2, ["--trace", "absent/t.jsonl"], ["absent/t.jsonl"]),
        (2, ["--trace", "in.txt"], ["already uses"]),
    ],
)
async def test_refusals_come_before_the_work(ringavg, tmp_path, rows, flags, names):
    (tmp_path / "in.txt").write_text("1.5\n" * rows)
    process = await ringavg("simulate", "--file", "in.txt", *flags, cwd=tmp_path).fails(2, *names)
    assert process.out == "" and (tmp_path / "in.txt").read_text() == "1.5\n" * rows


async def test_a_long_simulation_first_offers_a_short_one(ringavg, tmp_path):
    (tmp_path / "in.txt").write_text("".join(f"{n}\n" for n in range(61_001)))
    slow = ringavg("simulate", "--file", "in.txt", "--no-exact", cwd=tmp_path)
    await slow.says("--agents 10")
    assert slow.out == "" and slow.err.startswith("ringavg: 61,001 agents need")
    slow.kill()
    quick = await ringavg("simulate", "--file", "in.txt", "--agents", 10, cwd=tmp_path).exits()
    assert float(quick.out.split()[1]) == pytest.approx(30_500, rel=1e-14)
    assert quick.err == ""


@pytest.mark.slow
@pytest.mark.parametrize(("size", "listed"), [(16, 16), (17, 10), (100, 10)])
async def test_the_average_stays_on_a_screen_of_24_lines(ringavg, size, listed):
    lines = (await ringavg("simulate", *range(size)).exits()).out.splitlines()
    assert lines[0].split() == ["average", str((size - 1) / 2)]
    assert [line.split()[0] for line in lines[5 : 5 + listed]] == [
        str(n + 1) for n in range(listed)
    ]
    rest = [f"  ...  and {size - listed} more; --json lists them all"] if listed < size else []
    assert lines[5 + listed :] == rest


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "run"])
async def test_whole_numbers_stay_whole_from_arguments_and_files(ringavg, tmp_path, command):
    values = [7_000_001, -7_000_003, 0, 5, 12]
    (table := tmp_path / "counts.csv").write_text("n,x\n" + "".join(f"{v},0.1\n" for v in values))
    (given,) = (await ringavg(command, *values, "--json").exits()).lines
    (read,) = (await ringavg(command, "--file", table, "--json").exits()).lines
    assert [agent["result"] for agent in given["agents"]] == [3] * 5
    assert [agent["result"]["n"] for agent in read["agents"]] == [3] * 5


@pytest.mark.slow
async def test_the_schedule_shows_weights_and_can_be_drawn(ringavg, tmp_path):
    listed = await ringavg("schedule", 6, "--plot", tmp_path / "ring.pdf").exits()
    assert [line.split("  ")[-1] for line in listed.out.splitlines()[1:]] == [
        "weight 1/2",
        "weight 2/3",
        "weight 1/2",
    ]
    assert (tmp_path / "ring.pdf").read_bytes().startswith(b"%PDF")
    (sliced,) = (await ringavg("schedule", 6, "--schedule", "sliced", "--json").exits()).lines
    assert sliced["weights"] == [[weight] * 3 for weight in (1 / 2, 2 / 3, 1 / 2, 1, 1)]
    (grid,) = (await ringavg("schedule", 5, "--topology", "grid", "--json").exits()).lines
    assert grid["rounds"] == [[[1, 5]], [[1, 2], [3, 4]], [[1, 3], [2, 4]], [[1, 5]]]
    assert (await ringavg("schedule", 5, "--fast", "--json").exits()).lines == [grid]
    await ringavg("schedule", 6, "--plot", tmp_path / "absent" / "ring.png").fails(
        2, "cannot write"
    )
