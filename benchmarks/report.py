"""Markdown tables on standard output, and a list of the targets met and missed."""

import statistics
from collections.abc import Iterable, Sequence

_targets: list[tuple[str, str, str, str]] = []


def heading(*columns: str) -> None:
    print()
    row(columns)
    row(["---"] * len(columns))


def row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(values: Sequence[float], scale: float = 1.0) -> str:
    """The median, and the range."""
    low, middle, high = (figure(scale * f(values)) for f in (min, statistics.median, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def ratios(tops: Sequence[float], bottoms: Sequence[float]) -> list[float]:
    """Turn by turn, so that a slow spell of the machine touches both sides."""
    return [top / bottom for top, bottom in zip(tops, bottoms, strict=True)]


def target(
    case: str,
    values: Sequence[float],
    *,
    most: float | None = None,
    least: float | None = None,
    aim: float | None = None,
) -> None:
    middle = statistics.median(values)
    is_met = (most is None or middle <= most) and (least is None or middle >= least)
    bound = f"at most {most:g}" if most is not None else f"at least {least:g}"
    bound += f"; aim {aim:g}" if aim else ""
    _targets.append((case, bound, spread(values), "yes" if is_met else "**no**"))


def print_targets() -> bool:
    heading("case", "target", "measured", "met")
    for line in _targets:
        row(line)
    return all(line[3] == "yes" for line in _targets)
