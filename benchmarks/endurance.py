"""Whether a sensor ring and its dashboard stay small and quick over a long time."""

import contextlib
import json
import math
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path

from ringavg.dashboard.history_file import HistoryFile
from ringavg.dashboard.results import SeenResult

from .report import heading, row, target
from .rig import RINGAVG, await_port, free_port, mosquitto, resident_mb, started

_PATIENCE_S = 60


def _chart_of(days: int, broker: int) -> tuple[list[float], float]:
    """The seconds that a dashboard takes over the chart of so long a history, and its memory."""
    count, now, web = days * 8640, time.time(), free_port()
    plain = SeenResult(now, 0, None, "average", False, False, 0.02, 5, 0, "", (), {})
    results = [
        plain._replace(time=now - 10 * (count - n), number=n, fields={"": math.sin(n / 999)})
        for n in range(count)
    ]
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.closing(HistoryFile(path := Path(folder, "past.db"), "default")) as file:
            file.write(lambda table: table.add(results))
        flags = ("--port", web, "--history", path, "--broker", f"mqtt://127.0.0.1:{broker}")
        with started(RINGAVG, "dashboard", *flags, stderr=subprocess.DEVNULL) as dashboard:
            await_port(web)
            seconds = []
            for _ in range(5):
                began = time.perf_counter()
                with urllib.request.urlopen(f"http://127.0.0.1:{web}/chart.json") as answer:
                    points = json.load(answer)["points"]
                seconds.append(time.perf_counter() - began)
            if points[-1]["number"] - points[0]["number"] < 0.99 * count:
                raise SystemExit("the chart lacks a part of the history")
            return seconds, resident_mb(dashboard.pid)


def month() -> None:
    with mosquitto() as (port, _):
        (_, day_mb), (seconds, month_mb) = _chart_of(1, port), _chart_of(30, port)
    target("a month of results: seconds to fetch its chart", seconds, most=1)
    target("the dashboard's memory with a month, over a day's", [month_mb / day_mb], most=1.2)


def endurance(averages: int = 100_000) -> None:
    """Three agents read a topic and one keeps going stale, while the dashboard is polled."""
    with mosquitto() as (port, _), contextlib.ExitStack() as stack:
        web, pids = free_port(), {}
        commands: dict[str, tuple[object, ...]] = {
            "dashboard": ("dashboard", "--port", web, "--home-assistant"),
            "coordinator": ("coordinator", "--size", 3, "--min-agents", 2, "--barrier", "final"),
        }
        for id, max_age_s in ((1, 600), (2, 600), (3, 0.4)):
            source = ("--topic", f"room/{id}", "--field", "t", "--max-age", max_age_s)
            commands[f"agent {id}"] = ("agent", "--id", id, "--name", id, "--every", 1e-4, *source)
        for name, words in commands.items():
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            command = (RINGAVG, *words, "--broker", f"mqtt://127.0.0.1:{port}")
            pids[name] = stack.enter_context(started(*command, **quiet)).pid
        publish = ("mosquitto_pub", "-h", "127.0.0.1", "-p", port, "-l", "-t")
        sensors = [
            stack.enter_context(started(*publish, f"room/{id}", stdin=subprocess.PIPE)).stdin
            for id in (1, 2, 3)
        ]
        await_port(web)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def after(count: int) -> dict[str, float]:
            seen, seen_at = 0.0, time.monotonic()
            while seen < count:
                for value, sensor in zip((10, 20, 15), sensors, strict=True):
                    print(
                        f'{{"t": {value}, "state": "ON"}}\n' * 20, end="", file=sensor, flush=True
                    )
                time.sleep(0.5)
                opener.open(f"http://127.0.0.1:{web}/state.json").read()
                lines = opener.open(f"http://127.0.0.1:{web}/metrics").read().decode().splitlines()
                samples = {line.partition("{")[0]: line.split()[-1] for line in lines}
                if abs(float(samples.get("ringavg_average", 15)) - 15) > 1e-12:
                    raise SystemExit(f"wrong answer: {samples['ringavg_average']}")
                if (total := float(samples["ringavg_averages_total"])) > seen:
                    seen, seen_at = total, time.monotonic()
                elif time.monotonic() > seen_at + _PATIENCE_S:
                    raise SystemExit(f"the ring stopped after {seen:.0f} averages")
            return {name: resident_mb(pid) for name, pid in pids.items()}

        early, late = after(averages // 10), after(averages)
    heading("process", f"MB after {averages // 10:,} averages", f"after {averages:,}")
    for name in pids:
        row([name, f"{early[name]:.1f}", f"{late[name]:.1f}"])
    growth = max(late[name] / early[name] for name in pids)
    target(f"memory after {averages:,} averages, over a tenth of them", [growth], most=1.05)
