"""Figures of scores over the task space, in the problem's units."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array
from ptme_gym.report.charts import Styles
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import grid_cells

_COLUMNS = 4


def task_maps(grids: Mapping[str, Array], bounds: Bounds, styles: Styles, label: str) -> Figure:
    """Each agent's grid over the first two task dimensions, or its line over the only one."""
    if len(bounds) == 1:
        return profiles({agent: [grid] for agent, grid in grids.items()}, bounds, styles, label)
    figure, panels = _panels(len(grids), sharex=True)
    values = np.concatenate([grid[np.isfinite(grid)] for grid in grids.values()])
    extent = (bounds.low[0], bounds.high[0], bounds.low[1], bounds.high[1])
    for axes, (agent, grid) in zip(panels, grids.items(), strict=True):
        image = axes.imshow(
            grid.T,
            origin="lower",
            extent=extent,
            aspect="auto",
            interpolation="nearest",
            vmin=0.0,
            vmax=max(1.0, np.percentile(values, 99)),
        )
        axes.set(title=agent, xlabel=bounds.label(0))
        axes.tick_params(labelbottom=True)
    for axes in panels[::_COLUMNS]:
        axes.set_ylabel(bounds.label(1))
    figure.colorbar(image, ax=panels, label=label, aspect=20 * math.ceil(len(grids) / _COLUMNS))
    return figure


def profiles(
    lines: Mapping[str, list[Array]], bounds: Bounds, styles: Styles, label: str
) -> Figure:
    """A panel for each task dimension, with each agent's score along it."""
    figure, panels = _panels(len(bounds), sharex=False)
    figure.set_figwidth(max(7.5, figure.get_figwidth() + 1))
    for side, axes in enumerate(panels):
        handles = []
        for agent, per_side in lines.items():
            count = len(per_side[side])
            x = bounds.low[side] + (np.arange(count) + 0.5) / count * bounds.width[side]
            handles += axes.plot(x, per_side[side], ms=3, lw=1, **styles[agent])
        axes.set(xlabel=bounds.label(side), ylabel="" if side % _COLUMNS else label)
    figure.legend(handles, list(lines), loc="outside right upper")
    return figure


def mean_grid(tasks: Array, scores: Array, n_distinct: int) -> Array:
    """The mean score in a grid over unit tasks, fine enough for ``n_distinct`` of them to fill."""
    dim = tasks.shape[1]
    side = 2 ** int(np.clip(np.log2(n_distinct / 4) // dim, 1, 5))
    cells = grid_cells(tasks, side)
    counts, sums = (np.bincount(cells, weights, side**dim) for weights in (None, scores))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape((side,) * dim)


def _panels(count: int, *, sharex: bool) -> tuple[Figure, list[Any]]:
    rows, columns = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(1.2 + 2.3 * columns, 0.3 + 2.3 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=sharex, sharey=True, squeeze=False).flat)
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]
