"""The picture of one average: the ring, the estimates, and the error beside ordinary gossip."""

import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..algorithm.arithmetic import Estimate, Floats, answers
from ..algorithm.ring import RingPlan
from ..algorithm.simulation import gossip_by_round
from ..protocol.text import printable
from .history import History

# Told apart by the colour-blind too.
_COLORS = ("#0072B2", "#E69F00", "#009E73")
_GREY = "#777777"
_MAX_LABELLED = 16
_MAX_LINES = 200
_FLOOR = 1e-16


def draw(history: History, path: Path) -> None:
    """Of several columns, the first by name is drawn."""
    schedule, sample = history.schedule, history.contributions[0]
    estimates = history.estimates[:, :, 0]
    # Matplotlib's axes overflow well before floats do.
    unit = 1e100 if np.nanmax(abs(estimates)) > 1e200 else 1.0
    estimates = estimates / unit
    starts = [own.start for own in history.contributions]
    mean = _true_mean(starts, sample.count) / unit
    gossip = [answers(seats, sample.count)[:, 0] for seats in gossip_by_round(schedule, starts)]
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    ring, lines, errors = figure.subplots(1, 3, width_ratios=(1, 1.3, 1.3))
    _draw_ring(ring, schedule)
    _draw_estimates(lines, history, estimates, mean)
    _draw_errors(errors, estimates, np.array(gossip) / unit, mean)
    name = sample.spec.shapes[0][0].strip("[]'") if sample.count > 1 else ""
    label = "estimate" + (f" of {printable(name, 40)}" if name else "") + " / 1e100" * (unit > 1)
    lines.set_ylabel(label, parse_math=False)
    for axes in (lines, errors):
        axes.set_xlabel("round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A column's name may be in any script.
        figure.savefig(path, dpi=110)


def _true_mean(starts: list[Estimate], count: int) -> float:
    """Worked out apart from the ring, so that the error drawn is a real one."""

    def total(lane: int) -> Fraction:
        terms = (Fraction(start.lanes[lane]) * Fraction(2) ** start.exponent for start in starts)
        return sum(terms, Fraction())

    return float(total(0) / total(count))


def _draw_ring(axes: Axes, schedule: RingPlan) -> None:
    size = schedule.size
    angles = np.pi / 2 - 2 * np.pi * np.arange(size + 1) / size
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    period = 3 if schedule.doubled else 2
    firsts = {}
    for link in range(1, size + 1):
        rounds = range(1, min(schedule.rounds, 3) + 1)
        if first := next((r for r in rounds if schedule.step_on(link, r)), None):
            firsts[link] = first
    segments = [points[link - 1 : link + 1] for link in firsts]
    colors = [_COLORS[first - 1] for first in firsts.values()]
    axes.add_collection(LineCollection(segments, colors=colors, linewidths=4))
    is_small = size <= _MAX_LABELLED
    if is_small:
        axes.scatter(points[:-1, 0], points[:-1, 1], s=420, c="white", edgecolors="black", zorder=3)
    for place in range(0, size, 1 if is_small else -(-size // 10)):
        x, y = points[place] * (1 if is_small else 1.15)
        axes.text(x, y, str(place + 1), ha="center", va="center_baseline", zorder=4)
    handles = []
    for first in sorted(set(firsts.values())):
        active = [str(r) for r in range(first, schedule.rounds + 1, period)]
        listed = ", ".join(active if len(active) < 4 else [*active[:3], "..."])
        # Under "fastest" a link slips by one round on the way, so only its start is regular.
        label = f"from round {first}" if schedule.has_spare else f"round {listed}"
        handles.append(Line2D([], [], color=_COLORS[first - 1], linewidth=4, label=label))
    if handles:
        axes.legend(handles=handles, loc="center", frameon=False, fontsize=9)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_title(f"agents: {size}, rounds: {schedule.rounds}")
    axes.set_axis_off()


def _draw_estimates(axes: Axes, history: History, estimates: Floats, mean: float) -> None:
    size = history.schedule.size
    is_small = size <= 10
    agents = range(1, size + 1, -(-size // _MAX_LINES))
    for agent in agents:
        for index, seat in enumerate(estimates[:, history.seats_of(agent)].T):
            axes.plot(
                seat,
                color=f"C{agent - 1}" if is_small else _COLORS[0],
                linestyle="--" if index else "-",
                linewidth=1.4 if is_small else 0.5,
                alpha=1 if is_small else 0.4,
                marker="." if is_small else "",
            )
    axes.axhline(mean, color="black", linewidth=1, linestyle=":", label=f"mean {mean:.10g}")
    if estimates.shape[1] > size and is_small:
        axes.plot([], [], "--", color=_GREY, label="an agent's second seat")
    axes.legend(loc="upper right", frameon=False)
    some = "" if len(agents) == size else f" ({len(agents)} of {size} drawn)"
    axes.set_title("each agent's estimate" + some)


def _draw_errors(axes: Axes, estimates: Floats, gossip: Floats, mean: float) -> None:
    scale = np.nanmax(abs(estimates[0] - mean)) or 1.0
    marker = "." if len(estimates) <= 30 else ""
    for seats, color, label in ((gossip, _GREY, "ordinary gossip"), (estimates, "C3", "ringavg")):
        error = np.nanmax(abs(seats - mean), axis=1) / scale
        axes.semilogy(np.maximum(error, _FLOOR), color=color, marker=marker, label=label)
    axes.set(title="largest error", ylabel="relative to the start (floor 1e-16)")
    axes.set_ylim(_FLOOR / 5, 10)
    axes.legend(loc="lower left", frameon=False)
