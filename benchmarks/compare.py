"""ringavg beside the bare loops and its peers, and the speed targets."""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from .report import heading, ratios, row, spread, target
from .rig import FAST, RINGAVG, Job, cpu_ratios, interleaved, is_installed, mosquitto

CASES = {
    (8, 1): "8 agents, one number",
    (64, 1): "64 agents, one number",
    (8, 1_000_000): "8 agents, a million numbers",
}
ROWS: dict[str, dict[str, Any]] = {
    "ringavg": {},
    "ringavg --barrier final": {"barrier": "final"},
    "ringavg --fast": FAST,
    "the star": {"contender": "star"},
    "gloo": {"contender": "gloo"},
    "MPI": {"contender": "mpi"},
    "disropt": {"contender": "disropt"},
}

Times = dict[str, list[float]]


def _race(port: int, size: int, length: int, turns: int) -> Times:
    jobs = {name: Job("ringavg", size, port, length)._replace(**own) for name, own in ROWS.items()}
    jobs = {name: job for name, job in jobs.items() if is_installed(job.contender)}
    if size > 9 or length > 1000:
        jobs.pop("disropt", None)  # Thousands of iterations, and so minutes a turn.
    return dict(zip(jobs, interleaved(list(jobs.values()), turns), strict=True))


def compare(turns: int, plot: Path | None) -> None:
    with mosquitto() as (port, _):
        table = {case: _race(port, *case, turns) for case in CASES}
    heading("ms for one average", *CASES.values())
    for name in ROWS:
        row([name, *(spread(t[name], 1e3) if name in t else "" for t in table.values())])
    if plot:
        _draw(table, plot)


def over_aiomqtt(turns: int) -> None:
    """The default ring against a bare aiomqtt loop that sends the same messages."""
    with mosquitto() as (port, broker):
        for size, length, count in ((8, 1, 30), (32, 1, 2), (8, 100_000, 3)):
            job = Job("ringavg", size, port, length)
            what = "one number" if length == 1 else f"{length:,} numbers"
            for rival, how in (("plain-aiomqtt", "a plain"), ("aiomqtt", "a tuned")):
                found = cpu_ratios(job, job._replace(contender=rival), broker, turns, count)
                target(f"{size} agents, {what}: CPU time over {how} aiomqtt loop", found, most=1.2)


def _draw(table: dict[tuple[int, int], Times], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (case, title) in zip(figure.subplots(1, 3, sharey=True), CASES.items(), strict=True):
        for place, name in enumerate(ROWS):
            if times := [1e3 * seconds for seconds in table[case].get(name, ())]:
                color = "#D55E00" if name.startswith("ringavg") else "#555555"
                axes.plot([min(times), max(times)], [-place] * 2, color=color)
                axes.plot(statistics.median(times), -place, "o", color=color)
        axes.set_yticks([-place for place in range(len(ROWS))], list(ROWS))
        axes.set(title=title, xscale="log", xlabel="ms for one average (median and range)")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(axis="both", alpha=0.3)
    figure.savefig(path, dpi=110)


def pairs(turns: int) -> None:
    """Targets that set ringavg against itself."""
    with mosquitto() as (port, _), mosquitto(nodelay=False) as (stock, _):
        ring = Job("ringavg", 8, port)
        for barrier in ("round", "final"):
            tuned = ring._replace(barrier=barrier)
            times = interleaved([tuned._replace(port=stock), tuned], turns)
            target(f"stock Mosquitto over a tuned one, `{barrier}`", ratios(*times), most=1.5)
        odd = ring._replace(size=33)
        times = interleaved([odd, odd._replace(schedule="fastest")], turns)
        target("33 agents: times faster with `fastest`", ratios(*times), least=1.5)
        times = interleaved([ring._replace(length=10**n) for n in (6, 5)], turns)
        target("a million numbers over 100,000", ratios(*times), most=12)
        times = interleaved([ring._replace(size=size) for size in (256, 64)], min(turns, 3))
        per_message = [ratio / (256 / 64) ** 2 for ratio in ratios(*times)]
        target("time per message, 256 agents over 64", per_message, most=2)


def start_up(turns: int) -> None:
    def timed(*command: str) -> float:
        began = time.perf_counter()
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        if command[0] == RINGAVG and not printed.startswith("average  4.5\n"):
            raise SystemExit(f"wrong answer: {printed}")
        return time.perf_counter() - began

    imports = (sys.executable, "-c", "import numpy, msgspec, aiomqtt")
    found = [timed(RINGAVG, "run", *"12345678") / timed(*imports) for _ in range(turns)]
    target("`ringavg run` with 8 values, over importing its libraries", found, most=6)
