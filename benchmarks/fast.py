"""Slices, grids and direct links, beside gloo, the star and the paper's ring."""

from pathlib import Path

from .report import ratios, target
from .rig import Job, Team, interleaved, is_installed, mosquitto

MILLION = 1_000_000


def speed(turns: int) -> None:
    with mosquitto() as (port, _):
        for size, length, most, aim in ((8, 1, 1.2, 0.8), (64, 1, 1.5, 1), (8, MILLION, 1.5, 0.9)):
            job = Job("ringavg", size, port, length, "final")
            case = f"{size} agents, {'one number' if length == 1 else 'a million numbers'}"
            jobs = {"fast": job.fast()}
            if is_installed("gloo"):
                jobs["gloo"] = job._replace(contender="gloo")
            if size == 64:
                jobs["ring"] = job
            if length == MILLION:
                jobs["star"] = job._replace(contender="star")
            times = dict(zip(jobs, interleaved(list(jobs.values()), 2 * turns), strict=True))
            if "gloo" in times:
                found = ratios(times["fast"], times["gloo"])
                target(f"{case}, `--fast`: over gloo", found, most=most, aim=aim)
            if "ring" in times:
                found = ratios(times["ring"], times["fast"])
                target(f"{case}, `--fast`: times faster than `final`", found, least=6, aim=12)
            if "star" in times:
                found = ratios(times["star"], times["fast"])
                target(f"{case}, `--fast`: times faster than the star", found, least=1.5, aim=3)
        jobs = {"old": job._replace(contender="released"), "new": job._replace(schedule="sliced")}
        found = ratios(*interleaved(list(jobs.values()), 2 * turns))
        target(f"{case}, `sliced`: times faster than version 0.1", found, least=2, aim=2.4)


def traffic() -> None:
    with mosquitto() as (port, broker):
        job = Job("ringavg", 8, port).fast()
        large, small = (_broker_bytes(job._replace(length=n), broker) for n in (MILLION, 1_000))
        case = "the broker's bytes with direct links, a million numbers over a thousand"
        target(case, [large / small], most=1.5, aim=1)
        sliced = Job("ringavg", 8, port, MILLION, "final", "sliced")
        for name, ways in (("`sliced`", sliced), ("`--fast`", sliced.fast())):
            peaks = []
            for size in (8, 9):
                with Team(ways._replace(size=size)) as team:
                    peaks += [(r.peak_bytes - r.idle_bytes) / 8e6 for r in team.read(4)]
            case = f"peak memory above idle in arrays of 8 MB, 8 and 9 agents, {name}"
            target(case, [max(peaks)], most=5, aim=4)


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
