"""Tasks to draw, and values gathered over them. ``side`` counts a box's fixed sides too."""

from collections.abc import Sequence

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.plots.picture import Panel
from ptme_gym.plots.scales import MAX_STEPS, Scale, side_scale, value_text
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows, nearest

#: The cells along each side of a map: as fine as a panel needs.
MAP_CELLS = 48
# The best of fewer evaluations than this is mostly luck, and a mean of fewer tasks mostly noise.
_EVALUATIONS_PER_REGION, _TASKS_PER_CELL = 8, 4
# As many dots as a line and a map can carry without hiding what lies under them.
_MIN_REGIONS, _MAX_REGIONS = 5, (40, 64)
# Evenly spread tasks leave no point further than so many of their spacings from one of them.
_REACH = 1.5
# A side's effect is measured between the means of so many parts of it.
_PARTS = 4
# A text names so many values of a point at most.
_MAX_NAMED = 6


def centres(bounds: Bounds, side: int, count: int) -> Array:
    """The fractions at the middles of ``count`` cells, or of the side's steps if they are fewer."""
    if step := bounds.sides[side].step:
        count = min(count, round(bounds.sides[side].n_codes / step))
    return (np.arange(count) + 0.5) / count


def varied(bounds: Bounds, tasks: Array, side: int, fractions: Array) -> Array:
    """Each of the tasks with each of the fractions on one side: shape (fractions, tasks, sides)."""
    result = np.repeat(np.atleast_2d(tasks)[None], len(fractions), axis=0)
    result[:, :, side] = bounds.sides[side].from_fractions(fractions[:, None])
    return result


def regions(bounds: Bounds, tasks: Array, count: int) -> Array:
    """For each task, which of at most ``count`` regions of the box it lies in."""
    if (dim := len(bounds.free)) <= 2:
        return _cells(bounds, bounds.free, tasks, int(count ** (1 / dim)))[0]
    middles = bounds.snap(np.random.default_rng(0).random((count, bounds.dim)))
    return nearest(middles, bounds.to_unit(tasks))


def best_rows(bounds: Bounds, tasks: Array, rewards: Array) -> Array:
    """The best evaluation in each region of the tasks. One whose reward is NaN never is."""
    if not len(tasks):
        return np.empty(0, int)
    most = _MAX_REGIONS[len(bounds.free) > 1]
    count = int(np.clip(len(tasks) // _EVALUATIONS_PER_REGION, _MIN_REGIONS, most))
    known = np.where(np.isnan(rewards), -np.inf, rewards)
    return elite_rows(regions(bounds, tasks, count), known, count)


def mean_grid(bounds: Bounds, tasks: Array, values: Array) -> Array:
    """The mean value in cells over the first two free sides, and NaN far from any task.

    With no further side to average over, the cells are fine and take the nearest task's value.
    """
    sides, known, count = bounds.free[:2], np.isfinite(values), len(np.unique(tasks, axis=0))
    is_whole = len(bounds.free) == 2
    cells, grid = _cells(bounds, sides, tasks, MAP_CELLS if is_whole else _coarse(count, 2))
    size = len(grid[0]) * len(grid[1])
    rows = np.arange(len(tasks))
    if is_whole and len(empty := np.setdiff1d(range(size), cells)):
        middles = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, 2)[empty]
        filled, places = np.unique(cells, return_index=True), bounds.fractions(tasks)[:, sides]
        lenders = filled[1][nearest(places[filled[1]], middles)]
        near = np.linalg.norm(middles - places[lenders], axis=1) < _REACH / np.sqrt(count)
        cells, rows = np.r_[cells, empty[near]], np.r_[rows, lenders[near]]
    sums = np.bincount(cells, np.where(known, values, 0.0)[rows], size)
    counts = np.bincount(cells, known[rows], size)
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(len(grid[0]), -1)


def profile(bounds: Bounds, side: int, tasks: Array, values: Array) -> Array:
    """For stretches of one side, four rows: the middle, and the lowest, mean and highest value."""
    count = _coarse(len(np.unique(tasks, axis=0)), 1)
    count = max(count, MAX_STEPS) if bounds.sides[side].step else count
    cells, (grid,) = _cells(bounds, [side], tasks, count)
    parts = [values[(cells == cell) & np.isfinite(values)] for cell in range(len(grid))]
    rows = [(p.min(), p.mean(), p.max()) if len(p) else (np.nan,) * 3 for p in parts]
    return np.vstack([bounds.sides[side].from_fractions(grid), np.transpose(rows)])


def telling_sides(bounds: Bounds, tasks: Array, values: Array, most: int) -> list[int]:
    """The sides along which the values' ranks change most, in the box's order."""
    from scipy.stats import rankdata

    ranks = rankdata(np.nan_to_num(values, nan=np.inf)) - (len(values) + 1) / 2

    def effect(side: int) -> float:
        parts = _cells(bounds, [side], tasks, max(_PARTS, bounds.sides[side].n_codes))[0]
        return (np.bincount(parts, ranks) ** 2 / np.bincount(parts).clip(1)).sum()

    return sorted(sorted(bounds.free.tolist(), key=effect, reverse=True)[:most])


def map_panel(bounds: Bounds, colour: Scale, title: str = "") -> Panel:
    """An empty map over the first two free sides."""
    x, y = (side_scale(bounds, side) for side in bounds.free[:2])
    return Panel(x, y, colour, title or colour.label)


def describe(bounds: Bounds, point: Array, sides: Sequence[int] | Array | None = None) -> str:
    """A point's free sides, or some ``sides``, in words: ``mass = 2.5 kg, fluid = water``."""
    sides = bounds.free if sides is None else sides
    named = ", ".join(
        f"{bounds.names[side]} = {value_text(bounds, side, point[side])} "
        f"{bounds.units.get(bounds.names[side], '')}".rstrip()
        for side in sides[:_MAX_NAMED]
    )
    return named + f" and {len(sides) - _MAX_NAMED:,} more" * (len(sides) > _MAX_NAMED)


def _coarse(n_tasks: int, dim: int) -> int:
    """The cells along a side that so many tasks can fill. A power of 2 suits Sobol points."""
    return 2 ** int(np.clip(np.log2(n_tasks / _TASKS_PER_CELL) // dim, 1, 5))


def _cells(
    bounds: Bounds, sides: Sequence[int] | Array, tasks: Array, count: int
) -> tuple[Array, list[Array]]:
    """Each task's cell in a grid over some sides, and the ``centres`` along each."""
    grid, fractions = [centres(bounds, side, count) for side in sides], bounds.fractions(tasks)
    places = [(fractions[:, s] * len(g)).astype(int) for s, g in zip(sides, grid, strict=True)]
    return np.ravel_multi_index(places, [len(one) for one in grid], mode="clip"), grid
