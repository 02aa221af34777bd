"""Any table, however it is dressed, gives its true mean or a refusal. Ordinary ones are read."""

import csv
import io
import random
from fractions import Fraction

import pytest
from table_files import read_ring, xlsx

from ringavg.protocol.errors import InputError

LABELS = [
    lambda n: ["North", "South", "East", "West", "Hall", "Roof", "Shed", "Yard"][n],
    lambda n: f"Room {n + 1}",
    lambda n: f"2024-03-{n + 1:02}",
    lambda n: f"{n + 8}:30",
    lambda n: str(2011 + n),
]
TITLES = [
    [],
    ["Meter report", ""],
    ["Readings of the north site", ""],
    ["Report, January", ""],
    ["# Exported: 2024-01-05", "# Source: logger 7"],
    ["Exported on 3 May 2024", ""],
]
FOOTERS = [[], ["", "Source: the meter"], ["Made with MeterApp", "Thanks for using it"], ["# end"]]
WORDS = ["kw", "volts", "site", "Mean", "by", "month", "Station", "logger", "7", "2024", "1.5", "N"]


class Sample:
    """A table with a column "kw" somewhere, and the true mean of that."""

    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        self.delimiter = pick.choice([",", ";", "\t", "|", " "])
        self.decimal = pick.choice(".,") if self.delimiter in ";\t" else "."
        self.names = pick.sample(["volts", "rain", "load"], pick.randint(0, 3))
        self.names.insert(pick.randint(0, len(self.names)), "kw")
        count, label = pick.randint(2, 8), pick.choice(LABELS)
        # The last digit keeps them from being marks, such as -9.9.
        self.cents = [[10 * pick.randint(-200, 900) + 3 for _ in self.names] for _ in range(count)]
        self.rows = [[label(n), *map(self.written, row)] for n, row in enumerate(self.cents)]
        self.header = ["site", *self.names]
        kw = [row[self.names.index("kw")] for row in self.cents]
        self.mean = float(Fraction(sum(kw), 100 * count))

    def written(self, cents):
        return f"{cents / 100:.2f}".replace(".", self.decimal)

    def total(self, label):
        return [label, *(self.written(sum(cells)) for cells in zip(*self.cents, strict=True))]

    def lines(self, rows):
        csv.writer(file := io.StringIO(), delimiter=self.delimiter).writerows(rows)
        return file.getvalue().splitlines()

    def any_line(self):
        """It opens with a word, but may hold the columns' names, numbers and any delimiter."""
        pick = self.random
        words = [pick.choice(WORDS[:8]), *pick.choices(WORDS, k=pick.randint(0, 5))]
        return pick.choice([" ", " ", ", ", ": ", self.delimiter]).join(words)


def mean_of_kw(path, content, **options):
    path.write_bytes(content)
    (whole,), _ = read_ring(path, agents=1, **options)
    return whole.value


@pytest.mark.parametrize("is_named", [True, False])
def test_ordinary_tables_need_no_flag(tmp_path, is_named):
    for seed in range(300):
        table = Sample(seed)
        pick, rows = table.random, [table.header, *table.rows]
        if pick.random() < 0.3:
            rows.insert(1, ["", *["kW"] * len(table.names)][table.delimiter == " " :])
        if pick.random() < 0.3:
            rows.append(table.total("Total"))
        elif pick.random() < 0.3:
            rows[-1] = [*rows[-1], "provisional"]
        lines = pick.choice(TITLES) + table.lines(rows) + pick.choice(FOOTERS)
        text = pick.choice(["\n", "\r\n"]).join(lines)
        content = text.encode(pick.choice(["utf-8", "utf-8-sig", "utf-16"]))
        try:
            found = mean_of_kw(tmp_path / "t", content, column=["kw"] * is_named)
        except InputError as error:
            pytest.fail(f"seed {seed}: {error}\n{text}")
        found = found["kw"] if isinstance(found, dict) else found
        assert found == pytest.approx(table.mean), f"seed {seed}:\n{text}"


def test_ordinary_worksheets_need_no_flag(tmp_path):
    for seed in range(25):
        table = Sample(seed)
        pick = table.random
        cells = zip(table.rows, table.cents, strict=True)
        rows = [[row[0], *(cents / 100 for cents in numbers)] for row, numbers in cells]
        title, footer = ([[line] for line in pick.choice(lines)] for lines in (TITLES, FOOTERS[:3]))
        book = xlsx(data=[*title, table.header, *rows, *footer], notes=[["Read me"]])
        assert mean_of_kw(tmp_path / "t", book, column=["kw"]) == pytest.approx(table.mean), seed


@pytest.mark.parametrize("is_named", [True, False])
def test_any_table_gives_its_true_mean_or_a_refusal(tmp_path, is_named, seeds=range(1000)):
    read = 0
    for seed in seeds:
        table = Sample(seed)
        pick, rows = table.random, [table.header, *table.rows]
        if pick.random() < 0.2:
            pick.choice(table.rows).append(table.any_line())
        if pick.random() < 0.2:
            rows.append(["spare", *[pick.choice(["-9999", "-200", "9999"])] * len(table.names)])
        elif pick.random() < 0.3 and len(table.rows) > 2:
            rows.append(table.total(pick.choice(["Total", "Yhteensä", "All sites", ""])))
        above, below = (
            [pick.choice(["", "# ", "", ""]) + table.any_line() for _ in range(pick.randint(0, 2))]
            for _ in range(2)
        )
        # A line that is written just like a row of the table is one.
        above, below = (
            [s for s in lines if not is_like_a_row(s, table)] for lines in (above, below)
        )
        gaps = [[""] * pick.randint(0, 1) for _ in range(2)]
        text = "\n".join(above + gaps[0] + table.lines(rows) + gaps[1] + below)
        try:
            found = mean_of_kw(tmp_path / "t", text.encode(), column=["kw"] * is_named)
        except InputError as error:
            assert str(error).isprintable()
            continue
        read += 1
        found = found.get("kw") if isinstance(found, dict) else found
        assert found == pytest.approx(table.mean), f"seed {seed}:\n{text}"
    assert read > len(seeds) / 4


def is_like_a_row(line, table):
    cells = [cell.strip() for cell in line.split(table.delimiter)]
    kw = cells[table.header.index("kw") :][:1]
    return line[0] != "#" and len(cells) >= len(table.header) and kw[0][0].isdigit()
