"""The picture of one average: the ring, the estimates, and the error beside ordinary gossip."""

import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...algorithm.arithmetic import Estimate, Floats, answers
from ...local.history import History
from ...local.stepping import gossip_by_round
from ...protocol.text import printable
from .ring_plot import draw_ring

# Agents' lines differ in marker as well as colour.
_MARKERS = "osD^v<>pPX"
_GREY = "#777777"
_MAX_LINES = 200
_FLOOR = 1e-16


def draw(history: History, path: Path) -> None:
    """Of several columns, the first by name is drawn."""
    plan, sample = history.plan, history.contributions[0]
    estimates = history.estimates[:, :, 0]
    # Matplotlib's axes overflow well before floats do.
    unit = 1e100 if np.nanmax(abs(estimates)) > 1e200 else 1.0
    estimates = estimates / unit
    starts = [own.start for own in history.contributions]
    mean = _true_mean(starts, sample.count) / unit
    gossip = [answers(seats, sample.count)[:, 0] for seats in gossip_by_round(plan, starts)]
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    ring, lines, errors = figure.subplots(1, 3, width_ratios=(1, 1.3, 1.3))
    draw_ring(ring, plan)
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


def _draw_estimates(axes: Axes, history: History, estimates: Floats, mean: float) -> None:
    size = history.schedule.size
    is_small = size <= 10
    agents = range(1, size + 1, -(-size // _MAX_LINES))
    for agent in agents:
        for index, seat in enumerate(estimates[:, history.seats_of(agent)].T):
            axes.plot(
                seat,
                color=f"C{agent - 1}" if is_small else _GREY,
                linestyle="--" if index else "-",
                linewidth=1.4 if is_small else 0.5,
                alpha=1 if is_small else 0.4,
                marker=_MARKERS[agent - 1] if is_small else "",
                markersize=4,
                label=f"agent {agent}" if is_small and not index else None,
            )
    axes.axhline(mean, color="black", linewidth=1, linestyle=":", label=f"mean {mean:.10g}")
    if estimates.shape[1] > size and is_small:
        axes.plot([], [], "--", color=_GREY, label="an agent's second seat")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    some = "" if len(agents) == size else f" ({len(agents)} of {size} drawn)"
    axes.set_title("each agent's estimate" + some)


def _draw_errors(axes: Axes, estimates: Floats, gossip: Floats, mean: float) -> None:
    scale = np.nanmax(abs(estimates[0] - mean)) or 1.0
    marker = "." if len(estimates) <= 30 else ""
    for seats, color, label in (
        (gossip, _GREY, "ordinary gossip"),
        (estimates, "black", "ringavg"),
    ):
        error = np.nanmax(abs(seats - mean), axis=1) / scale
        axes.semilogy(
            np.maximum(error, _FLOOR),
            color=color,
            marker=marker,
            label=label,
            linestyle="--" if seats is gossip else "-",
        )
    axes.set(title="largest error", ylabel="relative to the start (floor 1e-16)")
    axes.set_ylim(_FLOOR / 5, 10)
    axes.legend(loc="lower left", frameon=False)
