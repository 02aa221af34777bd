"""A simulated car charger with a watchdog, for main.py.

The device is a file, with a line for each command that it has been given. What it draws follows
from the last line and the clock. So it outlives the program that commands it, keeps its setpoint
while that program is dead or frozen, and falls back on time with the help of no process.
"""

import os
import time
from pathlib import Path

FALLBACK_KW = 2.0
_LINE_BYTES = 64


class Wallbox:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        if not path.exists() or not path.stat().st_size:
            self.set(FALLBACK_KW, until=0.0)

    def set(self, kw: float, until: float) -> None:
        """Draw this much until that time on the home's monotonic clock, and then fall back."""
        line = f"{time.monotonic():.9f} {kw:.12f} {until:.9f}"
        with self._path.open("ab") as file:
            file.write(line.ljust(_LINE_BYTES - 1).encode() + b"\n")

    def draw_kw(self) -> float:
        with self._path.open("rb") as file:
            file.seek(-_LINE_BYTES, os.SEEK_END)
            given_at, kw, until = map(float, file.read().split())
        return kw if given_at <= time.monotonic() < until else FALLBACK_KW
