"""float32 arrays in each precision: time, bytes and memory."""

from pathlib import Path

from .fast import MILLION
from .report import heading, ratios, row, spread, target
from .rig import Job, Team, interleaved, mosquitto

_PRECISIONS = ("float64", "float32", "bfloat16", "int8")


def _job(size: int, port: int, length: int, precision: str = "float32") -> Job:
    return Job("ringavg", size, port, length, precision=precision).fast()


def speed(turns: int) -> None:
    with mosquitto() as (port, _):
        jobs = [_job(8, port, MILLION, precision) for precision in _PRECISIONS]
        jobs.append(jobs[0]._replace(contender="0.3"))
        *times, before = interleaved(jobs, turns)
        heading("8 agents, a million float32", "time over float32's")
        for precision, own in zip(_PRECISIONS, times, strict=True):
            row([precision, spread(ratios(own, times[1]))])
        target("the same in float64: over version 0.3", ratios(times[0], before), most=1.1)


def resources() -> None:
    def written(pid: int) -> int:
        return int(Path(f"/proc/{pid}/io").read_text().split("wchar:")[1].split()[0])

    with mosquitto() as (port, _):
        for precision, most in zip(_PRECISIONS, (12.1, 6.4, 3.3, 1.8), strict=True):
            with Team(_job(4, port, length := 10 * MILLION, precision)) as team:
                before = written(team.pids[1])
                peak = max(reading.peak_bytes - reading.idle_bytes for reading in team.read(2))
                sent = (written(team.pids[1]) - before) / 3 / length
            target(f"{precision}: bytes that one of 4 agents sends for a number", [sent], most=most)
            case = f"{precision}: peak memory beyond the input, in arrays"
            most, aim = (7, None) if precision == "float64" else (3.5, 3.1)
            target(case, [peak / (4 * length) - 1], most=most, aim=aim)
