"""Run the benchmarks from the project's root: `python -m benchmarks [PART ...]`. Linux only."""

import argparse
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path

from . import (
    arrays,
    compare,
    endurance,
    exact,
    fast,
    files,
    gpt2,
    large_state,
    layers,
    loop_faults,
    mesh,
    model,
    one_number,
    precisions,
    private,
    recovery,
    resources,
    slow_member,
    steps,
)
from .report import print_targets
from .rig import MOSQUITTO, allow_many_files


def main() -> int:
    parts: dict[str, Callable[[], None]] = {
        "compare": lambda: compare.compare(options.turns, options.plot),
        "aiomqtt": lambda: compare.over_aiomqtt(options.turns),
        "pairs": lambda: compare.pairs(options.turns),
        "fast": lambda: fast.speed(options.turns),
        "one-8": lambda: one_number.over_release(8, options.turns, starts=3),
        "one-64": lambda: one_number.over_release(64, options.turns, starts=2),
        "one-8-gloo": lambda: one_number.over_gloo(8, options.turns, starts=3),
        "one-64-gloo": lambda: one_number.over_gloo(64, options.turns, starts=1),
        "private": lambda: private.speed(options.turns),
        "precisions": lambda: precisions.speed(options.turns),
        "precision-costs": precisions.resources,
        "slow-member": slow_member.measure,
        "arrays-gloo": lambda: arrays.over_gloo(options.turns),
        "arrays-release": lambda: arrays.over_last_release(options.turns),
        "arrays-memory": arrays.memory,
        "gigabit": lambda: arrays.between_hosts(1000, min(options.turns, 5)),
        "100-megabit": lambda: arrays.between_hosts(100, min(options.turns, 3)),
        "gpt2": gpt2.real_model,
        "largest": gpt2.largest,
        "mesh": lambda: mesh.speed(options.turns),
        "mesh-faults": lambda: mesh.recovery(min(options.turns, 3)),
        "traffic": fast.traffic,
        "scale": lambda: model.scale(min(options.turns, 3)),
        "start-up": lambda: compare.start_up(options.turns),
        "layers": lambda: layers.profile(options.turns),
        "exact": lambda: exact.cost(options.turns),
        "memory": resources.memory,
        "endurance": endurance.endurance,
        "month": endurance.month,
        "crowd": resources.crowd,
        "idle": resources.idle,
        "resends": resources.resends,
        "simulate": resources.simulation,
        "files": files.files,
        "recovery": lambda: recovery.recovery(min(options.turns, 5)),
        "model": lambda: model.model(min(options.turns, 3)),
        "turn-cost": lambda: steps.cost_of_turns(options.turns),
        "step-cost": lambda: steps.cost(options.turns),
        "step-flushes": steps.flushes,
        "step-wear": steps.wear,
        "step-memory": steps.memory,
        "loop-late": lambda: loop_faults.late(options.turns),
        "loop-agents": lambda: loop_faults.agent_faults(min(options.turns, 3)),
        "loop-outages": loop_faults.outages,
        "loop-disk": loop_faults.blocked_disk,
        "billion": lambda: large_state.measure(10**9),
        "past-4-gib": lambda: large_state.measure(2**32 + 10**7),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--turns", type=int, default=9, help="turns for each contender")
    parser.add_argument("--plot", type=Path, help="draw the comparison into this file")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    if not MOSQUITTO:
        parser.error("Mosquitto is not installed")
    print(f"{platform.machine()}, {os.cpu_count()} CPUs, Python {platform.python_version()}")
    allow_many_files()
    for name in options.parts or parts:
        parts[name]()
    return 0 if print_targets() else 1


if __name__ == "__main__":
    sys.exit(main())
