"""Run many seeds: `cd tests && python -m simulator --seeds 100000`."""

import argparse
import multiprocessing
import os
import sys
import time

from .hubless import HublessScenario
from .named import NamedScenario
from .scenario import Scenario

# One seed in this many names its turns.
NAMED_EVERY = 10
# And one in this many more does so with no hub.
HUBLESS_EVERY = 20


def named_seeds(first, count):
    first += (3 - first) % NAMED_EVERY
    return range(first, first + count * NAMED_EVERY, NAMED_EVERY)


def hubless_seeds(first, count):
    first += (9 - first) % HUBLESS_EVERY
    return range(first, first + count * HUBLESS_EVERY, HUBLESS_EVERY)


def scenario_of(seed, verbose=False):
    if seed in hubless_seeds(seed, 1):
        return HublessScenario(seed, verbose)
    return (NamedScenario if seed in named_seeds(seed, 1) else Scenario)(seed, verbose)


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
    parser.add_argument("--named", action="store_true", help="only seeds that name their turns")
    parser.add_argument("--hubless", action="store_true", help="only seeds with standbys")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--show", type=int, metavar="SEED", help="print one seed's every message")
    options = parser.parse_args()
    if options.show is not None:
        scenario_of(options.show, verbose=True).play()
        return 0
    began, failures, averages, strikes = time.monotonic(), 0, 0, 0
    seeds = range(options.first, options.first + options.seeds)
    if options.named:
        seeds = named_seeds(options.first, options.seeds)
    if options.hubless:
        seeds = hubless_seeds(options.first, options.seeds)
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
