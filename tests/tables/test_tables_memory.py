"""Memory at a tenth of the limit on cells. `python -m benchmarks files` runs the full size."""

import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")

# The cap counts from after the imports, whose size depends on the machine.
CAPPED = """
import resource, sys, psutil
import ringavg.cli.app, ringavg.cli.commands.simulate
from ringavg.cli.main import main
cap = psutil.Process().memory_info().vms + int(sys.argv.pop(1)) * 10**6
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
main()
"""
CELLS = ",".join(f"{n}.5" for n in range(10))
TABLES = {
    "csv": f"{CELLS}\n" * 200_000,
    "json": "[" + ",".join([f"[{CELLS}]"] * 200_000) + "]",
}


@pytest.fixture
def capped(ringavg, tmp_path):
    def capped(megabytes, text):
        (path := tmp_path / "in").write_text(text)
        words = ("simulate", "--file", path, "--agents", 2, "--json")
        return ringavg.start(sys.executable, "-P", "-c", CAPPED, megabytes, *words)

    return capped


@pytest.mark.slow
@pytest.mark.parametrize("form", TABLES)
async def test_a_cell_takes_under_70_bytes(capped, form):
    (result,) = (await capped(140, TABLES[form]).exits()).lines
    assert result["average"] == [n + 0.5 for n in range(10)]


@pytest.mark.parametrize("mark", [",", " "])
async def test_too_many_cells_are_refused_before_they_are_held(capped, mark):
    # Just over 20,000,000 cells, whose references alone would take 160 MB.
    text = (mark.join("7" * 2963) + "\n") * 6750 + mark.join("7" * 2963)
    await capped(150, text).fails(2, "20,000,000 cells")


async def test_too_little_memory_is_a_plain_error(capped):
    await capped(12, TABLES["csv"]).fails(2, "too little memory", "split")
