"""The picture of a plan: agents on a circle, and their links by the round of first use."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...algorithm.grid import GridPlan
from ...algorithm.plan import Plan

# Links differ in dashes as well as colour, and the colour-blind can tell these colours apart.
_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00")
_DASHES: tuple[Any, ...] = ("solid", (0, (3, 1)), (0, (1, 1)), (0, (4, 1, 1, 1)))
_MAX_LABELLED = 16
_MAX_NAMED_ROUNDS = 3
_ROUNDS_LOOKED_AT = 40


def save_ring(plan: Plan, path: Path) -> None:
    figure = Figure(figsize=(4.4, 4.6), layout="constrained")
    draw_ring(figure.subplots(), plan)
    figure.savefig(path, dpi=110)


def draw_ring(axes: Axes, plan: Plan) -> None:
    size, is_small = plan.size, plan.size <= _MAX_LABELLED
    angles = np.pi / 2 - 2 * np.pi * np.arange(size) / size
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    width = 3.5 if is_small or not isinstance(plan, GridPlan) else 0.7
    handles = []
    for index, (label, pairs) in enumerate(_links_by_first_round(plan)):
        color, dashes = _COLORS[index % len(_COLORS)], _DASHES[index % len(_DASHES)]
        segments = [points[[one - 1, other - 1]] for one, other in pairs]
        links = LineCollection(segments, colors=color, linewidths=width, linestyles=[dashes])
        axes.add_collection(links)
        handles.append(Line2D([], [], color=color, linestyle=dashes, linewidth=3, label=label))
    if is_small:
        axes.scatter(points[:, 0], points[:, 1], s=420, c="white", edgecolors="black", zorder=3)
    for place in range(0, size, 1 if is_small else -(-size // 10)):
        x, y = points[place] * (1 if is_small else 1.15)
        axes.text(x, y, str(place + 1), ha="center", va="center_baseline", zorder=4)
    if handles:
        where: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.03), "ncols": 2}
        axes.legend(handles=handles, frameon=False, fontsize=9, handlelength=3.5, **where)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    axes.set_title(f"agents: {size}, rounds: {plan.rounds}")
    axes.set_axis_off()


def _links_by_first_round(plan: Plan) -> list[tuple[str, list[tuple[int, int]]]]:
    """Each group's label lists its rounds if all its links share them."""
    rounds_of: dict[tuple[int, int], list[int]] = {}
    for round in range(1, min(plan.rounds, _ROUNDS_LOOKED_AT) + 1):
        for one, other, _ in plan.exchanges(round):
            rounds_of.setdefault((one, other), []).append(round)
    groups = []
    for first in sorted({rounds[0] for rounds in rounds_of.values()}):
        pairs = [pair for pair, rounds in rounds_of.items() if rounds[0] == first]
        rounds = rounds_of[pairs[0]]
        listed = [*map(str, rounds[:_MAX_NAMED_ROUNDS]), "..."][: len(rounds)]
        is_regular = all(rounds_of[pair] == rounds for pair in pairs)
        groups.append(
            (f"round {', '.join(listed)}" if is_regular else f"from round {first}", pairs)
        )
    return groups
