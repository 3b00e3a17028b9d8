"""Tasks to draw, and values gathered over them. ``side`` counts a box's fixed sides too."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.plots.picture import Panel
from ptme_gym.plots.scales import MAX_STEPS, Scale, side_scale, value_text
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows, nearest

#: The cells along each side of a map: as fine as a panel needs.
MAP_CELLS = 48
# The best of fewer evaluations than this is mostly luck, and a mean of fewer tasks mostly noise.
_EVALUATIONS_PER_REGION, _TASKS_PER_CELL = 8, 4
# As many dots as a line and a map can carry without hiding what lies under them.
_MIN_REGIONS, _MAX_REGIONS = 5, (40, 64)
# A task colours a map up to so many of the usual gaps between tasks, within these shares of a side.
_REACH, _REACH_RANGE = 2.5, (0.03, 0.3)
# A profile has a point for each value of a side that takes no more than so many.
_FEW_VALUES = 12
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


def best_evaluations(problem: Problem, evaluations: Evaluations) -> Array:
    """The rows of the best feasible evaluation in each region of the tasks."""
    if not len(evaluations):
        return np.empty(0, int)
    bounds = problem.task_bounds
    rewards = np.where(evaluations.feasible, problem.reward_sign * evaluations.fitness, -np.inf)
    most = _MAX_REGIONS[len(bounds.free) > 1]
    count = int(np.clip(len(evaluations) // _EVALUATIONS_PER_REGION, _MIN_REGIONS, most))
    return elite_rows(regions(bounds, evaluations.tasks, count), rewards, count)


def mean_grid(bounds: Bounds, tasks: Array, values: Array) -> Array:
    """The mean value in cells over the first two free sides, and NaN far from any task.

    With no further side to average over, the cells are fine and take the nearest task's value.
    """
    sides, is_whole = bounds.free[:2], len(bounds.free) == 2
    cells, grid = _cells(bounds, sides, tasks, MAP_CELLS if is_whole else _coarse(tasks, 2))
    size, known = len(grid[0]) * len(grid[1]), np.isfinite(values)
    counts = np.bincount(cells[known], minlength=size)
    means = np.bincount(cells[known], values[known], size) / np.where(counts, counts, np.nan)
    if is_whole:
        # The steps of a side with few values lie a whole box apart, so that none fills another.
        stretch = [len(along) if len(along) <= MAX_STEPS else 1 for along in grid]
        middles = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, 2) * stretch
        tree = KDTree(middles[filled := np.unique(cells)])
        reach = np.clip(_REACH * np.median(tree.query(tree.data, [2])[0]), *_REACH_RANGE)
        gaps, lenders = tree.query(middles)
        means = np.where(gaps <= reach, means[filled[lenders]], np.nan)
    return means.reshape(len(grid[0]), -1)


def profile(bounds: Bounds, side: int, tasks: Array, values: Array) -> Array:
    """For stretches of one side, four rows: the middle, and the lowest, mean and highest value."""
    order = np.argsort(tasks[:, side], kind="stable")
    starts = np.unique(tasks[order, side], return_index=True)[1]
    if len(starts) > _FEW_VALUES and bounds.sides[side].step * MAP_CELLS < 1:
        count = min(len(starts), _coarse(tasks, 1))
        starts = starts[np.arange(count) * len(starts) // count]
    rows = []
    for part in np.split(order, starts[1:]):
        known = values[part][np.isfinite(values[part])]
        spread = (known.min(), known.mean(), known.max()) if len(known) else (np.nan,) * 3
        rows.append((tasks[part[len(part) // 2], side], *spread))
    return np.transpose(rows)


def telling_sides(bounds: Bounds, tasks: Array, values: Array, most: int) -> list[int]:
    """The sides along which the values' ranks change most, in the box's order."""
    ranks = rankdata(np.nan_to_num(values, nan=np.inf)) - (len(values) + 1) / 2

    def effect(side: int) -> float:
        parts = _cells(bounds, [side], tasks, max(_PARTS, bounds.sides[side].n_codes))[0]
        return (np.bincount(parts, ranks) ** 2 / np.bincount(parts).clip(1)).sum()

    return sorted(sorted(bounds.free.tolist(), key=effect, reverse=True)[:most])


def map_panel(bounds: Bounds, colour: Scale, title: str = "") -> Panel:
    """An empty map over the first two free sides."""
    x, y = (side_scale(bounds, side) for side in bounds.free[:2])
    return Panel(x, y, colour, title or colour.label)


def profile_panel(
    bounds: Bounds, side: int, tasks: Array, values: Array, y: Scale, title: str = ""
) -> Panel:
    """The ``profile`` of some values, as a line in a band."""
    x, low, mean, high = profile(bounds, side, tasks, values)
    panel = Panel(side_scale(bounds, side), y, title=title)
    panel.line(x, mean, [low, high], marker=".")
    return panel


def describe(bounds: Bounds, point: Array, sides: Sequence[int] | Array | None = None) -> str:
    """A point's free sides, or some ``sides``, in words: ``mass = 2.5 kg, fluid = water``."""
    sides = bounds.free if sides is None else sides
    named = ", ".join(
        f"{bounds.names[side]} = {value_text(bounds, side, point[side])} "
        f"{bounds.units.get(bounds.names[side], '')}".rstrip()
        for side in sides[:_MAX_NAMED]
    )
    return named + f" and {len(sides) - _MAX_NAMED:,} more" * (len(sides) > _MAX_NAMED)


def _coarse(tasks: Array, dim: int) -> int:
    """The cells along a side that the tasks can fill. A power of 2 suits Sobol points."""
    return 2 ** int(np.clip(np.log2(len(np.unique(tasks, axis=0)) / _TASKS_PER_CELL) // dim, 1, 5))


def _cells(
    bounds: Bounds, sides: Sequence[int] | Array, tasks: Array, count: int
) -> tuple[Array, list[Array]]:
    """Each task's cell in a grid over some sides, and the ``centres`` along each."""
    grid, fractions = [centres(bounds, side, count) for side in sides], bounds.fractions(tasks)
    places = [(fractions[:, s] * len(g)).astype(int) for s, g in zip(sides, grid, strict=True)]
    return np.ravel_multi_index(places, [len(one) for one in grid], mode="clip"), grid
