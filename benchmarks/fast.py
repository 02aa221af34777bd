"""Slices, grids and direct links, beside gloo, the star and the paper's ring."""

from pathlib import Path

from .report import ratios, target
from .rig import Job, Team, interleaved, is_installed, mosquitto

MILLION = 1_000_000


def race(top: Job, bottom: Job, turns: int) -> list[float]:
    """Two at a time: even idle, 64 more processes would disturb the caches of both."""
    return ratios(*interleaved([top, bottom], turns, turn_s=0.5))


def speed(turns: int) -> None:
    with mosquitto() as (port, _):
        crowd = Job("ringavg", 64, port, barrier="final")
        large = crowd._replace(size=8, length=MILLION)
        names = {crowd: "64 agents, one number", large: "8 agents, a million numbers"}
        if is_installed("gloo"):
            found = race(large.fast(), large._replace(contender="gloo"), turns)
            target(f"{names[large]}, `--fast`: over gloo", found, most=1.5, aim=0.9)
            found = race(*(crowd._replace(contender=name) for name in ("floor", "gloo")), turns)
            target(f"{names[crowd]}, its messages alone: over gloo", found, most=1.5)
        found = race(crowd, crowd.fast(), turns)
        target(f"{names[crowd]}, `--fast`: times faster than `final`", found, least=6, aim=12)
        found = race(large._replace(contender="star"), large.fast(), turns)
        target(f"{names[large]}, `--fast`: times faster than the star", found, least=1.5, aim=3)
        found = race(large, large._replace(schedule="sliced"), turns)
        target(f"{names[large]}, `sliced`: times faster than `paper`", found, least=1.5)


def traffic() -> None:
    with mosquitto() as (port, broker):
        job = Job("ringavg", 8, port).fast()
        large, small = (_broker_bytes(job._replace(length=n), broker) for n in (MILLION, 1_000))
        case = "the broker's bytes with direct links, a million numbers over a thousand"
        target(case, [large / small], most=1.5, aim=1)
        sliced = Job("ringavg", 8, port, MILLION, "final", "sliced")
        for name, ways, most in (("`sliced`", sliced, 5), ("`--fast`", sliced.fast(), 8)):
            peaks = []
            for size in (8, 9):
                with Team(ways._replace(size=size)) as team:
                    peaks += [(r.peak_bytes - r.idle_bytes) / 8e6 for r in team.read(4)]
            case = f"peak memory above idle in arrays of 8 MB, 8 and 9 agents, {name}"
            target(case, [max(peaks)], most=most, aim=4)


def _broker_bytes(job: Job, broker: int, count: int = 40) -> float:
    """What the broker reads and writes for one average, heartbeats included."""

    def so_far() -> int:
        lines = Path(f"/proc/{broker}/io").read_text().splitlines()
        return sum(int(line.split()[1]) for line in lines if line.startswith(("rchar", "wchar")))

    with Team(job) as team:
        team.read(1)
        before = so_far()
        team.read(count - 1)
        used = so_far() - before
    if not used:
        raise SystemExit("this kernel does not count the broker's bytes")
    return used / count
