"""Check the model at its full bounds: `cd tests && python -m model`. It needs about 5 GB."""

import argparse
import sys

from .spin import search

BOUNDS = [
    {"K": 2, "TERMS": 3, "CANCELS": 1},
    {"K": 2, "TERMS": 4, "CANCELS": 0},
    {"K": 2, "TERMS": 3, "CANCELS": 1, "OVERLAP": 1},
    {"K": 3, "TERMS": 3, "CANCELS": 2},
    {"K": 3, "TERMS": 3, "CANCELS": 1, "RESTARTS": 1},
    {"N": 4, "K": 3, "TERMS": 3, "CANCELS": 0},
]


def main():
    parser = argparse.ArgumentParser(prog="python -m model", description=__doc__)
    parser.add_argument("constants", nargs="*", metavar="NAME=VALUE", help="check just this bound")
    given = dict(word.split("=") for word in parser.parse_args().constants)
    holds = True
    for constants in [given] if given else BOUNDS:
        found = search(**constants)
        holds &= found.holds
        print(
            constants, "holds" if found.holds else "FAILS", f"({found.states:,} states)", flush=True
        )
    return not holds


if __name__ == "__main__":
    sys.exit(main())
