"""Check the models at their full bounds: `cd tests && python -m model`. It needs about 8 GB."""

import argparse
import sys

from .spin import LOOPS, RING, TURNS, lives, search

BOUNDS = [
    {"K": 2, "TERMS": 3, "CANCELS": 1},
    {"K": 2, "TERMS": 4, "CANCELS": 0},
    {"K": 2, "TERMS": 3, "CANCELS": 0, "OVERLAP": 1},
    {"K": 2, "TERMS": 3, "CANCELS": 1, "AVERAGES": 1, "OVERLAP": 1},
    {"K": 3, "TERMS": 3, "CANCELS": 2},
    {"K": 3, "TERMS": 3, "CANCELS": 1, "RESTARTS": 1},
    {"N": 4, "K": 3, "TERMS": 3, "CANCELS": 0},
    {"N": 4, "K": 4, "TERMS": 3, "CANCELS": 1, "RESTARTS": 1, "AVERAGES": 1, "LIVES": 2},
    {"K": 2, "TERMS": 3, "CANCELS": 1, "RESTARTS": 2, "AVERAGES": 1, "LIVES": 1},
    lives((3, 2), (5, 3)) | {"TERMS": 3, "CANCELS": 0},
    lives((3, 2), (3, 2), (1, 1)) | {"TERMS": 4, "CANCELS": 0, "AVERAGES": 1},
    lives((1, 1), (3, 2), (1, 1)) | {"TERMS": 4, "CANCELS": 1},
    lives((1, 1), (3, 2), (1, 1)) | {"TERMS": 4, "CANCELS": 1, "AVERAGES": 1, "OVERLAP": 1},
    {"K": 1, "TERMS": 3, "CANCELS": 1, "RESTARTS": 1, "AVERAGES": 1, "OVERLAP": 1},
    {"K": 2, "TERMS": 3, "CANCELS": 1, "RESTARTS": 1, "AVERAGES": 1},
    {"K": 2, "TERMS": 3, "CANCELS": 0, "RESTARTS": 2, "AVERAGES": 1, "LIVES": 2, "OVERLAP": 1},
    {"K": 3, "TERMS": 3, "CANCELS": 1, "RESTARTS": 2, "AVERAGES": 1},
    {"N": 4, "K": 2, "TERMS": 3, "CANCELS": 0, "RESTARTS": 1, "AVERAGES": 1, "LIVES": 2},
    {"N": 4, "K": 3, "TERMS": 3, "CANCELS": 0, "RESTARTS": 2, "AVERAGES": 1, "LIVES": 2},
    lives((3, 2), (4, 3), (3, 2)) | {"TERMS": 3, "CANCELS": 0, "RESTARTS": 1, "AVERAGES": 1},
    {"K": 1, "TERMS": 2},
    {"K": 2, "TERMS": 2, "RESTARTS": 1},
    {"K": 3, "TERMS": 3, "RESTARTS": 2},
    {"N": 4, "K": 3, "TERMS": 2, "RESTARTS": 1},
]
TURN_BOUNDS = [
    {"TURNS": 3, "AVERAGES": 3, "TERMS": 2},
    {"TURNS": 2, "AVERAGES": 2, "TERMS": 3},
    {"TURNS": 1, "AVERAGES": 1, "TERMS": 4},
    {"TURNS": 1, "AVERAGES": 1, "TERMS": 3, "FAULTS": 1},
    {"TURNS": 1, "AVERAGES": 2, "TERMS": 2, "FAULTS": 1},
    {"TURNS": 3, "AVERAGES": 3, "TERMS": 2, "FAULTS": 2},
    {"TURNS": 2, "AVERAGES": 1, "TERMS": 3, "FAULTS": 1, "K": 3},
]
LOOP_BOUNDS = [
    {"AVERAGES": 4},
    {"AVERAGES": 3, "TERMS": 4},
    {"AVERAGES": 3, "LOSSES": 1, "RIVALS": 1},
    {"AVERAGES": 3, "JOBS": 1},
    {"AVERAGES": 3, "K": 1},
    {"AVERAGES": 4, "K": 3, "LOSSES": 1},
    {"AVERAGES": 4, "FOLDERS": 0},
    {"AVERAGES": 3, "FOLDERS": 0, "K": 1, "RIVALS": 1},
    {"TURNS": 1, "AVERAGES": 2, "TERMS": 4, "LOSSES": 1},
    {"TURNS": 1, "AVERAGES": 2, "TERMS": 4, "JOBS": 1},
    {"TURNS": 2, "AVERAGES": 3, "JOBS": 1, "RIVALS": 1},
    {"TURNS": 1, "AVERAGES": 2, "JOBS": 1, "RIVALS": 1, "K": 1},
    {"TURNS": 1, "AVERAGES": 2, "N": 4, "LOSSES": 1},
]
MODELS = {LOOPS: LOOP_BOUNDS, TURNS: TURN_BOUNDS, RING: BOUNDS}


def report(model, constants):
    found = search(model, **constants)
    outcome = "holds" if found.holds else "FAILS"
    print(model.name, constants, outcome, f"({found.states:,} states)", flush=True)
    if found.story:
        print(found.story)
    return found.holds


def main():
    parser = argparse.ArgumentParser(prog="python -m model", description=__doc__)
    parser.add_argument("constants", nargs="*", metavar="NAME=VALUE", help="check just this bound")
    for model, subject in ((TURNS, "named turns"), (LOOPS, "loops and state folders")):
        help = f"check just the model of {subject}"
        parser.add_argument(
            f"--{model.stem}", dest="model", action="store_const", const=model, help=help
        )
    args = parser.parse_args()
    if given := dict(word.split("=") for word in args.constants):
        return not report(args.model or RING, given)
    models = [args.model] if args.model else MODELS
    outcomes = [report(model, bound) for model in models for bound in MODELS[model]]
    return not all(outcomes)


if __name__ == "__main__":
    sys.exit(main())
