"""Figures of values over the task space, in the problem's units."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array
from ptme_gym.plots.style import fitted, scale_axis, wide_range_axis
from ptme_gym.report.charts import add_legend
from ptme_gym.report.style import Styles
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import grid_cells

_COLUMNS = 3
#: The colours leave out this percentage at each end, so that one penalty does not take them all.
_OUTLIERS = 1


def task_maps(
    grids: Mapping[str, Array],
    bounds: Bounds,
    styles: Styles,
    label: str,
    sign: float | None = None,
) -> Figure:
    """Each agent's grid over the first two task dimensions, or its line over the only one.

    The values are scores, or with a ``sign`` fitness: 1 if higher is better. Brighter is better.
    """
    if bounds.dim == 1:
        return profiles({agent: [grid] for agent, grid in grids.items()}, bounds, styles, label)
    figure, panels = _panels(len(grids), sharex=True)
    values = np.concatenate([grid[np.isfinite(grid)] for grid in grids.values()])
    low, high = np.percentile(values, [_OUTLIERS, 100 - _OUTLIERS]) if len(values) else (0.0, 1.0)
    if sign is None:
        low, high = 0.0, max(1.0, high)
    colours = {"vmin": low, "vmax": high, "cmap": "viridis_r" if sign == -1 else "viridis"}
    for axes, (agent, grid) in zip(panels, grids.items(), strict=True):
        edges = [_along(bounds, index, np.linspace(0, 1, len(grid) + 1)) for index in (0, 1)]
        image = axes.pcolormesh(*edges, grid.T, rasterized=True, **colours)
        scale_axis(axes, "x", bounds, bounds.free[0])
        scale_axis(axes, "y", bounds, bounds.free[1])
        axes.set_title(fitted(agent))
        axes.tick_params(labelbottom=True)
    _label_left_only(panels)
    figure.colorbar(image, ax=panels, label=label, aspect=20 * math.ceil(len(grids) / _COLUMNS))
    return figure


def profiles(
    lines: Mapping[str, list[Array]], bounds: Bounds, styles: Styles, label: str
) -> Figure:
    """A panel for each task dimension that ``lines`` has, with each agent's values along it."""
    values = np.concatenate([line for per_side in lines.values() for line in per_side])
    figure, panels = _panels(len(next(iter(lines.values()))), sharex=False)
    figure.set_figwidth(max(4.8, figure.get_figwidth()))
    handles = {}
    for index, axes in enumerate(panels):
        for agent, per_side in lines.items():
            count = len(per_side[index])
            x = _along(bounds, index, (np.arange(count) + 0.5) / count)
            (handles[agent],) = axes.plot(x, per_side[index], ms=3, lw=1, **styles[agent])
        scale_axis(axes, "x", bounds, bounds.free[index])
    for axes in panels:
        wide_range_axis(axes, values, label)
    _label_left_only(panels)
    add_legend(figure, handles)
    return figure


def mean_grid(tasks: Array, values: Array, n_distinct: int) -> Array:
    """The mean value in a grid over unit tasks, fine enough for ``n_distinct`` of them to fill."""
    dim, known = tasks.shape[1], np.isfinite(values)
    side = 2 ** int(np.clip(np.log2(n_distinct / 4) // dim, 1, 5))
    cells = grid_cells(tasks[known], side)
    counts, sums = (np.bincount(cells, weights, side**dim) for weights in (None, values[known]))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape((side,) * dim)


def _along(bounds: Bounds, index: int, fractions: Array) -> Array:
    """Places on one side of the unit cube in own units, not rounded to whole numbers."""
    side = bounds.free[index]
    places = bounds.origin[side] + fractions * bounds.extent[side]
    return np.exp(places) if bounds.log[side] else places


def _panels(count: int, *, sharex: bool) -> tuple[Figure, list[Any]]:
    rows, columns = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(1.2 + 1.9 * columns, 0.3 + 2.0 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=sharex, sharey=True, squeeze=False).flat)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]


def _label_left_only(panels: list[Any]) -> None:
    for index, axes in enumerate(panels):
        if index % _COLUMNS:
            axes.set_ylabel("")
