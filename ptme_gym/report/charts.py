"""Figures with a line or a box for each agent."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ptme_gym.core.checks import Array
from ptme_gym.harness.aggregates import performance_profile
from ptme_gym.harness.statistics import differences
from ptme_gym.plots.style import fitted, log_axis
from ptme_gym.report.axes import WIDE_RATIO, MeasureAxis
from ptme_gym.report.comparison import Curve
from ptme_gym.report.style import Styles

#: In inches. At this width a figure's text can still be read on a phone.
_WIDTH, _HEIGHT, _LEGEND_ROW, _BOX_ROW = 4.8, 2.9, 0.2, 0.28
#: How many characters fit across a legend, and how many a line's sample takes.
_LEGEND_WIDTH, _SAMPLE_WIDTH = 70, 7
_BAND: dict[str, Any] = {"alpha": 0.15, "lw": 0}
_THRESHOLDS = 200
#: A profile's axis ends here, since many runs may be at the optimum.
_LEAST_REGRET = 1e-8


def curve_chart(
    curves: Mapping[str, Curve],
    styles: Styles,
    x_label: str,
    y_axis: MeasureAxis,
    target: float | None = None,
) -> Figure:
    """Medians over seeds on a logarithmic x axis, with the quartiles shaded."""
    figure = Figure(figsize=(_WIDTH, _HEIGHT), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel=x_label)
    lines = {}
    for place, (agent, curve) in enumerate(curves.items()):
        low, median, high = y_axis.place(np.percentile(curve.y, [25, 50, 75], axis=0))
        axes.fill_between(curve.x, low, high, color=styles[agent]["color"], **_BAND)
        marks: dict[str, Any] = {
            "ms": 4,
            "markevery": max(1, len(median) // 8),
            "zorder": 3 - place / len(curves),
        }
        (lines[agent],) = axes.plot(curve.x, median, **marks, **styles[agent])
    if target is not None:
        axes.axhline(float(y_axis.place(target)), color="#555555", ls="--", lw=0.8)
    y_axis.finish(axes, "y")
    log_axis(axes.xaxis)
    axes.grid(alpha=0.25)
    add_legend(figure, lines)
    return figure


def box_chart(values: Mapping[str, Array], styles: Styles, x_axis: MeasureAxis) -> Figure:
    """Each agent's runs over its quartiles, and whether it differs significantly from the best."""
    order, tests = x_axis.measure.ranking(values), differences(values)
    figure = Figure(figsize=(_WIDTH, 0.7 + _BOX_ROW * len(order)), layout="constrained")
    axes = figure.add_subplot()
    for row, agent in enumerate(order):
        colour = styles[agent]["color"]
        low, median, high = x_axis.place(np.percentile(values[agent], [25, 50, 75]))
        axes.fill_between([low, high], row - 0.3, row + 0.3, color=colour, **_BAND)
        axes.plot([median] * 2, [row - 0.3, row + 0.3], color=colour)
        offsets = np.linspace(-0.2, 0.2, len(values[agent]) + 2)[1:-1]
        axes.plot(x_axis.place(values[agent]), row + offsets, ls="", ms=3, **styles[agent])
        test = tests.get((order[0], agent))
        mark = "best" if not test else test.stars if test.enough_seeds else ""
        axes.text(1.01, row, mark, va="center", transform=axes.get_yaxis_transform())
    x_axis.finish(axes, "x")
    axes.set_yticks(range(len(order)), map(fitted, order))
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.25)
    return figure


def profile_chart(regrets: Mapping[str, list[Array]], styles: Styles) -> Figure:
    """Performance profiles: the share of runs whose regret is below a bar that gets ever lower."""
    pooled = np.concatenate([runs for problems in regrets.values() for runs in problems])
    least = max(_LEAST_REGRET, pooled[pooled > 0].min(initial=1.0) / 2)
    is_log = least * WIDE_RATIO < 1
    # The ends lie just outside, so that the runs with a regret of exactly 0 or 1 are seen.
    bars = np.geomspace(1.1, least, _THRESHOLDS) if is_log else np.linspace(1.01, 1e-3, _THRESHOLDS)
    figure = Figure(figsize=(_WIDTH, _HEIGHT), layout="constrained")
    axes = figure.add_subplot(
        xscale="log" if is_log else "linear",
        xlim=(bars[0], bars[-1]),
        xlabel="normalised regret",
        ylabel="runs with less regret",
    )
    lines = {}
    for place, (agent, problems) in enumerate(regrets.items()):
        profile = performance_profile([-runs for runs in problems], -bars)
        axes.fill_between(bars, profile.low, profile.high, color=styles[agent]["color"], **_BAND)
        every = (5 * place % _THRESHOLDS, _THRESHOLDS // 6)  # staggered, for lines that coincide
        marks: dict[str, Any] = {"ms": 4, "markevery": every, "zorder": 3 - place / len(regrets)}
        (lines[agent],) = axes.plot(bars, profile.value, **marks, **styles[agent])
    if is_log:
        log_axis(axes.xaxis)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.grid(alpha=0.25)
    add_legend(figure, lines)
    return figure


def add_legend(figure: Figure, lines: Mapping[str, Any]) -> None:
    """Name the lines above a figure, which grows to make room."""
    names = [fitted(name) for name in lines]
    longest = max(len(line) for name in names for line in name.splitlines() or [""])
    columns = max(1, _LEGEND_WIDTH // (longest + _SAMPLE_WIDTH))
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * math.ceil(len(names) / columns))
    spacing = {"columnspacing": 1.0, "handlelength": 1.6, "handletextpad": 0.4}
    figure.legend(lines.values(), names, loc="outside upper center", ncols=columns, **spacing)
