"""Files at the limits, read by `ringavg simulate --agents 10` with 2 GB of address space."""

import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from .report import heading, row, target
from .rig import RINGAVG, started

CAP_BYTES = 2_000_000_000

Writer = Callable[[Path], None]


def _text(line: Callable[[int], str], count: int, head: str = "", tail: str = "") -> Writer:
    def write(path: Path) -> None:
        with path.open("w") as file:
            file.write(head)
            file.writelines(map(line, range(count)))
            file.write(tail)

    return write


def _short(n: int, count: int = 10) -> list[str]:
    """Cells of three characters, so that the limit on cells comes before the one on bytes."""
    return [f"{(n + i) % 10}.5" for i in range(count)]


def _distinct(n: int) -> Iterable[str]:
    """The shortest cells that hardly repeat, which take the most memory for their bytes."""
    return (str(100_000 + (7 * n + i) % 900_000) for i in range(7))


def _record(n: int) -> str:
    return "{" + ",".join(f'"{key}":{(n + i) % 10}' for i, key in enumerate("abcdefgh")) + "}\n"


def _array(path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, (np.arange(2_000_000, dtype=np.int32) % 10).repeat(10).reshape(-1, 10))


# What to write, the flags, and the first column's mean, or None if the file is past a limit.
CASES: dict[str, tuple[Writer, str, float | None]] = {
    "CSV, 2,000,000 x 10": (_text(lambda n: ",".join(_short(n)) + "\n", 2_000_000), "", 5),
    "the same, with gaps and a total row": (
        _text(
            lambda n: (
                ",".join(["a", *(_short(n, 9) if n % 20 < 10 else ["1.5", *[""] * 8])]) + "\n"
            ),
            1_999_980,
            tail="Total,6499935" + "," * 8,
        ),
        "--skip-missing",
        3.25,
    ),
    "CSV, 1,800,000 x 7, few equal cells": (
        _text(lambda n: ",".join(_distinct(n)) + "\n", 1_800_000),
        "",
        549_999.5,
    ),
    "CSV, 100 x 200,000": (_text(lambda n: ",".join(_short(n, 200_000)) + "\n", 100), "", 5),
    "JSON, 2,000,000 x 10": (
        _text(lambda n: f"{',' * (n > 0)}[{','.join(_short(n))}]", 2_000_000, "[", "]"),
        "",
        5,
    ),
    "JSON Lines, 2,000,000 x 8": (_text(_record, 2_000_000), "", 4.5),
    ".npy, 2,000,000 x 10": (_array, "", 4.5),
    "CSV, 1,818,183 x 11": (_text(lambda n: ",".join(_short(n, 11)) + "\n", 1_818_183), "", None),
    "the same between spaces": (
        _text(lambda n: " ".join(_short(n, 11)) + "\n", 1_818_183),
        "",
        None,
    ),
}


def files() -> None:
    heading("file", "MB", "outcome", "seconds", "peak MB")
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, flags, mean) in CASES.items():
            write(path := Path(folder, "table"))
            began = time.perf_counter()
            output, peak_mb = _capped(["--file", str(path), "--agents", "10", *flags.split()])
            seconds = time.perf_counter() - began
            if not (_has_mean(output, mean) if mean else "split the table" in output):
                raise SystemExit(f"{name}: wrong outcome: {output[:500]}")
            size_mb, outcome = path.stat().st_size / 1e6, "read" if mean else "refused"
            row([name, f"{size_mb:.0f}", outcome, f"{seconds:.1f}", f"{peak_mb:,.0f}"])
            peaks.append(peak_mb)
    target("a file at the limits: peak MB", [max(peaks)], most=CAP_BYTES / 1e6)


def _capped(flags: list[str]) -> tuple[str, float]:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with started(RINGAVG, "simulate", *flags, preexec_fn=cap, **pipes) as process:
        assert process.stdout
        return process.stdout.read(), os.wait4(process.pid, 0)[2].ru_maxrss / 1e3


def _has_mean(output: str, mean: float) -> bool:
    first = output.partition("average  ")[2].removeprefix("a = ").lstrip("[")[:40]
    return bool(first) and abs(float(first.split()[0].rstrip(",")) - mean) < 1e-9 * mean
