"""Run a long soak: `cd tests && python -m soak --minutes 30`."""

import argparse
import asyncio
import contextlib
import shutil
import tempfile
from pathlib import Path

from support.processes import Processes

from .rings import RINGS, side_by_side


def main():
    parser = argparse.ArgumentParser(prog="python -m soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0, help="chooses the faults")
    parser.add_argument("--fast", action="store_true", help="mix slices, grids and direct links in")
    parser.add_argument("--private", action="store_true")
    parser.add_argument("--mesh", action="store_true", help="no hub, and hosts that die whole")
    parser.add_argument("--only", choices=RINGS, help="by default, a ring of each runs")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp())
    print(f"each process's output is under {folder}, and is kept if the soak fails", flush=True)
    with contextlib.closing(Processes(folder)) as processes:
        ways = [options.only] if options.only else RINGS
        how = {"seed": options.seed, "fast": options.fast, "private": options.private}
        how["mesh"] = options.mesh
        rings = asyncio.run(side_by_side(processes, folder, 60 * options.minutes, ways, **how))
    shutil.rmtree(folder)
    for way, totals in rings.items():
        print(f"{way}:")
        print("\n".join(f"{count:>8,}  {what}" for what, count in sorted(totals.items())))


if __name__ == "__main__":
    main()
