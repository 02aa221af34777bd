"""Every agent's estimates after every round, and the trace file that holds them."""

import importlib.util
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..protocol.arithmetic import Floats
from ..protocol.contribution import Contribution
from ..protocol.errors import InputError
from ..protocol.schedules import Schedule
from ..protocol.text import printable
from ..protocol.values import plain
from .options import FileFlags, RecordFlags

TRACE_VERSION = 1
MAX_RECORDED = 10_000_000


def ratios(lanes: NDArray[Any], count: int) -> Floats:
    """What seats would answer if asked now: NaN for one that no weight has reached yet."""
    tops, weights = lanes[..., :count], lanes[..., count:]
    found: Floats = (tops / np.where(weights == 0, 1, weights)).astype(np.float64)
    return np.where(weights == 0, math.nan, found)


class History:
    """`estimates` is indexed by round, seat and number. Round 0 holds the inputs."""

    def __init__(
        self, flags: RecordFlags, schedule: Schedule, contributions: list[Contribution]
    ) -> None:
        self._flags = flags
        self.schedule = schedule
        self.contributions = contributions
        counts = [schedule.seats_at(place) for place in range(1, schedule.size + 1)]
        self.first_seats: list[int] = [0, *np.cumsum(counts).tolist()]
        shape = (schedule.rounds + 1, sum(counts), contributions[0].count)
        if math.prod(shape) > MAX_RECORDED:
            raise InputError(
                f"--trace and --plot would record {math.prod(shape):,} numbers, and the limit is "
                f"{MAX_RECORDED:,}; use fewer agents (--agents M) or fewer columns (--column)"
            )
        self.estimates = np.full(shape, math.nan)

    @classmethod
    def wanted_by(
        cls,
        flags: RecordFlags,
        files: FileFlags,
        schedule: Schedule,
        contributions: list[Contribution],
    ) -> Self | None:
        """None unless a trace or a plot was asked for. Refuses now what would fail at the end."""
        if flags.plot and flags.plot.suffix.lower() not in (".png", ".svg"):
            raise InputError(f"cannot draw {printable(str(flags.plot))}; name a .png or .svg file")
        if flags.plot and not importlib.util.find_spec("matplotlib"):
            raise InputError("--plot needs matplotlib; install it with `pip install matplotlib`")
        taken = [Path(files.file)] if files.file else []
        for path in filter(None, (flags.trace, flags.plot)):
            if path.resolve() in [other.resolve() for other in taken]:
                raise _unwritable(path, "this command already uses that file")
            if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
                raise _unwritable(path, "it is a folder, or its folder is missing or read-only")
            taken.append(path)
        return cls(flags, schedule, contributions) if flags.trace or flags.plot else None

    def seats_of(self, agent: int) -> slice:
        return slice(self.first_seats[agent - 1], self.first_seats[agent])

    def set_agent(self, agent: int, estimates: list[Any]) -> None:
        self.estimates[:, self.seats_of(agent)] = estimates

    def save(self, pids: Mapping[int, int] | None = None) -> None:
        path = self._flags.trace
        try:
            if path:
                with path.open("w", encoding="utf-8", newline="\n") as file:
                    file.writelines(json.dumps(line) + "\n" for line in self._lines(pids))
            if path := self._flags.plot:
                from .plot import draw

                draw(self, path)
        except OSError as error:
            raise _unwritable(path, error.strerror) from None

    def _lines(self, pids: Mapping[int, int] | None) -> Iterator[dict[str, Any]]:
        schedule, dress = self.schedule, self.contributions[0].dress
        yield {
            "format": "ringavg-trace",
            "version": TRACE_VERSION,
            "source": "run" if pids else "simulate",
            "size": schedule.size,
            "schedule": schedule.name,
            "rounds": schedule.rounds,
        }
        for round, seats in enumerate(self.estimates):
            values = [_with_nulls(plain(dress(seat))) for seat in seats]
            for agent in range(1, schedule.size + 1):
                line = {"round": round, "agent": agent, "estimates": values[self.seats_of(agent)]}
                yield line | {"pid": pids[agent]} if pids else line


def _unwritable(path: Path | None, cause: str | None) -> InputError:
    return InputError(f"cannot write {printable(str(path))}: {cause}; name another file")


def _with_nulls(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _with_nulls(part) for key, part in value.items()}
    return [_with_nulls(part) for part in value]
