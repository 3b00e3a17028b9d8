"""Figures with a line or a box for each agent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import differences, ranking
from ptme_gym.report.style import log_axis

Styles = Mapping[str, Mapping[str, Any]]
#: For each agent, the x and y values of each of its runs.
Curves = Mapping[str, list[tuple[Array, Array]]]


def curve_chart(curves: Curves, styles: Styles, x_label: str, y_label: str) -> Figure:
    """Medians over seeds on a logarithmic x axis, with the quartiles shaded."""
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel=x_label, ylabel=y_label)
    lines = []
    for agent, runs in curves.items():
        length = min(len(x) for x, _ in runs)  # a run has no point until an evaluation succeeds
        x = np.median([x[-length:] for x, _ in runs], axis=0)
        low, median, high = np.percentile([y[-length:] for _, y in runs], [25, 50, 75], axis=0)
        axes.fill_between(x, low, high, color=styles[agent]["color"], alpha=0.15, lw=0)
        lines += axes.plot(x, median, ms=4, markevery=max(1, length // 8), **styles[agent])
    log_axis(axes.xaxis)
    axes.grid(alpha=0.25)
    figure.legend(lines, list(curves), loc="outside right upper")
    return figure


def box_chart(scores: Mapping[str, Array], styles: Styles, label: str) -> Figure:
    """A box and the runs of each agent, with the significance of its difference from the best."""
    order, tests = ranking(scores), differences(scores)
    figure = Figure(figsize=(7.5, 1.0 + 0.32 * len(order)), layout="constrained")
    axes = figure.add_subplot(xlabel=label)
    for row, agent in enumerate(order):
        parts = ("boxprops", "whiskerprops", "capprops", "medianprops")
        lines: dict[str, Any] = {part: {"color": styles[agent]["color"]} for part in parts}
        axes.boxplot(
            scores[agent],
            positions=[row],
            widths=0.6,
            orientation="horizontal",
            showfliers=False,
            **lines,
        )
        offsets = np.linspace(-0.2, 0.2, len(scores[agent]) + 2)[1:-1]
        axes.plot(scores[agent], row + offsets, ls="", ms=3, alpha=0.6, **styles[agent])
        mark = tests[order[0], agent].stars if row else "best"
        axes.text(1.01, row, mark, va="center", transform=axes.get_yaxis_transform())
    axes.set_yticks(range(len(order)), order)
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.25)
    return figure
