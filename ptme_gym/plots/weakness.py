"""Where among the tasks a policy does badly."""

import numpy as np
from matplotlib.axes import Axes

from ptme_gym.core.checks import Array
from ptme_gym.plots import panels, tasks
from ptme_gym.plots.panels import Quantity
from ptme_gym.plots.picture import Panel
from ptme_gym.plots.style import FAILED, POLICY, scale_axis, wide_range_axis
from ptme_gym.scores.scale import usual_range
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows

# The worst tasks of all lie side by side. One from each of so many regions tells more.
_REGIONS = 16
_WEAKEST = 5
# More dots than this only cover each other. The worst tasks are drawn besides, and on top.
_MAX_DOTS, _WORST_DOTS = 2_048, 200
_MAX_SIDES = 4
# A side's effect is measured between the means of so many parts of it.
_PARTS = 4
# In square points: dots shrink as they grow many, so that together they about fill a panel.
_INK, _DOT_AREAS = 30_000, (6, 60)


def weakest_rows(bounds: Bounds, points: Array, badness: Array) -> Array:
    """The worst rows, each from another region of the tasks. None is as good as the best."""
    badness = np.where(np.isnan(badness), np.inf, badness)  # a failure is worst of all
    rows = elite_rows(tasks.regions(bounds, points, _REGIONS), badness, _REGIONS)
    rows = rows[(badness[rows] > badness.min()) | np.isinf(badness[rows])]
    return rows[np.argsort(-badness[rows], kind="stable")][:_WEAKEST]


def weakness_panels(
    bounds: Bounds, points: Array, values: Array, badness: Array, label: str
) -> list[Panel]:
    """A dot for each task's value, a cross for each failure, and a number on the weakest rows."""
    marked, order = weakest_rows(bounds, points, badness), np.argsort(badness, kind="stable")
    is_shown = np.arange(len(points)) < _MAX_DOTS  # any first so many test tasks are evenly spread
    is_shown[order[-_WORST_DOTS:]] = True
    shown = order[is_shown[order]]
    failed, known = shown[np.isnan(values[shown])], shown[~np.isnan(values[shown])]
    area = float(np.clip(_INK / len(shown), *_DOT_AREAS))

    def mark(axes: Axes, x: Array, y: Array) -> None:
        axes.scatter(x[failed], y[failed], s=12, marker="x", lw=0.8, color=FAILED, clip_on=False)
        circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "lw": 0.8}
        for number, row in reversed(list(enumerate(marked, 1))):
            axes.text(x[row], y[row], str(number), ha="center", va="center", bbox=circle, size=8)

    def draw_map(axes: Axes) -> None:
        x, y = points[:, bounds.free].T
        worst = -usual_range(-badness[known])[0]  # a huge penalty would leave the rest one colour
        quantity = Quantity.named(label, values[known[badness[known] <= worst]])
        dots = axes.scatter(x[known], y[known], area, values[known], lw=0, **quantity.colours())
        panels.add_colour_bar(axes, dots, bounds, quantity)
        mark(axes, x, y)

    def along(side: int) -> Panel:
        def draw(axes: Axes) -> None:
            x = points[:, side]
            axes.scatter(x[known], values[known], area / 3, color=POLICY, alpha=0.6, lw=0)
            scale_axis(axes, "x", bounds, side)
            wide_range_axis(axes, values[known], label)
            axes.grid(alpha=0.25)
            mark(axes, x, np.where(np.isnan(values), axes.get_ylim()[0], values))

        return Panel(f"{label} against {bounds.label(side)}", draw)

    if bounds.dim == 2:
        return [Panel(f"{label} over the tasks", draw_map)]
    return [along(side) for side in _telling_sides(bounds, points[known], values[known])]


def _telling_sides(bounds: Bounds, points: Array, values: Array) -> list[int]:
    """The sides along which the values' ranks change most."""
    ranks = values.argsort().argsort() - (len(values) - 1) / 2
    parts = np.minimum(bounds.to_unit(points) * _PARTS, _PARTS - 1).astype(int)
    effects = np.array([np.square(np.bincount(side, ranks, _PARTS)).sum() for side in parts.T])
    return sorted(int(bounds.free[i]) for i in np.argsort(-effects, kind="stable")[:_MAX_SIDES])
