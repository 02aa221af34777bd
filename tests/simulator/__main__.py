"""Run many seeds: `cd tests && python -m simulator --seeds 100000`."""

import argparse
import multiprocessing
import os
import sys
import time

from .hubless import HublessScenario
from .loops import LoopScenario
from .named import NamedScenario
from .power import StoredTurnsScenario
from .scenario import Scenario

# Each kind has the seeds that leave this remainder when divided by this number. The seeds that
# are left count their calls.
KINDS = {
    "named": (NamedScenario, 3, 10),
    "hubless": (HublessScenario, 9, 20),
    "loops": (LoopScenario, 2, 5),
    "stored": (StoredTurnsScenario, 16, 20),
}


def seeds_of(kind, first, count):
    _, remainder, every = KINDS[kind]
    first += (remainder - first) % every
    return range(first, first + count * every, every)


def scenario_of(seed, verbose=False):
    found = (kind for kind, remainder, every in KINDS.values() if seed % every == remainder)
    return next(found, Scenario)(seed, verbose)


def attempt(seed):
    scenario = scenario_of(seed)
    try:
        scenario.play()
    except Exception as error:
        return f"seed {seed}: {type(error).__name__}: {error}", 0, 0
    return None, sum(len(job.verdicts) for job in scenario.jobs), scenario.faults.strikes


def main():
    parser = argparse.ArgumentParser(prog="python -m simulator", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kind", choices=KINDS, help="only seeds of this kind")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--show", type=int, metavar="SEED", help="print one seed's every message")
    options = parser.parse_args()
    if options.show is not None:
        scenario_of(options.show, verbose=True).play()
        return 0
    began, failures, averages, strikes = time.monotonic(), 0, 0, 0
    seeds = range(options.first, options.first + options.seeds)
    if options.kind:
        seeds = seeds_of(options.kind, options.first, options.seeds)
    with multiprocessing.Pool(options.jobs) as pool:
        for failure, settled, struck in pool.imap_unordered(attempt, seeds, 20):
            averages, strikes = averages + settled, strikes + struck
            if failure:
                failures += 1
                print(failure, flush=True)
    print(
        f"{len(seeds):,} seeds, {averages:,} averages, {strikes:,} kills, freezes and cuts, "
        f"{failures} failures, {time.monotonic() - began:.0f} s"
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
