"""Run many lying coordinators: `cd tests && python -m lying_hub --seeds 10000`."""

import argparse
import sys
from collections import Counter

from .mutations import MUTATIONS, killer_of
from .world import World


def main():
    parser = argparse.ArgumentParser(prog="python -m lying_hub", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one seed's every event")
    parser.add_argument(
        "--group-size", type=int, metavar="G", help="give all agents this; with 1, seeds must fail"
    )
    parser.add_argument(
        "--mutations", action="store_true", help="find a seed that fails without each rule"
    )
    options = parser.parse_args()
    is_shown = options.show is not None
    seeds = [options.show] if is_shown else range(options.first, options.first + options.seeds)
    failures, counts = 0, Counter()
    if options.mutations:
        for name in MUTATIONS:
            killer = killer_of(name, seeds)
            failures += killer is None
            print(f"{name}: {'SURVIVES' if killer is None else killer}", flush=True)
        return bool(failures)
    for seed in seeds:
        oracle = World(seed, options.group_size, is_shown).play()
        failures += bool(oracle.complaints)
        counts += oracle.counts
        for complaint in dict.fromkeys(oracle.complaints):
            print(f"seed {seed}: {complaint}", flush=True)
    seen = "".join(f"{count:,} {name}, " for name, count in sorted(counts.items()))
    print(f"{len(seeds):,} seeds, {seen}{failures} failures")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
